"""All penalties on one vector together, if any of them is a cone."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch import broadcast
from ..solution import Status
from .composed import BoundedGroups
from .cones import Cone, ExponentialCone, PowerCone, SecondOrderCone, SemidefiniteCone
from .jacobian import ProxJacobian, Spectral, group_sums

# For each run of equal cones: their class by name, their first entry, the one after their last,
# and the size of a block.
Layout = tuple[tuple[str, int, int, int], ...]

CONES = {v.__name__: v for v in (SecondOrderCone, ExponentialCone, PowerCone, SemidefiniteCone)}


class Conic(BoundedGroups):
    """Cones on the entries that the `layout` gives them, where the other parameters have no effect.
    `alpha` is that of any power cones."""

    parameters = (*BoundedGroups.parameters, "alpha")  # type: ignore[assignment]
    alpha: Any
    layout: Layout

    def __init__(self, others: BoundedGroups, alpha: Tensor | None, layout: Layout) -> None:
        vars(self).update(vars(others), alpha=alpha, layout=layout)

    def polar(self, u: Tensor) -> Tensor:
        """With the entries of the cones projected on their polar cones."""
        return by_cones(self.layout, self.alpha, lambda cone, v: v - cone.project(v), u)

    def inside(self, u: Tensor, margin: Tensor) -> Tensor:
        """On the cones, and then moved this far into each."""

        def moved(cone: Cone, v: Tensor, length: Tensor) -> Tensor:
            return cone.project(v) + length * cone.axis(v)

        return by_cones(self.layout, self.alpha, moved, u, margin)

    def in_cones(self) -> Tensor:
        """Which entries belong to a cone."""
        nowhere = torch.zeros_like(self.groups, dtype=torch.bool)
        return by_cones(self.layout, None, lambda _, v: ~v, nowhere)

    @functools.cached_property
    def _blocks(self) -> tuple[Tensor, Tensor, Tensor]:
        labels = by_cones(self.layout, None, lambda _, v: v[..., :1].expand_as(v), self.groups)
        sizes = group_sums(torch.ones_like(labels, dtype=self.mu.dtype), labels)
        return labels, sizes, (sizes > 1) | self.in_cones()

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        u = super().prox(u, step)
        return by_cones(self.layout, self.alpha, lambda cone, v: cone.project(v), u)

    def subgradient(self, u: Tensor, v: Tensor, step: Tensor) -> Tensor:
        """On a cone it is normal to `v`. Where that is the larger, this takes out its rounding."""
        along = self.pooled_diagonal((u - v) * v) / self.pooled_diagonal(u * u)
        return (u - v - v * along.nan_to_num(0, 0, 0) * self.in_cones()) / step

    def jacobian(self, u: Tensor, step: Tensor) -> Spectral:  # type: ignore[override]
        return self.differentiable_jacobian(u, step).spectral()

    def differentiable_jacobian(self, u: Tensor, step: Tensor) -> "ConeJacobian":
        """The same for autograd, in the caller's shapes."""
        others = vars(super().jacobian(u, step))
        return ConeJacobian(**others, point=u, alpha=self.alpha, layout=self.layout)

    def faults(self) -> dict[Status, Tensor]:
        faults = super().faults()
        if self.alpha is not None:
            faults[Status.NOT_CONVEX] = (self.alpha <= 0) | (self.alpha >= 1) | (self.mu < 0)
        return faults


