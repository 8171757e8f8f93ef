"""The peers of the sweep. Their tolerances are few, since each attempt costs a solve."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse
import torch

from .. import peers_lasso, peers_qp
from ..peers_lasso import MANY_STEPS
from ..problems import BoxQP, Lasso
from ..solvers import Call, Solver
from .problems import NNLS, GroupLasso, InterceptLasso, NonnegativeLasso, to_scipy

GAP_TOLERANCES = (1e-7, 1e-8, 1e-10, 1e-12, 1e-14)  # Relative to |b|^2, not to the objective.
SKGLM_TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-9)
PIQP_TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12)
GRADIENT_TOLERANCES = (1e-4, 1e-6, 1e-8)


def _regression(module: str, steps: int, problem: Lasso, tol: float) -> Call:
    """Fit the Lasso or group Lasso of a package with scikit-learn's interface."""
    package, b = import_module(module), problem.b.numpy()
    dense = problem.A.layout == torch.strided
    A = np.asfortranarray(problem.A) if dense else to_scipy(problem.A)
    intercept, alpha = isinstance(problem, InterceptLasso), problem.mu / len(b)
    if intercept:
        A = A[:, :-1]
    if module == "skglm":  # Its tolerance is absolute, on the gradient of the mean loss.
        tol *= alpha
    if isinstance(problem, GroupLasso):
        estimator = partial(package.GroupLasso, groups=problem.size)
    else:
        estimator = partial(package.Lasso, positive=isinstance(problem, NonnegativeLasso))

    def call() -> np.ndarray:
        model = estimator(alpha=alpha, tol=tol, max_iter=steps, fit_intercept=intercept).fit(A, b)
        return np.append(model.coef_, model.intercept_) if intercept else model.coef_

    return call


def _nnls(problem: NNLS, tol: None) -> Call:
    from scipy.optimize import nnls

    A, batch = problem.A.numpy(), problem.b.numpy()
    return lambda: np.stack([nnls(A, b, maxiter=MANY_STEPS)[0] for b in batch])


def _run_piqp(solver: Any, tol: float, Q: Any, q: np.ndarray, **bounds: np.ndarray) -> np.ndarray:
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = tol
    settings.eps_rel = settings.eps_duality_gap_rel = tol
    solver.setup(Q, q, **bounds)
    solver.solve()
    return solver.result.x.copy()


def _piqp_dense(problem: BoxQP, tol: float) -> Call:
    import piqp

    Q, q = np.asfortranarray(problem.Q), problem.q.numpy()
    lower, upper = np.full_like(q, problem.lower), np.full_like(q, problem.upper)
    return lambda: _run_piqp(piqp.DenseSolver(), tol, Q, q, x_l=lower, x_u=upper)


def _piqp_gram(problem: NonnegativeLasso, tol: float) -> Call:
    """Forming A'A is part of the timed call."""
    import piqp

    A, b = to_scipy(problem.A), problem.b.numpy()

    def call() -> np.ndarray:
        Q, q = scipy.sparse.triu(A.T @ A, format="csc"), problem.mu - A.T @ b
        return _run_piqp(piqp.SparseSolver(), tol, Q, q, x_l=np.zeros_like(q))

    return call


def _lbfgsb_dense(problem: BoxQP, tol: float) -> Call:
    from scipy.linalg.blas import dsymv
    from scipy.optimize import Bounds, minimize

    Q, q = np.asfortranarray(problem.Q), problem.q.numpy()
    start, bounds = np.zeros_like(q), Bounds(problem.lower, problem.upper)
    options = {"gtol": tol, "ftol": 0, "maxiter": MANY_STEPS, "maxfun": MANY_STEPS}

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = dsymv(1.0, Q, x) + q  # NumPy's BLAS threads would compete with SciPy's.
        return (x * (gradient + q)).sum() / 2, gradient

    return lambda: (
        minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    )


def _unconstrained(problem: BoxQP, tol: None) -> Call:
    return lambda: torch.cholesky_solve(-problem.q.T, torch.linalg.cholesky(problem.Q)).T


_KNOWN = {solver.name: solver for solver in (*peers_lasso.REGRESSORS, *peers_qp.SPARSE)}

LARS = _KNOWN["scikit-learn LARS"]
GRAM_CD = replace(_KNOWN["scikit-learn CD"], tolerances=GAP_TOLERANCES)
CD = replace(GRAM_CD, prepare=partial(_regression, "sklearn.linear_model", MANY_STEPS))
CELER = Solver("celer", "celer", partial(_regression, "celer", 1000), GAP_TOLERANCES)
SKGLM = Solver("skglm", "skglm", partial(_regression, "skglm", 1000), SKGLM_TOLERANCES)
SPAMS = peers_lasso.SPAMS
SCIPY_NNLS = Solver("SciPy nnls", "scipy", _nnls)
PIQP = replace(_KNOWN["PIQP"], tolerances=(1e-2, 1e-4, *PIQP_TOLERANCES))
PIQP_DENSE = Solver("PIQP", "piqp", _piqp_dense, PIQP_TOLERANCES)
PIQP_GRAM = Solver("PIQP", "piqp", _piqp_gram, PIQP_TOLERANCES)
LBFGSB = replace(_KNOWN["L-BFGS-B"], tolerances=(1e-1, 1e-2, 1e-3, 1e-5))
LBFGSB_DENSE = Solver("L-BFGS-B", "scipy", _lbfgsb_dense, GRADIENT_TOLERANCES)
UNCONSTRAINED = Solver("unconstrained solve", "torch", _unconstrained, on_device=True, inexact=True)
