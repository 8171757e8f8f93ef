"""The group Lasso penalty."""

from typing import Any

import torch
from torch import Tensor

from ..hints import Values
from ..solution import Status
from .base import Penalty, converting, safe_sqrt
from .jacobian import ProxJacobian, compact_labels, group_sums


class GroupL1(Penalty):
    """`g(x) = sum(mu * |x_group|)` over disjoint groups, in the Euclidean norm.

    Args:
        mu: A number, one for each problem `(..., 1)`, or one for each label `(..., labels)`.
        groups: `n` integer labels, none negative: `groups[i]` is the group of `x[i]`.
    """

    parameters = ("mu", "groups")
    integer_parameters = ("groups",)
    never_negative = sparse_solutions = True
    mu: Any
    groups: Any

    def __init__(self, mu: Values, groups: Values) -> None:
        self.mu, self.groups, self.as_given = mu, groups, True

    @converting
    def value(self, x: Tensor) -> Tensor:
        return (self.mu.nan_to_num(posinf=0.0) * self._norms(x) / self._sizes(x)).sum(-1)

    @converting
    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return u * self._contraction(u, step)[0]

    @converting
    def jacobian(self, u: Tensor, step: Tensor) -> ProxJacobian:
        factor, direction = self._contraction(u, step)
        return ProxJacobian(factor, direction, torch.ones_like(u[..., :1]), self.groups)

    def faults(self) -> dict[Status, Tensor]:
        return {Status.NOT_CONVEX: self.mu < 0}

    def least_subgradient(self, x: Tensor, gradient: Tensor, diagonal: Tensor) -> Tensor:
        norms = self._norms(x)
        at_zero = self.prox(gradient, gradient.new_ones(()))
        return torch.where(norms > 0, gradient + self.mu * x / norms, at_zero)

    def entry_gain(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        return self._norms(gradient) - self.mu, self._norms(x) > 0

    def _contraction(self, u: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The factor by which each group shrinks, and its direction (zero if it vanishes)."""
        norms = self._norms(u)
        kept = (norms > step * self.mu) | (self.mu == 0)
        norms = torch.where(norms > 0, norms, 1)
        return kept * (1 - step * torch.where(kept, self.mu, 0) / norms), u * kept / norms

    def _norms(self, x: Tensor) -> Tensor:
        return safe_sqrt(group_sums(x * x, self.groups))

    def _sizes(self, like: Tensor) -> Tensor:
        return group_sums(torch.ones_like(self.groups, dtype=like.dtype), self.groups)

    def pooled_diagonal(self, diagonal: Tensor) -> Tensor:
        return group_sums(diagonal, self.groups) / self._sizes(diagonal)

    def conform_parameters(self, values: list[Any], n: int) -> list[Any]:
        mu, groups = values
        if groups.shape != (n,):
            raise ValueError(f"groups must have shape ({n},), got {tuple(groups.shape)}")
        if n and not torch.compiler.is_compiling():
            lowest, highest = map(int, groups.aminmax())
            if lowest < 0:
                raise ValueError(f"groups must not hold a negative label, got {lowest}")
            if mu.shape[-1] not in (1, highest + 1):
                raise ValueError(
                    f"mu must end in a dimension of 1, or of {highest + 1} for one weight a "
                    f"group, got shape {tuple(mu.shape)}"
                )
        return [mu if mu.shape[-1] == 1 else mu.index_select(-1, groups), compact_labels(groups)]
