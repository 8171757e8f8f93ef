"""A Lasso whose rows are spread over the ranks of a process group."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .autograd.guards import full_precision
from .functional import solve
from .inputs import check_problem
from .losses import LeastSquares, Quadratic
from .operators import Dense
from .penalties import L1
from .tolerances import widest_dtype

__all__ = ["lasso"]


def lasso(
    A: Any,
    b: Any,
    mu: Any,
    *,
    l2: Any = 0,
    lower: Any = None,
    upper: Any = None,
    group: Any = None,
    **options: Any,
) -> Tensor:
    """`torch_coderiv.lasso` for the problem whose rows are those of all ranks together.

    Every rank calls it, and every rank calls backward. The ranks exchange `A'A` and `A'b` once,
    and in backward one vector for each problem, whatever the number of rows. Gradients are those
    of the mean of the ranks' losses: with the same loss everywhere, those of a single process.

    Args:
        A: This rank's rows, dense, `(..., rows, n)`. Ranks may hold different numbers, or none.
        b: This rank's entries, `(..., rows)`.
        mu: As in `torch_coderiv.lasso`, and the same on every rank; so are `l2` and the bounds.
        group: The process group. By default, all ranks.
        **options: The keywords of `solve`.

    Returns:
        The minimiser, `(..., n)`, on every rank.
    """
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError("Call torch.distributed.init_process_group before distributed.lasso")
    loss, (mu, lower, upper), _ = check_problem(LeastSquares(A, b, l2), L1(mu, lower, upper), None)
    if not isinstance(loss.matrix, Dense):
        raise TypeError(f"A must be dense, got {type(A).__name__}")
    dtype, device = loss.vector.dtype, loss.vector.device
    loss = loss.cast(widest_dtype(device))  # A'A squares the condition number.
    with full_precision(device):
        Q, q = (_Sum.apply(v, group) for v in _moments(loss.matrix.leaves[0], loss.vector))
    if loss.l2 is not None:
        ridge = torch.where(loss.l2 < 0, -1 - Q.detach().diagonal(dim1=-2, dim2=-1), loss.l2)
        Q = Q + torch.diag_embed(ridge)  # A negative l2 is reported, whatever A'A adds to it.
    x = solve(Quadratic(Q, q), L1(mu, lower, upper), **options).x
    return _Replicated.apply(x.to(dtype), group)


def _moments(A: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """`A'A` and `-A'b`. Values that are not finite bypass the products, as a NaN in `A'b`, or
    they would reach the gradient of whatever their problem shares with others."""
    valid = A.isfinite().flatten(-2).all(-1) & b.isfinite().all(-1)
    A, b = A.nan_to_num(0, 0, 0), b.nan_to_num(0, 0, 0)
    return A.mT @ A, torch.where(valid[..., None], -Dense([A]).rmv(b), torch.nan)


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
