"""The condensed matrix for sparse data: by a kernel, by its band, or by iteration."""

import weakref
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ... import kernels, memory
from ...operators import Compressed, Diagonal, Operator
from ..banded import CyclicReduction, block_places, block_shape
from ..cg import conjugate_gradients
from .condensed import Condensed

# Conjugate gradients need this much regularization, which refinement then takes out.
_ITERATIVE_REGULARIZATION, _ITERATIVE_TOL, _MOST_PRODUCTS = 1e-6, 1e-9, 5000

# What has been found out about the pattern of each `C`, together with that of its `Q`.
_ANALYSES: weakref.WeakKeyDictionary[Operator, dict[Any, Any]] = weakref.WeakKeyDictionary()


def _matches(keys: Tensor, sorted_keys: Tensor) -> tuple[Tensor, Tensor]:
    """The places of every pair of equal keys."""
    first = torch.searchsorted(sorted_keys, keys)
    counts = torch.searchsorted(sorted_keys, keys, right=True) - first
    left = torch.repeat_interleave(counts)
    offsets = first + counts - counts.cumsum(0)
    return left, torch.arange(len(left), device=keys.device) + offsets[left]


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of `Q` off its diagonal, and those of `S C` by rows, which are those of `C` if
    no group mixes rows. Else the entries with one `key` share a group and a column."""

    Q: tuple[Tensor, Tensor, Tensor]
    C: tuple[Tensor, Tensor, Tensor]
    key: Tensor | None

    @staticmethod
    def of(system: Condensed) -> "Pattern":
        """It is found once for each `C`."""
        analyses, groups = _ANALYSES.setdefault(system.C, {}), system.S.groups
        if (name := ("pattern", groups is None)) in analyses:
            return analyses[name]
        assert isinstance(system.C, Compressed)
        (values, rows, columns), n, key = system.C.entries(), system.C.shape[1], None
        Q = values[:0], rows[:0], rows[:0]
        if not isinstance(system.Q.matrix, Diagonal):
            assert isinstance(system.Q.matrix, Compressed)
            entries = system.Q.matrix.entries()
            Q = tuple(v[entries[1] != entries[2]] for v in entries)  # type: ignore[assignment]
        if groups is not None:
            keys = torch.unique(groups[0, rows] * n + columns)
            mixed_rows, key = _matches(groups[0], keys // n)
            mixed_columns = keys[key] % n
            places = torch.searchsorted(mixed_rows * n + mixed_columns, rows * n + columns)
            values = values.new_zeros(len(key)).index_add_(0, places, values)
            rows, columns = mixed_rows, mixed_columns
        analyses[name] = Pattern(Q, (values, rows, columns), key)
        return analyses[name]

    def values(self, system: Condensed) -> tuple[Tensor, Tensor]:
        """Each problem's entries of `Q` and of `S C`, which are zero where `x` is active."""
        (values, rows, columns), S, free = self.C, system.S, system.free
        mixed = S.diagonal[:, rows] * values
        if self.key is not None and S.direction is not None and S.along is not None:
            direction = S.direction[:, rows]
            sums = torch.zeros_like(mixed).index_add_(1, self.key, direction * values)
            mixed.addcmul_((S.along - S.diagonal)[:, rows] * direction, sums[:, self.key])
        return self.Q[0] * free[:, self.Q[1]] * free[:, self.Q[2]], mixed.mul_(free[:, columns])


def _diagonals(system: Condensed, regularization: float) -> tuple[Tensor, Tensor]:
    """The damped diagonal of the first block, and the damped `D`."""
    own = system.Q.diagonal(system.free) + system.diagonal_shift + regularization * system.scale
    return own, system.D + regularization * system.unit


