"""Sparse logistic regressions, and skglm and liblinear on them."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .generators import gaussian, to_torch
from .problems import Logistic, multiply
from .solvers import Call, Solver, decades


def _labelled(A: Tensor) -> Logistic:
    """Labels from 20 features, at a twentieth of the least weight that gives zero."""
    truth = gaussian(*A.shape[:-2], A.shape[-1]) * (torch.arange(A.shape[-1]) < 20)
    scores = multiply(A, truth)
    labels = torch.bernoulli((3 * scores / scores.std()).sigmoid())
    return Logistic(A, labels, multiply(A.mT, labels - 0.5).abs().amax(-1).mean().item() / 20)


def dense(m: int, n: int, *batch: int) -> Logistic:
    """Each feature is correlated with its neighbour."""
    A = gaussian(*batch, m, n)
    return _labelled(A + A.roll(1, -1) / 2)


def sparse(m: int, n: int, length: int = 50) -> Logistic:
    """Counts of words that follow Zipf's law."""
    words = torch.multinomial(1 / (torch.arange(n) + 10), m * length, replacement=True)
    places = np.arange(m).repeat(length), words.numpy()
    return _labelled(to_torch(scipy.sparse.csr_array((np.ones(m * length), places), (m, n))))


def like(problem: Logistic) -> Logistic:
    """A tiny one of the same kind."""
    return (
        dense(40, 30, *[2] * (problem.b.dim() - 1))
        if problem.A.layout == torch.strided
        else sparse(40, 30, 5)
    )


def _looped(package: str, problem: Logistic, tol: float) -> Call:
    A, labels = problem.A, problem.b.numpy().reshape(-1, problem.b.shape[-1])
    if A.layout == torch.strided:
        order = "F" if package == "skglm" else "C"
        designs = [np.asarray(M, order=order) for M in A.reshape(-1, *A.shape[-2:])]
    else:
        parts = A.values(), A.col_indices().int(), A.crow_indices().int()
        M = scipy.sparse.csr_matrix(tuple(v.numpy() for v in parts), A.shape)
        designs = [M.tocsc() if package == "skglm" else M]
    if package == "skglm":
        from skglm import SparseLogisticRegression

        alpha = problem.mu / A.shape[-2]
        model = partial(SparseLogisticRegression, alpha=alpha, tol=tol * alpha, max_iter=100)
    else:
        from sklearn.linear_model import LogisticRegression

        settings = {"l1_ratio": 1, "C": 1 / problem.mu, "tol": tol, "max_iter": 10_000}
        model = partial(LogisticRegression, solver="liblinear", **settings)

    def call() -> np.ndarray:
        fits = [model(fit_intercept=False).fit(*own) for own in zip(designs, labels, strict=True)]
        return np.stack([fit.coef_[0] for fit in fits]).reshape(*problem.b.shape[:-1], -1)

    return call


PEERS = (
    Solver("liblinear", "sklearn", partial(_looped, "liblinear"), decades(5, 10)),
    Solver("skglm", "skglm", partial(_looped, "skglm"), decades(4, 10)),
)
