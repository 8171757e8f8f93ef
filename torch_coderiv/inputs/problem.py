"""Checks and broadcasts the data of `f + g`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..autograd.spec import other_attributes
from ..batch import broadcast
from ..losses import (
    GeneralizedLinear,
    LeastSquares,
    LeastSquaresLoss,
    Loss,
    Quadratic,
    QuadraticLoss,
)
from ..operators import MatrixFree, Operator
from ..penalties import Ball, CappedSimplex, Composed, GroupL1, Max, Penalty, Simplex
from ..penalties.base import parameters_of
from .matrices import build_matrix, read_matrix, zero_matrix
from .shapes import check_shapes
from .values import Given, as_vector, common_type, read, will_be_saved


def check_problem(
    f: Any,
    g: Any,
    x0: Any,
    path: bool = False,
    others: Sequence[tuple[str, Given]] = (),
    columns: Sequence[int] = (),
) -> tuple[Loss, list[Any], Tensor | None, torch.dtype]:
    """The loss, the penalty's parameters, the start, and the dtype of the result.

    With `path`, the first dimension of `mu` becomes a new first batch dimension. `others` are
    further inputs, which have their say in the dtype and the device, and `columns` are the widths
    of further matrices.
    """
    loss, (label, vector_name), matrix, raw = _parts(f)
    raw = [*raw, x0]
    _check_penalty(g)
    names = [vector_name, "l2", "weights", "x0", *g.parameters]
    named = list(zip(names, [*raw, *parameters_of(g)], strict=True))
    given = [read(*named[0]), *[None if v is None else read(name, v) for name, v in named[1:]]]
    if label == "Q" and (matrix is None or (isinstance(matrix, int | float) and matrix == 0)):
        kind, layout, parts = zero_matrix(_size(given, columns))
    else:
        kind, layout, parts = read_matrix(label, matrix)
    if given[3] is not None:
        given[3] = given[3].as_start()
    if will_be_saved([*given, *parts, *[v for _, v in others]]):
        given, parts = [v and v.owned() for v in given], [v.owned() for v in parts]
    present = [(name, v) for name, v in zip(names, given, strict=True) if v is not None]
    dtype, device = common_type([*[(label, part) for part in parts], *present, *others])
    result, operator = dtype, build_matrix(label, kind, layout, parts, dtype, device)
    # Integers, lists and arrays do not widen the result, but they are solved with all their digits.
    data = [given[0]] if kind is MatrixFree else [given[0], parts[0]]
    data += [v for _, v in others if isinstance(v.value, Tensor) and v.value.is_floating_point()]
    if dtype != torch.float64 and _has_more_digits(data, dtype):
        dtype = operator.working_dtype(torch.empty(0, dtype=dtype, device=device))
        operator = build_matrix(label, kind, layout, parts, dtype, device)
    vector, l2, weights, start, *values = [
        None if v is None else convert(name, v.value, name in g.integer_parameters, dtype, device)
        for name, v in zip(names, given, strict=True)
    ]
    assert vector is not None
    m, n = operator.shape
    values = g.conform_parameters(values, n)
    if path:
        values[0] = _path_first(values[0], operator, [vector, l2, weights, start, *values[1:]])
        names[4] = "mus"
    sizes = [m if label == "A" else n, n, m, n + getattr(f, "intercept", 0)]
    sizes += [1 if name in g.scalar_parameters else n for name in g.parameters]
    check_shapes(label, operator, names, [vector, l2, weights, start, *values], sizes)
    if weights is not None:
        operator, vector = _without_dropped_rows(operator, vector, weights)
    return loss(operator, vector, l2, None, weights), values, start, result


def _parts(f: Any) -> tuple[type[Loss], tuple[str, str], Any, list[Any]]:
    """The checked loss's class; the names of the matrix and the vector; the matrix; and the
    vector, the ridge and the weights."""
    if isinstance(f, Quadratic):
        return QuadraticLoss, ("Q", "q"), f.Q, [f.q, None, None]
    if not isinstance(f, LeastSquares | GeneralizedLinear):
        raise TypeError(
            "f must be a Quadratic, a LeastSquares, a Logistic, a Poisson or a Smooth, got "
            f"{type(f).__name__}"
        )
    l2 = None if isinstance(f.l2, (int, float)) and f.l2 == 0 else f.l2
    if isinstance(f, LeastSquares):
        return LeastSquaresLoss, ("A", "b"), f.A, [f.b, l2, f.weights]
    return f.checked, ("A", "y"), f.A, [f.y, l2, f.weights]


def _size(given: list[Any], columns: Sequence[int]) -> int:
    """The number of variables, for a problem that has no `Q` to tell it."""
    lengths = [
        v.value.shape[-1] for v in given if v and isinstance(v.value, Tensor) and v.value.dim()
    ]
    return next((n for n in (*lengths[:1], *columns, *lengths) if n != 1), 1)


def _without_dropped_rows(A: Operator, b: Tensor, weights: Tensor) -> tuple[Operator, Tensor]:
    """With zeros for whatever is not finite in a row that has no weight."""
    dropped = (weights == 0).expand(*weights.shape[:-1], A.shape[0])
    b = torch.where(dropped & ~b.isfinite(), 0, b)
    if isinstance(A, MatrixFree):
        return A, b
    # A matrix that the batch shares stays shared, so there the row must be dropped by all.
    kept = (~dropped).expand(*broadcast([dropped.shape[:-1], A.batch]), -1)
    dropped, (values, *indices) = kept.sum_to_size(*A.batch, A.shape[0]) == 0, A.leaves
    dropped = dropped.gather(-1, indices[0].expand_as(values)) if indices else dropped[..., None]
    return type(A)([values.masked_fill(dropped & ~values.isfinite(), 0), *indices], A.layout), b


def _has_more_digits(data: list[Any], dtype: torch.dtype) -> bool:
    arrays = [v.value for v in data if isinstance(v.value, Tensor) and v.value.dim()]
    arrays = [v for v in arrays if v.numel()]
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
