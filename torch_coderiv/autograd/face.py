"""The face on which the derivative is taken, where it cannot simply be read off the solution."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import solver
from ..batch import Batched, Shape, flatten
from ..losses import Loss
from ..messages import report
from ..penalties import BoundedGroups, Conic, Polyhedral, ProxJacobian
from ..penalties.jacobian import as_jacobian
from ..problems import Point, Statement
from .guards import full_precision
from .internals import are_plain, entry_to, is_recording
from .registration import Kernel, opaque_operator
from .reporting import Outcome
from .spec import Spec, flat_constraints, flat_penalty, flat_statement, fold, leaves_of


@dataclass(frozen=True)
class Solved:
    """A problem in the working dtype, a quadratic `model` of it at its solution, and that."""

    spec: Spec
    given: Statement[Loss]
    model: Statement[Loss]
    point: Point
    found: Outcome

    @functools.cached_property
    def untied(self) -> bool:
        """Whether the host knows that no problem has a tie."""
        return are_plain((self.found.untied,)) and bool(self.found.untied.all())


@dataclass(frozen=True, eq=False)
class Face(Batched):
    """`x` or `z` under its penalty, with `value = prox(u, step)` and that prox's Jacobian `P`.

    Attributes:
        u: It is kept only if the penalty is not polyhedral.
        freed: The coordinates on a bound or a kink that `P` takes to be free, if any were sought.
    """

    penalty: Any
    value: Any
    step: Tensor
    P: ProxJacobian
    u: Any = None
    freed: Tensor | None = None

    def freeing(self, mask: Tensor) -> "Face":
        """With these coordinates free too."""
        P = self.P.replace(diagonal=self.P.diagonal.masked_fill(mask, 1))
        return self.replace(P=P, freed=mask if self.freed is None else mask | self.freed)


def dual_of(at: Solved, place: int) -> Tensor:
    """The subgradient of `g` at `x`, or at the second `place` that of `h` at `z`."""
    given, (x, y) = at.given, (at.point.x, at.point.y)
    if place:
        return y
    gradient = given.f.gradient(x)
    return -(gradient if given.C is None else gradient + given.f.masked(given.C.rmv(y)))


def curved_face(at: Solved, place: int, g: Any, value: Tensor, step: Tensor, u: Tensor) -> Face:
    """The face under a penalty that is known by its prox."""
    if at.given.C is None:
        u = u + _call(shift_off_ties, at, at.given.f.masked(u, torch.nan), step)[0]
    if is_recording():  # The same `u`, with the derivative of `value + step * dual`.
        live = value + step * dual_of(at, place)
        u = u + (live - live.detach())
    P = g.differentiable_jacobian(u, step) if isinstance(g, Conic) else g.jacobian(u, step)
    return Face(g, value, step, as_jacobian(P), u)


def with_ties_freed(
    at: Solved, faces: list[Face], with_basis: bool, doubtful: Tensor | None
) -> list[Face]:
    """Under bounds and kinks, frees the active coordinates that can leave at no cost, and
    `with_basis` those outside a basis. Only the `doubtful` problems are examined, if those are
    known."""
    if at.spec.barrier or not (at.given.C or isinstance(at.given.g, Polyhedral)):
        return faces
    if not with_basis and at.untied:
        return faces
    own: list[Any] = [at.found.untied if with_basis else None]
    for place, face in enumerate(faces):
        value = face.value if face.u is None else face.penalty.prox(face.u, face.step)
        dual = at.given.f.masked(dual_of(at, place), torch.nan)
        own += value, dual if doubtful is None else dual.where(doubtful, torch.nan), face.step
    masks = _call(freed_coordinates, at, *own, *[None] * (7 - len(own)))
    return [face.freeing(mask) for face, mask in zip(faces, masks, strict=False)]


def _call(function: Kernel, at: Solved, *own: Any) -> Any:
    tensors = [v.detach() if isinstance(v, Tensor) else v for v in (*own, *leaves_of(at.model))]
    return function(at.spec.describing(at.model), *tensors)


def _find_freed(given: Statement[Loss], batch: Shape, with_basis: Any, *own: Any) -> list[Tensor]:
    """`own` holds the value, the dual and the step of `x`, and then of `z`. A problem with a dual
    of NaN is left alone."""
    dtype, blocks = own[0].dtype, []
    for g, vectors in ((given.g, own[:3]), (given.h, own[3:]))[: 2 if given.C else 1]:
        blocks.append(_subgradients(flat_penalty(g, batch, dtype), *vectors))
    masks = [falls | rises for falls, rises in solver.tied(blocks)]
    if torch.cat(masks, 1).any():
        masks = solver.leaving_at_no_cost(flat_statement(given, batch, dtype), blocks)
    if with_basis is None:
        return masks
    left = [v.without(mask) for v, mask in zip(blocks, masks, strict=True)]
    C = flat_constraints(given.C, batch, dtype)
    released, failures = solver.outside_basis(C, left, given.constraint_eps)
    if failures:  # No status can carry this, so it is never silent.
        report(
            f"In {failures} problems the active constraints depend on each other, and no basis was "
            "found, so the gradients of the constraints' data are not reliable. Remove redundant "
            "constraints, or use smoothing.",
            "warn",
        )
    return [a | b for a, b in zip(masks, released, strict=True)]


def _subgradients(g: Any, x: Tensor, dual: Tensor, step: Tensor) -> solver.Subgradients:
    """A group counts as fixed if it is zero, and else as free. So does all of a failed problem."""
    least, most = g.flat().subdifferential(x)
    if isinstance(g, BoundedGroups):
        grouped, zero = g.curved(), g.pooled_diagonal(x.abs()) == 0
        least = torch.where(grouped, dual.masked_fill(zero, -torch.inf), least)
        most = torch.where(grouped, dual.masked_fill(zero, torch.inf), most)
    failed = dual.isnan()
    dual, least, most = (v.masked_fill(failed, 0) for v in (dual, least, most))
    return solver.Subgradients(x, dual, least, most, step.sqrt())


def _find_shift(given: Statement[Loss], batch: Shape, u: Tensor, step: Tensor) -> list[Tensor]:
    """The change of `u` that frees what can leave at no cost. A problem with a `u` of NaN is left
    alone."""
    if not solver.ways_off_ties(flat_penalty(given.g, batch, u.dtype), u, step).any():
        return [torch.zeros_like(u)]
    return [solver.towards_interior(flat_statement(given, batch, u.dtype), u, step)]


def _without_derivative(name: str, find: Kernel, own: int, like: list[int], dtype: Any) -> Kernel:
    """`find`, which takes a flat batch, in a `Function` that exists for `vmap` and for graphs.

    So many vectors of its `own` come before the leaves, and its results are `like` some of them.
    """

    def fake(spec: Spec, *tensors: Any) -> list[Any]:
        batch, models = spec.batch(tensors[own:], *tensors[:own]), [tensors[i] for i in like]
        return [
            None if v is None else v.new_zeros(*batch, v.shape[-1], dtype=dtype) for v in models
        ]

    def kernel(spec: Spec, *tensors: Any) -> list[Any]:
        if not (zeros := fake(spec, *tensors))[0].numel():
            return zeros
        batch = tuple(zeros[0].shape[:-1])
        vectors = [
            None if v is None else flatten(v, batch).expand(math.prod(batch), -1)
            for v in tensors[:own]
        ]
        with full_precision(zeros[0].device, spec.work):
            found = find(spec.build(tensors[own:]), batch, *vectors)
        return [v.reshape(*batch, -1) for v in found] + zeros[len(found) :]

    class Examine(torch.autograd.Function):
        @staticmethod
        def forward(spec: Spec, *tensors: Any) -> tuple[Any, ...]:
            return tuple(operator(spec, *tensors))

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
            ctx.mark_non_differentiable(*filter(torch.is_tensor, output))

        @staticmethod
        def vmap(info: Any, in_dims: tuple[Any, ...], spec: Spec, *tensors: Any) -> tuple[Any, Any]:
            spec, folded = fold(spec, tensors, in_dims[1:], info.batch_size)
            found = apply(spec, *folded)
            return found, tuple(None if v is None else 0 for v in found)

    apply = entry_to(Examine)
    operator = opaque_operator(name, None, len(like), kernel, fake, apply)
    return apply


freed_coordinates = _without_derivative("freed_coordinates", _find_freed, 7, [1, 4], torch.bool)
shift_off_ties = _without_derivative("shift_off_ties", _find_shift, 2, [0], None)
