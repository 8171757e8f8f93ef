"""The derivative's linear solve in a kernel, for an ordinary backward pass."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import kernels
from ..batch import Shape, flatten, inf_norm
from ..linalg import Accuracy
from ..linalg.kernel import KernelFactor, dense_entries, dense_forms
from ..losses import Loss
from ..operators import Dense
from .lagrangian import Lagrangian

# A solve with the largest condition number that a kernel may have leaves less than this.
_RESIDUAL = 1e-9


def solve_in_kernel(
    given: Loss,
    loss: Loss,
    free: Tensor,
    step: Tensor,
    rhs: Tensor,
    tol: float | None,
    with_dy: bool,
) -> tuple[Tensor, Tensor] | None:
    """`K rhs` on the `free` sets, and for which problems it is right, if a kernel suits them.

    `loss` is the `given` one in the working dtype. See the kernel for constraints for `with_dy`.
    """
    batch = tuple(rhs.shape[:-1])
    vectors = [flatten(v, batch) for v in (free, step, rhs)]
    if isinstance(given, Lagrangian) and isinstance(loss, Lagrangian):
        found = _with_constraints(loss, batch, vectors, given.constraint_eps(rhs.dtype), with_dy)
    else:
        found = _without_constraints(loss, batch, vectors, Accuracy.of(given, tol, rhs))
    if found is None:
        return None
    return loss.masked(found[0].view(rhs.shape)), found[1].view(*batch, 1)


def solves(y: Tensor, product: Tensor, free: Tensor, rhs: Tensor) -> Tensor:
    """Whether `y`, with this `product` with the Hessian, is `K rhs` by torch's own arithmetic."""
    return inf_norm(torch.where(free, product - rhs, y)) <= _RESIDUAL * inf_norm(rhs)


def _without_constraints(
    loss: Loss, batch: Shape, vectors: list[Tensor], accuracy: Accuracy
) -> Sequence[Tensor] | None:
    free, step, rhs = vectors
    name = "newton" if rhs.is_cpu else "backward"
    if not (isinstance(loss.matrix, Dense) and kernels.load(name, rhs)):
        return None
    Q = loss.hessian(batch, rhs.dtype, as_given=rhs.is_cpu)
    if not rhs.is_cpu:
        limits = {"weak": accuracy.safe_pivot, "most_condition": accuracy.most_condition}
        stack, module = dense_entries(Q.matrix, rhs), kernels.load(name, rhs)
        return module.solve(stack.for_kernel(), Q.ridge, free, rhs, **limits) if stack else None
    if not (system := KernelFactor.of(Q.matrix, free, Q.ridge, step, len(rhs), reuse=False)):
        return None
    y, pivot, condition = system.solve_with_condition(rhs)
    return y, (pivot > accuracy.safe_pivot) & (condition <= accuracy.most_condition)


def _with_constraints(
    loss: Lagrangian, batch: Shape, vectors: list[Tensor], eps: float, with_dy: bool
) -> Sequence[Tensor] | None:
    like = vectors[-1]
    Q = loss.hessian(batch, like.dtype, as_given=like.is_cpu)
    forms = dense_forms(Q, loss.constraints(batch, like.dtype))
    if not (forms and (module := kernels.load("constrained.backward", like))):
        return None
    return module.solve(*forms, eps, *vectors, with_dy)
