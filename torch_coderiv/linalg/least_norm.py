"""The Newton system solved exactly, with the least-norm solution where it is singular."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import memory
from ..batch import gather, inf_norm, rows_where, take
from ..operators import Hessian, SparseStack
from ..tolerances import precision
from .blocks import Packing, newton_matrix
from .cache import FactorCache
from .cg import ConjugateGradients, conjugate_gradients
from .choice import EXPLICIT_ORDER, factor, factorisable, is_direct
from .direct import chunks
from .reduced import Reduced

# Products that conjugate gradients may spend: enough for a chain of any length up to the cap.
_PRODUCTS_PER_VARIABLE, _MOST_PRODUCTS = 4, 50_000
# About what a factorisation of sparse data costs.
_PRODUCTS_BEFORE_FACTORISING = 1000


def solve_least_norm(
    build: Callable[[], Hessian],
    reduced: Reduced,
    rhs: Tensor,
    data_eps: float,
    tol: float = 0.0,
    cache: FactorCache | None = None,
) -> tuple[Tensor, int]:
    """The pseudo-inverse's solution, and the number of problems for which it was not found.

    Eigenvalues that rounding the matrix to `data_eps` could have made count as zero. Conjugate
    gradients stop at `tol`, or near the rounding level if that is larger. The Hessian is built
    only if the `cache` does not cover every problem.
    """
    if cache is not None and cache.entries:
        y, missing = cache.solve(reduced.free, rhs, _safe_pivot(rhs.dtype, data_eps))
        if not len(rows := rows_where(missing)):
            return y, 0
        part, failures = _solve(build().take(rows), reduced.take(rows), rhs[rows], data_eps, tol)
        return y.index_copy_(0, rows, part), failures
    hessian = build()
    if isinstance(hessian.design, SparseStack):
        index = rows_where(reduced.free.any(0))[None]
        if 0 < 2 * index.numel() < rhs.shape[1]:  # Most columns are free in no problem.
            narrow = hessian.restrict(index, len(rhs))[0], reduced.gathered(index)
            part, failures = _solve(*narrow, gather(rhs, index), data_eps, tol)
            return torch.zeros_like(rhs).index_copy_(1, index[0], part), failures
    return _solve(hessian, reduced, rhs, data_eps, tol)


def _safe_pivot(dtype: torch.dtype, data_eps: float) -> float:
    return max(precision(dtype).half, 1000 * data_eps)


def _solve(
    hessian: Hessian, reduced: Reduced, rhs: Tensor, data_eps: float, tol: float
) -> tuple[Tensor, int]:
    """Solve as if every system were regular, and then again those that may not be."""
    if not is_direct(hessian):
        y, solved = _iterate(hessian, reduced, rhs, tol, _PRODUCTS_BEFORE_FACTORISING)
        if solved.all():
            return y, 0
        hessian = factorisable(hessian, rhs, reduced.coupling is None) or hessian
    if is_direct(hessian):
        y, pivot = factor(hessian, reduced).solve(rhs)
        # A long chain is regular with far smaller pivots than a dense matrix has.
        solved = pivot > _safe_pivot(rhs.dtype, data_eps) ** (1 if hessian.matrix.dense else 1.5)
    else:
        y, solved = _iterate(hessian, reduced, rhs, tol, _MOST_PRODUCTS)
    if not len(rows := rows_where(~solved)):
        return y, 0
    reduced, rhs = take(reduced, rows), take(rhs, rows)
    k = max(1, int(reduced.free.sum(1).max()))
    if k <= EXPLICIT_ORDER or (hessian.matrix.dense and k <= 2 * hessian.rank):
        return y.index_copy_(0, rows, _by_eigenvalues(hessian, rows, reduced, rhs, k, data_eps)), 0
    part, solved = _iterate(take(hessian, rows), reduced, rhs, tol, _MOST_PRODUCTS, least_norm=True)
    return y.index_copy_(0, rows, part), int((~solved).sum())


def _iterate(
    hessian: Hessian,
    reduced: Reduced,
    rhs: Tensor,
    tol: float,
    limit: int,
    least_norm: bool = False,
) -> tuple[Tensor, Tensor]:
    """Conjugate gradients, and whether the true residual bears their answer out.

    Without a preconditioner they never leave the matrix's range. So for the `least_norm`
    solution, one run projects `rhs` on the range, and a second solves.
    """
    system = ConjugateGradients(hessian.matrix, reduced.with_ridge(hessian.ridge), 0, 0)
    levels, rhs = precision(rhs.dtype), system.root(rhs)
    limit = min(_PRODUCTS_PER_VARIABLE * rhs.shape[1] + 100, limit)
    weights = None if least_norm else 1 / system.diagonal
    projected = torch.ones_like(rhs[:, :1], dtype=torch.bool)
    if least_norm:
        image = system.product(rhs)
        rhs, _, projected = conjugate_gradients(system.product, image, None, levels.finest, limit)
    tol = max(tol, levels.damping if least_norm else levels.flat)
    z, pivot, _ = conjugate_gradients(system.product, rhs, weights, tol, limit, levels.flat)
    scale = system.diagonal.rsqrt()
    error = inf_norm((system.product(z) - rhs) * scale)
    solved = error <= max(4 * levels.half, 100 * tol) * inf_norm(rhs * scale) + levels.tiny
    trivial = (inf_norm(rhs) == 0) | ~inf_norm(rhs).isfinite()  # These pass straight through.
    return system.root(z), (solved & projected & (pivot > 0)) | trivial


def _by_eigenvalues(
    hessian: Hessian, rows: Tensor, reduced: Reduced, rhs: Tensor, k: int, data_eps: float
) -> Tensor:
    each = 6 * k * max(k, 0 if hessian.design is None else hessian.rank) * rhs.element_size()
    what = f"The derivative at a singular block of {k:,} free variables"
    memory.require(each, rhs.device, what, "Add a small ridge.")
    reduced, parts = reduced.with_ridge(take(hessian.ridge, rows)), []
    for chunk in chunks(None, rhs, each):
        packing = Packing.of(part := take(reduced, chunk), k)
        part, right = packing.restrict(part), packing.pack(take(rhs, chunk))
        root = (lambda v: v) if part.coupling is None else part.root()
        matrices = newton_matrix(hessian, take(rows, chunk), packing, part)
        parts.append(packing.unpack(root(_pseudo_solve(matrices, root(right), data_eps))))
    return torch.cat(parts)


def _pseudo_solve(matrices: Tensor, rhs: Tensor, data_eps: float) -> Tensor:
    """The rank is judged with a unit diagonal, and the norm is taken in the given units."""
    diagonal = matrices.diagonal(dim1=1, dim2=2)
    scale = torch.where(diagonal > 0, diagonal, 1).rsqrt()
    scaled = (matrices * scale[:, :, None] * scale[:, None, :]).nan_to_num(0, 0, 0)
    values, vectors = torch.linalg.eigh(scaled)
    level = max(2 * data_eps, (8 + rhs.shape[1]) * precision(rhs.dtype).eps)
    null = values <= torch.maximum(level * values[:, -1:], -2 * values[:, :1])
    # The null vectors come first, so the leading columns of this factor span the null space.
    # Entries at the rounding level are dropped, or a change of units would magnify them.
    noise = vectors.abs() < 8 * precision(rhs.dtype).eps
    kernel = torch.linalg.qr(vectors.masked_fill(noise, 0) * scale[:, :, None]).Q * null[:, None]

    def project(v: Tensor) -> Tensor:
        return v - (v[:, None] @ kernel @ kernel.mT)[:, 0]

    weights = torch.where(null, 0, 1 / values)[:, None]
    y = (((project(rhs) * scale)[:, None] @ vectors * weights) @ vectors.mT)[:, 0]
    return project(y * scale)
