"""A flat batch of problems `f(x) + g(x) + h(z)` with the constraints `C x = z`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch import inf_norm
from ..linalg import Reduced, SaddleSystem
from ..operators import Stack
from ..penalties import Polyhedral
from .composite import NewtonSolve, Problem
from .point import Block, Point

# The saddle system regularizes itself, so it needs only this share of what a plain one does.
_REGULARIZATION_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class Constrained(Problem):
    """`g` is polyhedral, and `h` is polyhedral or has groups.

    Attributes:
        z_scale: What `scaling.scale` is for `x`. That of `y` is its inverse.
        constraint_eps: As in `Statement`.
        by_qr: Whether to factorise by QR, which needs a diagonal `Q` or its design.
    """

    C: Stack
    h: Any
    z_scale: Tensor
    constraint_eps: float = 0.0
    by_qr: bool = False

    @property
    def polyhedral(self) -> bool:
        return isinstance(self.h, Polyhedral)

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

    def with_subgradient(self, point: Point) -> Point:
        """The point with the subgradient of `h` at `z` that is nearest to `y` in its place."""
        change = self.h.least_subgradient(point.z, -point.y, self.z_scale)
        return self.at(point.replace(y=point.y + change))

    def least_regularization(self) -> float:
        # Constraints that were rounded may conflict by their rounding.
        return _REGULARIZATION_SHARE * super().least_regularization() + self.constraint_eps

    def saddle_system(
        self, reduced: Sequence[Reduced], dual_shift: Tensor | float = 0.0
    ) -> SaddleSystem:
        """The Newton matrix, with what `g` and `h` add, and regularized in `y` by `dual_shift`."""
        on_x, on_z = reduced
        regularization = dual_shift / self.z_scale
        return SaddleSystem(self.f.hessian, self.C, on_x, on_z, regularization, self.by_qr)

    def newton_system(
        self, point: Point, reduced: Sequence[Reduced], shift: Tensor | float, **settings: Any
    ) -> NewtonSolve:
        """A full step also closes the gap between `C x` and `z`. Without a `tol` among the
        settings, the direction is the one of least norm."""
        system = self.saddle_system([part.shifted(shift) for part in reduced], shift)
        gap = point.z - self.C.mv(point.x)

        def solve(rhs: Sequence[Tensor], moves: Sequence[Tensor] = ()) -> tuple[Point, Tensor]:
            (for_x, for_z), for_y = rhs, gap
            if moves:
                for_x, for_y = (
                    for_x - self.f.hessian(moves[0]),
                    gap + moves[1] - self.C.mv(moves[0]),
                )
            (dx, dz, dy), error = system.solve((for_x, for_z, for_y), settings.get("tol"))
            d = Point(dx + moves[0], dz + moves[1], dy) if moves else Point(dx, dz, dy)
            return d, torch.ones_like(error).masked_fill_(~error.isfinite(), -1)

        return solve
