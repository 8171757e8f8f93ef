"""A start for box QPs that share their matrix and meet few of their bounds.

With `K` the inverse and `z = -K q` the minimiser without bounds, `x = z - K y`. The multipliers
`y` minimise `y'Ky / 2 + (centre - z)'y + radius'|y|`: a Lasso, whose solution is sparse.
"""

import torch

from ..auto.stages import WARMED_UP, solve_auto
from ..batch import select
from ..linalg import inverse_if_mostly_free
from ..losses import QuadraticLoss
from ..methods.loop import Loop
from ..operators import Dense
from ..penalties import L1
from ..problem import Problem
from .setup import set_up


def start_from_dual(problem: Problem, loop: Loop) -> bool:
    """Make the dual's answer the latest point, if this is such a batch. Returns whether it is."""
    g, q, results = problem.polyhedral, problem.f.q, loop.results
    if g is None or loop.callback is not None or not loop.max_iter:
        return False
    if (K := inverse_if_mostly_free(problem.f.hessian, q, g)) is None:
        return False
    z = -(q @ K)
    lower, upper = (q.new_zeros(1, 1) + bound for bound in g.bounds())
    # A missing bound takes the other one's place, and forbids its multiplier's sign.
    low = torch.where(lower.isfinite(), lower, upper).nan_to_num_(0, 0, 0)
    high = torch.where(upper.isfinite(), upper, low)
    least = torch.zeros_like(lower).masked_fill_(lower.isfinite(), -torch.inf)
    most = torch.zeros_like(upper).masked_fill_(upper.isfinite(), torch.inf)
    loss = QuadraticLoss(Dense([K], ()), (low + high) / 2 - z)
    penalty = L1((high - low) / 2, least, most)
    f = loss.quadratic_form((len(q),), q.dtype, formed=True)
    dual, inner = set_up(f, penalty, None, loop.tolerances)
    inner.iterations = select(results.iterations, problem.rows)
    dual = dual.replace(f=dual.f.replace(convex=True)).calibrated()
    solve_auto(dual, Loop(inner, loop.tolerances, loop.max_iter // 2), WARMED_UP)
    y = inner.x.nan_to_num(0, 0, 0)
    x = torch.where(y > 0, high, torch.where(y < 0, low, g.clip(torch.addmm(z, y, K, alpha=-1))))
    results.update(problem.rows, latest=x.nan_to_num(0, 0, 0), iterations=inner.iterations)
    return True