class SparseLDL:
    """The whole matrix by the sparse `L D L'` of the extra `fast`, with one ordering for all."""

    def __init__(self, system: Condensed, regularization: float) -> None:
        pattern, analyses, n = Pattern.of(system), _ANALYSES[system.C], system.free.shape[1]
        upper = pattern.Q[1] < pattern.Q[2]
        if (name := ("elimination", pattern.key is None)) not in analyses:
            rows = torch.cat([pattern.Q[1][upper], pattern.C[2]])
            columns = torch.cat([pattern.Q[2][upper], pattern.C[1] + n])
            analyses[name] = kernels.load("quasi_definite", system.D).QuasiDefinite(
                rows.numpy(force=True), columns.numpy(force=True), n + system.D.shape[1]
            )
        (Q, C), (own, D) = pattern.values(system), _diagonals(system, regularization)
        entries = torch.cat([Q[:, upper], C, own.expand_as(system.free), -D], 1).numpy(force=True)
        self.solvers = [
            analyses[name].factor(values, (regularization, slot))
            for slot, values in enumerate(entries)
        ]
        self.shift, self.pivot = system.shift(regularization), system.D.new_zeros(1, 1)

    def solve(self, rhs: Tensor) -> Tensor:
        pairs = zip(self.solvers, rhs.numpy(force=True), strict=True)
        return torch.stack([torch.from_numpy(solve(given)) for solve, given in pairs])


class _Normal(ABC):
    """Eliminating `t` leaves `Q + diag(diagonal_shift) + (S C)' inverse(D) S C`, which is
    definite."""

    def __init__(self, system: Condensed, regularization: float) -> None:
        self.system, self.shift = system, system.shift(regularization)
        self.pivot = system.D.new_zeros(1, 1)
        self.own, self.D = _diagonals(system, regularization)

    def solve(self, rhs: Tensor) -> Tensor:
        system, C = self.system, self.system.C
        top, bottom = system.parts(rhs)
        dx = self._inverse(torch.addcmul(top, system.free, C.rmv(system.S(bottom / self.D))))
        return torch.cat([dx, (system.S(C.mv(dx)) - bottom) / self.D], 1)

    @abstractmethod
    def _inverse(self, rhs: Tensor) -> Tensor:
        """That matrix's inverse times `rhs`."""


class ByBand(_Normal):
    """Where each constraint couples only variables that are near each other."""

    def __init__(self, system: Condensed, regularization: float) -> None:
        super().__init__(system, regularization)
        pattern, analyses = Pattern.of(system), _ANALYSES[system.C]
        (_, rows, columns), shape = pattern.C, self.shape(system)
        if (name := ("band", pattern.key is None)) not in analyses:
            left, right = _matches(rows, rows)
            every = torch.arange(system.free.shape[1], device=rows.device)
            i = torch.cat([pattern.Q[1], columns[left], every])
            j = torch.cat([pattern.Q[2], columns[right], every])
            analyses[name] = left, right, block_places(i, j, *shape)
        (left, right, places), (Q, C) = analyses[name], pattern.values(system)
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
        (_, rows, columns), ends = pattern.C, system.D.new_zeros(system.D.shape[1]).long()
        last = ends.scatter_reduce(0, rows, columns, "amax")
        spans = torch.cat([last[rows] - columns, pattern.Q[1] - pattern.Q[2], ends[:1]])
        return block_shape(system.free.shape[1], int(spans.max()))

    @staticmethod
    def fits(system: Condensed) -> bool:
        """Whether the band is narrow, and one problem's factor within the budget."""
        length, width = ByBand.shape(system)
        return length >= 4 and 8 * length * width**2 * system.D.itemsize <= memory.BUDGET_BYTES

    def _inverse(self, rhs: Tensor) -> Tensor:
        dx, pivot = self.factor.solve(rhs)
        return dx.masked_fill(~(pivot > 0), torch.nan)


class Iterated(_Normal):
    """By conjugate gradients, where no factor fits in memory."""

    def __init__(self, system: Condensed, regularization: float) -> None:
        super().__init__(system, max(regularization, _ITERATIVE_REGULARIZATION))
        stiffness = system.C.squares.rmv(system.S.diagonal.square() / self.D)
        self.weights = system.free / (self.own + stiffness)
        self.added = system.diagonal_shift + system.parts(self.shift)[0]

    def _inverse(self, rhs: Tensor) -> Tensor:
        system, S = self.system, self.system.S

        def product(dx: Tensor) -> Tensor:
            return system.Q(dx, system.C.rmv(S(S(system.C.mv(dx)) / self.D))).addcmul_(
                self.added, dx
            )

        return conjugate_gradients(product, rhs, self.weights, _ITERATIVE_TOL, _MOST_PRODUCTS)[0]
