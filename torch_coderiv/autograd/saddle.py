"""The derivative's linear solve for a problem with constraints."""

import contextlib
import math

import torch
from torch import Tensor

from ..batch import Shape, flatten
from ..linalg.saddle.exact import solve_exactly
from ..linalg.saddle.system import Singular
from ..operators import DenseStack
from ..penalties import ProxJacobian
from ..solver import convex_hessian
from .lagrangian import Lagrangian


def solve_constrained(
    loss: Lagrangian,
    batch: Shape,
    P: ProxJacobian,
    step: Tensor,
    rhs: Tensor,
    valid: Tensor,
    data_eps: float,
    only_regular: bool = False,
) -> tuple[Tensor, int]:
    """For a flat batch: `K rhs`, and for how many of the `valid` problems that was not found."""
    (Q, C), design = loss.matrices(batch, rhs.dtype), loss.design_builder(batch, rhs.dtype)
    blocks = [v.replace(free=v.free.expand(len(rhs), -1)) for v in loss.reduced_parts(P, step)]
    rest = C, design, blocks, loss.split(rhs), valid, data_eps, only_regular
    parts, failures = solve_exactly(Q, *rest)
    if failures and not design and isinstance(Q.matrix, DenseStack):
        Q = convex_hessian(loss.quadratic_form(batch, rhs.dtype).replace(hessian=Q))
        parts, failures = solve_exactly(Q, *rest)
    return torch.cat(parts, 1), failures


def solve_if_regular(
    loss: Lagrangian, free: Tensor, step: Tensor, rhs: Tensor, data_eps: float
) -> Tensor | None:
    """`K rhs` on the `free` sets, unless a matrix is singular. The active constraints are then
    independent, which spares an ordinary backward pass a test of its own for that."""
    batch, n = tuple(rhs.shape[:-1]), rhs.shape[-1]
    flat = flatten(rhs, batch).expand(math.prod(batch), n)
    valid = torch.ones_like(flat[:, :1], dtype=torch.bool)
    valid = valid if loss.valid is None else flatten(loss.valid, batch)
    P, step = ProxJacobian(flatten(free, batch)), flatten(step, batch)
    with contextlib.suppress(Singular):
        y, failures = solve_constrained(loss, batch, P, step, flat, valid, data_eps, True)
        return None if failures else loss.masked(y.view(rhs.shape))
    return None
