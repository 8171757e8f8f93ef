"""The one linear solve of a derivative, as a `Function` that is differentiable in its turn.

It computes `w = K rhs` with `K = inverse(Q + H)` on the free set, where `H` is the penalty's
generalized Hessian. With terms, `Q` is the Hessian of `f(x) + y'(C x - z)` in `(x, z, y)`.
`K` is symmetric, and with `v(rhs) = rhs + w / step - Q w`, for which `w = step P v`, its derivative
is `c . dK rhs = -K c . dQ w + step v(c) . dP v(rhs)`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch import Shape, flatten
from ..losses import Loss
from ..messages import report
from ..operators.base import vjp
from ..penalties import Box, ConeJacobian, Polyhedral, ProxJacobian
from ..problems import Point, Statement
from ..solver import NewtonSystem, solve_exactly, solve_system_in_kernel
from .face import Face
from .guards import full_precision
from .internals import entry_to
from .registration import load, opaque_operator, save, transpose
from .spec import Gradients, Leaves, Spec, flat_constraints, fold, leaves_of

# The `Function` takes the three parts of the right-hand side, the valid problems, the step and the
# fields of `P` for `x` and then for `z`, and the problem's leaves. Its operator has a fixed
# number of arguments, as the batching in gradcheck cannot take a list.
_FACE = 8
_OWN, _SLOTS = 4 + 2 * _FACE, 40


def solve_newton(spec: Spec, model: Statement[Loss], faces: list[Face], rhs: Point) -> Point:
    """`K rhs`, the least-norm solution where the Newton matrix is singular."""
    # Of the penalties, all that matters now is whether their steps tell the scale of `Q`.
    g = Box() if isinstance(faces[0].penalty, Polyhedral) else None
    model = Statement(model.f, g, model.C)
    own = [rhs.x, rhs.z, rhs.y, model.f.valid]
    for face in faces:
        own += [face.step, *face.P.fields(), *[None] * _FACE][:_FACE]
    own += [None] * (_OWN - len(own))
    return Point(*_apply(spec.describing(model), *own, *leaves_of(model)))


def solve_if_regular(
    spec: Spec, model: Statement[Loss], faces: list[Face], rhs: Point, with_dy: bool
) -> tuple[Point | None, Tensor]:
    """`K rhs` by any kernel, which autograd cannot follow, and the problems for which it is right.

    Only `with_dy` must the active constraints be independent.
    """
    batch = tuple(rhs.x.shape[:-1])
    if not (found := solve_system_in_kernel(_flat(spec, model, faces, rhs, batch), with_dy)):
        return None, rhs.x.new_zeros(*batch, 1, dtype=torch.bool)
    w, regular = found
    if len(batch) != 1:
        w, regular = _unflattened(w, batch), regular.view(*batch, 1)
    if (valid := model.f.valid) is None:
        return w, regular
    return w.combined(w, lambda v, _: model.f.masked(v)), regular | ~valid


def newton_product(model: Statement[Loss], w: Point, place: int) -> Tensor:
    """`Q w` in the equation of `x`, or at the second `place` in that of `z`."""
    if place:
        return -w.y
    product = model.f.hessian_product(w.x)
    return product if model.C is None else product + model.f.masked(model.C.rmv(w.y))


def data_pullback(given: Statement[Loss], point: Point, w: Point, wanted: Leaves) -> dict[str, Any]:
    """The gradients of `-w . (grad f(x) + C'y, -y, C x + d - z)` in the data that are `wanted`."""
    found = given.f.pullback(w.x, point.x, wanted)
    if wanted.d:
        found["d"] = -w.y
    if any(wanted.C):
        left, right = (point.y.expand_as(w.y), w.y), (w.x, point.x.expand_as(w.x))
        found["C"] = given.C.pullback(-torch.stack(left), torch.stack(right))
    return found


class _Arguments(NamedTuple):
    """Those of the `Function`, by name."""

    rhs: Point
    model: Statement[Loss]
    faces: list[Face]

    @staticmethod
    def of(spec: Spec, tensors: Sequence[Any], dtype: torch.dtype | None = None) -> "_Arguments":
        model = spec.build(tensors[_OWN:], dtype, valid=tensors[3])
        faces = [
            Face(model.g, None, step, _jacobian(spec, *fields))
            for step, *fields in (tensors[4 : 4 + _FACE], tensors[4 + _FACE : _OWN])
            if step is not None
        ]
        return _Arguments(Point(*tensors[:3]), model, faces)


def _jacobian(spec: Spec, *fields: Any) -> ProxJacobian:
    if fields[4] is None:
        return ProxJacobian(*fields[:4])
    return ConeJacobian(*fields, layout=spec.cones)  # type: ignore[misc]


def _flat(
    spec: Spec, model: Statement[Loss], faces: list[Face], rhs: Point, batch: Shape
) -> NewtonSystem:
    f, C, jacobians, steps = model.f, model.C, [], []
    for face in faces:
        P = face.P
        if len(batch) != 1 or P.diagonal.dim() != 2 or P.direction is not None or spec.cones:
            tensors = [(name, v) for name, v in vars(P).items() if isinstance(v, Tensor)]
            P = P.replace(**{name: flatten(v, batch) for name, v in tensors})
        jacobians.append(P)
        steps.append(flatten(face.step, batch))
    if rhs.x.shape[:-1] != (count := math.prod(batch),):
        rhs = rhs.combined(rhs, lambda v, _: flatten(v, batch).expand(count, -1))
    return NewtonSystem(
        Q=f.hessian(batch, spec.work, explicit=C is not None),
        C=C and flat_constraints(C, batch, spec.work),
        jacobians=jacobians,
        steps=steps,
        rhs=rhs,
        valid=None if f.valid is None else flatten(f.valid, batch),
        polyhedral=isinstance(faces[0].penalty, Polyhedral),
        data_eps=0.0 if f.A else f.data_eps,
        making_eps=max(f.data_eps, f.autocast_eps),
        constraint_eps=spec.constraint_eps,
        result=spec.dtype,
        tol=spec.options.tol,
    )


def _unflattened(w: Point, batch: Shape) -> Point:
    return w.combined(w, lambda v, _: v.reshape(*batch, v.shape[1]))


def _forward(spec: Spec, *tensors: Any) -> Sequence[Tensor | None]:
    rhs, model, faces = _Arguments.of(spec, tensors)
    batch = spec.batch(tensors[_OWN:], *tensors[:_OWN])
    if math.prod(batch) * rhs.x.shape[-1] == 0:
        return _fake(spec, *tensors)
    with full_precision(rhs.x.device, spec.work):
        rhs = rhs.combined(rhs, lambda v, _: v.expand(*batch, -1))
        w, failures = solve_exactly(_flat(spec, model, faces, rhs, batch))
    if failures:  # No status can carry this, so it is never silent.
        report(
            f"The backward solve did not converge for {failures} of {len(w.x)} problems, so their "
            "gradients are not reliable. The matrix is too ill-conditioned on the free set: "
            "add a small ridge, use float64, or pass a dense matrix.",
            "raise" if spec.options.on_failure == "raise" else "warn",
        )
    w = _unflattened(w, batch)
    return [None if v is None else model.f.masked(v).contiguous() for v in (w.x, w.z, w.y)]


def _fake(spec: Spec, *tensors: Any) -> Sequence[Tensor | None]:
    x_step, z_step = tensors[4], tensors[4 + _FACE]
    batch = spec.batch(tensors[_OWN:], *tensors[:_OWN])
    z = None if z_step is None else z_step.new_zeros(*batch, z_step.shape[-1])
    return x_step.new_zeros(*batch, tensors[0].shape[-1]), z, None if z is None else z.clone()


class Inverse(torch.autograd.Function):
    """`w = K rhs`."""

    @staticmethod
    def forward(spec: Spec, *tensors: Any) -> tuple[Tensor | None, ...]:
        return tuple(_operator(spec, *tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        ctx.spec, *tensors = inputs
        save(ctx, *output, *tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        spec, (w, tensors) = ctx.spec, _saved(ctx)
        pairs = zip(cotangents, (w.x, w.z, w.y), strict=True)
        parts = [torch.zeros_like(a) if v is None and a is not None else v for v, a in pairs]
        if (valid := tensors[3]) is not None:
            parts = [None if v is None else torch.where(valid, v, 0) for v in parts]
        with full_precision(w.x.device, spec.work):
            solved = Point(*_apply(spec, *parts, *tensors[3:]))
            needs = ctx.needs_input_grad[1:]
            return None, *_pullback(spec, tensors, w, Point(*parts), solved, needs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        spec, (w, tensors), needs = ctx.spec, _saved(ctx), [v is not None for v in tangents[1:]]

        def pullback(cotangent: Point, solved: Point) -> Gradients:
            return _pullback(spec, tensors, w, cotangent, solved, needs)

        with full_precision(w.x.device, spec.work):
            direct, rhs = transpose(pullback, (w, w), tangents[1:])
            moved = direct + Point(*_apply(spec, rhs.x, rhs.z, rhs.y, *tensors[3:]))
        return moved.x, moved.z, moved.y

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], spec: Spec, *tensors: Any) -> tuple[Any, Any]:
        spec, folded = fold(spec, tensors, in_dims[1:], info.batch_size)
        found = _apply(spec, *folded)
        return found, tuple(None if v is None else 0 for v in found)


def _saved(ctx: Any) -> tuple[Point, list[Any]]:
    x, z, y, *tensors = load(ctx)
    return Point(x, z, y), tensors


def _pullback(
    spec: Spec, tensors: list[Any], w: Point, cotangent: Point, solved: Point, needs: Sequence[bool]
) -> Gradients:
    """The gradient of each tensor that `needs` one, given the cotangent of `w` and `K` times it."""
    rhs, model, faces = _Arguments.of(spec, tensors, spec.work)
    own: Gradients = [solved.x, solved.z, solved.y, None]
    for place, face in enumerate(faces):
        fields: Gradients = [None] * (_FACE - 1)
        if any(needs[len(own) + 1 : len(own) + _FACE]):
            left = _argument(model, face, place, cotangent, solved)
            right = _argument(model, face, place, rhs, w)
            P = tensors[len(own) + 1 : len(own) + _FACE]
            fields = vjp(lambda *P, v=right: _jacobian(spec, *P)(v), P, face.step * left)
        own += None, *fields
    own += [None] * (_OWN - len(own))
    own = [
        v.sum_to_size(tensor.shape) if need and v is not None else None
        for v, tensor, need in zip(own, tensors, needs, strict=False)
    ]
    # Without its linear parts, the gradient of the loss at `w` is `Q w`.
    linear = model.replace(f=model.f.replace(b=w.x.new_zeros(1)))
    wanted = spec.named(needs[_OWN:])._replace(b=False, q=False)
    gradients = data_pullback(linear, w, solved, wanted)
    return own + spec.fitted(gradients, tensors[_OWN:], needs[_OWN:])


def _argument(model: Statement[Loss], face: Face, place: int, rhs: Point, w: Point) -> Tensor:
    """`v(rhs)` for `x`, or at the second `place` for `z`."""
    v = (w.x, w.z)[place] / face.step - newton_product(model, w, place)
    return v if (given := (rhs.x, rhs.z)[place]) is None else v + given


def _without_padding(spec: Spec, *tensors: Any) -> Any:
    return _apply(spec, *tensors[: _OWN + spec.count])


_apply = entry_to(Inverse)
_operator = opaque_operator("solve_newton", _SLOTS, 3, _forward, _fake, _without_padding)
