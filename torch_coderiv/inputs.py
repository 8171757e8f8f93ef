"""Converts, checks and broadcasts the user's data, once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .autograd.guards import refuse_captured
from .operators import Convolution, Dense, LinearOperator, MatrixFree, Operator, Sparse
from .operators.matrix_free import Products
from .operators.sparse import coordinates
from .penalties import Penalty
from .smooth import LeastSquares, Quadratic, Smooth

# What decides the result's dtype, as in torch: the highest rank that is present.
_NUMBER, _SCALAR_TENSOR, _ARRAY, _TENSOR = range(4)


class Given(NamedTuple):
    """An input as a number or a tensor, its say in the dtype, and whether it has a device."""

    value: Any
    rank: int
    placed: bool


def read(name: str, value: Any) -> Given:
    """Accept a number, a tensor, or anything that NumPy reads as a real array."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real, got the complex dtype {value.dtype}")
        rank = _TENSOR if value.dim() else _SCALAR_TENSOR
        placed = value.dim() > 0 or value.device.type != "cpu"
        return Given(value, rank if value.is_floating_point() else _NUMBER, placed)
    if isinstance(value, int | float):
        return Given(value, _NUMBER, False)
    if isinstance(value, list | tuple) and torch.compiler.is_dynamo_compiling():
        return Given(torch.tensor(value, dtype=torch.float64), _NUMBER, False)
    tensor = _from_numpy(name, value)
    typed = tensor.is_floating_point() and tensor.dim() > 0 and not isinstance(value, Sequence)
    return Given(tensor, _ARRAY if typed else _NUMBER, False)


def _from_numpy(name: str, value: Any) -> Tensor:
    wanted = f"{name} must be a tensor, an array or a number, got {type(value).__name__}"
    if value is None:
        raise TypeError(wanted)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" or array.dtype == np.longdouble:
            array = array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{wanted}, which cannot be read as one: {error}") from None
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got the complex dtype {array.dtype}")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{wanted} holding {array.dtype}")
    if np.ma.is_masked(value):
        array = np.where(value.mask, np.nan, array)
    odd = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    if odd or not (array.flags.writeable and array.dtype.isnative):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def common_type(inputs: Sequence[tuple[str, Given]]) -> tuple[torch.dtype, torch.device]:
    """The promoted dtype, and the one device that the tensors are on."""
    top = max([given.rank for _, given in inputs])
    dtype, first = None, None
    for name, given in inputs:
        if top > _NUMBER and given.rank == top:
            own = given.value.dtype
            dtype = own if dtype is None else torch.promote_types(dtype, own)
        if given.placed and first is None:
            first = name, given.value.device
        elif given.placed and first is not None and given.value.device != first[1]:
            raise ValueError(
                f"All tensors must be on one device, got {first[0]} on {first[1]} and {name} on "
                f"{given.value.device}"
            )
    device = torch.empty(0).device if first is None else first[1]
    return dtype or torch.get_default_dtype(), device


