"""The smooth part of one problem, with its products in extended precision."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from benchmarks.stress.batch import Batch

Array = NDArray[Any]
Extended = np.longdouble

EPS = float(np.finfo(np.float64).eps)
# A float32 Q that rounding has made indefinite is mended by a ridge, so it is known only this well.
INDEFINITE_EPS = float(np.finfo(np.float32).eps) / 10
# Larger sparse matrices stay sparse, and must have independent columns.
MOST_DENSE_COLUMNS = 200
# Enough to estimate a norm within a small factor, which is all that an allowance needs.
POWER_STEPS = 3


def norm(x: Array) -> float:
    return float(np.sqrt(x.dot(x)))


def probe(n: int) -> Array:
    """A fixed start for power iterations, with no pattern that a matrix is likely to share."""
    return np.cos(np.arange(n) ** 2.0) + 0.5


class Matrix:
    """``A`` (with a ridge as further rows) or a symmetric ``Q``.

    Attributes:
        extended: The matrix in extended precision.
        norms: The norm of each column of ``A``, or the root of the diagonal of ``Q``. Under a
            penalty that couples the coordinates, each is the largest of them.
        scale: ``norms``, with ones for zeros.
        scaled: The float64 matrix in the variables ``scale * x``.
        norm: Its spectral norm.
        data_eps: The rounding unit of its dtype.
        eps: The relative precision to which it defines a convex problem.
    """

    def __init__(self, entries: Any, is_fit: bool, is_separable: bool, data_eps: float) -> None:
        self.is_fit, self.is_sparse = is_fit, scipy.sparse.issparse(entries)
        self.is_separable = is_separable
        self.extended = entries.astype(Extended)
        self.norms = np.sqrt((entries * entries).sum(0) if is_fit else entries.diagonal())
        if not is_separable:
            self.norms = np.full_like(self.norms, self.norms.max())
        self.scale = np.where(self.norms > 0, self.norms, 1)
        self.scaled = entries / self.scale if is_fit else entries / self.scale / self.scale[:, None]
        if self.is_sparse:
            self.scaled = self.scaled.tocsc()
        self.norm = self._spectral_norm()
        self.data_eps = data_eps
        self.eps = INDEFINITE_EPS if data_eps > EPS and self._is_indefinite() else EPS

    def curvature(self, p: Array) -> Array:
        """The scaled Hessian times ``p``."""
        image = self.scaled @ p
        return self.scaled.T @ image if self.is_fit else image

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of the scaled Hessian."""
        return spectrum(self.scaled, self.is_fit)

    def _spectral_norm(self) -> float:
        p = probe(len(self.scale))
        for _ in range(POWER_STEPS):
            p = self.curvature(p / (norm(p) or 1))
        return max(1.0, norm(p) ** 0.5 if self.is_fit else norm(p))

    def _is_indefinite(self) -> bool:
        if self.is_fit or self.is_sparse:
            return False
        shift = len(self.scale) * EPS * self.norm
        return scipy.linalg.lapack.dpotrf(self.scaled + shift * np.eye(len(self.scale)))[1] != 0


def spectrum(block: Array, is_fit: bool) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of ``block' block`` for a fit, or else of ``block``."""
    if not is_fit:
        return np.linalg.eigh(block)
    m, n = block.shape
    _, values, vectors = scipy.linalg.svd(block, m < n, check_finite=False, lapack_driver="gesvd")
    return np.concatenate([values**2, np.zeros(n - len(values))]), vectors.T


@dataclass(frozen=True)
class Smooth:
    """``|Ax - b|^2 / 2`` or ``x'Qx / 2 + q'x``. The *residual* is ``Ax - b`` or ``Qx + q``."""

    matrix: Matrix
    offset: Array

    def residual(self, x: Array) -> Array:
        return self.matrix.extended.dot(x) + self.offset

    def gradient(self, residual: Array) -> Array:
        return self.matrix.extended.T.dot(residual) if self.matrix.is_fit else residual

    def curvature_along(self, d: Array) -> float:
        image = self.matrix.extended.dot(d)
        return image.dot(image if self.matrix.is_fit else d)

    def gradient_noise(self, x: Array, residual: Array) -> Array:
        """How far one rounding of the data moves each entry of the gradient at this residual."""
        matrix = self.matrix
        size = float(np.abs(matrix.norms * x).max())
        if matrix.is_fit:
            return EPS * matrix.norm * (norm(residual) + EPS * size) * matrix.norms
        linear = np.abs(self.offset) if matrix.is_separable else np.abs(self.offset).max()
        return matrix.eps * matrix.norm * size * matrix.norms + EPS * linear


def to_numpy(tensor: Tensor) -> Any:
    """A float64 array, or a SciPy matrix if the tensor is sparse and large."""
    tensor = tensor.detach().cpu().double()
    if tensor.layout == torch.strided or tensor.shape[-1] <= MOST_DENSE_COLUMNS:
        return tensor.to_dense().numpy()
    parts = tensor.values(), tensor.col_indices(), tensor.crow_indices()
    return scipy.sparse.csr_array(tuple(part.numpy() for part in parts), tensor.shape)


def smooth_parts(batch: Batch, rows: list[int]) -> list[Smooth]:
    """The smooth parts of some problems of a batch, with the data as the solver saw them."""
    matrices, vectors = to_numpy(batch.matrix), to_numpy(batch.vector.expand(len(batch), -1))
    n = matrices.shape[-1]
    data_eps = torch.finfo(batch.matrix.dtype).eps if batch.matrix.is_floating_point() else EPS

    def prepare(entries: Any) -> Matrix:
        if not batch.is_fit:
            entries = (entries + entries.T) / 2
        elif batch.l2 is not None:
            entries = np.vstack([entries, np.sqrt(to_numpy(batch.l2)) * np.eye(n)])
        return Matrix(entries, batch.is_fit, batch.is_separable, data_eps)

    if batch.l2 is not None:
        vectors = np.pad(vectors, ((0, 0), (0, n)))
    offsets = -vectors if batch.is_fit else vectors
    shared = prepare(matrices) if rows and matrices.ndim == 2 else None
    return [Smooth(shared or prepare(matrices[row]), offsets[row]) for row in rows]
