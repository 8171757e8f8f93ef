"""Other solvers of QPs with constraints. Each layer is built once, as in a network."""

from __future__ import annotations

import itertools
from functools import partial
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from .constrained import QP
from .peers_qp import MANY_STEPS
from .solvers import Call, Solver, decades


def _joined(parts: list[Tensor], event_dims: int) -> Tensor:
    batch = torch.broadcast_shapes(*(v.shape[:-event_dims] for v in parts))
    return torch.cat([v.expand(*batch, *v.shape[-event_dims:]) for v in parts], -event_dims)


def _inequalities(G: Tensor, h: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """With the finite bounds as further rows."""
    eye, below, above = torch.eye(len(lower)).to(G), lower.isfinite(), upper.isfinite()
    return _joined([G, -eye[below], eye[above]], 2), _joined([h, -lower[below], upper[above]], 1)


def _moreau(method: str, problem: QP, tol: float | None) -> Call:
    import moreau
    import moreau.torch

    def cone_form(Q, q, G, h, A, b, lower, upper):
        G, h = _inequalities(G, h, lower, upper)
        return Q, _joined([A, G], 2), q, _joined([b, h], 1)

    Q, C, q, _ = cone_form(**problem.data)
    (batch, n), m, equalities = q.shape, C.shape[-2], problem.data["b"].shape[-1]
    patterns = [(M.reshape(-1, *M.shape[-2:]) != 0).any(0) for M in (Q, C)]
    Q_pattern, C_pattern = (v.float().to_sparse_csr() for v in patterns)
    options = {"max_iter": MANY_STEPS}
    if method == "ipm":
        options = {
            "ipm_settings": moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        }
    solver = moreau.torch.Solver(
        n=n,
        m=m,
        P_row_offsets=Q_pattern.crow_indices(),
        P_col_indices=Q_pattern.col_indices(),
        A_row_offsets=C_pattern.crow_indices(),
        A_col_indices=C_pattern.col_indices(),
        cones=moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=m - equalities),
        settings=moreau.Settings(
            solver=method, device=q.device.type, batch_size=batch, enable_grad=True, **options
        ),
    )
    places = [v.flatten().nonzero()[:, 0] for v in patterns]
    # Moreau skips its set-up when its matrices repeat exactly, which learned ones never do.
    nudges = itertools.cycle([1.0, 1.0 + 1e-14 * bool(set(problem.learned) & set("QGA"))])

    def layer(**data: Tensor) -> Tensor:
        *matrices, q, side = cone_form(**data)
        Q, C = (M.flatten(-2)[..., k] for M, k in zip(matrices, places, strict=True))
        if Q.dim() != C.dim():
            Q, C = (v.expand(batch, -1).contiguous() for v in (Q, C))
        return solver.solve(Q * next(nudges), C, q, side.expand(batch, -1).contiguous()).x

    return partial(problem.run, layer)


def _qpth(problem: QP, tol: float) -> Call:
    from qpth.qp import QPFunction

    function = QPFunction(eps=tol, verbose=-1, maxIter=50, check_Q_spd=False)

    def layer(Q, q, G, h, A, b, lower, upper):
        return function(Q, q, *_inequalities(G, h, lower, upper), A if len(A) else b, b)

    return partial(problem.run, layer)


def _proxsuite(problem: QP, tol: float) -> Call:
    from proxsuite.torch.qplayer import QPFunction

    function, batch = QPFunction(eps=tol, omp_parallel=True), len(problem.data["q"])

    def layer(Q, q, G, h, A, b, lower, upper):
        G, h = _inequalities(G, h, lower, upper)
        Q, G, A = (M.expand(batch, -1, -1) if M.numel() else b for M in (Q, G, A))
        h, b = (v.expand(batch, -1) if v.numel() else v for v in (h, b))
        with mock.patch("os.cpu_count", lambda: 2 * torch.get_num_threads()):
            return function(Q, q, A, b, G, torch.full_like(h, -1e20), h)[0]

    return partial(problem.run, layer)


def _daqp(problem: QP, tol: None) -> Call:
    import daqp

    def arguments(Q, q, G, h, A, b, lower, upper):
        bounds = np.r_[upper, h, b], np.r_[lower, np.full_like(h, -np.inf), b]
        equal = 5 * (np.arange(len(bounds[0])) >= len(q) + len(h))
        return Q, q, np.r_[G, A], *(v.clip(-1e30, 1e30) for v in bounds), equal.astype(np.intc)

    problems = [arguments(**own) for own in problem.each()]
    return lambda: np.stack([daqp.solve(*own)[0] for own in problems])


DAQP = Solver("DAQP in a loop", "daqp", _daqp)
LAYERS = (
    Solver("Moreau active set", "moreau", partial(_moreau, "active_set")),
    Solver("Moreau IPM", "moreau", partial(_moreau, "ipm"), decades(6, 12), on_device=True),
    Solver("proxsuite", "proxsuite", _proxsuite, decades(6, 10)),
    Solver("qpth", "qpth", _qpth, decades(6, 12), on_device=True),
    Solver("DAQP in a loop, forward only", "daqp", _daqp, rival=False),
)
