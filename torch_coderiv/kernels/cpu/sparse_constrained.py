"""Sparse problems with constraints, for the interior-point method."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..contract import Answer, Batch, Constraints
from . import arrays, interior_point
from .compiler import Array
from .interior_point import Penalty, Solve
from .quasi_definite import QuasiDefinite

# The curvature of a value that cannot move.
_RIGID = 1e40


class Entries(NamedTuple):
    values: Array
    rows: Array
    columns: Array


def solve(batch: Batch, constraints: Constraints, steps: Tensor, roots: Tensor) -> Answer:
    """As the contract says, from a start of its own. `roots` are those of the scales of `x` and
    `z`. A matrix is its values, rows and columns, and that of the `batch` has no diagonal."""
    (count, n), (units,), parts = batch.q.shape, arrays.vectors(roots), (batch, constraints)
    Q, C = (Entries(*(v.numpy(force=True) for v in part.matrices)) for part in parts)
    m, above = units.shape[1] - n, Q.rows < Q.columns
    places = np.r_[Q.rows[above], C.columns], np.r_[Q.columns[above], C.rows + n]
    elimination = QuasiDefinite(*places, n + m)

    def joined(name: str, absent: float) -> Array:
        of_x, of_z = arrays.vectors(*[getattr(part, name) for part in parts], absent=absent)
        return np.c_[np.broadcast_to(of_x, (count, n)), np.broadcast_to(of_z, (count, m))]

    mu, lower, upper = joined("mu", 0.0), joined("lower", -np.inf), joined("upper", np.inf)
    ridge, q = (np.broadcast_to(v, (count, n)) for v in arrays.vectors(batch.ridge, batch.q))
    values, y = np.empty((count, n + m)), np.empty((count, m))
    taken = steps.numpy(force=True).copy()
    for i, unit in enumerate(np.broadcast_to(units, values.shape)):
        system = Saddle.scaled(Q, C, ridge[i], q[i], unit, elimination)
        g = Penalty(mu[i], lower[i], upper[i])
        values[i], y[i], taken[i] = interior_point.solve(system, g, unit, taken[i, 0])
    x, z, multipliers = map(torch.from_numpy, (values[:, :n], values[:, n:], y * units[:, n:]))
    error = torch.full_like(x[:, :1], torch.inf)
    return Answer(x, torch.from_numpy(taken), error, z=z, y=multipliers)


@dataclass(frozen=True)
class Saddle:
    """`[[Q, C'], [C, 0]]` in the scaled units, as its `off_diagonal` and the `diagonal` of `Q`."""

    off_diagonal: Any
    upper_entries: Array
    diagonal: Array
    q: Array
    m: int
    elimination: QuasiDefinite

    @staticmethod
    def scaled(
        Q: Entries, C: Entries, diagonal: Array, q: Array, unit: Array, elimination: QuasiDefinite
    ) -> "Saddle":
        n, order = len(q), len(unit)
        of_Q = Q.values / unit[Q.rows] / unit[Q.columns]
        of_C = C.values * unit[n + C.rows] / unit[C.columns]
        places = np.r_[Q.rows, C.rows + n, C.columns], np.r_[Q.columns, C.columns, C.rows + n]
        matrix = scipy.sparse.csr_array((np.r_[of_Q, of_C, of_C], places), (order, order))
        upper = np.r_[of_Q[Q.rows < Q.columns], of_C]
        return Saddle(matrix, upper, diagonal / unit[:n] ** 2, q / unit[:n], order - n, elimination)

    def residuals(self, value: Array, y: Array) -> tuple[Array, Array]:
        n = len(self.q)
        x, z = value[:n], value[n:]
        image = self.off_diagonal @ np.concatenate([x, y])
        return np.concatenate([image[:n] + self.diagonal * x + self.q, -y]), image[n:] - z

    def factor(self, movable: Array, curvature: Array, regularization: float) -> Solve:
        """The change of `z` is eliminated."""
        n, curvature = len(self.q), np.where(movable, curvature + regularization, _RIGID)
        inverse = 1 / curvature[n:]
        diagonal = self.diagonal + curvature[:n], -inverse - regularization
        solve = self.elimination.factor(np.concatenate([self.upper_entries, *diagonal]), 0)

        def direction(rhs: Array, gap: Array) -> tuple[Array, Array]:
            d = solve(np.concatenate([rhs[:n], inverse * rhs[n:] - gap]))
            return np.concatenate([d[:n], inverse * (rhs[n:] + d[n:])]) * movable, d[n:]

        return direction
