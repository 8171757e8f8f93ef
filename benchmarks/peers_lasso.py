"""Other solvers of the Lasso. Each is given its matrix in the memory order it prefers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .problems import Lasso, shrink
from .solvers import Call, Solver, decades

MANY_STEPS = 1_000_000  # The time limit stops a peer, not its default number of steps.
UNROLLED_STEPS = 500


def fista(
    gradient: Callable[[Tensor], Tensor], start: Tensor, mu: float, lipschitz: float
) -> Iterator[Tensor]:
    """The iterates of FISTA, which autograd can unroll."""
    x = ahead = start
    t = 1.0
    while True:
        previous, x = x, shrink(ahead.sub(gradient(ahead), alpha=1 / lipschitz), mu / lipschitz)
        t_previous, t = t, 0.5 + (0.25 + t * t) ** 0.5
        ahead = x.lerp(previous, (1 - t_previous) / t)
        yield x


def after(steps: int, iterates: Iterator[Tensor]) -> Tensor:
    return next(islice(iterates, steps - 1, None))


def _unrolled_fista(problem: Lasso, tol: None) -> Call:
    def layer(A: Tensor, b: Tensor) -> Tensor:
        lipschitz = torch.linalg.matrix_norm(A.detach(), 2).item() ** 2
        start = b.new_zeros(len(b), A.shape[1])
        iterates = fista(lambda x: (x @ A.T - b) @ A, start, problem.mu, lipschitz)
        return after(UNROLLED_STEPS, iterates)

    return partial(problem.run, layer)


def _spams(problem: Lasso, tol: None) -> Call:
    import spams

    signals, atoms = np.asfortranarray(problem.b.T), np.asfortranarray(problem.A)
    options = {"lambda1": problem.mu, "mode": 2, "numThreads": torch.get_num_threads()}
    return lambda: spams.lasso(signals, D=atoms, **options).T.toarray()


def _fit(estimator: Any, problem: Lasso, scale: float = 1, **options: Any) -> Call:
    """Fit an estimator whose loss is a mean over the rows, with b and mu multiplied by `scale`."""
    A, b = np.asfortranarray(problem.A), problem.b.numpy() * scale
    alpha = problem.mu * scale / len(b)
    return lambda: estimator(alpha=alpha, fit_intercept=False, **options).fit(A, b).coef_ / scale


def _lars(problem: Lasso, tol: None) -> Call:
    from sklearn.linear_model import LassoLars

    # LARS compares alpha with an absolute tolerance, so it is only exact for an alpha near 1.
    scale = len(problem.b) / problem.mu
    steps = 10 * min(problem.A.shape)  # It allocates a factor of this order.
    return _fit(LassoLars, problem, scale, max_iter=steps, fit_path=False)


def _coordinate_descent(problem: Lasso, tol: float) -> Call:
    from sklearn import linear_model

    m, n = problem.A.shape
    options = {"tol": tol, "max_iter": MANY_STEPS, "precompute": m > n, "copy_X": False}
    return _fit(linear_model.Lasso, problem, **options)


def _celer(problem: Lasso, tol: float) -> Call:
    import celer

    return _fit(celer.Lasso, problem, tol=tol, max_iter=1000)


def _skglm(problem: Lasso, tol: float) -> Call:
    import skglm

    # skglm's tolerance is absolute, on the gradient of the mean loss.
    return _fit(skglm.Lasso, problem, tol=tol * problem.mu / len(problem.b), max_iter=1000)


SPAMS = Solver("SPAMS", "spams", _spams)
UNROLLED_FISTA = Solver(
    f"{UNROLLED_STEPS} unrolled FISTA steps", "torch", _unrolled_fista, on_device=True, inexact=True
)
REGRESSORS = (
    Solver("scikit-learn LARS", "sklearn", _lars),
    Solver("skglm", "skglm", _skglm, decades(2, 9)),
    Solver("celer", "celer", _celer, decades(5, 14)),
    Solver("scikit-learn CD", "sklearn", _coordinate_descent, decades(6, 14)),
)
