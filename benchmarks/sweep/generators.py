"""The sweep's random problems. Each `mu` is a fraction of the least weight that gives x = 0.

Every array has its own random stream and is filled row by row. A problem with a few more rows
therefore extends the smaller one, and a jump in time between the two is not the luck of the draw.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..generators import lasso_at, to_torch, unit_columns
from ..problems import BoxQP, Lasso
from .problems import NNLS, GroupLasso, InterceptLasso, NonnegativeLasso, ObstacleQP, SVMDual


def _stream() -> np.random.Generator:
    return np.random.default_rng(torch.randint(2**62, ()).item())


def _normal(*shape: int) -> Tensor:
    return torch.from_numpy(_stream().standard_normal(shape))


def _uniform(*shape: int) -> Tensor:
    return torch.from_numpy(_stream().random(shape))


def _grid(n: int) -> Tensor:
    """n evenly spaced points inside (0, 1)."""
    return torch.arange(1, n + 1, dtype=torch.float64) / (n + 1)


def _response(A: Tensor, support: int, noise: float = 0.3) -> Tensor:
    """A centred mix of `support` columns, with noise relative to its spread."""
    truth = torch.zeros(A.shape[1], dtype=torch.float64)
    truth[_stream().permutation(len(truth))[:support]] = _normal(support)
    signal = A @ truth
    b = signal / signal.std() + noise * _normal(len(signal))
    return b - b.mean()


def _autoregressive(m: int, n: int, rho: float) -> Tensor:
    """Columns i and j have correlation rho^|i - j|."""
    columns = _normal(m, n).T.contiguous().numpy()
    for j in range(1, n):
        columns[j] = rho * columns[j - 1] + math.sqrt(1 - rho**2) * columns[j]
    return torch.from_numpy(columns).T.contiguous()


def polynomial(m: int, features: int, degree: int, mu: float) -> Lasso:
    """All monomials of correlated measurements in [-1, 1]."""
    Z = torch.erf(0.45 * _autoregressive(m, features, 0.9))
    columns = {(): Z.new_ones(m)}
    for order in range(1, degree + 1):
        for term in combinations_with_replacement(range(features), order):
            columns[term] = columns[term[:-1]] * Z[:, term[-1]]
    b = (2 * Z[:, 0] * Z[:, -1]).cos() + Z[:, 1].abs() + 0.15 * _normal(m)
    return lasso_at(torch.stack(list(columns.values()), 1), b, mu)


def tall(m: int, n: int, rho: float, mu: float) -> Lasso:
    """Serially correlated features, a tenth of which matter."""
    A = _autoregressive(m, n, rho)
    return lasso_at(A, _response(A, n // 10), mu)


def genes(m: int, n: int, mu: float) -> Lasso:
    """Standardised log-normal expression levels, co-regulated in 40 pathways."""
    pathway = _stream().integers(40, size=n)
    A = (0.5 * _normal(m, 40)[:, pathway] * _normal(n) + 0.4 * _normal(m, n)).exp()
    A = unit_columns(A - A.mean(0))
    return lasso_at(A, _response(A, 25), mu)


def text(m: int, n: int, mu: float, length: int = 80) -> Lasso:
    """Unit-norm tf-idf rows of documents whose words follow Zipf's law."""
    frequency = 1 / (np.arange(n) + 10)
    words = _stream().choice(n, m * length, p=frequency / frequency.sum())
    documents = np.arange(m).repeat(length)
    counts = scipy.sparse.coo_array((np.ones(len(words)), (documents, words)), (m, n)).tocsr()
    idf = 1 + np.log((1 + m) / (1 + np.bincount(counts.indices, minlength=n)))
    weights = counts.multiply(idf)
    A = to_torch(weights.multiply(weights.power(2).sum(1)[:, None] ** -0.5))
    return lasso_at(A, _response(A, n // 20), mu)


def one_hot(m: int, levels: tuple[int, ...], mu: float) -> InterceptLasso:
    """Categories with many rare levels. Each one's columns add up to the intercept's."""
    blocks = []
    for count in (*levels, 1):
        level = (count * _uniform(m) ** 3).long().numpy()
        blocks.append(scipy.sparse.coo_array((np.ones(m), (np.arange(m), level)), (m, count)))
    A = to_torch(scipy.sparse.hstack(blocks))
    centred = _response(A, sum(levels) // 4)
    return InterceptLasso(A, centred + 5, lasso_at(A, centred, mu).mu)


def spikes(n: int, width: int, mu: float) -> NonnegativeLasso:
    """Positive peaks at one sample in 25, under a Gaussian blur of deviation `width`."""
    lags = range(-4 * width, 4 * width + 1)
    taps = [math.exp(-0.5 * (lag / width) ** 2) for lag in lags]
    A = to_torch(scipy.sparse.diags_array(taps, offsets=list(lags), shape=(n, n)))
    b = A @ ((_uniform(n) < 0.04) * (0.5 + 2 * _uniform(n))) + 0.05 * _normal(n)
    return NonnegativeLasso(A, b, lasso_at(A, b, mu).mu)


def groups(m: int, n: int, size: int, rho: float, mu: float) -> GroupLasso:
    """Serially correlated features in consecutive groups."""
    A = _autoregressive(m, n, rho)
    problem = GroupLasso(A, _response(A, 20), 0.0, size=size)
    return replace(problem, mu=mu * problem.norms(problem.b @ A).max().item())


def decays(batch: int, m: int, n: int, noise: float) -> NNLS:
    """Relaxometry: m echoes of three decaying pools, fitted on a grid of n rates."""
    echoes = _grid(m)
    A = torch.outer(-echoes, 0.3 * 200 ** _grid(n)).exp()
    rates = torch.tensor([1.0, 5.0, 25.0]) * (0.25 * _normal(batch, 3)).exp()
    pools = _normal(batch, 3, 1).softmax(1) * (-rates[..., None] * echoes).exp()
    return NNLS(A, pools.sum(1) + noise * _normal(batch, m))


def unmixing(batch: int, m: int, n: int) -> NNLS:
    """Pixels that mix four of n materials, whose spectra have six absorption bands each."""
    centres, widths = _uniform(n, 6, 1), 0.02 + 0.15 * _uniform(n, 6, 1)
    bands = _uniform(n, 6, 1) * (-(((_grid(m) - centres) / widths) ** 2)).exp()
    A = (-bands.sum(1)).exp().T.contiguous()
    present = _uniform(batch, n).argsort(1)[:, :4]
    shares = A.new_zeros(batch, n).scatter(1, present, _normal(batch, 4).softmax(1))
    return NNLS(A, shares @ A.T + 0.005 * _normal(batch, m))


def codes(batch: int, m: int, n: int, rho: float, mu: float) -> Lasso:
    """Unit signals and atoms that share a serial correlation. `mu` is the weight itself."""
    A = unit_columns(_autoregressive(n, m, rho).T.contiguous())
    return Lasso(A, torch.nn.functional.normalize(_autoregressive(batch, m, rho)), mu)


def _above(Q: scipy.sparse.sparray, q: Tensor, lower: Tensor) -> ObstacleQP:
    return ObstacleQP(to_torch(Q), q, lower, torch.full_like(q, math.inf))


def _laplacian(n: int) -> scipy.sparse.sparray:
    """Minus the second derivative on `_grid(n)`, with both ends held at zero."""
    stencil = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return stencil * (n + 1) ** 2


def smoother(n: int, order: int, stiffness: float) -> ObstacleQP:
    """A non-negative Whittaker smoother of a noisy signal that dips below zero."""
    D = scipy.sparse.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    signal = 0.4 + (17 * _grid(n)).cos() * (0.5 + _grid(n)) + 0.3 * _normal(n)
    Q = scipy.sparse.eye_array(n) + stiffness * (D.T @ D)
    return _above(Q, -signal, torch.zeros_like(signal))


def cable(n: int) -> ObstacleQP:
    """A cable that sags onto rolling ground."""
    s = _grid(n)
    return _above(_laplacian(n), torch.full_like(s, 8), 0.1 * (14 * s).sin() - 0.3)


def sheet(side: int, power: int) -> ObstacleQP:
    """A loaded membrane (power 1) or hinged plate (power 2) that rests on bumps."""
    s, laplacian = _grid(side), scipy.sparse.kronsum(_laplacian(side), _laplacian(side))
    ground = 0.15 * torch.outer((8 * s).sin(), (11 * s).cos()).flatten() - 0.2
    Q = laplacian if power == 1 else laplacian @ laplacian / 100
    return _above(Q, torch.full_like(ground, 10), ground)


def svm(n: int, gamma: float, C: float) -> SVMDual:
    """Noisy labels in eight dimensions, with the kernel exp(-gamma |u - v|^2)."""
    X = _normal(n, 8)
    y = (X[:, 0] * X[:, 1] + X[:, 2].sin() + 0.3 * _normal(n)).sign()
    Q = (-gamma * torch.cdist(X, X).square()).exp() * torch.outer(y, y)
    return SVMDual((Q + Q.T) / 2, -torch.ones_like(y), 0.0, C)


def shared(batch: int, n: int, bound: float, ridge: float) -> BoxQP:
    """One covariance matrix, and unconstrained minimisers that are standard normal."""
    loadings = _normal(n, n // 4)
    Q = loadings @ loadings.T / (n // 4)
    Q = (Q + Q.T) / 2 + torch.diag(ridge * (1 + _uniform(n)))
    return BoxQP(Q, -_normal(batch, n) @ Q, -bound, bound)


def sensing(m: int, n: int, support: int, mu: float) -> Lasso:
    """Compressed sensing as in the textbooks: Gaussian measurements without noise."""
    A = _normal(m, n)
    return lasso_at(A, A[:, :support] @ _normal(support), mu)
