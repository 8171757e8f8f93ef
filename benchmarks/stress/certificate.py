"""Two tests of a batch of answers that need no reference, in float64 and without the library.

The data are taken as the solver saw them, after rounding to its dtype. Neither test depends on the
units of the problem or, under ``L1`` and ``Box``, of a column.

1. A point is feasible: exactly for bounds, and to ``SLACK`` roundings for a sum or a norm.
2. Its *residual* is small. This is the distance from ``-grad f(x)`` to the subdifferential of the
   penalty, over the size of the terms that add up to the gradient, with ``Q`` scaled to a unit
   diagonal. It is a backward error, and rounding ``x`` adds at most one rounding to it. A zero or
   an active bound that is merely close fails here. An error along a flat direction does not.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from benchmarks.stress.batch import Batch, times
from benchmarks.stress.penalties import penalty_of

# Float64: a tenth of the smallest relative weight in the wide problems, so that weight counts.
# Float32: 84 roundings, which leaves room for sums of 150 terms in that dtype.
MAX_RESIDUAL = {torch.float64: 1e-9, torch.float32: 1e-5}
# Roundings allowed in a sum of up to 150 terms.
SLACK = 64


@dataclass(frozen=True)
class Certificate:
    """The results of the two tests, and whether both passed, for each problem."""

    feasible: Tensor
    residual: Tensor
    passed: Tensor


def certify(batch: Batch, x: Tensor) -> Certificate:
    """Test ``x``, of shape ``(len(batch), n)``. A row that is not finite never passes."""
    dtype, slack = batch.dtype, SLACK * torch.finfo(batch.dtype).eps
    batch, x = batch.map(lambda tensor: tensor.detach().cpu().double()), x.detach().cpu().double()
    g = penalty_of(batch)
    gradient, terms, norms = _gradient(batch, x)
    if not batch.is_separable:
        norms = norms.amax(-1, keepdim=True)
    largest = (terms / norms).where(norms > 0, 0).amax(-1, keepdim=True)
    # A variable with no curvature is coupled to no other, and is judged by its own terms.
    sizes = torch.where(norms > 0, largest * norms, terms)
    violation = g.violation(x, -gradient, slack)
    residual = (violation / sizes).where(violation != 0, 0).amax(-1)
    feasible = g.feasible(x, slack)
    return Certificate(feasible, residual, feasible & (residual <= MAX_RESIDUAL[dtype]))


def _gradient(batch: Batch, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The gradient of the smooth part, the size of its terms, and the norm of each column."""
    M, vector = batch.matrix.double(), batch.vector.double()
    if batch.is_sparse:
        M = M.to_sparse_coo()
    if batch.is_fit:
        l2 = 0.0 if batch.l2 is None else float(batch.l2)
        sizes = M.abs()
        gradient = times(M.mT, times(M, x) - vector) + l2 * x
        terms = times(sizes.mT, times(sizes, x.abs()) + vector.abs()) + l2 * x.abs()
        return gradient, terms, ((M * M).sum(-2).to_dense() + l2).sqrt()
    Q = (M + M.mT) / 2
    terms = times(Q.abs(), x.abs()) + vector.abs()
    return times(Q, x) + vector, terms, _diagonal(Q).sqrt()


def _diagonal(Q: Tensor) -> Tensor:
    if Q.layout == torch.strided:
        return Q.diagonal(dim1=-2, dim2=-1)
    Q = Q.coalesce()
    rows, columns = Q.indices()
    return Q.values().new_zeros(len(Q)).index_add(0, rows, Q.values() * (rows == columns))
