"""Singular, ill-conditioned and degenerate problems. Each has a solution."""

from dataclasses import replace
from math import inf

import torch
from torch import Tensor

from benchmarks.stress.batch import Batch, Draw, box_qp, lasso, times


def wide(draw: Draw) -> Batch:
    """More columns than rows and a tiny weight, so the support fills the rank."""
    m = max(1, draw.n // draw.choice([2, 3, 8]))
    A, b = draw.design(m), draw.uniform(draw.count, m)
    # A weight below the rounding of the gradient would leave nothing to judge.
    least = -8 if draw.dtype == torch.float64 else -4.5
    return lasso(A, b, draw.weight(A, b, least, -3))


def duplicate_columns(draw: Draw) -> Batch:
    """Exact copies of columns, some negated or doubled."""
    m = draw.choice([draw.n // 2 + 1, 2 * draw.n])
    factors = torch.tensor([1.0, 1.0, -1.0, 2.0])[draw.integers(0, 3, draw.n)]
    A = draw.design(m)[..., draw.integers(0, draw.n // 3, draw.n)] * factors
    b = draw.rows(m)
    return lasso(A, b, draw.weight(A, b))


def collinear_columns(draw: Draw) -> Batch:
    """A few factors, plus noise from 1e-1 down to 1e-5."""
    m, rank = draw.choice([draw.n // 2 + 1, 2 * draw.n]), draw.n // 10 + 1
    noise = draw.decades(-5, -1, *draw.lead, 1, 1) * draw.design(m)
    A = draw.normal(*draw.lead, m, rank) @ draw.design(rank) / m**0.5 + noise
    b = draw.rows(m)
    return lasso(A, b, draw.weight(A, b, -4))


def zero_columns(draw: Draw) -> Batch:
    m = draw.n + 2
    A, b = draw.design(m) * draw.coin(0.7, *draw.lead, 1, draw.n), draw.rows(m)
    return lasso(A, b, draw.weight(A, b))


def zero_matrix(draw: Draw) -> Batch:
    """A linear program over a box, with some costs of zero."""
    Q = torch.zeros(*draw.lead, draw.n, draw.n, dtype=torch.float64)
    q = draw.rows() * draw.decades(-6, 3, draw.count, draw.n) * draw.coin(0.9, draw.count, draw.n)
    return box_qp(Q, q, -draw.rows().abs(), draw.rows().abs())


def _svm_dual(draw: Draw, points: Tensor, kernel: Tensor) -> Batch:
    labels = (points[..., 0] + draw.normal(*points.shape[:-1]) / 2).sign()
    Q = kernel * labels[..., :, None] * labels[..., None, :]
    q = -torch.ones(draw.count, draw.n, dtype=torch.float64)
    return box_qp(Q, q, 0.0, draw.decades(-1, 2, draw.count, 1))


def linear_svm(draw: Draw) -> Batch:
    points = draw.normal(*draw.lead, draw.n, draw.n // 10 + 1)
    return _svm_dual(draw, points, points @ points.mT)


def kernel_svm(draw: Draw) -> Batch:
    points = draw.normal(*draw.lead, draw.n, draw.choice([2, 5]))
    distances = (points[..., :, None, :] - points[..., None, :, :]).square().sum(-1)
    return _svm_dual(draw, points, (-distances * draw.decades(-2, 0, *draw.lead, 1, 1)).exp())


def _spectrum(draw: Draw) -> tuple[Tensor, Tensor]:
    """Random eigenvectors, and eigenvalues spread evenly over 4 to 10 decades."""
    vectors = torch.linalg.qr(draw.design(draw.n)).Q
    condition = 10.0 ** draw.integers(4, 10, *draw.lead, 1).double()
    return vectors, condition ** -torch.linspace(0, 1, draw.n, dtype=torch.float64)


def ill_conditioned_qp(draw: Draw) -> Batch:
    """The free minimizer is near the box, so even the flattest directions matter."""
    vectors, values = _spectrum(draw)
    Q = vectors * values[..., None, :] @ vectors.mT
    return box_qp(Q, -times(Q, 2 * draw.rows()), -1.0, 1.0)


def ill_conditioned_lasso(draw: Draw) -> Batch:
    vectors, values = _spectrum(draw)
    A = values.sqrt()[..., None] * vectors.mT
    b = times(A, draw.rows()) + 1e-3 * draw.rows()
    return lasso(A, b, draw.weight(A, b, -5))


def _banded(draw: Draw, *bands: float) -> Tensor:
    index = torch.arange(draw.n)
    offset = (index[:, None] - index).abs().clamp(max=len(bands))
    Q = torch.tensor([*bands, 0.0], dtype=torch.float64)[offset]
    return Q.repeat(*draw.lead, 1, 1)


def biggs_chain(draw: Draw) -> Batch:
    """CUTEst's BIGGSB1 with random ends: a taut string under a ceiling, whose multipliers vanish.

    The objective is ``(x_1 - a)^2 + sum (x_{i+1} - x_i)^2 + (a - x_n)^2``. The last variable is
    free and the others lie in ``[0, 0.9]``.
    """
    height = 1 + draw.uniform(draw.count) * draw.coin(0.75, draw.count)
    q = torch.zeros(draw.count, draw.n, dtype=torch.float64)
    q[:, 0] -= 2 * height
    q[:, -1] -= 2 * height
    lower, upper = torch.zeros_like(q[0]), torch.full_like(q[0], 0.9)
    lower[-1], upper[-1] = -inf, inf
    return box_qp(_banded(draw, 4, -2), q, lower, upper)


def chen_harker_chain(draw: Draw) -> Batch:
    """CUTEst's CHENHARK with random splits: a beam whose variables are in turn free, at zero with
    no multiplier, and at zero with one."""
    Q, position = _banded(draw, 6, -4, 1), torch.arange(draw.n) / draw.n
    free = 0.2 + 0.4 * draw.uniform(draw.count, 1)
    degenerate = 0.3 * draw.uniform(draw.count, 1)
    q = (position >= free + degenerate).double() - times(Q, (position < free).double())
    return box_qp(Q, q, 0.0, inf)


def rounded_gram(draw: Draw) -> Batch:
    """A low-rank Gram matrix multiplied out in the dtype, which leaves it slightly indefinite."""
    root = draw.design(draw.n // 3 + 1).to(draw.dtype)
    Q = (root.mT @ root).double()
    q = -times(Q, draw.uniform(draw.count, draw.n))
    return box_qp(Q, q + draw.rows() * draw.coin(0.5, draw.count, 1), 0.0, 1.0)


def nnls(draw: Draw) -> Batch:
    """Unmixing of smooth, overlapping spectra. Half of the mixtures can be fitted exactly."""
    m = draw.choice([draw.n // 2 + 1, 2 * draw.n])
    offsets = torch.linspace(0, 1, m)[:, None] - draw.uniform(*draw.lead, 1, draw.n)
    A = 1 / (1 + (offsets / draw.decades(-1.5, -0.5, *draw.lead, 1, draw.n)).square())
    b = times(A, draw.uniform(draw.count, draw.n) * draw.coin(0.2, draw.count, draw.n))
    b = b + 0.05 * draw.rows(m) * draw.coin(0.5, draw.count, 1)
    return Batch("LeastSquares", A, b, "Box", {"lower": torch.zeros((), dtype=torch.float64)})


def elastic_net(draw: Draw) -> Batch:
    """Duplicate columns, between which only a small ridge decides."""
    return replace(duplicate_columns(draw), l2=draw.decades(-8, 0))


def _wide_fit(draw: Draw) -> tuple[Tensor, Tensor]:
    m = draw.n // 3 + 1
    return draw.design(m), draw.rows(m)


def group_l1(draw: Draw) -> Batch:
    A, b = _wide_fit(draw)
    groups = draw.integers(0, draw.n // 3, draw.n).unique(return_inverse=True)[1]
    return Batch("LeastSquares", A, b, "GroupL1", {"mu": draw.weight(A, b), "groups": groups})


def _low_rank_qp(draw: Draw, penalty: str, size: str) -> Batch:
    """Half of the linear terms are in the range of Q, which makes for many solutions."""
    Q = draw.gram(draw.n // 3 + 1)
    q = times(Q, draw.rows()) / draw.n + draw.rows() * draw.coin(0.5, draw.count, 1)
    return Batch("Quadratic", Q, q, penalty, {size: draw.decades(-1, 1, draw.count, 1)})


def simplex(draw: Draw) -> Batch:
    return _low_rank_qp(draw, "Simplex", "total")


def ball(draw: Draw) -> Batch:
    return _low_rank_qp(draw, "Ball", "radius")


def maximum(draw: Draw) -> Batch:
    A, b = _wide_fit(draw)
    # A positive row gives every null direction a positive entry, so the problem is bounded.
    A[..., 0, :] = A[..., 0, :].abs() + 0.1
    return Batch("LeastSquares", A, b, "Max", {"weight": draw.decades(-2, 1, draw.count, 1)})


KINDS = (
    wide,
    duplicate_columns,
    collinear_columns,
    zero_columns,
    zero_matrix,
    linear_svm,
    kernel_svm,
    ill_conditioned_qp,
    ill_conditioned_lasso,
    biggs_chain,
    chen_harker_chain,
    rounded_gram,
    nnls,
    elastic_net,
    group_l1,
    simplex,
    ball,
    maximum,
)