@dataclass(frozen=True, eq=False)
class ConeJacobian(ProxJacobian):
    """A `ProxJacobian`, but for the cones. On those it is that of their projection at the `point`.

    With a `softness`, the step times a barrier's weight, it is that of the barrier's prox, whose
    value is the `point`.
    """

    point: Any = None
    alpha: Any = None
    softness: Any = None
    layout: Layout = ()

    def fields(self) -> tuple[Tensor | None, ...]:
        return *super().fields(), self.point, self.alpha, self.softness

    def __call__(self, w: Tensor) -> Tensor:
        """Autograd's product, which it can differentiate in its turn."""
        u = self.argument()
        shape = broadcast([v.shape for v in (u, w, self.alpha) if v is not None])
        on_cones = torch.func.vjp(self.prox, u.expand(shape))[1](w.expand(shape))[0]
        return by_cones(self.layout, None, lambda _, __, v: v, super().__call__(w), on_cones)

    def argument(self) -> Tensor:
        """That of the prox."""
        if self.softness is None:
            return self.point
        return by_cones(self.layout, self.alpha, _argument_of_barrier, self.point, self.softness)

    def prox(self, u: Tensor) -> Tensor:
        """That of the cones, near its `argument`."""
        if self.softness is None:
            return by_cones(self.layout, self.alpha, lambda cone, v: cone.project(v), u)
        return by_cones(self.layout, self.alpha, _prox_of_barrier, u, self.point, self.softness)

    def spectral(self) -> Spectral:
        """The same matrix for the solver, for a flat batch."""
        P = Spectral.of(ProxJacobian(*ProxJacobian.fields(self)))  # type: ignore[arg-type]
        for rows, cone in blocks_of(self.layout, self.alpha, self.point):
            own = [v[:, rows] for v in (self.point, self.softness) if v is not None]
            P = P.with_part(rows, *(_of_barrier(cone, *own) if own[1:] else cone.spectrum(*own)))
        return P


def _runs(layout: Layout, alpha: Tensor | None) -> Iterator[tuple[slice, Cone]]:
    """The entries of each run of equal cones, and that cone."""
    for name, first, stop, size in layout:
        cone = object.__new__(CONES[name])
        vars(cone).update(size=size, alpha=None if alpha is None else alpha[..., first:stop])
        yield slice(first, stop), cone


def blocks_of(layout: Layout, alpha: Any, like: Tensor) -> Iterator[tuple[Tensor, Cone]]:
    """Each run's rows, as `(blocks, size)`, and its cone."""
    for part, cone in _runs(layout, alpha):
        yield cone.apart(torch.arange(part.start, part.stop, device=like.device)), cone


def by_cones(
    layout: Layout, alpha: Any, function: Callable[..., Tensor], *vectors: Tensor
) -> Tensor:
    """The first of the `vectors`, with `function(cone, *blocks of each)` on those of cones."""
    parts: list[Tensor] = []
    end = 0
    for part, cone in _runs(layout, alpha):  # The batching in gradcheck cannot take a whole slice.
        own = [cone.apart(v.narrow(-1, part.start, part.stop - part.start)) for v in vectors]
        blocks = function(cone, *own)
        parts += vectors[0][..., end : part.start], blocks.reshape(*blocks.shape[:-2], -1)
        end = part.stop
    parts.append(vectors[0][..., end:])
    batch = broadcast([v.shape[:-1] for v in parts])
    return torch.cat([v.expand(*batch, -1) for v in parts], -1)


def _of_barrier(cone: Cone, s: Tensor, softness: Tensor) -> tuple[Any, Tensor]:
    basis, curvatures = cone.scaling(s, softness * cone.centre(s))
    return basis, (1 + curvatures).reciprocal()


def _argument_of_barrier(cone: Cone, s: Tensor, softness: Tensor) -> Tensor:
    return s - softness * cone.centre(s)


def _prox_of_barrier(cone: Cone, u: Tensor, s: Tensor, softness: Tensor) -> Tensor:
    """Newton's steps from the answer `s`, with one matrix. Each makes one more derivative right."""
    s, fixed = s.detach(), cone.replace(alpha=None if cone.alpha is None else cone.alpha.detach())  # type: ignore[attr-defined]
    basis, values = _of_barrier(fixed, s, softness)
    for _ in range(3):
        s = s + basis.out_of(values * basis.into(u - _argument_of_barrier(cone, s, softness)))
    return s
