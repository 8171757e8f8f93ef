"""Starts from the dual problem, which is again a Lasso with bounds.

Let `Q` have the inverse `K`, and let the penalty act on `B x`. With `z = -K q` the minimiser without
it, `x = z - K B'y`. The multipliers `y` minimise `y'B K B'y / 2 - y'B z` plus the conjugate of the
penalty: `centre'y + radius'|y|` for bounds, and the bound `|y| <= mu` for kinks.

That pays for rows, which it turns into bounds, and for box QPs that share their matrix and meet
few of their bounds, whose dual has a sparse solution.
"""

import numpy as np
import torch
from torch import Tensor

from .. import memory
from ..auto.compiled import LARGEST_ORDER, run_kernel, step_allowance
from ..auto.stages import WARMED_UP, Stage, solve_auto, warm_up_and_newton
from ..batch import rows_where, select
from ..linalg import inverse_if_mostly_free
from ..linalg.saddle import dual_matrix
from ..losses import QuadraticForm
from ..methods.loop import Loop
from ..operators import DenseStack, Hessian
from ..penalties import L1, Polyhedral
from ..penalties.base import map_parameters
from ..problem import Problem
from ..tolerances import precision
from .setup import set_up

# With many more rows than variables, a step in `x` costs less than the dual's matrix.
_ROWS_PER_VARIABLE, _FEW_ROWS = 4, 256


def start_from_dual(problem: Problem, loop: Loop) -> bool:
    """Make the dual's answer the latest point, if this is such a batch. Returns whether it is."""
    g, q = problem.polyhedral, problem.f.q
    if g is None or loop.callback is not None or not loop.max_iter:
        return False
    if (K := inverse_if_mostly_free(problem.f.hessian, q, g)) is None:
        return False
    z = -(q @ K)
    f, conjugate = _dual_problem(DenseStack(K[None]), z, g)
    y = _by_stages(f, conjugate, problem, loop, WARMED_UP)
    x = _on_face(g, torch.addmm(z, y, K, alpha=-1), y)
    loop.results.update(problem.rows, latest=x.nan_to_num(0, 0, 0))
    return True


def lifted_start_from_dual(problem: Problem, loop: Loop) -> bool:
    """The same for a lifted problem, if `Q` is dense and definite."""
    kkt, g = problem.kkt, problem.polyhedral
    assert kkt
    if not (g and kkt.C.dense) or loop.callback is not None or loop.max_iter < 2:
        return False
    (m, n), q = kkt.C.shape, kkt.split(problem.f.q)[0]
    limited = [v.isfinite() for v in (g.lower, g.upper) if v is not None]
    limited += [] if g.mu is None else [g.mu > 0]
    if not limited or (kkt.Q.rank < n and kkt.Q.ridge is None):
        return False
    columns = rows_where(torch.cat([v[:, :n] for v in limited]).any(0))
    order, count = m + len(columns), 1 if kkt.shared else len(q)
    if order > min(max(_ROWS_PER_VARIABLE * n, _FEW_ROWS), 2 * LARGEST_ORDER):
        return False
    if 3 * count * (order + n) ** 2 * q.itemsize > memory.BUDGET_BYTES:
        return False
    if not (dual := dual_matrix(kkt, columns, q)).definite.any():
        return False
    index = torch.cat([torch.arange(n, n + m, device=q.device), columns])
    part, image = map_parameters(g, lambda v: v[:, index]), -dual.rows.mv(q)
    f, conjugate = _dual_problem(dual.matrix, image, part)
    steps, rule = np.full(len(q), step_allowance(loop.max_iter)), (loop.tolerances.tol, *[0.0] * 5)
    if found := run_kernel(f, conjugate, None, steps, rule, patient=True):
        y, taken = torch.from_numpy(found.x), select(loop.results.iterations, problem.rows)
        loop.results.update(problem.rows, iterations=taken + torch.from_numpy(found.steps)[:, None])
    else:
        y = _by_stages(f, conjugate, problem, loop, (warm_up_and_newton,))
    x = -dual.inverse(q) - dual.rows.rmv(y)
    w = torch.cat([x, kkt.C.mv(x), y[:, :m]], 1)
    w[:, index] = _on_face(part, w[:, index], y)
    loop.results.update(problem.rows, latest=g.project(w.nan_to_num_(0, 0, 0)))
    return True


def _dual_problem(matrix: DenseStack, image: Tensor, g: Polyhedral) -> tuple[QuadraticForm, L1]:
    """For `B K B'` and `B z`. It is exact unless a coordinate has both a kink and a bound off it."""
    lower, upper = (image.new_zeros(1, 1) + bound for bound in g.bounds())
    mu, eps = torch.zeros_like(lower) if g.mu is None else g.mu, precision(image.dtype).eps
    # A missing bound takes the other one's place, and limits its multiplier's sign.
    low = torch.where(lower.isfinite(), lower, upper).nan_to_num_(0, 0, 0)
    high = torch.where(upper.isfinite(), upper, low)
    least, most = (
        torch.where(lower.isfinite(), -torch.inf, -mu),
        torch.where(upper.isfinite(), torch.inf, mu),
    )
    f = QuadraticForm(Hessian(matrix), (low + high) / 2 - image, eps, True, eps)
    return f, L1((high - low) / 2, least, most)


def _by_stages(
    f: QuadraticForm, g: L1, problem: Problem, loop: Loop, stages: tuple[Stage, ...]
) -> Tensor:
    dual, inner = set_up(f, g, None, loop.tolerances)
    inner.iterations = select(loop.results.iterations, problem.rows)
    solve_auto(dual.calibrated(), Loop(inner, loop.tolerances, loop.max_iter // 2), stages)
    loop.results.update(problem.rows, iterations=inner.iterations)
    return inner.x.nan_to_num(0, 0, 0)


def _on_face(g: Polyhedral, image: Tensor, y: Tensor) -> Tensor:
    """`B x`, put exactly on the bounds and kinks that the multipliers `y` press on."""
    (lower, upper), mu = g.bounds(), 0.0 if g.mu is None else g.mu
    image = image if g.mu is None else image.masked_fill(y.abs() < mu, 0)
    return g.clip(torch.where(y > mu, upper, torch.where(y < -mu, lower, image)))
