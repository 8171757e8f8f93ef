"""Checks that shapes go together, and warns of those that may have been meant otherwise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..batch import Shape, broadcast
from ..messages import warn
from ..operators import Operator


def check_shapes(
    label: str, matrix: Operator, names: list[str], vectors: list[Tensor | None], sizes: list[int]
) -> None:
    """Raise unless each vector has its size and all broadcast. The first is `b` or `q`."""
    (m, n), batch, doubtful = matrix.shape, matrix.batch, []
    if label == "Q" and m != n:
        raise ValueError(f"Q must be square, got shape {(*batch, m, n)}")
    for place, (name, v, size) in enumerate(zip(names, vectors, sizes, strict=True)):
        if v is not None:
            check_length(name, v, size, label, matrix, exact=label == "A" and place == 0)
            batch = joined(batch, v.shape[:-1], name, v.shape, label)
            if v.dim() > 1 and not torch.compiler.is_compiling() and v.shape[-2] == size > 1:
                doubtful.append((name, v, size))
    for name, v, size in doubtful:
        others = [other.shape[:-1] for other in vectors if other is not None and other is not v]
        if name == "q" or broadcast([(1,), matrix.batch, *others])[-1] == 1:
            warn_if_ambiguous(name, v, size)


def warn_if_ambiguous(name: str, vector: Tensor, size: int) -> None:
    """For an argument that alone makes a batch, of as many problems as it should have entries."""
    if torch.compiler.is_compiling() or vector.dim() < 2 or not vector.shape[-2] == size > 1:
        return
    opening = f"{name} has shape {tuple(vector.shape)}, so this is a batch of {size} problems"
    if vector.shape[-1] == 1 and name != "mus":
        warn(
            f"{opening}, each with one value of {name} throughout. If it is one column, pass "
            f"{name}.squeeze(-1). If the batch is meant, expand {name} to (..., {size}, {size})."
        )
    elif name == "lower":
        warn(
            f"{opening}, each with its own bounds. If it is the G of Gx <= h, call qp(Q, q, G, h). "
            "If the batch is meant, give another argument that batch dimension too."
        )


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
    if label == "Q" and name == "upper":
        hint += " For constraints Gx <= h, call qp(Q, q, G, h)."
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