def as_vector(name: str, value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A dense tensor with at least one dimension. A number takes `dtype` directly."""
    if not isinstance(value, Tensor):
        if abs(value) > torch.finfo(dtype).max:
            value = value * torch.inf
        return torch.full((1,), value, dtype=dtype, device=device)
    if value.layout != torch.strided:
        raise TypeError(f"{name} must be dense, got a tensor with layout {value.layout}")
    value = value.to(device, dtype)
    return value if value.dim() else value.unsqueeze(0)


def check_problem(
    f: Any, g: Any, x0: Any, path: bool = False
) -> tuple[Smooth, list[Any], Tensor | None]:
    """The smooth part, the penalty's parameters and the start.

    With `path`, the first dimension of `mu` becomes a new first batch dimension.
    """
    if isinstance(f, LeastSquares):
        no_ridge = f.l2 is None or (isinstance(f.l2, int | float) and f.l2 == 0)
        label, matrix, raw = "A", f.A, {"b": f.b, "l2": None if no_ridge else f.l2}
    elif isinstance(f, Quadratic):
        label, matrix, raw = "Q", f.Q, {"q": f.q, "l2": None}
    else:
        raise TypeError(f"f must be a Quadratic or a LeastSquares, got {type(f).__name__}")
    _check_penalty(g)
    first = "b" if label == "A" else "q"
    named = [*raw.items(), ("x0", x0), *zip(g.parameters, g._values(), strict=True)]
    given = [None if v is None and name != first else read(name, v) for name, v in named]
    kind, layout, parts = _read_matrix(label, matrix)
    present = [(name, v) for (name, _), v in zip(named, given, strict=True) if v is not None]
    voters = [(name, v._replace(rank=_NUMBER) if name == "x0" else v) for name, v in present]
    dtype, device = common_type([*[(label, part) for part in parts], *voters])
    tensors = [
        None if v is None else _convert(name, v.value, name in g._labels, dtype, device)
        for (name, _), v in zip(named, given, strict=True)
    ]
    operator = _build_matrix(label, kind, layout, parts, dtype, device)
    vector, l2, start, *values = tensors
    assert vector is not None
    values = g._conform(values, operator.shape[1])
    names = [name for name, _ in named]
    if path:
        mus = values[0] if values[0].dim() > 1 else values[0][:, None]
        ranks = [v.dim() for v in (vector, l2, start, *values[1:]) if v is not None]
        missing = max(len(operator.batch) + 1, *ranks) + 1 - mus.dim()
        values[0] = mus.reshape(mus.shape[0], *(1,) * missing, *mus.shape[1:])
    _check_shapes(label, operator, names, [vector, l2, start, *values], g._scalars)
    return Smooth(label == "A", operator, vector, l2), values, start


def _check_penalty(g: Any) -> None:
    if not isinstance(g, Penalty):
        raise TypeError(f"g must be a Penalty, such as L1 or Box, got {type(g).__name__}")
    for name, value in g.__dict__.items():
        if isinstance(value, Tensor) and name not in g.parameters:
            raise TypeError(
                f"{type(g).__name__}.{name} is a tensor, so it must be listed in the class's "
                f"parameters, got {g.parameters}"
            )


def _convert(
    name: str, value: Any, labels: bool, dtype: torch.dtype, device: torch.device
) -> Tensor:
    if not labels:
        return as_vector(name, value, dtype, device)
    if not isinstance(value, Tensor) or (value.is_floating_point() and value.numel()):
        got = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{name} must be a sequence of integers, got {got}")
    return value.to(device, torch.int64)


def _read_matrix(name: str, matrix: Any) -> tuple[type[Operator], Any, list[Given]]:
    if isinstance(matrix, LinearOperator):
        products = Products(matrix.matvec, matrix.rmatvec, matrix.shape)
        return MatrixFree, products, [read("params", param) for param in matrix.params]
    if isinstance(matrix, Convolution):
        return Convolution, matrix.layout, [read(name, matrix.leaves[0])]
    if not isinstance(matrix, Tensor) and hasattr(matrix, "tocsr"):  # SciPy, not imported.
        _check_two_dimensions(name, matrix.shape)
        rows = matrix.tocsr(copy=True)
        rows.sum_duplicates()
        entries = rows.tocoo(copy=False)
        indices = [index.astype(np.int64) for index in (entries.row, entries.col)]
        return (
            Sparse,
            tuple(map(int, matrix.shape)),
            [read(name, v) for v in (entries.data, *indices)],
        )
    given = read(name, matrix)
    _check_two_dimensions(name, given.value.shape if isinstance(given.value, Tensor) else ())
    if given.value.layout == torch.strided:
        return Dense, (), [given]
    return Sparse, tuple(matrix.shape[-2:]), [read(name, v) for v in coordinates(name, matrix)]


def _check_two_dimensions(name: str, shape: Sequence[int]) -> None:
    if len(shape) < 2:
        raise ValueError(f"{name} must have at least two dimensions, got shape {tuple(shape)}")


def _build_matrix(
    name: str,
    kind: type[Operator],
    layout: Any,
    parts: list[Given],
    dtype: torch.dtype,
    device: torch.device,
) -> Operator:
    leaves = [part.value for part in parts]
    if kind is MatrixFree:
        leaves = [v.to(device, dtype if v.is_floating_point() else v.dtype) for v in leaves]
        return MatrixFree(leaves, _probe_products(name, layout, leaves, dtype, device))
    # A narrower matrix keeps its dtype, which tells the solver how much rounding it has had.
    narrower = leaves[0].is_floating_point() and leaves[0].dtype.itemsize < dtype.itemsize
    values = leaves[0].to(device, leaves[0].dtype if narrower else dtype)
    return kind([values, *[index.to(device) for index in leaves[1:]]], layout)


def _probe_products(
    name: str, products: Products, params: list[Tensor], dtype: torch.dtype, device: torch.device
) -> Products:
    """Try both products once, to check their shapes and to find their batch dimensions."""
    batches = []
    for label, product, (m, n) in (
        ("matvec", products.matvec, products.shape),
        ("rmatvec", products.rmatvec, products.shape[::-1]),
    ):
        image = product(
            torch.zeros(1, n, dtype=dtype, device=device), *[v.detach() for v in params]
        )
        if not isinstance(image, Tensor) or image.dim() < 2 or image.shape[-1] != m:
            got = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
            raise ValueError(f"{name}'s {label} must map shape (1, {n}) to (1, {m}), got {got}")
        refuse_captured(image, f"{name}'s {label}", "params")
        batches.append(() if image.numel() == m else tuple(image.shape[:-1]))
    return Products(products.matvec, products.rmatvec, products.shape, batches[0])


def _check_shapes(
    label: str,
    matrix: Operator,
    names: list[str],
    tensors: list[Tensor | None],
    scalars: tuple[str, ...],
) -> None:
    (m, n), batch = matrix.shape, list(matrix.batch)
    if label == "Q" and m != n:
        raise ValueError(f"Q must be square, got shape {(*matrix.batch, m, n)}")
    for name, tensor in zip(names, tensors, strict=True):
        if tensor is None:
            continue
        shape = tuple(tensor.shape)
        if shape[-1] not in ((m,) if name == "b" else (1,) if name in scalars else (1, n)):
            size = m if name == "b" else 1 if name in scalars else n
            hint = "" if name == "b" else " One value for each problem has shape (batch, 1)."
            raise ValueError(
                f"{name} must have shape (..., {size}) to go with {label} of shape "
                f"{(*matrix.batch, m, n)}, got shape {shape}.{hint}"
            )
        before, batch = batch, [1] * (len(shape) - 1 - len(batch)) + batch
        for axis in range(1, len(shape)):
            if batch[-axis] == 1:
                batch[-axis] = shape[-axis - 1]
            elif shape[-axis - 1] not in (1, batch[-axis]):
                raise ValueError(
                    f"The batch dimensions of {name}, with shape {shape}, do not broadcast with "
                    f"{tuple(before)}, those of {label} and the arguments before it"
                )
