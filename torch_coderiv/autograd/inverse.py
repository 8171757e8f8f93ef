"""The one linear solve of a derivative, as a `Function` that is differentiable in its turn.

It computes `y = K rhs` with `K = inverse(Q + H)` on the free set, where `H` is the penalty's
generalized Hessian. `K` is symmetric, and with `w = rhs + y / step - Q y`, for which
`y = step P w`, its derivative is `z . dK rhs = -K z . dQ y + step w(z) . dP w(rhs)`.

The leaves are `rhs`, `step`, `sound`, the four fields of `P`, `l2`, and the matrix's leaves.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..batch import flatten
from ..linear import Hessian, Reduced, solve_least_norm
from ..operators.base import vjp
from ..penalties import ProxJacobian
from ..smooth import Smooth
from ..solution import report
from .guards import Shield
from .pullbacks import Gradients, fitted, matrix_gradients, transpose
from .registration import entry_to, opaque_operator
from .saving import load, save
from .spec import Spec, batch_shape, fold

_MATRIX_START = 8
# The operator has a fixed number of arguments, as the batching in gradcheck cannot take a list.
_SLOTS = _MATRIX_START + 3


def solve_newton(spec: Spec, smooth: Smooth, P: ProxJacobian, step: Tensor, rhs: Tensor) -> Tensor:
    """`K rhs`, the least-norm solution where the Newton matrix is singular."""
    return _apply(spec, rhs, step, smooth.sound, *P._fields(), smooth.l2, *smooth.matrix.leaves)


def _smooth(spec: Spec, leaves: Sequence[Any]) -> Smooth:
    matrix = spec.matrix(leaves[_MATRIX_START:], spec.layout)
    return Smooth(spec.squared, matrix, leaves[0], leaves[7], leaves[2])


def _unpadded(spec: Spec, leaves: Sequence[Any]) -> Sequence[Any]:
    return leaves[: _MATRIX_START + len(spec.matrix.event_dims)] if spec.opaque else leaves


def _kernel(spec: Spec, *padded: Any) -> Tensor:
    leaves = _unpadded(spec, padded)
    smooth, dtype, n = _smooth(spec, leaves), leaves[0].dtype, leaves[0].shape[-1]
    batch = batch_shape(leaves[:_MATRIX_START], smooth.matrix)
    if math.prod(batch) * n == 0:
        return _fake(spec, *padded)
    with Shield(leaves[0].device):
        rhs, step, sound, *fields = (None if v is None else flatten(v, batch) for v in leaves[:7])
        assert rhs is not None and step is not None
        rhs, step = rhs.expand(math.prod(batch), n), step.expand(-1, n)
        reduced = Reduced.of(ProxJacobian(*fields), step, step.reciprocal(), 0.0)  # type: ignore[arg-type]
        assert reduced.free is not None
        free = reduced.free if sound is None else reduced.free & sound
        reduced = reduced.replace(free=free.expand_as(rhs))
        build = functools.partial(Hessian.of, smooth.matrix, spec.squared, smooth.l2, batch, dtype)
        # A derivative need not be much more accurate than the solution that it is taken at.
        tol, memo = 0.01 * (spec.options.tol or 0), spec.options.memo
        y, failures = solve_least_norm(build, reduced, rhs, smooth.data_eps(), tol, memo)
    if failures:
        # No status can carry this failure, so it is never silent.
        report(
            f"The backward solve did not converge for {failures} of {len(rhs)} problems, so their "
            "gradients are not reliable. The matrix is too ill-conditioned on the free set for "
            "conjugate gradients: add a small ridge, use float64, or pass a dense matrix.",
            "raise" if spec.options.on_failure == "raise" else "warn",
        )
    return smooth.clean(y.reshape(*batch, n)).contiguous()


def _fake(spec: Spec, *padded: Any) -> Tensor:
    leaves = _unpadded(spec, padded)
    batch = batch_shape(leaves[:_MATRIX_START], _smooth(spec, leaves).matrix)
    return leaves[0].new_zeros(*batch, leaves[0].shape[-1])


class Inverse(torch.autograd.Function):
    """`y = K rhs`."""

    @staticmethod
    def forward(spec: Spec, *leaves: Any) -> Tensor:
        return _operator(spec, *leaves, *(None,) * (spec.opaque * (_SLOTS - len(leaves))))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.spec = inputs[0]
        save(ctx, output, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
        y, *leaves = load(ctx)
        if cotangent is None:
            return (None,) * (1 + len(leaves))
        with Shield(y.device):
            cotangent = _smooth(ctx.spec, leaves).clean(cotangent)
            z = _apply(ctx.spec, cotangent, *leaves[1:])
            return None, *_pull(ctx.spec, leaves, y, cotangent, z, ctx.needs_input_grad[1:])

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Tensor:
        y, *leaves = load(ctx)
        with Shield(y.device):
            direct, force = transpose(
                lambda *given: _pull(ctx.spec, leaves, y, *given), (y, y), tangents
            )
            return direct + _apply(ctx.spec, force, *leaves[1:])

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], spec: Spec, *leaves: Any) -> tuple[Tensor, int]:
        spec, folded = fold(spec, leaves, in_dims[1:], info.batch_size, _MATRIX_START)
        return _apply(spec.with_options(memo=None), *folded), 0  # Its rows are another batch's.


def _pull(
    spec: Spec,
    leaves: Sequence[Any],
    y: Tensor,
    cotangent: Tensor,
    z: Tensor,
    needs: Sequence[bool],
) -> Gradients:
    """The leaves' gradients, given the cotangent of `y` and `z = K cotangent`."""
    rhs, step = leaves[:2]
    smooth = _smooth(spec, leaves).cast(y.dtype)
    gradients: Gradients = [z, *(None,) * (len(leaves) - 1)]
    if any(needs[3:7]):
        left, right = (v + k / step - smooth.curvature(k) for v, k in ((cotangent, z), (rhs, y)))
        right = right.expand_as(y)
        gradients[3:7] = vjp(lambda *P: ProxJacobian(*P)(right), leaves[3:7], step * left)
    if needs[7]:
        gradients[7] = -z * y
    if any(needs[_MATRIX_START:]):
        image = smooth.image(y) if spec.squared else None
        gradients[_MATRIX_START:] = matrix_gradients(smooth, -z, y, image)
    return fitted(gradients, leaves, needs)


_apply = entry_to(Inverse)
_operator = opaque_operator(
    "inverse",
    ", ".join(f"Tensor? leaf{i}" for i in range(_SLOTS)),
    "Tensor",
    _kernel,
    _fake,
    lambda spec, *padded: _apply(spec, *_unpadded(spec, padded)),
)
