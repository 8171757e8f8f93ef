"""A flat batch of problems `f(x) + g(x)`, and what every algorithm may ask of a problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..batch import Batched, dot, probe, two_norm
from ..linalg import Reduced, factor
from ..losses import Fit, QuadraticForm
from ..operators import Compressed, Dense, Diagonal, Hessian
from ..penalties import Polyhedral, ProxJacobian
from ..penalties.jacobian import as_jacobian
from ..tolerances import PROHIBITIVE, precision
from .point import Block, Iterate, Point
from .scaling import Scaling, Sizes

P = TypeVar("P", bound="Problem")


class NewtonResult(NamedTuple):
    """Newton's direction; the least relative pivot, which is not positive for a failure; and where
    half of the digits that were asked for are missing."""

    d: Point
    pivot: Tensor
    rough: Tensor | bool = False


# From a right-hand side for each block and for any constraints, and optionally the motion of each
# block's active coordinates.
NewtonSolve = Callable[..., NewtonResult]


@dataclass(frozen=True, eq=False)
class Problem(Batched):
    """Minimise `f(x) + g(x)` for a `Penalty` `g`. `index` has the problems' places in the
    results."""

    index: Tensor
    f: QuadraticForm
    g: Any
    scaling: Scaling

    @property
    def polyhedral(self) -> bool:
        """Whether the penalties consist of bounds and kinks."""
        return isinstance(self.g, Polyhedral)

    @property
    def entrywise(self) -> bool:
        """Whether the certificate of `termination/optimality.py` judges it."""
        explicit = isinstance(self.f.hessian.matrix, Dense | Compressed | Diagonal)
        return self.polyhedral and self.f.fit is None and explicit and not self.f.by_products

    @property
    def has_minimum(self) -> bool:
        """Whether the objective is known to be bounded below."""
        return self.f.fit is not None and self.f.cost is None and self.g.never_negative

    def select(self: P, problems: Tensor) -> P:
        """These `problems`, which ascend, so that all of them need no copy."""
        return self if len(problems) == len(self.index) else self.take(problems)

    def strict(self: P) -> P:
        """The same problems, with no violation of a constraint forgiven as the data's rounding."""
        return self

    def fit(self) -> Fit:
        """`A` and `b`, if `f` is least squares."""
        return self.f.fit(self.index)

    def at(self, point: Point) -> Point:
        """The point with its gradient computed afresh."""
        return Point(point.x, gradient=self.f.gradient(point.x))

    def with_values(self, point: Point, values: Sequence[Tensor]) -> Point:
        """The point with another value in each of its blocks."""
        return self.at(Point(*values))

    def moved(self, point: Point, d: Point, t: Tensor | float = 1.0) -> Point:
        """The point after a step of length `t` along `d`."""
        return self.at(point.combined(d, lambda part, change: part + t * change))

    def arrived(self, point: Point, d: Point, t: Tensor | None, x: Tensor) -> Point:
        """The point at `x`. That is the end of the step `d`, or of the share `t` of it; or
        somewhere else, where `t` is NaN."""
        return self.at(Point(x))

    def feasible(self, point: Point) -> Point:
        """A feasible point near this one: the end of its forward-backward step."""
        return self.with_values(point, [block.iterate().v for block in self.blocks(point)])

    def norm(self, point: Point) -> Tensor:
        """The largest entry in the scaled units."""
        return self.scaling.x_norm(point.x)

    def tidied(self, point: Point) -> Point:
        """The form of a feasible point that is judged and kept."""
        return self.at(point) if point.gradient is None else point

    def terms(self, point: Point) -> Tensor:
        """For each coordinate, the sum of the magnitudes of the terms of its gradient."""
        return self.f.hessian.terms(point.x, self.f.q.abs())

    def costs(self, point: Point) -> Tensor:
        """For each coordinate, the size of the objective's slopes that are not those of `Q`."""
        mu = self.g.mu
        return self.f.q.abs() if mu is None else self.f.q.abs() + mu.nan_to_num(posinf=0.0)

    def rounding(self, point: Point) -> list[Tensor]:
        """For each block, the part of its gradient that is only rounding. To leave more than two
        roundings alone could lose a slope that the certificate asks for."""
        if not self.entrywise:  # Its terms cannot be told apart.
            return [torch.zeros_like(point.x)]
        return [2 * precision(point.x.dtype).eps * self.terms(point)]

    def gaps(self, point: Point, beyond_rounding: bool) -> list[Tensor]:
        """With constraints, their `gap`. `beyond_rounding` it is zero where it is only that."""
        return []

    def change(self, dx: Tensor) -> Point:
        """The direction `dx`, with the change of the gradient along it."""
        return Point(dx, gradient=self.f.hessian(dx))

    def energy(self, dx: Tensor) -> Tensor:
        """`sqrt(dx'Q dx)`."""
        return dot(dx, self.f.hessian(dx)).clamp_(min=0).sqrt_()

    def sizes(self, point: Point) -> Sizes:
        """Those of the terms at the point. A prohibitive cost is taken not to be paid."""
        size = self.scaling.q_norm.minimum(PROHIBITIVE * self.scaling.typical)
        size = size + self.scaling.x_norm(point.x)
        return Sizes(size, size)

    def blocks(self, point: Point) -> list[Block]:
        """Each variable that has a penalty, at a point whose gradient is known."""
        return [Block(self.g, point.x, point.gradient, self.scaling.scale, self.scaling.step)]

    def sharpened(self: P, point: Point) -> P:
        """The problem with a step whose prox shows all that the gradient at the point resolves."""
        return self

    def least_regularization(self) -> float:
        """With this on its unit diagonal, a semidefinite Newton matrix has a factor."""
        return 2 * precision(self.f.q.dtype).finest

    def newton_system(
        self, point: Point, reduced: Sequence[Reduced], shift: Tensor | float, **settings: Any
    ) -> NewtonSolve:
        """Factorise the Newton matrix, with what each block's penalty adds, and with `shift` on
        its unit diagonal. The `settings` are those of `linalg.factor`."""
        known = {k: v for k, v in settings.items() if k in ("tol", "max_products", "reuse")}
        system = factor(self.f.hessian, reduced[0].shifted(shift), **known)

        def solve(rhs: Sequence[Tensor], moves: Sequence[Tensor] = ()) -> NewtonResult:
            dx, pivot = system.solve(rhs[0] - self.f.hessian(moves[0]) if moves else rhs[0])
            return NewtonResult(Point(dx + moves[0] if moves else dx), pivot)

        return solve

    def iterate(self, x: Tensor, gradient: Tensor | None = None) -> Iterate:
        """The forward-backward step from `x`. It costs a product unless `gradient` is known."""
        gradient = self.f.gradient(x) if gradient is None else gradient
        return Block(self.g, x, gradient, self.scaling.scale, self.scaling.step).iterate()

    def jacobian(self, iterate: Iterate) -> ProxJacobian:
        """The prox's Jacobian `P` at the iterate's `u`."""
        return as_jacobian(self.g.jacobian(iterate.u, self.scaling.step))

    def reduced(self, iterate: Iterate) -> Reduced:
        """What `g` adds to the Newton matrix there."""
        reduced = Reduced.of(self.jacobian(iterate), self.scaling.step, self.scaling.scale)
        return reduced.replace(free=reduced.free.expand_as(iterate.x))

    def unpooled_violation(self, x: Tensor, gradient: Tensor) -> Tensor | None:
        """The least subgradient at a feasible point, where a pooled step keeps `r` from showing
        it."""
        if self.scaling.diagonal is None:
            return None
        return self.g.least_subgradient(x, gradient, self.scaling.unpooled().scale)

    def with_hessian(self: P, hessian: Hessian) -> P:
        """The same problems with another form of `Q`."""
        return self.replace(f=self.f.replace(hessian=hessian))

    def with_lipschitz(self: P, lipschitz: Tensor) -> P:
        """The same problems with another step."""
        step = (lipschitz * self.scaling.scale).reciprocal_()
        return self.replace(scaling=self.scaling.replace(lipschitz=lipschitz, step=step))

    def calibrated(self: P, iterations: int = 5, margin: float = 1.25) -> P:
        """The same problems with the step that some power iterations allow.

        They fall short of the norm, hence the margin. The methods notice when even that is too
        little. The estimate is not finite if `Q` is not.
        """
        hessian, scale = self.f.hessian, self.scaling.scale
        root, inverse = scale.sqrt(), scale.reciprocal()
        x = probe(1, scale.shape[1], scale) / root
        x = x if hessian.shared else x.expand(len(self.index), -1)
        for left in reversed(range(iterations)):
            if left % 4 == 0:  # Often enough for float32, and before the last product.
                x = x / two_norm(x * root).clamp_(min=1e-30)
            x = hessian(x) * inverse
        return self.with_lipschitz(margin * two_norm(x * root).clamp_(min=1))
