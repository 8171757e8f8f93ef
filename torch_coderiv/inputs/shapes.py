"""Checks that shapes go together, with errors that name the argument."""

from collections.abc import Sequence

from torch import Tensor

from ..batch import Shape
from ..operators import Operator


def check_length(
    name: str, vector: Tensor, size: int, label: str, matrix: Operator, exact: bool = False
) -> None:
    """Raise unless `vector` ends in a dimension of `size`, or of 1 if it need not be `exact`."""
    shape = tuple(vector.shape)
    if shape[-1] == size or (shape[-1] == 1 and not exact):
        return
    hint = "" if exact else " One value for each problem has shape (batch, 1)."
    if len(shape) > 1 and shape[-2] == size:
        hint = f" Each problem is a row, so if yours are columns, pass the transpose {name}.mT."
    raise ValueError(
        f"{name} must have shape (..., {size}) to go with {label} of shape "
        f"{(*matrix.batch, *matrix.shape)}, got shape {shape}.{hint}"
    )


def joined(batch: Shape, own: Sequence[int], name: str, shape: Sequence[int], label: str) -> Shape:
    """`batch` broadcast with the batch dimensions `own` of the argument `name`."""
    result = [1] * (len(own) - len(batch)) + list(batch)
    for axis in range(1, len(own) + 1):
        if result[-axis] == 1:
            result[-axis] = own[-axis]
        elif own[-axis] not in (1, result[-axis]):
            raise ValueError(
                f"The batch dimensions of {name}, with shape {tuple(shape)}, do not broadcast with "
                f"{tuple(batch)}, those of {label} and the arguments before it"
            )
    return tuple(result)
