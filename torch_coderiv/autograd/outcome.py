"""What the forward pass hands to the caller and to the derivative."""

from typing import Any, NamedTuple

from torch import Tensor


class Outcome(NamedTuple):
    """In the caller's shapes and the working dtype. Without terms, all that concerns `z` is `None`.

    Attributes:
        x: With `z` and `y`, the solution before it is rounded; zero for a problem with no answer.
        status: It is `(..., 1)`, and so are the next three.
        untied: Whether a force is known to hold each active coordinate.
        x_step: With `z_step`, the steps of the proxes at which the derivative is taken.
        x_u: With `z_u`, the arguments of those proxes, unless the face can be read from the
            solution, as under `L1` and `Box`. For a barrier problem, how far each bound moved.
    """

    x: Tensor
    z: Any
    y: Any
    status: Tensor
    iterations: Tensor
    residual: Tensor
    untied: Tensor
    x_step: Tensor
    z_step: Any
    x_u: Any
    z_u: Any
