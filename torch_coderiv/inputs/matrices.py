"""Reads `A` or `Q`, whether dense, sparse or matrix-free, into an `Operator`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..autograd.guards import refuse_captured
from ..operators import Convolution, Dense, LinearOperator, MatrixFree, Operator, Sparse
from ..operators.matrix_free import Products
from ..operators.sparse import coordinates
from .values import Given, read


def read_matrix(name: str, matrix: Any) -> tuple[type[Operator], Any, list[Given]]:
    """The kind of operator, its layout and its leaves, before their dtype is decided."""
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


def build_matrix(
    name: str,
    kind: type[Operator],
    layout: Any,
    parts: list[Given],
    dtype: torch.dtype,
    device: torch.device,
) -> Operator:
    """The operator that `read_matrix` described, for a problem in `dtype` on `device`."""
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
        if image.is_complex() or torch.promote_types(image.dtype, dtype) != dtype:
            raise TypeError(
                f"{name}'s {label} must return the dtype that it is given, {dtype}, got "
                f"{image.dtype}. Pass the tensors that it uses in params, which are converted."
            )
        refuse_captured(image, f"{name}'s {label}", "params")
        batches.append(() if image.numel() == m else tuple(image.shape[:-1]))
    return Products(products.matvec, products.rmatvec, products.shape, batches[0])
