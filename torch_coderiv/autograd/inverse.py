"""The one linear solve of a derivative, as a `Function` that is differentiable in its turn.

It computes `y = K rhs` with `K = inverse(Q + H)` on the free set, where `H` is the penalty's
generalized Hessian. `K` is symmetric, and with `w = rhs + y / step - Q y`, for which
`y = step P w`, its derivative is `z . dK rhs = -K z . dQ y + step w(z) . dP w(rhs)`.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch import flatten
from ..linalg import Accuracy, ExactSolver, Reduced
from ..losses import Loss
from ..messages import report
from ..operators.base import vjp
from ..penalties import Polyhedral, ProxJacobian
from ..penalties.jacobian import group_sums
from .guards import full_precision
from .lagrangian import Lagrangian
from .pullbacks import Gradients, fitted, transpose
from .registration import entry_to, load, opaque_operator, save
from .saddle import solve_constrained
from .spec import Spec, batch_shape, fold

# An operator has a fixed number of arguments, as the batching in gradcheck cannot take a list.
# Stored programs call the first of these two, so a problem with more leaves has its own.
_SLOTS = {"inverse": 11, "inverse.wide": 16}


class InverseLeaves(NamedTuple):
    """The tensors of a linear solve. `jacobian` holds the fields of `P`."""

    rhs: Any
    step: Any
    valid: Any
    jacobian: Sequence[Any]
    l2: Any
    weights: Sequence[Any]
    matrix: Sequence[Any]

    def flat(self) -> list[Any]:
        """In the order that the `Function` takes them."""
        return [
            self.rhs,
            self.step,
            self.valid,
            *self.jacobian,
            self.l2,
            *self.weights,
            *self.matrix,
        ]

    @staticmethod
    def named(spec: Spec, flat: Sequence[Any]) -> "InverseLeaves":
        """The inverse of `flat`, without any slots that only fill the operator's arguments."""
        rhs, step, valid, diagonal, direction, along, groups, l2, *rest = flat
        weights, matrix = rest[: spec.weighted], rest[spec.weighted :]
        matrix = matrix[: len(spec.matrix.event_dims_of(spec.layout))] if spec.opaque else matrix
        return InverseLeaves(
            rhs, step, valid, (diagonal, direction, along, groups), l2, weights, matrix
        )

    def loss(self, spec: Spec) -> Loss:
        """The loss without its linear part, so that its gradient at `y` is `Q y`."""
        matrix = spec.matrix(self.matrix, spec.layout)
        loss = spec.loss(matrix, self.step.new_zeros(1), self.l2, self.valid, *self.weights)
        return loss.replace(autocast_eps=spec.autocast_eps)


def solve_newton(spec: Spec, loss: Loss, P: ProxJacobian, step: Tensor, rhs: Tensor) -> Tensor:
    """`K rhs`, the least-norm solution where the Newton matrix is singular."""
    weights = [] if loss.weights is None else [loss.weights]
    leaves = InverseLeaves(rhs, step, loss.valid, P.fields(), loss.l2, weights, loss.matrix.leaves)
    return _apply(spec, *leaves.flat())


def _kernel(spec: Spec, *flat: Any) -> Tensor:
    leaves = InverseLeaves.named(spec, flat)
    loss, n = leaves.loss(spec), leaves.rhs.shape[-1]
    batch = batch_shape(leaves.flat(), loss.matrix)
    if math.prod(batch) * n == 0:
        return _fake(spec, *flat)
    with full_precision(leaves.rhs.device, leaves.rhs.dtype):
        accuracy, loss = Accuracy.of(loss, spec.options.tol, leaves.rhs), loss.unweighted()
        rhs = flatten(leaves.rhs, batch).expand(math.prod(batch), n)
        step = flatten(leaves.step, batch).expand(-1, n)
        fields: list[Any] = [v if v is None else flatten(v, batch) for v in leaves.jacobian]
        P = ProxJacobian(*fields)
        valid = None if leaves.valid is None else flatten(leaves.valid, batch)
        if isinstance(loss, Lagrangian):
            valid = torch.ones_like(rhs[:, :1], dtype=torch.bool) if valid is None else valid
            y, failures = solve_constrained(loss, batch, P, step, rhs, valid, accuracy.data_eps)
        else:
            hessian, design = loss.hessian(batch, rhs.dtype), loss.design_builder(batch, rhs.dtype)
            # The step tells the scale of Q, unless it has been lengthened for the prox's sake.
            ordinary = issubclass(spec.penalty, Polyhedral)
            scale = step.reciprocal() if ordinary else _pooled(hessian.diagonal(rhs), P)
            reduced = Reduced.of(P, step, scale)
            free = reduced.free if valid is None else reduced.free & valid
            reduced = reduced.replace(free=free.expand_as(rhs))
            y, failures = ExactSolver(accuracy).solve(hessian, design, reduced, rhs)
    if failures:
        # No status can carry this failure, so it is never silent.
        report(
            f"The backward solve did not converge for {failures} of {len(rhs)} problems, so their "
            "gradients are not reliable. The matrix is too ill-conditioned on the free set: "
            "add a small ridge, use float64, or pass a dense matrix.",
            "raise" if spec.options.on_failure == "raise" else "warn",
        )
    return loss.masked(y.reshape(*batch, n)).contiguous()


