"""Checks and broadcasts the data of `f + g`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..autograd.spec import other_attributes
from ..losses import LeastSquares, LeastSquaresLoss, Loss, Quadratic, QuadraticLoss
from ..operators import MatrixFree, Operator
from ..penalties import Ball, CappedSimplex, Composed, GroupL1, Max, Penalty, Simplex
from ..penalties.base import parameters_of
from .matrices import build_matrix, read_matrix
from .shapes import check_length, joined
from .values import Given, as_vector, common_type, read


def check_problem(
    f: Any, g: Any, x0: Any, path: bool = False, others: Sequence[tuple[str, Given]] = ()
) -> tuple[Loss, list[Any], Tensor | None, torch.dtype]:
    """The loss, the penalty's parameters, the start, and the dtype of the result.

    With `path`, the first dimension of `mu` becomes a new first batch dimension. `others` are
    further inputs, which have their say in the dtype and the device.
    """
    if isinstance(f, LeastSquares):
        no_ridge = f.l2 is None or (isinstance(f.l2, (int, float)) and f.l2 == 0)
        label, matrix, raw = "A", f.A, {"b": f.b, "l2": None if no_ridge else f.l2}
    elif isinstance(f, Quadratic):
        label, matrix, raw = "Q", f.Q, {"q": f.q, "l2": None}
    else:
        raise TypeError(f"f must be a Quadratic or a LeastSquares, got {type(f).__name__}")
    _check_penalty(g)
    named = [*raw.items(), ("x0", x0), *zip(g.parameters, parameters_of(g), strict=True)]
    given = [read(*named[0]), *[None if v is None else read(name, v) for name, v in named[1:]]]
    kind, layout, parts = read_matrix(label, matrix)
    present = [(name, v) for (name, _), v in zip(named, given, strict=True) if v is not None]
    voters = [(name, v.dtype_neutral() if name == "x0" else v) for name, v in present]
    dtype, device = common_type([*[(label, part) for part in parts], *voters, *others])
    result, operator = dtype, build_matrix(label, kind, layout, parts, dtype, device)
    # Integers, lists and arrays do not widen the result, but they are solved with all their digits.
    data = [given[0]] if kind is MatrixFree else [given[0], parts[0]]
    data += [v for _, v in others if isinstance(v.value, Tensor) and v.value.is_floating_point()]
    if dtype != torch.float64 and _has_more_digits(data, dtype):
        dtype = operator.working_dtype(torch.empty(0, dtype=dtype, device=device))
        operator = build_matrix(label, kind, layout, parts, dtype, device)
    tensors = [
        None if v is None else convert(name, v.value, name in g.integer_parameters, dtype, device)
        for (name, _), v in zip(named, given, strict=True)
    ]
    vector, l2, start, *values = tensors
    assert vector is not None
    values = g.conform_parameters(values, operator.shape[1])
    names = [name for name, _ in named]
    if path:
        values[0] = _path_first(values[0], operator, [vector, l2, start, *values[1:]])
        names = ["mus" if name == "mu" else name for name in names]
    m, n = operator.shape
    if label == "Q" and m != n:
        raise ValueError(f"Q must be square, got shape {(*operator.batch, m, n)}")
    batch = operator.batch
    for place, (name, v) in enumerate(zip(names, [vector, l2, start, *values], strict=True)):
        if v is not None:
            is_target = label == "A" and place == 0  # A user's penalty may have a parameter b too.
            size = m if is_target else 1 if name in g.scalar_parameters else n
            check_length(name, v, size, label, operator, exact=is_target)
            batch = joined(batch, v.shape[:-1], name, v.shape, label)
    loss = LeastSquaresLoss if label == "A" else QuadraticLoss
    return loss(operator, vector, l2), values, start, result


def _has_more_digits(data: list[Any], dtype: torch.dtype) -> bool:
    arrays = [v.value for v in data if isinstance(v.value, Tensor) and v.value.dim()]
    return any(v.element_size() > dtype.itemsize - (not v.is_floating_point()) for v in arrays)


def _path_first(mus: Tensor, matrix: Operator, others: list[Tensor | None]) -> Tensor:
    """`mus`, with its first dimension ahead of every batch dimension of the other inputs."""
    mus = mus if mus.dim() > 1 else mus[:, None]
    ranks = [v.dim() for v in others if v is not None]
    missing = max(len(matrix.batch) + 1, *ranks) + 1 - mus.dim()
    return mus.reshape(mus.shape[0], *(1,) * missing, *mus.shape[1:])


def _check_penalty(g: Any) -> None:
    if not isinstance(g, Penalty):
        got = f"the class {g.__name__} itself" if isinstance(g, type) else type(g).__name__
        hint = ". A term comes after g: solve(f, None, term)" if isinstance(g, Composed) else ""
        raise TypeError(
            f"g must be a Penalty, such as L1(mu) or Box(lower, upper), got {got}{hint}"
        )
    for name, value in zip(g.parameters, parameters_of(g), strict=True):
        if value is None and type(g) in (Ball, CappedSimplex, GroupL1, Max, Simplex):
            raise TypeError(f"{name} must be a tensor, an array or a number, got NoneType")
    for name, value in other_attributes(g):
        if isinstance(value, Tensor):
            raise TypeError(
                f"{type(g).__name__}.{name} is a tensor, so it must be listed in the class's "
                f"parameters, got {g.parameters}"
            )


def convert(
    name: str, value: Any, labels: bool, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """A vector in the problem's dtype, or of integers if it holds `labels`."""
    if not labels:
        return as_vector(name, value, dtype, device)
    if not isinstance(value, Tensor) or (value.is_floating_point() and value.numel()):
        got = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{name} must be a sequence of integers, got {got}")
    return value.to(device, torch.int64)
