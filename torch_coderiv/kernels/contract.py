"""What a kernel takes and returns, on any device: tensors in; a point, its steps and its error out.

A solver is `solve(batch, start, steps, rule, ...) -> Answer`. It starts from `start`, or from zero
if that is `None`, and takes at most `steps` Newton steps for each problem. It raises for no data:
a problem that it cannot finish comes back with an infinite error. It returns `None` for a batch
that it cannot take. A GPU's kernels need symmetric matrices, and torch checks their answers.
"""

from typing import Any, NamedTuple

from torch import Tensor


class Batch(NamedTuple):
    """`x'(M + diag(ridge))x / 2 + q'x + sum(mu |x|)` on `lower <= x <= upper`.

    A vector is `(problems, n)`, where either may be 1, or `None` if it is absent.

    Attributes:
        matrices: The matrices `M`, which stand for their symmetric parts, and for each
            problem the place of its own; `None` if they are in order, or there is only one. With
            constraints `None` stands for zero.
        b_norm: For least squares, the norm of `b`.
    """

    matrices: Any
    ridge: Tensor | None
    q: Tensor
    mu: Tensor | None
    lower: Tensor | None
    upper: Tensor | None
    b_norm: Any = None


class Constraints(NamedTuple):
    """`sum(mu |C x|)` on `lower <= C x <= upper`, in the forms of `Batch`.

    `eps` is the rounding unit of data that came in a narrower dtype, or zero.
    """

    matrices: Any
    mu: Tensor | None
    lower: Tensor | None
    upper: Tensor | None
    eps: float = 0.0


class Rule(NamedTuple):
    """When a kernel stops, and what its copy of the certificate lets pass.

    Attributes:
        tol: The residual to aim for.
        accepted: The largest that counts. With zero, the verdict is left to the caller.
        strict_tol: That of the certificate of least squares, or 0 for another loss.
        b_share: The share of `|b|` by which the size of `q` is raised, for its rounding.
        rounding: If the answer will be rounded to float32, the share by which that may change
            each entry, and so the backward error.
        check_convexity: Whether the whole of `M` must be proved convex.
    """

    tol: float
    accepted: float = 0.0
    strict_tol: float = 0.0
    b_share: float = 0.0
    rounding: float = 0.0
    check_convexity: bool = False


class Answer(NamedTuple):
    """A feasible `x`, with the `steps` that it took and its `error`, each `(problems, 1)`.

    Attributes:
        step: A step for each coordinate's prox, which tells the derivative the scale of `M`.
        definite: The free sets on which `M` has been shown to be definite.
        untied: Whether the point has passed, with a force on each of its active coordinates.
        z: With constraints, `C x`. `y` holds their multipliers, and `z_step` their steps.
        infeasible: Whether `y` is a proof that the constraints conflict.
    """

    x: Tensor
    steps: Tensor
    error: Tensor
    step: Any = None
    definite: Any = None
    untied: Any = None
    z: Any = None
    y: Any = None
    z_step: Any = None
    infeasible: Any = None
