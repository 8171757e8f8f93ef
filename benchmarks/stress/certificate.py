"""Decide in float64, without the library, whether a point solves its problem.

The data are taken as the solver saw them, after rounding to its dtype. A point must pass three
tests, none of which depends on the units of the problem or, under ``L1`` and ``Box``, of a column.

1. It is feasible: exactly for bounds, and to ``SLACK`` roundings for a sum or a norm.
2. Its *residual* is small. This is the distance from ``-grad f(x)`` to the subdifferential of the
   penalty, over the size of the terms that add up to the gradient, with ``Q`` scaled to a unit
   diagonal. It is a backward error, and rounding ``x`` adds at most one rounding to it. A zero or
   an active bound that is merely close fails here.
3. Its *excess* is small. A residual cannot see a long, nearly flat way down, such as a tiny
   weight leaves. So ADMM starts from the point, with step lengths over ten decades, and tries to
   find a better feasible one. The excess is the relative gain beyond what rounding explains. It
   is a lower bound on the error in the objective: a right answer cannot fail, but a small error
   can go unseen.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

import torch
from torch import Tensor

from benchmarks.stress.batch import Batch, times
from benchmarks.stress.penalties import Separable, reference

# Float64: a tenth of the smallest relative weight in the wide problems, so that weight counts.
# Float32: 84 roundings, which leaves room for sums of 150 terms in that dtype.
MAX_RESIDUAL = {torch.float64: 1e-9, torch.float32: 1e-5}
# Looser than the residual, since a flat valley magnifies that by its length.
MAX_EXCESS = {torch.float64: 1e-7, torch.float32: 1e-4}
# Roundings allowed in a sum of up to 150 terms.
SLACK = 64

# Relative to a unit diagonal: from the stiffest direction to the flattest at condition 1e10.
ADMM_STEPS = (1e0, 1e2, 1e4, 1e6, 1e8, 1e10)
ADMM_ITERATIONS = 12


@dataclass(frozen=True)
class Verdict:
    """The results of the three tests, and whether all passed, for each problem."""

    feasible: Tensor
    residual: Tensor
    excess: Tensor
    right: Tensor


def certify(batch: Batch, x: Tensor) -> Verdict:
    """Judge ``x``, of shape ``(len(batch), n)``. A row that is not finite is never right."""
    dtype = batch.vector.dtype
    eps = torch.finfo(dtype).eps
    problem = _Problem(batch.map(lambda tensor: tensor.detach().cpu().double()))
    x = x.detach().cpu().double()
    feasible = problem.g.feasible(x, SLACK * eps)
    residual, excess = problem.residual(x, eps), problem.excess(x, eps)
    right = feasible & (residual <= MAX_RESIDUAL[dtype]) & (excess <= MAX_EXCESS[dtype])
    return Verdict(feasible, residual, excess, right)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """``top / bottom``, with 0 / 0 = 0."""
    return (top / bottom).where(top != 0, 0)


class _Problem:
    """A float64 batch as ``x'Qx/2 + q'x + g(x)``, with the norm of each column."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.g = batch, reference(batch)
        self.is_fit = batch.smooth == "LeastSquares"
        self.l2 = 0.0 if batch.l2 is None else float(batch.l2)
        self.identity = torch.eye(batch.matrix.shape[-1], dtype=torch.float64)
        if self.is_fit:
            A, b = batch.matrix, batch.vector
            self.Q, self.q = A.mT @ A + self.l2 * self.identity, -times(A.mT, b)
            self.q_terms = times(A.mT.abs(), b.abs())
        else:
            self.Q, self.q = (batch.matrix + batch.matrix.mT) / 2, batch.vector
            self.q_terms = self.q.abs()
        self.Q_terms = self.Q.abs()
        self.norms = self.Q.diagonal(dim1=-2, dim2=-1).sqrt()
        if not isinstance(self.g, Separable):
            self.norms = self.norms.amax(-1, keepdim=True)

    def gradient(self, x: Tensor) -> Tensor:
        return times(self.Q, x) + self.q

    def residual(self, x: Tensor, eps: float) -> Tensor:
        violation = self.g.violation(x, -self.gradient(x), SLACK * eps)
        terms = times(self.Q_terms, x.abs()) + self.q_terms
        curved = self.norms > 0
        largest = (terms / self.norms).where(curved, 0).amax(-1, keepdim=True)
        # A variable with no curvature is coupled to no other, and is judged by its own terms.
        return _ratio(violation, torch.where(curved, largest * self.norms, terms)).amax(-1)

    def objective(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value, the size of its parts, and how far one rounding of the data can move it."""
        penalty = self.g.value(x)
        if self.is_fit:
            A, b = self.batch.matrix, self.batch.vector
            fit = ((times(A, x) - b).square().sum(-1) + self.l2 * x.square().sum(-1)) / 2
            noise = b.square().sum(-1) + (self.norms * x).square().sum(-1)
            return fit + penalty, fit + penalty.abs(), noise
        quadratic, linear = (x * times(self.Q, x)).sum(-1) / 2, (self.q * x).sum(-1)
        noise = (x.abs() * (times(self.Q_terms, x.abs()) + self.q_terms)).sum(-1)
        return quadratic + linear + penalty, quadratic.abs() + linear.abs() + penalty.abs(), noise

    def excess(self, x: Tensor, eps: float) -> Tensor:
        value, size, noise = self.objective(x)
        worst = torch.zeros_like(value)
        for rival in self._rivals(x):
            rival_value, rival_size, rival_noise = self.objective(rival)
            # Only the rival's size earns the dtype's allowance: x cannot buy one by being huge.
            allowance = eps * rival_noise + 4 * torch.finfo(x.dtype).eps * (noise + rival_noise)
            gain = _ratio((value - rival_value - allowance).relu(), size.maximum(rival_size))
            worst = worst.maximum(gain.nan_to_num(nan=0.0, posinf=inf))
        return worst

    def _rivals(self, x: Tensor) -> Iterator[Tensor]:
        """Feasible points that may beat ``x``. A failed factorisation only makes poor ones."""
        yield self.g.prox(torch.zeros_like(x), 0.0)
        norms = self.norms.where(self.norms > 0, 1)
        scaled = self.Q / norms[..., :, None] / norms[..., None, :]
        for length in ADMM_STEPS:
            factor = torch.linalg.cholesky_ex(scaled + self.identity / length).L
            root = torch.linalg.solve_triangular(factor, self.identity, upper=False)
            step = length / norms.square()
            z, dual = x, torch.zeros_like(x)
            for _ in range(ADMM_ITERATIONS):
                slope = (self.gradient(z) + dual) / norms
                smooth = z - times(root.mT, times(root, slope)) / norms
                z = self.g.prox(smooth + step * dual, step)
                dual = dual + (smooth - z) / step
            yield z
            yield self.g.prox(smooth, 0.0)
