"""SciPy's trust-region reflective method on a box QP, in place of MATLAB's in the paper.

SciPy offers it only for least squares. With ``Q = C'C`` and ``C't = -q``, the objective is
``|Cx - t|^2 / 2`` less a constant. ``C`` and ``t`` are handed over off the clock. Like MATLAB's,
this variant searches a plane found by an iterative solve. It runs on the CPU.
"""

import numpy as np
import scipy.optimize
import torch
from scipy.sparse.linalg import LinearOperator

from benchmarks.paper.runs import MANY_STEPS, Referee, Run

# LSMR measures its progress against the whole residual, most of which no feasible step can remove.
LSMR_TOLERANCE = 1e-12


def reflective(
    C: np.ndarray, target: np.ndarray, lower: np.ndarray, upper: np.ndarray, referee: Referee
) -> Run:
    """Minimize ``|Cx - target|^2 / 2`` over the box, from the referee's starting point."""

    def multiply(x: np.ndarray) -> np.ndarray:
        if referee.out_of_time():  # One step can take thousands of products.
            raise TimeoutError
        return C @ x

    jacobian = LinearOperator(C.shape, multiply, lambda y: C.T @ y, dtype=C.dtype)
    try:
        scipy.optimize.least_squares(
            lambda x: C @ x - target,
            referee.x.cpu().numpy(),
            jac=lambda x: jacobian,
            bounds=(lower, upper),
            method="trf",
            tr_solver="lsmr",
            tr_options={"atol": LSMR_TOLERANCE, "btol": LSMR_TOLERANCE},
            ftol=None,
            gtol=None,
            xtol=np.finfo(float).eps,
            max_nfev=MANY_STEPS,
            callback=lambda x: referee.observe(torch.from_numpy(x).to(referee.x.device)),
        )
    except TimeoutError:
        return referee.result("capped")
    return referee.result("STALLED")
