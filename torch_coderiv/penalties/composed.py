"""A penalty on a linear image of `x`."""

import functools
from typing import Any

import torch
from torch import Tensor

from ..hints import Matrix, Values
from ..solution import Status
from .ball import Ball
from .cones import Cone
from .group import GroupL1
from .jacobian import ProxJacobian, group_sums
from .polyhedral import L1, Box


class Composed:
    """The term `penalty(C x + offset)`, for `solve`.

    With `Box` it is the constraints `lower <= C x <= upper`. With `L1` and a matrix of differences
    it is total variation, and with `GroupL1` isotropic total variation or convex clustering. With
    a cone it is the constraint that `C x + offset` lies in it, and with `Ball` a limit on its norm.

    Args:
        penalty: A `Box`, an `L1`, a `GroupL1`, a `Ball` or a cone. Its parameters broadcast
            against `(..., rows)`.
        C: `(..., rows, n)`, dense or sparse.
        offset: Broadcasts against `(..., rows)`. `L1(1)` with the offset `-b` is the sum of the
            absolute deviations from `b`.

    Example:
        ```python
        import torch
        import torch_coderiv as tc

        signal, differences = torch.tensor([0.0, 1.0, 5.0]), torch.eye(3).diff(dim=0)
        fit = tc.LeastSquares(torch.eye(3), signal)
        solution = tc.solve(fit, None, tc.Composed(tc.L1(2), differences))
        assert solution.x.tolist() == [1.5, 1.5, 3]
        assert solution.multipliers[0].tolist() == [1.5, 2]
        ```
    """

    offset: Values | None = None  # An instance that an earlier release pickled has none.

    def __init__(
        self, penalty: Box | L1 | GroupL1 | Ball | Cone, C: Matrix, *, offset: Values | None = None
    ) -> None:
        self.penalty, self.C, self.offset = penalty, C, offset

    def __repr__(self) -> str:
        offset = "" if self.offset is None else f", offset={self.offset!r}"
        return f"Composed({self.penalty!r}, {self.C!r}{offset})"


class BoundedGroups(GroupL1):
    """`GroupL1` and bounds, which only groups of one coordinate have: all penalties of a
    problem with terms together, if one of them has groups."""

    parameters = ("mu", "groups", "lower", "upper")  # type: ignore[assignment]
    sparse_solutions = False

    def __init__(self, mu: Tensor, groups: Tensor, lower: Tensor, upper: Tensor) -> None:
        self.mu, self.groups, self.lower, self.upper = mu, groups, lower, upper

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        v = super().prox(u, step)  # At a tie, `clamp` would share out the derivative.
        return torch.where(v <= self.lower, self.lower, torch.where(v >= self.upper, self.upper, v))

    def jacobian(self, u: Tensor, step: Tensor) -> ProxJacobian:
        P, alone = super().jacobian(u, step), self._sizes(u) == 1
        assert P.direction is not None
        v = P.diagonal * u
        free = (P.diagonal > 0) & (v > self.lower) & (v < self.upper)
        diagonal = torch.where(alone, free, P.diagonal)
        return P.replace(diagonal=diagonal, direction=P.direction * ~alone)

    def faults(self) -> dict[Status, Tensor]:
        return L1(self.mu, self.lower, self.upper).faults()

    def least_subgradient(self, x: Tensor, gradient: Tensor, diagonal: Tensor) -> Any:
        """It cannot tell: the formula of `GroupL1` knows neither bounds nor cones."""
        return None

    def subgradient(self, u: Tensor, v: Tensor, step: Tensor) -> Tensor:
        """The one at `v` that shows it to be the prox of `u`."""
        return (u - v) / step

    def curved(self) -> Tensor:
        """Which coordinates are in a cone, or share a group with others."""
        return self._blocks[2]

    def pooled_diagonal(self, diagonal: Tensor) -> Tensor:
        return group_sums(diagonal, self._blocks[0]) / self._blocks[1]

    @functools.cached_property
    def _blocks(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each coordinate: the label of its group or cone, its size, and `curved`."""
        return self.groups, (sizes := self._sizes(self.mu)), sizes > 1

    def replace(self, **changes: Any) -> Any:
        copy = super().replace(**changes)
        if copy.groups is not self.groups:
            vars(copy).pop("_blocks", None)
        return copy

    def flat(self) -> L1:
        """The bounds and kinks. They leave the `curved` coordinates alone, unless a weight of
        infinity holds those at zero."""
        mu = self.mu.masked_fill(self.curved() & self.mu.isfinite(), 0)
        return L1(mu, self.lower, self.upper)

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Both bounds."""
        return self.lower, self.upper
