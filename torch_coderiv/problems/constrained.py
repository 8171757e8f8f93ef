"""A flat batch of problems `f(x) + g(x) + h(z)` with the constraints `C x + d = z`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch import dot, inf_norm
from ..linalg import Reduced, SaddleSystem
from ..operators import Operator
from ..penalties import Polyhedral
from ..tolerances import precision
from .composite import NewtonResult, NewtonSolve, Problem
from .point import Block, Point

# The saddle system regularizes itself, so it needs only this share of what a plain one does.
_REGULARIZATION_SHARE = 1e-4

# A constraint gives way by at most this much more than the others, in the scaled units.
_GIVE = 1e-8


@dataclass(frozen=True, eq=False)
class Constrained(Problem):
    """`g` is polyhedral, and `h` is polyhedral or has groups.

    Attributes:
        z_scale: What `scaling.scale` is for `x`. That of `y` is its inverse.
        q_terms: The magnitudes from which `q` was summed.
        d: As in `Statement`, and so are `constraint_eps` and `by_qr`.
    """

    C: Operator
    h: Any
    z_scale: Tensor
    q_terms: Tensor
    d: Any = None
    constraint_eps: float = 0.0
    by_qr: bool = False

    @property
    def polyhedral(self) -> bool:
        return isinstance(self.h, Polyhedral)

    @property
    def entrywise(self) -> bool:
        return True

    def at(self, point: Point) -> Point:
        gradient = self.f.hessian(point.x, self.f.q + self.C.rmv(point.y))
        return Point(point.x, point.z, point.y, gradient=gradient)

    def with_values(self, point: Point, values: Sequence[Tensor]) -> Point:
        return self.at(Point(values[0], values[1], point.y))

    def blocks(self, point: Point) -> list[Block]:
        on_z = Block(self.h, point.z, -point.y, self.z_scale, self.z_scale.reciprocal())
        return [*super().blocks(point), on_z]

    def norm(self, point: Point) -> Tensor:
        root = self.z_scale.sqrt()
        of_constraints = inf_norm(point.z * root).maximum(inf_norm(point.y / root))
        return self.scaling.x_norm(point.x).maximum(of_constraints)

    def strict(self) -> "Constrained":
        return self.replace(constraint_eps=0.0)

    def image(self, x: Tensor) -> Tensor:
        """`C x + d`."""
        return self.C.mv(x) if self.d is None else self.C.mv(x) + self.d

    def gap(self, point: Point) -> Tensor:
        """`C x + d - z`, which a solution closes."""
        return self.image(point.x) - point.z

    def gaps(self, point: Point, beyond_rounding: bool) -> list[Tensor]:
        gap, noise = self.gap(point), precision(point.x.dtype).noise
        return [gap * (gap.abs() > noise * self._own_terms(point)) if beyond_rounding else gap]

    def terms(self, point: Point) -> Tensor:
        of_constraints = self.C.magnitudes.rmv(self.h.pooled_diagonal(point.y.abs()))
        return self.f.hessian.terms(point.x, self.q_terms + of_constraints)

    def constraint_terms(self, point: Point) -> Tensor:
        """`|C| |x| + |d| + |z|`. Those of a group, which is turned as a whole, are shared."""
        return self.h.pooled_diagonal(self._own_terms(point))

    def _own_terms(self, point: Point) -> Tensor:
        terms = self.C.magnitudes.mv(point.x.abs()) + point.z.abs()
        return terms if self.d is None else terms + self.d.abs()

    def objective_terms(self, point: Point) -> Tensor:
        """The sum of the magnitudes of the objective's terms. Without any, nothing can be lost."""
        terms = dot(point.x.abs(), self.f.hessian.terms(point.x) / 2 + self.q_terms)
        terms = terms + (self.g.value(point.x) + self.h.value(point.z))[:, None]
        return terms.masked_fill(terms == 0, torch.inf)

    def costs(self, point: Point) -> Tensor:
        """With the weights of `h`, but for those that hold a `z` at its kink."""
        if self.h.mu is None:
            return super().costs(point)
        weights = torch.where(point.z != 0, self.h.mu, 0)
        return super().costs(point) + self.C.magnitudes.rmv(weights)

    def rounding(self, point: Point) -> list[Tensor]:
        return [*super().rounding(point), precision(point.x.dtype).noise * point.y.abs()]

    def tidied(self, point: Point) -> Point:
        """`y` becomes the subgradient of `h` at `z` that is nearest to it. Where that does not hold
        `z` to a bound or a kink, `z` follows `C x`. A cone or a group gets both from a prox."""
        h = self.h.flat()
        y, image = point.y.clamp(*h.subdifferential(point.z)), h.project(self.image(point.x))
        follows = h.free_at(point.z) & (y.clamp(*h.subdifferential(image)) == y)
        z = torch.where(follows, image, point.z)
        if not self.polyhedral:
            iterate, curved = self.blocks(point)[1].iterate(), self.h.curved()
            z = torch.where(curved, iterate.v, z)
            y = torch.where(curved, self.h.subgradient(iterate.u, iterate.v, 1 / self.z_scale), y)
        return self.at(Point(point.x, z, y))

    def least_regularization(self) -> float:
        return _REGULARIZATION_SHARE * super().least_regularization()

    def saddle_system(
        self, reduced: Sequence[Reduced], dual_shift: Tensor | float = 0.0, rough: bool = False
    ) -> SaddleSystem:
        """The Newton matrix, with what `g` and `h` add, and regularized in `y` by `dual_shift`."""
        on_x, on_z = reduced
        regularization = dual_shift / self.z_scale
        return SaddleSystem(self.f.hessian, self.C, on_x, on_z, regularization, self.by_qr, rough)

    def newton_system(
        self, point: Point, reduced: Sequence[Reduced], shift: Tensor | float, **settings: Any
    ) -> NewtonSolve:
        """Without a `tol` among the settings, the direction is the one of least norm. If it is
        `weighted`, a conflict goes to the constraints with the largest terms. A `damping` is so
        many roundings of `Q`'s rows, whose noise would send the direction along the null space."""
        sizes, tol = self.constraint_terms(point) * self.z_scale.sqrt(), settings.get("tol")
        # A constraint with tiny terms would not hold at all under the regularization of the rest.
        dual_shift = shift * (sizes / self.scaling.typical).clamp(max=1)
        if settings.get("weighted"):
            sizes = (sizes * ~reduced[1].free).square()
            dual_shift = dual_shift + _GIVE * (sizes / inf_norm(sizes)).nan_to_num(0)
        shifted = [part.shifted(shift) for part in reduced]
        if (damping := settings.get("damping")) is not None:
            rows = self.f.hessian.terms(self.scaling.root.reciprocal()) * self.scaling.root
            shifted[0] = shifted[0].with_ridge(precision(rows.dtype).eps * damping * rows)
        system = self.saddle_system(shifted, dual_shift, rough=tol is not None)

        def solve(rhs: Sequence[Tensor], moves: Sequence[Tensor] = ()) -> NewtonResult:
            for_x, for_z, for_y = rhs
            if moves:
                for_x = for_x - self.f.hessian(moves[0])
                for_y = for_y + moves[1] - self.C.mv(moves[0])
            (dx, dz, dy), error = system.solve((for_x, for_z, for_y), tol, self.constraint_eps)
            d = Point(dx + moves[0], dz + moves[1], dy) if moves else Point(dx, dz, dy)
            return NewtonResult(d, (error < torch.inf).to(error.dtype), error > (tol or 1) ** 0.5)

        return solve
