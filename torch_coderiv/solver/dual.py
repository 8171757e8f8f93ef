"""Starts from the dual problem, which is again a Lasso with bounds.

Let `Q` have the inverse `K`, and let the penalty act on `B x`. With `z = -K q` the minimiser
without it, `x = z - K B'y`. The multipliers `y` minimise `y'B K B'y / 2 - y'B z` plus the
penalty's conjugate: `centre'y + radius'|y|` for bounds, and the bound `|y| <= mu` for kinks.

That pays for rows, which it turns into bounds, and for box QPs that share their matrix and meet
few of their bounds, whose dual has a sparse solution.
"""

import numpy as np
import torch
from torch import Tensor

from .. import memory
from ..auto.compiled import LARGEST_ORDER, run_kernel, step_allowance, without_certificate
from ..auto.stages import WARMED_UP, Stage, solve_auto, warm_up_and_newton
from ..batch import rows_where, select
from ..linalg import inverse_if_mostly_free
from ..linalg.saddle import Dual, inverse_root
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
    n, q = kkt.C.shape[1], kkt.split(problem.f.q)[0]
    if kkt.Q.rank < n and kkt.Q.ridge is None:
        return False
    lower, upper = (torch.zeros_like(problem.f.q[:1]) + bound for bound in g.bounds())
    limited = (lower > -torch.inf) | (upper < torch.inf)
    limited = (limited if g.mu is None else limited | (g.mu > 0)).any(0)
    equal = (lower == upper).all(0)
    fixed, rest = rows_where(equal), rows_where(limited & ~equal)
    count = 1 if kkt.shared else len(q)
    if len(rest) > min(max(_ROWS_PER_VARIABLE * n, _FEW_ROWS), 2 * LARGEST_ORDER):
        return False
    if 3 * count * (len(fixed) + len(rest) + n) ** 2 * q.itemsize > memory.BUDGET_BYTES:
        return False
    R, definite = inverse_root(kkt.Q, q)
    if not definite.any():
        return False
    dual, row_eps = Dual(kkt, R, fixed, rest, precision(q.dtype).noise), problem.f.row_eps
    if row_eps and (dual.pivot < row_eps).any():  # They are dependent but for their rounding.
        dual = Dual(kkt, R, fixed, rest, row_eps / 8)
    part = map_parameters(g, lambda v: v[:, rest])
    y, u, half = dual.image(-q, lower[:, fixed])
    y = _solve_dual(dual, y, part, problem, loop) if len(rest) else y
    x, on_fixed = dual.solution(u, half, y)
    forces = torch.zeros_like(problem.f.q).index_copy_(1, rest, y).index_copy_(1, fixed, on_fixed)
    w = torch.cat([x, kkt.C.mv(x), kkt.split(forces)[1]], 1).nan_to_num_(0, 0, 0)
    loop.results.update(problem.rows, latest=_on_face(g, w, forces).nan_to_num_(0, 0, 0))
    return True


def _solve_dual(dual: Dual, image: Tensor, g: Polyhedral, problem: Problem, loop: Loop) -> Tensor:
    (f, conjugate), levels = _dual_problem(dual.matrix, image, g), precision(image.dtype)
    before = dual.diagonal[:, len(dual.fixed) :]
    if (idle := dual.matrix.diagonal(image) <= levels.half * before).any():
        # The equalities leave these no room to move, so they need no multiplier.
        ridge = idle * torch.where(before > 0, before, 1)
        f = f.replace(hessian=f.hessian.with_ridge(ridge), q=f.q.masked_fill(idle, 0))
    # Rounding leaves dependent rows a slope along their null space, which must not be followed.
    rule = without_certificate(max(loop.tolerances.tol, 10 * levels.flat))
    steps = np.full(len(image), step_allowance(loop.max_iter))
    rank = dual.B.shape[1] - len(dual.fixed)
    if not (found := run_kernel(f, conjugate, None, steps, rule, patient=True, rank=rank)):
        return _by_stages(f, conjugate, problem, loop, (warm_up_and_newton,))
    taken = select(loop.results.iterations, problem.rows)
    loop.results.update(problem.rows, iterations=taken + torch.from_numpy(found.steps)[:, None])
    return torch.from_numpy(found.x)


def _dual_problem(matrix: DenseStack, image: Tensor, g: Polyhedral) -> tuple[QuadraticForm, L1]:
    """For `B K B'` and `B z`. It is exact unless an entry has a kink and a bound off it."""
    lower, upper = (image.new_zeros(1, 1) + bound for bound in g.bounds())
    mu, eps = torch.zeros_like(lower) if g.mu is None else g.mu, precision(image.dtype).eps
    # A missing bound takes the other one's place, and limits its multiplier's sign.
    low = torch.where(lower.isfinite(), lower, upper).nan_to_num_(0, 0, 0)
    high = torch.where(upper.isfinite(), upper, low)
    least = torch.where(lower.isfinite(), -torch.inf, -mu)
    most = torch.where(upper.isfinite(), torch.inf, mu)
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
    pressed = torch.where(y > mu, upper, torch.where(y < -mu, lower, image))
    return g.project(torch.where(pressed.isinf(), image, pressed))
