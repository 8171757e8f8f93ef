"""The implicit derivative of a solution, from the envelope's stationarity condition.

`grad FBE = -B r / step = 0` says that `x = prox(x - step grad f(x))`. Differentiating it, with `P`
the prox's Jacobian, `c` the prox's own change and `e` that of `grad f` at a fixed `x`, gives

    dx = h + K ((h + c) / step - Q h - e),   where h = (I - P) c

and `K` is the inverse Newton matrix. Backward is the transpose: one solve `w = K cotangent`.

With terms the same holds for `(x, z, y)`, with `f(x) + y'(C x + d - z)` in the place of `f`. Each
of `x` and `z` then has a face of its own, and `y` is free. The derivative is itself differentiable.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from ..operators.base import vjp
from ..penalties import ConeJacobian, Conic, Polyhedral, ProxJacobian
from ..penalties.base import parameters_of, with_parameters
from ..penalties.polyhedral import barrier_jacobian, sensitivities, with_room
from ..problems import Point
from ..solution import has_answer
from ..tolerances import SOLVER_ERROR
from .face import Face, Solved, curved_face, dual_of, with_ties_freed
from .internals import is_eager
from .inverse import data_pullback, newton_product, solve_if_regular, solve_newton
from .registration import transpose
from .reporting import Outcome, masked_penalties
from .spec import Gradients, Leaves, Spec


def backward(
    spec: Spec,
    flat: Sequence[Any],
    found: Outcome,
    cotangents: Sequence[Any],
    needs: Sequence[bool],
) -> Gradients:
    """The gradient of each leaf that `needs` one, for the `cotangents` of `x`, `z` and `y`."""
    at, wanted, (of_x, of_z, of_y) = _solved(spec, flat, found), spec.named(needs), cotangents
    cotangent = Point(torch.zeros_like(found.x) if of_x is None else of_x, of_z, of_y)
    if at.given.f.valid is not None:
        cotangent = cotangent.combined(cotangent, lambda v, _: at.given.f.masked(v))
    faces, w = _solve(at, cotangent, _needs_basis(at, wanted))
    return spec.fitted(_pullback(at, faces, cotangent, w, wanted), flat, needs)


def forward(
    spec: Spec, flat: Sequence[Any], found: Outcome, tangents: Sequence[Tensor | None]
) -> list[Tensor | None]:
    """The tangents of `x`, `z` and `y`."""
    at, needs = _solved(spec, flat, found), [v is not None for v in tangents]
    wanted = spec.named(needs)
    faces = with_ties_freed(at, _faces(at, snaps=True), _needs_basis(at, wanted), None)

    def pullback(cotangent: Point, w: Point) -> Gradients:
        return spec.fitted(_pullback(at, faces, cotangent, w, wanted), flat, needs)

    halves = transpose(pullback, (at.point, at.point), tangents)
    direct, rhs = (v.combined(v, lambda part, _: at.given.f.masked(part)) for v in halves)
    moved = direct + solve_newton(spec, at.model, faces, rhs)
    return [moved.x, moved.z, moved.y]


def _solve(at: Solved, rhs: Point, with_basis: bool) -> tuple[list[Face], Point]:
    """The faces, and `K rhs` on them.

    Most Newton matrices are regular, which one solve in a kernel shows. The search for a basis
    waits for that, and on a device, where it costs a wait, so does the search for ties.
    """
    spec, untied, on_cpu = at.spec, at.found.untied, rhs.x.is_cpu
    ordinary = isinstance(at.given.h or at.given.g, Polyhedral) and not spec.barrier
    if not (ordinary and is_eager((rhs.x, rhs.z, rhs.y, untied)) and kernels.is_available(rhs.x)):
        faces = with_ties_freed(at, _faces(at, snaps=True), with_basis, None)
        return faces, solve_newton(spec, at.model, faces, rhs)
    faces = _faces(at, snaps=on_cpu)
    if on_cpu:
        faces = with_ties_freed(at, faces, False, None)
    w, solved = solve_if_regular(spec, at.model, faces, rhs, with_basis)
    solved = solved if on_cpu else solved & untied
    if w is not None and solved.all():
        return faces, w
    if with_basis or not on_cpu:
        faces = with_ties_freed(at, faces if on_cpu else _faces(at, True), with_basis, ~solved)
    left = ~solved if at.given.f.valid is None else ~solved & at.given.f.valid
    found = solve_newton(spec, at.model.replace(f=at.model.f.replace(valid=left)), faces, rhs)
    return faces, found if w is None else w.where(solved, found)


def _solved(spec: Spec, flat: Sequence[Any], found: Outcome) -> Solved:
    if spec.options.on_failure == "raise":
        given = spec.build(flat, spec.work)
    else:
        given = masked_penalties(spec.build(flat, spec.work, has_answer(found.status)))
    model = given if given.f.quadratic else given.replace(f=given.f.model(found.x, for_step=False))
    return Solved(spec, given, model, Point(found.x, found.z, found.y), found)


def _needs_basis(at: Solved, wanted: Leaves) -> bool:
    """Which of some dependent constraints stay active matters only to their own data."""
    bounds = *wanted.g[1:], *wanted.h[1:]
    return at.given.C is not None and (wanted.d or any(wanted.C) or any(bounds))


def _faces(at: Solved, snaps: bool) -> list[Face]:
    """Those of `x` and of any `z`, with every tie taken to be active.

    A solve for a narrower dtype stops early. If this `snaps`, its error keeps nothing off a tie.
    """
    spec, found, faces = at.spec, at.found, []
    snaps = snaps and spec.dtype != spec.work and not at.untied
    variables = [(at.given.g, found.x, found.x_step, found.x_u)]
    variables += [(at.given.h, found.z, found.z_step, found.z_u)] if at.given.C else []
    for place, (g, value, step, u) in enumerate(variables):
        if spec.barrier:
            faces.append(_smoothed_face(at, with_room(g, u), value, step))
        elif not isinstance(g, Polyhedral):
            faces.append(curved_face(at, place, g, value, step, u))
        else:
            value = _snapped(value, spec.dtype) if snaps else value
            faces.append(Face(g, value, step, ProxJacobian(g.free_at(value))))
    return faces


def _smoothed_face(at: Solved, g: Any, value: Tensor, step: Tensor) -> Face:
    weight = at.spec.options.smoothing
    diagonal = barrier_jacobian(g, value, step, weight)
    if not isinstance(g, Conic):
        return Face(g, value, step, ProxJacobian(diagonal))
    if (valid := at.given.f.valid) is not None:  # A problem with no answer needs a point inside.
        value = torch.where(valid, value, g.inside(torch.zeros_like(step), step).detach())
    P = ConeJacobian(diagonal, None, None, None, value, g.alpha, weight * step, g.layout)
    return Face(g, value, step, P)


def _snapped(value: Tensor, dtype: torch.dtype) -> Tensor:
    rounded = value.to(dtype).to(value.dtype)
    return torch.where((value - rounded).abs() <= SOLVER_ERROR * value.abs(), rounded, value)


def _pullback(
    at: Solved, faces: list[Face], cotangent: Point, w: Point, wanted: Leaves
) -> dict[str, Any]:
    """The gradients that are `wanted`, by name, given `w = K cotangent`."""
    gradients = data_pullback(at.given, at.point, w, wanted)
    for place, (name, needs) in enumerate((("g", wanted.g), ("h", wanted.h))):
        if any(needs):
            found = _penalty_pullback(at, place, faces[place], cotangent, w, any(needs[1:]))
            gradients[name] = [None if v is None else at.given.f.masked(v) for v in found]
    return gradients


def _penalty_pullback(
    at: Solved, place: int, face: Face, cotangent: Point, w: Point, bounds: bool
) -> Gradients:
    """For the penalty on `x`, or at the second `place` for that on `z`."""
    g, P, step, smoothing = face.penalty, face.P, face.step, at.spec.options.smoothing
    of_prox, polyhedral = (w.x, w.z)[place] / step, isinstance(g, Polyhedral)
    if smoothing or (bounds if polyhedral else not g.fixed_faces):  # The face itself can move.
        own, product = (cotangent.x, cotangent.z)[place], newton_product(at.model, w, place)
        pushed = -product if own is None else own - product
        if polyhedral and not smoothing:
            of_prox = torch.where(P.diagonal, of_prox, pushed)
        else:
            of_prox = of_prox + (pushed + of_prox - P(pushed + of_prox))
    if polyhedral or smoothing:
        dual = dual_of(at, place) if bounds or face.freed is not None else None
        moves = sensitivities(g, face.value, dual, step, P.diagonal, smoothing)
        of_mu, *of_bounds = (None if move is None else move * of_prox for move in moves)
        if not isinstance(P, ConeJacobian):
            return [of_mu, *of_bounds]
        of_alpha = vjp(lambda v: P.replace(alpha=v).prox(P.argument()), [P.alpha], of_prox)
        return [of_mu, None, *of_bounds, *of_alpha]
    of_prox = of_prox if face.freed is None else of_prox * ~face.freed
    return vjp(lambda *v: with_parameters(g, v).prox(face.u, step), parameters_of(g), of_prox)