def _pooled(diagonal: Tensor, P: ProxJacobian) -> Tensor:
    """The diagonal, made positive, and constant wherever `P` couples coordinates."""
    if P.direction is not None:
        sums = group_sums(diagonal, P.groups)
        diagonal = (sums / group_sums(torch.ones_like(diagonal), P.groups)).expand(
            -1, diagonal.shape[1]
        )
    largest = diagonal.amax(1, keepdim=True)
    return torch.where(diagonal > 0, diagonal, torch.where(largest > 0, largest, 1))


def _fake(spec: Spec, *flat: Any) -> Tensor:
    leaves = InverseLeaves.named(spec, flat)
    batch = batch_shape(leaves.flat(), leaves.loss(spec).matrix)
    return leaves.rhs.new_zeros(*batch, leaves.rhs.shape[-1])


class Inverse(torch.autograd.Function):
    """`y = K rhs`."""

    @staticmethod
    def forward(spec: Spec, *flat: Any) -> Tensor:
        name = "inverse" if len(flat) <= _SLOTS["inverse"] else "inverse.wide"
        padding = (None,) * (spec.opaque * (_SLOTS[name] - len(flat)))
        return _operators[name](spec, *flat, *padding)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.spec, *flat = inputs
        save(ctx, output, *flat)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
        y, *flat = load(ctx)
        if cotangent is None:
            return (None,) * (1 + len(flat))
        leaves = InverseLeaves.named(ctx.spec, flat)
        with full_precision(y.device, y.dtype):
            cotangent = leaves.loss(ctx.spec).masked(cotangent)
            z = _apply(ctx.spec, *leaves._replace(rhs=cotangent).flat())
            return (
                None,
                *_pullback(ctx.spec, leaves, y, cotangent, z, ctx.needs_input_grad[1:]),
            )

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        y, *flat = load(ctx)
        leaves = InverseLeaves.named(ctx.spec, flat)
        with full_precision(y.device, y.dtype):
            pullback = functools.partial(_pullback, ctx.spec, leaves, y)
            direct, rhs = transpose(pullback, (y, y), tangents[1:])
            return direct + _apply(ctx.spec, *leaves._replace(rhs=rhs).flat())

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], spec: Spec, *flat: Any) -> tuple[Tensor, int]:
        matrix = InverseLeaves.named(spec, flat).matrix
        spec, folded = fold(spec, flat, in_dims[1:], info.batch_size, len(matrix))
        return _apply(spec, *folded), 0


def _pullback(
    spec: Spec,
    leaves: InverseLeaves,
    y: Tensor,
    cotangent: Tensor,
    z: Tensor,
    needs: Sequence[bool],
) -> Gradients:
    """The leaves' gradients, given the cotangent of `y` and `z = K cotangent`."""
    wanted = InverseLeaves.named(spec, needs)
    step = leaves.step
    loss = leaves.loss(spec).cast(y.dtype)
    ridge = loss.ridge_pullback(-z, y) if wanted.l2 else None
    gradients = wanted._replace(rhs=z, step=None, l2=ridge)
    if any(wanted.jacobian):
        pairs = (cotangent, z), (leaves.rhs, y)
        left, right = (v + k / step - loss.hessian_product(k) for v, k in pairs)
        found = vjp(lambda *P: ProxJacobian(*P)(right.expand_as(y)), leaves.jacobian, step * left)
        gradients = gradients._replace(jacobian=found)
    if any(wanted.weights):
        gradients = gradients._replace(weights=[loss.weights_pullback(-z, y)])
    if any(wanted.matrix):
        gradients = gradients._replace(matrix=loss.matrix_pullback(-z, y, wanted.matrix))
    return fitted(gradients.flat(), leaves.flat(), needs)


_apply = entry_to(Inverse)
_operators = {
    name: opaque_operator(
        name,
        ", ".join(f"Tensor? leaf{i}" for i in range(slots)),
        1,
        _kernel,
        _fake,
        lambda spec, *flat: _apply(spec, *InverseLeaves.named(spec, flat).flat()),
    )
    for name, slots in _SLOTS.items()
}
