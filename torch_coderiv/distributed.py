"""A Lasso whose rows are spread over the ranks of a process group."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import pad

from . import memory
from .autograd.guards import full_precision
from .autograd.spec import leaves_of
from .batch import inf_norm, probe
from .functional import solve
from .hints import Matrix, MethodName, OnFailure, Values
from .inputs import planned, public, read_call
from .losses import LeastSquares, Quadratic
from .methods import GDNM, GRNM
from .operators import Dense
from .penalties import L1
from .solution import Solution
from .tolerances import MOST_CONDITION

__all__ = ["lasso"]

# Rows this much smaller than the columns change no digit of a solution.
_NEGLIGIBLE = 1e-25


@public
def lasso(
    A: Matrix,
    b: Values,
    mu: Values,
    *,
    l2: Values = 0,
    lower: Values | None = None,
    upper: Values | None = None,
    group: "dist.ProcessGroup | None" = None,
    method: MethodName | GDNM | GRNM = "auto",
    x0: Values | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    on_failure: OnFailure = "raise",
    smoothing: float = 0,
    callback: Callable[[Solution], object] | None = None,
) -> Tensor:
    """`torch_coderiv.lasso` for the problem whose rows are those of all ranks together.

    Every rank calls it, and every rank calls backward. The ranks exchange `A'A` and `A'b` once,
    and in backward one vector for each problem, whatever the number of rows. If `A'A` is
    ill-conditioned they also exchange the triangular factors of their rows. Gradients are those
    of the mean of the ranks' losses: with the same loss everywhere, those of a single process.

    Args:
        A: This rank's rows, dense, `(..., rows, n)`. Ranks may hold different numbers, or none.
        b: This rank's entries, `(..., rows)`.
        mu: As in `torch_coderiv.lasso`, and the same on every rank; so are `l2` and the bounds.
        group: The process group. By default, all ranks.
        method: As in `solve`, and so are the keywords after it.

    Returns:
        The minimiser, `(..., n)`, on every rank.
    """
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError("Call torch.distributed.init_process_group before distributed.lasso")
    call = read_call(LeastSquares(A, b, l2), L1(mu, lower, upper), (), None, (), None)
    plan, given = planned(call)
    if not isinstance(given.f.A, Dense):
        raise TypeError(f"A must be dense, got {type(A).__name__}")
    loss, g, dtype = plan.spec.build(leaves_of(given), plan.spec.work).f, given.g, plan.result
    A, b = loss.A.data, loss.b
    # Values that are not finite bypass the products, as a NaN in the vector that is exchanged, or
    # they would reach the gradient of whatever their problem shares with others.
    valid = (A.isfinite().flatten(-2).all(-1) & b.isfinite().all(-1))[..., None]
    A, b = A.nan_to_num(0, 0, 0), b.nan_to_num(0, 0, 0)
    with full_precision(A.device, A.dtype):
        Q = _Sum.apply(A.mT @ A, group)
        norms = Q.detach().diagonal(dim1=-2, dim2=-1).sqrt()
        if loss.l2 is not None:  # A negative l2 is reported, whatever A'A adds to it.
            Q = Q + torch.diag_embed(torch.where(loss.l2 < 0, -1 - norms**2, loss.l2))
        f: Quadratic | LeastSquares
        if _is_well_conditioned(Q.detach(), group):
            f = Quadratic(Q, _Sum.apply(torch.where(valid, -Dense(A).rmv(b), torch.nan), group))
        else:
            R, c = _compressed(A, b, norms, group)
            valid = _Sum.apply(~valid * 1.0, group) == 0
            f = LeastSquares(R, torch.where(valid, c, torch.nan), loss.l2)
    solution = solve(
        f,
        g,
        method=method,
        x0=x0,
        tol=tol,
        max_iter=max_iter,
        on_failure=on_failure,
        smoothing=smoothing,
        callback=callback,
    )
    return _Replicated.apply(solution.x.to(dtype), group)


def _is_well_conditioned(Q: Tensor, group: Any) -> bool:
    """Whether `A'A` keeps enough digits, as judged by the first rank for all."""
    root = Q.diagonal(dim1=-2, dim2=-1).sqrt()
    factor, info = torch.linalg.cholesky_ex(Q / root[..., None] / root[..., None, :])
    y = torch.cholesky_solve(probe(2, Q.shape[-1], Q).T, factor).flatten(-2)
    verdict = (info == 0).all() & (not y.numel() or (inf_norm(y) <= MOST_CONDITION[Q.dtype]).all())
    dist.broadcast(verdict := verdict.int().view(1), group=group, group_src=0)
    return bool(verdict)


def _compressed(A: Tensor, b: Tensor, norms: Tensor, group: Any) -> tuple[Tensor, Tensor]:
    """At most `n` rows from each rank, and `n` more, with the solution and derivative of all."""
    basis, ranks = torch.linalg.qr(A.detach()).Q, dist.get_world_size(group)
    most = torch.tensor([basis.shape[-1]], device=A.device)
    dist.all_reduce(most, dist.ReduceOp.MAX, group)
    rows, before = ranks * int(most), dist.get_rank(group) * int(most)
    what = f"The factors of an ill-conditioned A from {ranks} ranks"
    memory.require(rows * norms.nbytes, A.device, what, "Add a ridge, or use fewer ranks.")
    padding, c = (before, rows - before - basis.shape[-1]), Dense(basis).rmv(b)
    R, total = (_Sum.apply(pad(v, padding), group) for v in (A.mT @ basis, c))
    # The part of b outside the basis does not move the solution, but A's gradient needs it. It
    # enters as a linear term whose value is zero, through rows that are too small to matter.
    linear = Dense(A).rmv((b - Dense(basis).mv(c)).detach())
    small = _NEGLIGIBLE * norms
    target = (linear - linear.detach()) / torch.where(small > 0, small, 1)
    return torch.cat([R.mT, torch.diag_embed(small)], -2), torch.cat([total, target], -1)


class _Sum(torch.autograd.Function):
    """The sum over ranks. Its cotangent is the same on all of them, so backward sends nothing."""

    @staticmethod
    def forward(ctx: Any, part: Tensor, group: Any) -> Tensor:
        total = part.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return cotangent, None


class _Replicated(torch.autograd.Function):
    """A value that every rank holds. Backward averages its cotangent over the ranks."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, group: Any) -> Tensor:
        ctx.group = group
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("distributed.lasso has no second derivative: drop create_graph")
        return _Sum.apply(cotangent, ctx.group) / dist.get_world_size(ctx.group), None
