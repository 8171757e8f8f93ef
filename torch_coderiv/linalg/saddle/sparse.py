"""The condensed matrix for sparse data: by a kernel, by its band, or by iteration."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import kernels, memory
from ..banded import CyclicReduction, block_places, block_shape
from ..cg import conjugate_gradients
from .condensed import Condensed
from .pattern import Pattern

# Conjugate gradients need this much regularization, which refinement then takes out.
_ITERATIVE_REGULARIZATION, _ITERATIVE_TOL, _MOST_PRODUCTS = 1e-6, 1e-9, 5000


def _matches(keys: Tensor, sorted_keys: Tensor) -> tuple[Tensor, Tensor]:
    """The places of every pair of equal keys."""
    first = torch.searchsorted(sorted_keys, keys)
    counts = torch.searchsorted(sorted_keys, keys, right=True) - first
    left = torch.repeat_interleave(counts)
    offsets = first + counts - counts.cumsum(0)
    return left, torch.arange(len(left), device=keys.device) + offsets[left]


def _diagonals(system: Condensed, regularization: float) -> tuple[Tensor, Tensor]:
    """The damped diagonal of the first block, and the damped `D`."""
    own = system.Q.diagonal(system.free) + system.diagonal_shift + regularization * system.scale
    return own, system.D + regularization * system.unit


class SparseLDL:
    """The whole matrix by the sparse `L D L'` of the extra `fast`, with one ordering for all."""

    def __init__(self, system: Condensed, regularization: float) -> None:
        pattern, n = Pattern.of(system), system.free.shape[1]
        (Q, C), (own, D) = pattern.values(system), _diagonals(system, regularization)
        upper = pattern.Q[1] < pattern.Q[2]
        places, border, corner = pattern.border(system, regularization)
        if "elimination" not in pattern.analyses:
            rows = torch.cat([pattern.Q[1][upper], pattern.columns, places[0]])
            columns = torch.cat([pattern.Q[2][upper], pattern.rows + n, places[1]])
            pattern.analyses["elimination"] = kernels.load("quasi_definite", D).QuasiDefinite(
                rows.numpy(force=True), columns.numpy(force=True), n + D.shape[1] + corner.shape[1]
            )
        entries = torch.cat([Q[:, upper], C, border, own.expand_as(system.free), -D, corner], 1)
        self.solvers = [
            self._factor(pattern.analyses["elimination"], values, (regularization, slot))
            for slot, values in enumerate(entries.numpy(force=True))
        ]
        self.shift, self.pivot = system.shift(regularization), D.new_zeros(1, 1)
        self.padding = 0, corner.shape[1]

    def solve(self, rhs: Tensor) -> Tensor:
        pairs = zip(self.solvers, pad(rhs, self.padding).numpy(force=True), strict=True)
        found = torch.stack([torch.from_numpy(solve(given)) for solve, given in pairs])
        return found[:, : rhs.shape[1]]

    def _factor(self, pattern: Any, values: Any, slot: Any) -> Any:
        return pattern.factor(values, slot)


class SparseLU(SparseLDL):
    """The same with pivoting. Without it, a constraint that is eliminated before its variables
    drowns their curvature in the inverse of its regularization."""

    def _factor(self, pattern: Any, values: Any, slot: Any) -> Any:
        return pattern.factor_with_pivoting(values)


class _Normal(ABC):
    """Eliminating `t` leaves `Q + diag(diagonal_shift) + (S C)' inverse(D) S C`, which is
    definite."""

    def __init__(self, system: Condensed, regularization: float) -> None:
        self.system, self.shift = system, system.shift(regularization)
        self.pivot = system.D.new_zeros(1, 1)
        self.own, self.D = _diagonals(system, regularization)

    def solve(self, rhs: Tensor) -> Tensor:
        system = self.system
        top, bottom = system.parts(rhs)
        dx = self._inverse(
            torch.addcmul(top, system.free, system.force(system.S * bottom / self.D))
        )
        return torch.cat([dx, (system.S * system.image(dx) - bottom) / self.D], 1)

    @abstractmethod
    def _inverse(self, rhs: Tensor) -> Tensor:
        """That matrix's inverse times `rhs`."""


class ByBand(_Normal):
    """Where each constraint couples only variables that are near each other."""

    def __init__(self, system: Condensed, regularization: float) -> None:
        super().__init__(system, regularization)
        pattern, shape = Pattern.of(system), self.shape(system)
        rows, columns, analyses = pattern.rows, pattern.columns, pattern.analyses
        if "band" not in analyses:
            ordered, order = rows.sort(stable=True)
            left, right = (order[v] for v in _matches(ordered, ordered))
            every = torch.arange(system.free.shape[1], device=rows.device)
            i = torch.cat([pattern.Q[1], columns[left], every])
            j = torch.cat([pattern.Q[2], columns[right], every])
            analyses["band"] = left, right, block_places(i, j, *shape)
        (left, right, places), (Q, C) = analyses["band"], pattern.values(system)
        products = (C / self.D[:, rows])[:, left] * C[:, right]
        entries = torch.cat([Q, products, self.own.expand_as(system.free)], 1)
        blocks = entries.new_zeros(len(entries), 3, shape[0], shape[1], shape[1])
        blocks.flatten(1).index_add_(1, places, entries)
        in_last = system.free.shape[1] - (shape[0] - 1) * shape[1]
        blocks[:, 0, -1].diagonal(dim1=1, dim2=2)[:, in_last:] = 1  # The padding.
        self.factor = CyclicReduction(blocks[:, 0], blocks[:, 1], system.free)

    @staticmethod
    def shape(system: Condensed) -> tuple[int, int]:
        """The number of blocks, and their order."""
        pattern = Pattern.of(system)
        rows, columns, ends = (
            pattern.rows,
            pattern.columns,
            system.D.new_zeros(system.D.shape[1]).long(),
        )
        last = ends.scatter_reduce(0, rows, columns, "amax")
        spans = torch.cat([last[rows] - columns, pattern.Q[1] - pattern.Q[2], ends[:1]])
        return block_shape(system.free.shape[1], int(spans.max()))

    @staticmethod
    def fits(system: Condensed, blocks: int) -> bool:
        """Whether the band has so many `blocks`, and one problem's factor within the budget."""
        length, width = ByBand.shape(system)
        small = 8 * length * width**2 * system.D.itemsize <= memory.BUDGET_BYTES
        return length >= blocks and small and not Pattern.of(system).bordered

    def _inverse(self, rhs: Tensor) -> Tensor:
        dx, pivot = self.factor.solve(rhs)
        return dx.masked_fill(~(pivot > 0), torch.nan)


class Iterated(_Normal):
    """By conjugate gradients, where no factor fits in memory."""

    def __init__(self, system: Condensed, regularization: float) -> None:
        super().__init__(system, max(regularization, _ITERATIVE_REGULARIZATION))
        stiffness = system.C.squares.rmv(system.frame.pooled(system.S.square() / self.D))
        self.weights = system.free / (self.own + stiffness)
        self.added = system.diagonal_shift + system.parts(self.shift)[0]

    def _inverse(self, rhs: Tensor) -> Tensor:
        system, stiffness = self.system, self.system.S.square() / self.D

        def product(dx: Tensor) -> Tensor:
            return system.Q(dx, system.force(stiffness * system.image(dx))).addcmul_(self.added, dx)

        return conjugate_gradients(product, rhs, self.weights, _ITERATIVE_TOL, _MOST_PRODUCTS)[0]
