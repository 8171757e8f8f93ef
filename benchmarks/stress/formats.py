"""Hard problems that reach the solver by another way: paths, sparse matrices and integers."""

from dataclasses import replace
from math import inf

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from benchmarks.stress import realistic
from benchmarks.stress.batch import Batch, Draw, box_qp, lasso, mu_max, times
from benchmarks.stress.conditioned import LEAST_WIDE_WEIGHT, any_fit, digits_lost, graded

CHAIN_BATCH_SIZE = 4
# The largest of the drawn sizes, 60, makes a chain of 3,000 variables.
LINKS_PER_VARIABLE = 50


def path(draw: Draw) -> Batch:
    """One ill-conditioned Lasso, at weights from the largest useful down to the flattest."""
    draw.share_matrix()
    m, digits = draw.choice([draw.n // 2 + 1, 2 * draw.n]), digits_lost(draw)
    A = graded(draw, m, digits)
    b = A @ draw.normal(draw.n) + draw.decades(-9, -2) * draw.normal(m)
    least = max(10 ** (-1.5 * float(digits)), LEAST_WIDE_WEIGHT * (m < draw.n))
    mus = mu_max(A, b) * least ** torch.linspace(0, 1, draw.count, dtype=torch.float64)[:, None]
    return replace(lasso(A, b, mus), is_path=True)


def _as_sparse(batch: Batch) -> Batch:
    return replace(batch, matrix=batch.matrix.to_sparse_csr())


def sparse_graded(draw: Draw) -> Batch:
    """A planted or noisy problem under any penalty, with its matrix passed as CSR."""
    draw.share_matrix()
    return _as_sparse(any_fit(draw, digits_lost(draw)))


def sparse_realistic(draw: Draw) -> Batch:
    """Offsets, powers, heavy rows and the like, with the matrix passed as CSR."""
    draw.share_matrix()
    return _as_sparse(draw.choice(realistic.KINDS)(draw))


def _csr(matrix: scipy.sparse.sparray) -> Tensor:
    matrix = scipy.sparse.csr_array(matrix).sorted_indices()
    indices = (torch.from_numpy(v).long() for v in (matrix.indptr, matrix.indices))
    values = torch.from_numpy(matrix.data)
    return torch.sparse_csr_tensor(*indices, values, matrix.shape, check_invariants=True)


def _second_differences(n: int) -> scipy.sparse.sparray:
    return scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def _ceilings(draw: Draw, low: float, high: float) -> Tensor:
    """An upper bound between two heights for about half of the chains."""
    heights = low + (high - low) * draw.uniform(CHAIN_BATCH_SIZE, 1)
    return heights.where(draw.coin(0.5, CHAIN_BATCH_SIZE, 1), inf)


def exact_chain(draw: Draw) -> Batch:
    """A loaded string: second differences, exact in float32, with a condition number to 4e6."""
    n = LINKS_PER_VARIABLE * draw.n
    load = (1 + draw.uniform(CHAIN_BATCH_SIZE, 1)).expand(-1, n) / (n + 1) ** 2
    return box_qp(_csr(_second_differences(n)), -load, 0.0, _ceilings(draw, 0.08, 0.2))


def weighted_chain(draw: Draw) -> Batch:
    """Springs whose integer stiffnesses span three decades, under loads of either sign."""
    n = LINKS_PER_VARIABLE * draw.n
    springs = draw.decades(0, 3, n + 1).round().numpy()
    bands = [-springs[1:-1], springs[:-1] + springs[1:], -springs[1:-1]]
    Q = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1])
    load = 10 * (1 + 3 * draw.normal(CHAIN_BATCH_SIZE, n)) / n**2
    return box_qp(_csr(Q), -load, 0.0, _ceilings(draw, 0.1, 0.3))


def chain_fit(draw: Draw) -> Batch:
    """A noisy curve, smoothed by second differences of weight up to 1e6, within bounds."""
    n = LINKS_PER_VARIABLE * draw.n // 3
    weight = float(draw.decades(1, 6).round())
    A = scipy.sparse.vstack(
        [scipy.sparse.eye_array(n), weight * _second_differences(n).tocsr()[1:-1]]
    )
    angles = torch.from_numpy(np.linspace(0, 6, n)) + 6 * draw.uniform(CHAIN_BATCH_SIZE, 1)
    curve = angles.sin() + 0.1 * draw.normal(CHAIN_BATCH_SIZE, n)
    b = torch.cat([curve, torch.zeros_like(curve[:, 2:])], -1)
    return Batch("LeastSquares", _csr(A), b, "Box", {"upper": _ceilings(draw, 0.3, 1)})


def integers(draw: Draw) -> Batch:
    """Int64 timestamps and counts, with more digits than float32 has. The weight sets the dtype."""
    m, n = 2 * draw.n + 10, max(2, draw.n // 3)
    seconds = torch.arange(m) * draw.integers(1, 600, *draw.lead, 1)
    A = draw.integers(0, 100, *draw.lead, m, n)
    A[..., 0], A[..., 1] = realistic.UNIX_TIME + seconds, 1
    counts = times(A[..., 2:], draw.integers(-3, 3, draw.count, n - 2))
    b = 2**25 + draw.integers(1, 5, draw.count, 1) * seconds + counts
    mu = draw.decades(0, 3, draw.count, 1) * (torch.arange(n) >= 2)
    return lasso(A, b + draw.integers(-2, 2, draw.count, m), mu)


CHAINS = (exact_chain, weighted_chain, chain_fit)
KINDS = (path, sparse_graded, sparse_realistic, *CHAINS, integers)
