"""Solve with the Hessian on a face, in float64 and without forming ``A'A``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import lapack

from benchmarks.stress.faces import Face
from benchmarks.stress.smooth import POWER_STEPS, Array, Matrix, norm, probe, spectrum

# Singular values of A, or eigenvalues of Q, under this many roundings of the norm count as zero.
RANK_ROUNDINGS = 8
# A triangular factor is trusted if it is this far above that level. Otherwise the spectrum decides.
RANK_MARGIN = 100
# The augmented system is best conditioned with a weight near the least singular value.
AUGMENTED_WEIGHT = 1e-5

Solve = Callable[[Array], Array]


@dataclass(frozen=True)
class Factor:
    """The scaled Hessian on a face. Vectors have one entry for each free coordinate.

    Attributes:
        solve: Applies its pseudo-inverse.
        lowest: Its least eigenvalue that is not zero.
        null: An orthonormal basis of the directions in the face without curvature.
        dropped: The largest eigenvalue that counts as zero, relative to the largest of all.
    """

    solve: Solve
    lowest: float
    null: Array
    dropped: float = 0.0

    @property
    def is_singular(self) -> bool:
        return self.null.shape[1] > 0


def zero_level(matrix: Matrix, margin: float = 1) -> float:
    """The eigenvalue of the scaled Hessian that rounding alone could have made."""
    level = margin * RANK_ROUNDINGS * matrix.eps * matrix.norm
    return level**2 if matrix.is_fit else level


class Factors:
    """Factorises faces of one problem, and remembers the last."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.last: tuple[Face, Factor] | None = None

    def __call__(self, face: Face) -> Factor:
        if self.last is None or not face.has_hessian_of(self.last[0]):
            self.last = face, _factorise(self.matrix, face)
        return self.last[1]


def _factorise(matrix: Matrix, face: Face) -> Factor:
    k = len(face.free)
    if k == 0 or (face.basis is not None and face.basis.shape[1] == 0):
        return Factor(np.zeros_like, inf, np.zeros((k, 0)))
    block = matrix.scaled[:, face.free] if matrix.is_fit else matrix.scaled[face.free][:, face.free]
    if matrix.is_sparse:
        solve = _sparse_solve(block, matrix.is_fit)
        return Factor(solve, _lowest(solve, k), np.zeros((k, 0)))
    if face.basis is not None:
        block = block @ face.basis if matrix.is_fit else face.basis.T @ block @ face.basis
    if face.root is not None:
        block = np.vstack([block, face.root]) if matrix.is_fit else block + face.root.T @ face.root
    factor, basis = _factorise_dense(matrix, block), face.basis
    if basis is None:
        return factor
    return replace(
        factor, solve=lambda v: basis @ factor.solve(v @ basis), null=basis @ factor.null
    )


def _factorise_dense(matrix: Matrix, block: Array) -> Factor:
    m, k = block.shape
    if matrix.is_fit:
        block = np.triu(lapack.dgeqrf(block, lwork=64 * k)[0][:k])
        triangle, failed = np.asfortranarray(block), m < k
    else:
        triangle, failed = lapack.dpotrf(block)

    def solve(v: Array) -> Array:
        return lapack.dpotrs(triangle, v)[0]

    trusted = zero_level(matrix, RANK_MARGIN)
    has_pivots = not failed and np.abs(triangle.diagonal()).min() ** 2 > trusted
    if has_pivots and (lowest := _lowest(solve, k)) > trusted:
        return Factor(solve, lowest, np.zeros((k, 0)))
    values, vectors = spectrum(block, matrix.is_fit)
    kept = values > zero_level(matrix)
    root, lowest = vectors[:, kept] / np.sqrt(values[kept]), float(values[kept].min(initial=inf))
    dropped = float(values[~kept].max(initial=0) / values.max()) if kept.any() else 0.0
    return Factor(lambda v: root @ (v @ root), lowest, vectors[:, ~kept], dropped)


def _lowest(solve: Solve, k: int) -> float:
    p = probe(k)
    for _ in range(POWER_STEPS):
        p = solve(p / norm(p))
    return 1 / norm(p)


def _sparse_solve(block: scipy.sparse.csc_array, is_fit: bool) -> Solve:
    if not is_fit:
        return scipy.sparse.linalg.splu(block.tocsc()).solve
    m = block.shape[0]
    corner = AUGMENTED_WEIGHT * scipy.sparse.eye_array(m)
    lu = scipy.sparse.linalg.splu(scipy.sparse.bmat([[corner, block], [block.T, None]], "csc"))
    return lambda v: lu.solve(np.concatenate([np.zeros(m), v]))[m:] / -AUGMENTED_WEIGHT
