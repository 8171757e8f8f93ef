"""How much of `Q` is checked for convexity before the stages run."""

import torch

from ..algorithms.forms import convexify
from ..batch import not_finite
from ..linalg import Reduced, factor, factorisable
from ..linalg.cholesky import Cholesky
from ..losses import QuadraticForm
from ..methods.results import Results
from ..operators import Diagonal, Hessian
from ..penalties import Box
from ..problems import Constrained, Problem, Statement, set_up
from ..solution import Status
from ..termination.convexity import convexified, is_cheap_to_check
from ..tolerances import Tolerances, indefiniteness

# Up to this order a sparse `Q` is made dense, so that it can be given the ridge that it needs.
_DENSE_ORDER = 512


def checked_for_convexity(problem: Problem, results: Results, tolerances: Tolerances) -> Problem:
    """Check the whole of `Q` if that is cheap. Else have the steps vouch for the free block."""
    if (f := problem.f).convex:
        return problem
    if isinstance(problem, Constrained):
        return _checked_whole(problem, results, tolerances)
    if is_cheap_to_check(f):
        return convexify(problem, results)
    if (spoilt := not_finite(problem.scaling.lipschitz)).any():
        results.fail(problem.index, spoilt, Status.NOT_FINITE)
    if f.hessian.matrix.dense:
        results.definite = torch.zeros_like(results.best.x, dtype=torch.bool)
    return problem


def convex_hessian(f: QuadraticForm) -> Hessian:
    """A dense `Q`, with the ridge that it is solved with if rounding has left it indefinite."""
    zero, tolerances = f.q.new_zeros(1, 1), Tolerances.of(None, f.q.dtype, f.q.dtype)
    alone = set_up(Statement(f, Box(zero, zero)), tolerances).problem
    return convexified(alone.calibrated())[0].f.hessian


def _checked_whole(problem: Problem, results: Results, tolerances: Tolerances) -> Problem:
    """Steps under constraints show nothing about `Q`, so it is checked as a problem of its own."""
    f, Q, zero = problem.f, problem.f.hessian, problem.f.q.new_zeros(1, 1)
    if isinstance(Q.matrix, Diagonal):
        return problem
    if Q.matrix.dense and (Cholesky(Q.block(None, None, f.q)).pivot > 0).all():
        return problem
    alone, _, faults = set_up(Statement(f, Box(zero, zero)), tolerances)
    if faults is not None:
        results.fail(problem.index, faults == Status.NOT_CONVEX, Status.NOT_CONVEX)
    alone = alone.calibrated()
    if Q.matrix.dense or f.q.shape[1] <= _DENSE_ORDER:
        return problem.replace(f=convexify(alone, results).f)
    if hessian := factorisable(Q, f.q[:1], separable=True):
        scale = alone.scaling.scale
        shift = 4 * indefiniteness(f.making_eps) * alone.scaling.lipschitz * scale
        pivot = factor(hessian, Reduced(scale > 0, shift, scale)).solve(scale)[1]
        results.fail(problem.index, ~(pivot > 0), Status.NOT_CONVEX)
    return problem
