"""The Newton system solved exactly, with the least-norm solution where it is singular."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .. import memory
from ..batch import peak, rows_where, take
from ..operators import SparseStack
from ..precision import epsilon, tiny
from .banded import CyclicReduction, band_of
from .blocks import Packing, newton_matrix
from .cg import conjugate_gradients
from .hessian import EXPLICIT_ORDER, Hessian, gather
from .memo import Memo
from .reduced import Reduced
from .system import Direct, Iterative, chunks

# Products that conjugate gradients may spend: enough for a chain of any length up to the cap.
_PRODUCTS_PER_VARIABLE, _MOST_PRODUCTS = 4, 50_000
# About what a banded factorisation costs.
_PRODUCTS_BEFORE_BAND = 1000


def solve_least_norm(
    build: Callable[[], Hessian],
    reduced: Reduced,
    rhs: Tensor,
    data_eps: float,
    tol: float = 0.0,
    memo: Memo | None = None,
) -> tuple[Tensor, int]:
    """The pseudo-inverse's solution, and the number of problems for which it was not found.

    Eigenvalues that rounding the matrix to `data_eps` could have made count as zero. Conjugate
    gradients stop at `tol`, or near the rounding level if that is larger. The Hessian is built
    only if the `memo` does not cover every problem.
    """
    # Without pivoting, a singular matrix's last pivot can be far above the rounding level.
    safe_pivot = max(epsilon(rhs.dtype) ** 0.5, 1000 * data_eps)
    solve = functools.partial(_solve, data_eps=data_eps, tol=tol, safe_pivot=safe_pivot)
    assert reduced.free is not None
    if memo is not None and memo.entries:
        y, missing = memo.solve(reduced.free, rhs, safe_pivot)
        if not len(rows := rows_where(missing)):
            return y, 0
        part, failures = solve(take(build(), rows), take(reduced, rows), take(rhs, rows))
        return y.index_copy_(0, rows, part), failures
    hessian = build()
    if hessian.squared and isinstance(hessian.matrix, SparseStack):
        index = rows_where(reduced.free.any(0))[None]
        if 0 < 2 * index.numel() < rhs.shape[1]:  # Most columns are free in no problem.
            narrow = reduced.gathered(index).replace(free=gather(reduced.free, index))
            part, failures = solve(hessian.restrict(index), narrow, gather(rhs, index))
            return torch.zeros_like(rhs).index_copy_(1, index[0], part), failures
    return solve(hessian, reduced, rhs)


def _solve(
    hessian: Hessian, reduced: Reduced, rhs: Tensor, data_eps: float, tol: float, safe_pivot: float
) -> tuple[Tensor, int]:
    """Solve as if every system were regular, and then again those that may not be."""
    if hessian.dense:
        y, pivot = Direct(hessian, reduced, rhs).solve(rhs)
        doubtful = ~(pivot > safe_pivot)
    else:
        y, doubtful = _solve_sparse(hessian, reduced, rhs, tol, safe_pivot)
    rows = rows_where(doubtful)
    if not len(rows):
        return y, 0
    reduced, rhs = take(reduced, rows), take(rhs, rows)
    assert reduced.free is not None
    k = max(1, int(reduced.free.sum(1).max()))
    if k <= EXPLICIT_ORDER or (hessian.dense and k <= 2 * (hessian.rank or k)):
        part = _by_eigenvalues(hessian, rows, reduced, rhs, k, data_eps)
        return y.index_copy_(0, rows, part), 0
    part, solved = _iterate(take(hessian, rows), reduced, rhs, tol, least_norm=True)
    return y.index_copy_(0, rows, part), int((~solved).sum())


def _solve_sparse(
    hessian: Hessian, reduced: Reduced, rhs: Tensor, tol: float, safe_pivot: float
) -> tuple[Tensor, Tensor]:
    """The solutions if the systems are regular, and which of them may not be."""
    stack = hessian.matrix
    if isinstance(stack, SparseStack) and not hessian.squared and reduced.coupling is None:
        y, solved = _iterate(hessian, reduced, rhs, tol, limit=_PRODUCTS_BEFORE_BAND)
        if solved.all():
            return y, ~solved
        if (band := band_of(stack, len(rhs))) is not None:
            y, pivot = CyclicReduction(band, reduced.with_ridge(hessian), rhs).solve(rhs)
            return y, ~(pivot > safe_pivot**1.5)  # A long chain is regular with far smaller pivots.
    y, solved = _iterate(hessian, reduced, rhs, tol)
    return y, ~solved


def _iterate(
    hessian: Hessian,
    reduced: Reduced,
    rhs: Tensor,
    tol: float,
    *,
    least_norm: bool = False,
    limit: int = _MOST_PRODUCTS,
) -> tuple[Tensor, Tensor]:
    """Conjugate gradients, and whether the true residual bears their answer out.

    Without a preconditioner they never leave the matrix's range. So for the `least_norm`
    solution, one run projects `rhs` on the range, and a second solves.
    """
    system = Iterative(hessian, reduced, 0, 0)
    eps, rhs = epsilon(rhs.dtype), system.root(rhs)
    limit = min(_PRODUCTS_PER_VARIABLE * rhs.shape[1] + 100, limit)
    weights = None if least_norm else 1 / system.diagonal
    projected = torch.ones_like(rhs[:, :1], dtype=torch.bool)
    if least_norm:
        image = system.product(rhs)
        rhs, _, projected = conjugate_gradients(system.product, image, None, eps**0.9, limit)
    tolerance = max(tol, eps**0.6 if least_norm else eps**0.8)
    z, pivot, _ = conjugate_gradients(
        system.product, rhs, weights, tolerance, limit, floor=eps**0.8
    )
    scale = system.diagonal.rsqrt()
    error = peak((system.product(z) - rhs) * scale)
    solved = error <= max(eps**0.45, 100 * tol) * peak(rhs * scale) + tiny(rhs.dtype)
    trivial = (peak(rhs) == 0) | ~peak(rhs).isfinite()  # Zeros and NaN pass straight through.
    return system.root(z), (solved & projected & (pivot > 0)) | trivial


def _by_eigenvalues(
    hessian: Hessian, rows: Tensor, reduced: Reduced, rhs: Tensor, k: int, data_eps: float
) -> Tensor:
    each = 6 * k * max(k, hessian.rank or 0) * rhs.element_size()
    what = f"The derivative at a singular block of {k:,} free variables"
    memory.require(each, rhs.device, what, "Add a small ridge.")
    if hessian.ridge is not None:
        reduced = reduced.replace(extra=reduced.extra + take(hessian.ridge, rows))
    parts = []
    for chunk in chunks(None, rhs, each):
        part, right = take(reduced, chunk), take(rhs, chunk)
        packing = Packing.of(part.free, k, right)
        part, right = packing.restrict(part), packing.pack(right)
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
    level = max(2 * data_eps, (8 + rhs.shape[1]) * epsilon(rhs.dtype))
    null = values <= torch.maximum(level * values[:, -1:], -2 * values[:, :1])
    # The null vectors come first, so the leading columns of this factor span the null space.
    # Entries at the rounding level are dropped, or a change of units would magnify them.
    noise = vectors.abs() < 8 * epsilon(rhs.dtype)
    kernel = torch.linalg.qr(vectors.masked_fill(noise, 0) * scale[:, :, None]).Q * null[:, None]

    def project(v: Tensor) -> Tensor:
        return v - (v[:, None] @ kernel @ kernel.mT)[:, 0]

    weights = torch.where(null, 0, 1 / values)[:, None]
    y = (((project(rhs) * scale)[:, None] @ vectors * weights) @ vectors.mT)[:, 0]
    return project(y * scale)
