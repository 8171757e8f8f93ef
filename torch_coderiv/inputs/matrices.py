"""Reads a matrix, whether dense, sparse or matrix-free, into an `Operator`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..autograd.guards import refuse_captured
from ..autograd.sparse import accumulate_csc_gradient, tracked_coordinates
from ..batch import probe
from ..losses.smooth import Arguments
from ..operators import Dense, LinearOperator, MatrixFree, Operator, Sparse
from ..operators.matrix_free import Products
from .values import Given, read


class GivenMatrix(NamedTuple):
    """The kind of an operator, its layout and its leaves, before their dtype is decided."""

    kind: type[Operator]
    layout: Any
    parts: list[Given]

    @property
    def columns(self) -> int:
        """The number of columns."""
        return self.kind.of([part.value for part in self.parts], self.layout).shape[1]

    @property
    def requires_grad(self) -> bool:
        """Whether a leaf does."""
        return any([part.requires_grad for part in self.parts])  # noqa: C419

    def signature(self) -> tuple[Any, ...]:
        """All that a plan may depend on."""
        return self.kind, self.layout, *[part.signature() for part in self.parts]

    def owned(self) -> "GivenMatrix":
        """As in `Given`."""
        return GivenMatrix(self.kind, self.layout, [part.owned() for part in self.parts])


def read_matrix(name: str, matrix: Any) -> GivenMatrix:
    """Accept all that `read` does, a sparse matrix of torch or SciPy, and an operator."""
    if isinstance(matrix, GivenMatrix):
        return matrix
    if isinstance(matrix, LinearOperator):
        products = Products(matrix.matvec, matrix.rmatvec, matrix.shape)
        return GivenMatrix(MatrixFree, products, [read("params", v) for v in matrix.params])
    if isinstance(matrix, Operator):
        return GivenMatrix(type(matrix), matrix.layout, [read(name, v) for v in matrix.leaves])
    if not isinstance(matrix, Tensor) and hasattr(matrix, "tocsr"):  # SciPy, not imported.
        _check_two_dimensions(name, matrix.shape)
        if hasattr(matrix, "check_format"):  # It may mend the matrix in place.
            matrix = matrix.copy()
            matrix.check_format(full_check=True)
        rows = matrix.tocsr(copy=True)
        rows.sum_duplicates()
        entries = rows.tocoo(copy=False)
        indices = [index.astype(np.int64) for index in (entries.row, entries.col)]
        parts = [read(name, v) for v in (entries.data, *indices)]
        return GivenMatrix(Sparse, tuple(map(int, matrix.shape)), parts)
    if hasattr(matrix, "matvec"):
        raise TypeError(
            f"A matrix-free {name} must be a torch_coderiv.LinearOperator, with products written "
            f"in torch, got {type(matrix).__name__}"
        )
    given = read(name, matrix)
    _check_two_dimensions(name, given.value.shape if isinstance(given.value, Tensor) else ())
    if given.value.layout == torch.strided:
        return GivenMatrix(Dense, (), [given])
    leaves = tracked_coordinates(name, matrix)
    if matrix.layout == torch.sparse_csc and matrix.is_leaf and matrix.requires_grad:
        accumulate_csc_gradient(matrix, leaves[0])
    return GivenMatrix(Sparse, tuple(matrix.shape[-2:]), [read(name, v) for v in leaves])


def _check_two_dimensions(name: str, shape: Sequence[int]) -> None:
    if len(shape) < 2:
        raise ValueError(f"{name} must have at least two dimensions, got shape {tuple(shape)}")


def build_matrix(name: str, dtype: torch.dtype, device: torch.device, matrix: Any) -> Operator:
    """The operator for a problem in `dtype` on `device`."""
    kind, layout, parts = read_matrix(name, matrix)
    leaves = [part.value for part in parts]
    if kind is Arguments:
        return kind.of(leaves, layout)
    if kind is MatrixFree:
        leaves = [v.to(device, dtype if v.is_floating_point() else v.dtype) for v in leaves]
        return MatrixFree(tuple(leaves), _probe_products(name, layout, leaves, dtype, device))
    # A narrower matrix keeps its dtype, which tells the solver how much rounding it has had.
    narrower = leaves[0].is_floating_point() and leaves[0].dtype.itemsize < dtype.itemsize
    values = leaves[0]
    if values.device != device or not (narrower or values.dtype == dtype):
        values = values.to(device, values.dtype if narrower else dtype)
    return kind.of([values, *[index.to(device) for index in leaves[1:]]], layout)


def _probe_products(
    name: str, products: Products, params: list[Tensor], dtype: torch.dtype, device: torch.device
) -> Products:
    """Try both products once, to check their shapes and to find their batch dimensions."""
    batches, params = [], [v.detach() for v in params]
    for label, product, (m, n) in (
        ("matvec", products.matvec, products.shape),
        ("rmatvec", products.rmatvec, products.shape[::-1]),
    ):
        try:
            image = product(torch.zeros(1, n, dtype=dtype, device=device), *params)
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"{name}'s {label} failed on a {dtype} tensor of shape (1, {n}): {error}. It must "
                "act on the last dimension, as x @ M.T does, and take its tensors from params."
            ) from error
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
    wide = dtype != torch.float64 and _keeps_float64(products, params, device)
    return Products(products.matvec, products.rmatvec, products.shape, batches[0], wide)


def _keeps_float64(products: Products, params: list[Tensor], device: torch.device) -> bool:
    """Whether both products take float64, and respond to a change that float32 would lose."""
    if torch.compiler.is_compiling():
        return False
    try:
        params = [v.double() if v.is_floating_point() else v for v in params]
        for product, n in zip((products.rmatvec, products.matvec), products.shape, strict=True):
            x = probe(1, n, torch.empty(0, dtype=torch.float64, device=device))
            first, second = product(x, *params), product(x * (1 + 2**-40), *params)
            if first.dtype != torch.float64 or torch.equal(first, second):
                return False
    except Exception:  # The products are the user's, and free to refuse float64 in any way.
        return False
    return True
