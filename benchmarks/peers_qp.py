"""Other solvers of box QPs.

The layers are built once, as in a network, and are handed new values of Q and q in every call.
The sparse solvers pay for their analysis and factorisation in every call, but not for the format.
"""

from __future__ import annotations

import itertools
from functools import partial
from unittest import mock

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .problems import BoxQP
from .solvers import Call, Solver, decades

MANY_STEPS = 1_000_000  # The time limit stops a peer, not its default number of steps.


def _inequalities(problem: BoxQP) -> tuple[Tensor, Tensor]:
    """The box as Gx <= h."""
    ones = problem.q.new_ones(problem.q.shape[-1])
    G = torch.cat([ones.diag(), -ones.diag()])
    return G, torch.cat([problem.upper * ones, -problem.lower * ones])


def _moreau(method: str, problem: BoxQP, tol: float | None) -> Call:
    import moreau
    import moreau.torch

    batch, n = problem.q.shape
    G, h = _inequalities(problem)
    signs = G.sum(1).expand(*problem.Q.shape[:-2], -1).contiguous()
    h = h.expand(batch, -1).contiguous()
    if method == "ipm":
        accuracy = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        options = {"ipm_settings": accuracy}
    else:
        options = {"max_iter": MANY_STEPS}
    solver = moreau.torch.Solver(
        n=n,
        m=2 * n,
        P_row_offsets=torch.arange(n + 1) * n,
        P_col_indices=torch.arange(n).repeat(n),
        A_row_offsets=torch.arange(2 * n + 1),
        A_col_indices=torch.arange(n).repeat(2),
        cones=moreau.Cones(num_nonneg_cones=2 * n),
        settings=moreau.Settings(
            solver=method, device=h.device.type, batch_size=batch, enable_grad=True, **options
        ),
    )
    # Moreau skips its set-up when a shared Q repeats exactly, which it never does in training.
    nudges = itertools.cycle([1.0, 1.0 + 1e-14])

    def layer(Q: Tensor, q: Tensor) -> Tensor:
        values = Q.flatten(-2) if Q.dim() > 2 else Q.flatten() * next(nudges)
        return solver.solve(values, signs, q, h).x

    return partial(problem.run, layer)


def _proxsuite(problem: BoxQP, tol: float) -> Call:
    from proxsuite.torch.qplayer import QPFunction

    batch, n = problem.q.shape
    layer, none = QPFunction(eps=tol, omp_parallel=batch > 1), problem.q.new_empty(0)
    G = torch.eye(n, dtype=problem.q.dtype)
    lower, upper = (torch.full_like(G[0], bound) for bound in (problem.lower, problem.upper))

    def call() -> Tensor:
        # proxsuite has no thread setting: it takes half of the processors that it sees.
        with mock.patch("os.cpu_count", lambda: 2 * torch.get_num_threads()):
            return problem.run(
                lambda Q, q: layer(Q.expand(batch, n, n), q, none, none, G, lower, upper)[0]
            )

    return call


def _qpth(problem: BoxQP, tol: float) -> Call:
    from qpth.qp import QPFunction

    layer = QPFunction(eps=tol, verbose=-1, maxIter=50, check_Q_spd=False)
    G, h = _inequalities(problem)
    none = h.new_empty(0)
    return partial(problem.run, lambda Q, q: layer(Q, q, G, h, none, none))


def _cvxpylayers(problem: BoxQP, tol: float) -> Call:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    n = problem.q.shape[-1]
    x, root, linear = cp.Variable(n), cp.Parameter((n, n)), cp.Parameter(n)
    objective = cp.Minimize(cp.sum_squares(root @ x) / 2 + linear @ x)
    model = cp.Problem(objective, [x >= problem.lower, x <= problem.upper])
    layer = CvxpyLayer(model, [root, linear], [x], solver_args={"eps": tol})
    return partial(problem.run, lambda Q, q: layer(torch.linalg.cholesky(Q).mT, q)[0])


def _daqp(problem: BoxQP, tol: None) -> Call:
    import daqp

    (batch, n), q = problem.q.shape, problem.q.numpy()
    matrices = [Q.numpy() for Q in problem.Q.expand(batch, n, n)]
    box = np.zeros((0, n)), np.full(n, problem.upper), np.full(n, problem.lower)
    kinds = np.zeros(n, dtype=np.intc)
    pairs = list(zip(matrices, q, strict=True))
    return lambda: np.stack([daqp.solve(Q, f, *box, kinds)[0] for Q, f in pairs])


def _arrays(problem: BoxQP) -> tuple[scipy.sparse.csr_matrix, np.ndarray, np.ndarray, np.ndarray]:
    Q = problem.Q
    parts = tuple(part.numpy() for part in (Q.values(), Q.col_indices(), Q.crow_indices()))
    q, lower, upper = (np.asarray(v) for v in (problem.q, problem.lower, problem.upper))
    return scipy.sparse.csr_matrix(parts, Q.shape), q, lower, upper


def _piqp(problem: BoxQP, tol: float) -> Call:
    import piqp

    Q, q, lower, upper = _arrays(problem)
    triangle = scipy.sparse.triu(Q, format="csc")

    def call() -> np.ndarray:
        solver = piqp.SparseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = tol
        settings.eps_rel = settings.eps_duality_gap_rel = tol
        solver.setup(triangle, q, x_l=lower, x_u=upper)
        solver.solve()
        return solver.result.x.copy()

    return call


def _osqp(problem: BoxQP, tol: float) -> Call:
    import osqp

    Q, q, lower, upper = _arrays(problem)
    triangle = scipy.sparse.triu(Q, format="csc")
    identity = scipy.sparse.identity(len(q), format="csc")
    settings = {"eps_abs": tol, "eps_rel": tol, "max_iter": MANY_STEPS, "polishing": True}

    def call() -> np.ndarray:
        solver = osqp.OSQP()
        solver.setup(triangle, q, identity, lower, upper, verbose=False, **settings)
        return solver.solve(raise_error=False).x

    return call


def _lbfgsb(problem: BoxQP, tol: float) -> Call:
    from scipy.optimize import Bounds, minimize

    Q, q, lower, upper = _arrays(problem)
    start, bounds = np.zeros_like(q).clip(lower, upper), Bounds(lower, upper)
    options = {"gtol": tol, "ftol": 0, "maxiter": MANY_STEPS, "maxfun": MANY_STEPS}

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = Q @ x + q
        # Not a dot product: NumPy's BLAS threads would compete with SciPy's.
        return (x * (gradient + q)).sum() / 2, gradient

    return lambda: (
        minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    )


# The likely winners come first, since their times set the limit for the rest.
FASTEST_LAYERS = (
    Solver("Moreau active set", "moreau", partial(_moreau, "active_set")),
    Solver("proxsuite", "proxsuite", _proxsuite, decades(5, 10)),
)
LAYERS = (
    *FASTEST_LAYERS,
    Solver("Moreau IPM", "moreau", partial(_moreau, "ipm"), decades(6, 14), on_device=True),
    Solver("qpth", "qpth", _qpth, decades(4, 12), on_device=True),
    Solver("cvxpylayers", "cvxpylayers", _cvxpylayers, decades(6, 11)),
)
DAQP = Solver("DAQP in a loop", "daqp", _daqp)
SPARSE = (
    Solver("PIQP", "piqp", _piqp, decades(6, 14)),
    Solver("OSQP", "osqp", _osqp, decades(4, 12)),
    Solver("L-BFGS-B", "scipy", _lbfgsb, decades(8, 11)),
)
