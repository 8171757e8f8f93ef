"""The condensed matrix for sparse data: by elimination, in torch or a kernel, or by iteration."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import kernels
from ..cg import conjugate_gradients
from ..elimination import Elimination
from .condensed import Condensed
from .pattern import Pattern

# Conjugate gradients need this much regularization, which refinement then takes out.
_ITERATIVE_REGULARIZATION, _ITERATIVE_TOL, _MOST_PRODUCTS = 1e-6, 1e-9, 5000


def _diagonals(system: Condensed, regularization: float) -> tuple[Tensor, Tensor]:
    """The damped diagonal of the first block, and the damped `D`."""
    own = system.Q.diagonal(system.free) + system.diagonal_shift + regularization * system.scale
    return own, system.D + regularization * system.unit


def analysis(system: Condensed, kind: Callable[..., Any]) -> Any:
    """That of the whole matrix's pattern, which is made once."""
    pattern, (m, n) = Pattern.of(system), system.C.shape
    if kind not in pattern.analyses:
        upper, (places, _, corner) = pattern.Q[1] < pattern.Q[2], pattern.border(system, 0.0)
        rows = torch.cat([pattern.Q[1][upper], pattern.columns, places[0]])
        columns = torch.cat([pattern.Q[2][upper], pattern.rows + n, places[1]])
        pattern.analyses[kind] = kind(rows, columns, n + m + corner.shape[1])
    return pattern.analyses[kind]


class SparseLDL:
    """The whole matrix by a sparse `L D L'`, with one ordering for all."""

    def __init__(self, system: Condensed, regularization: float) -> None:
        pattern = Pattern.of(system)
        (Q, C), (own, D) = pattern.values(system), _diagonals(system, regularization)
        (_, border, corner), Q = (
            pattern.border(system, regularization),
            Q[:, pattern.Q[1] < pattern.Q[2]],
        )
        entries = torch.cat([Q, C, border, own.expand_as(system.free), -D, corner], 1)
        self.inverse = self._factor(system, entries, regularization)
        self.shift, self.pivot = system.shift(regularization), D.new_zeros(1, 1)
        self.padding = 0, corner.shape[1]

    def solve(self, rhs: Tensor) -> Tensor:
        return self.inverse(pad(rhs, self.padding))[:, : rhs.shape[1]]

    def _factor(self, system: Condensed, entries: Tensor, key: float) -> Callable[[Tensor], Tensor]:
        return analysis(system, Elimination).factor(entries)


class KernelLDL(SparseLDL):
    """The same by the extra `fast`."""

    def _factor(self, system: Condensed, entries: Tensor, key: float) -> Callable[[Tensor], Tensor]:
        pattern, values = analysis(system, _kernel_pattern), entries.numpy(force=True)
        solvers = [self._one(pattern, own, (key, slot)) for slot, own in enumerate(values)]

        def solve(rhs: Tensor) -> Tensor:
            pairs = zip(solvers, rhs.numpy(force=True), strict=True)
            return torch.stack([torch.from_numpy(solver(given)) for solver, given in pairs])

        return solve

    def _one(self, pattern: Any, values: Any, slot: Any) -> Any:
        return pattern.factor(values, slot)


class KernelLU(KernelLDL):
    """The same with pivoting. Without it, a constraint that is eliminated before its variables
    drowns their curvature in the inverse of its regularization."""

    def _one(self, pattern: Any, values: Any, slot: Any) -> Any:
        return pattern.factor_with_pivoting(values)


def _kernel_pattern(rows: Tensor, columns: Tensor, order: int) -> Any:
    module = kernels.load("quasi_definite", rows.new_empty(0, dtype=torch.float64))
    return module.QuasiDefinite(rows.numpy(), columns.numpy(), order)


class Iterated:
    """By conjugate gradients, where no factor fits in memory. Eliminating `t` leaves
    `Q + diag(diagonal_shift) + (S C)' inverse(D) S C`, which is definite."""

    def __init__(self, system: Condensed, regularization: float) -> None:
        regularization = max(regularization, _ITERATIVE_REGULARIZATION)
        self.system, self.shift = system, system.shift(regularization)
        (own, self.D), self.pivot = _diagonals(system, regularization), system.D.new_zeros(1, 1)
        stiffness = system.C.squares.rmv(system.frame.pooled(system.S.square() / self.D))
        self.weights = system.free / (own + stiffness)
        self.added = system.diagonal_shift + system.parts(self.shift)[0]

    def solve(self, rhs: Tensor) -> Tensor:
        system, (top, bottom) = self.system, self.system.parts(rhs)
        stiffness = system.S.square() / self.D

        def product(dx: Tensor) -> Tensor:
            return system.Q(dx, system.force(stiffness * system.image(dx))).addcmul_(self.added, dx)

        top = torch.addcmul(top, system.free, system.force(system.S * bottom / self.D))
        dx = conjugate_gradients(product, top, self.weights, _ITERATIVE_TOL, _MOST_PRODUCTS)[0]
        return torch.cat([dx, (system.S * system.image(dx) - bottom) / self.D], 1)
