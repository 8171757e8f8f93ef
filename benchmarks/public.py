"""Sparse QPs and LPs of the Maros-Meszaros and Netlib collections, and PIQP on them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .constrained import QP
from .generators import to_torch
from .solvers import Call, Solver, decades


@dataclass(frozen=True)
class PublicQP(QP):
    """One problem with sparse matrices, and its known `least` objective."""

    least: float = 0.0

    def run(self, layer: Callable[..., Tensor]) -> Tensor:
        return layer(**{k: v for k, v in self.data.items() if len(v)})

    def residual(self, x: Tensor) -> float:
        """The largest violation relative to its terms, or the relative error in the objective."""
        _, _, G, h, A, b, lower, upper = self.data.values()
        errors = [torch.maximum(lower - x, x - upper) / (1 + x.abs())]
        errors.append((G @ x - h) / (1 + G.abs() @ x.abs()))
        errors.append((A @ x - b).abs() / (1 + A.abs() @ x.abs()))
        errors.append((self.objective(x)[None] - self.least).abs() / (1 + abs(self.least)))
        return torch.cat(errors).max().item()


def load(file: Path) -> PublicQP:
    with np.load(file) as stored:
        arrays = dict(stored)
    n, low, high = len(arrays["q"]), arrays["c_lower"], arrays["c_upper"]
    Q, C = (
        scipy.sparse.csr_array(
            tuple(arrays[f"{name}_{part}"] for part in ("data", "indices", "indptr")), (m, n)
        )
        for name, m in (("Q", n), ("C", len(low)))
    )
    equal = low == high
    above, below = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
    G, h = scipy.sparse.vstack([C[above], -C[below]], "csr"), np.r_[high[above], -low[below]]
    given = {"Q": Q, "q": arrays["q"], "G": G, "h": h, "A": C[equal], "b": high[equal]}
    given |= {name: arrays[name] for name in ("lower", "upper")}
    data = {k: to_torch(v) if k in "QGA" else torch.tensor(v).double() for k, v in given.items()}
    return PublicQP(data, (), float(arrays["computed"] - arrays["constant"]))


def _by_columns(matrix: Tensor) -> scipy.sparse.csc_matrix:
    parts = matrix.values(), matrix.col_indices(), matrix.crow_indices()
    return scipy.sparse.csr_matrix(tuple(v.numpy() for v in parts), matrix.shape).tocsc()


def _solve_by_piqp(tol: float, *data: np.ndarray) -> np.ndarray:
    import piqp

    (Q, q, G, h, A, b, lower, upper), solver = data, piqp.SparseSolver()
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tol)
    solver.setup(Q, q, A=A, b=b, G=G, h_u=h, x_l=lower, x_u=upper)
    solver.solve()
    return solver.result.x.copy()


def _piqp(problem: PublicQP, tol: float) -> Call:
    data = [_by_columns(v) if k in "QGA" else v.numpy() for k, v in problem.data.items()]
    return partial(_solve_by_piqp, tol, *data)


PIQP = Solver("PIQP", "piqp", _piqp, decades(6, 12))
