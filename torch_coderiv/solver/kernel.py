"""A whole solve, or that of its derivative, in a kernel. It spares nearly every torch call."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from ..algorithms.kernel import (
    Proposal,
    dense_entries,
    solve_dense,
    solve_free_blocks,
    step_allowance,
)
from ..batch import inf_norm, select, two_norm
from ..kernels import Answer, Batch, Constraints, Rule
from ..methods.loop import Loop, State
from ..methods.results import Results
from ..operators import Compressed, Dense, Diagonal, Gram, Hessian
from ..penalties import Polyhedral
from ..problems import Constrained, Point, Statement
from ..solution import OPEN, Status
from ..termination.convexity import is_cheap_to_check
from ..termination.least_squares import fit_error
from ..tolerances import DEFINITE_SLACK, DUAL_WEIGHT, precision
from .exact import NewtonSystem
from .job import Job

# With constraints, a kernel takes up to this many variables, and matrices that are sparse up to
# this many entries when dense.
_MOST_VARIABLES, _MOST_DENSIFIED = 1024, 2**15
# A solve with the largest condition number that a kernel may have leaves less than this.
_RESIDUAL = 1e-9


def solve_in_kernel(given: Statement, job: Job) -> Results | None:
    """The results of the default method on small dense problems, if there is a kernel for them.

    A problem stays `OPEN` unless the certificate has passed its point: the kernel's copy of it,
    and on a GPU, where no kernel is taken on trust, torch's as well.
    """
    f, rule, trusted = given.f, job.rule, given.f.q.is_cpu
    if not rule or not isinstance(given.g, Polyhedral):
        return None
    # The kernels' certificate of a fit takes no terms and no cost, so torch judges that on `A`.
    on_design = f.fit is not None and (given.C or f.cost is not None)
    if not trusted and (given.C or on_design or not kernels.is_available(f.q)):
        return None
    form = f.without_fit() if on_design else f if trusted else f.symmetrised()
    taken = given if form is f else given.replace(f=form)
    solve = _without_constraints if given.C is None else _with_constraints
    if (found := solve(taken, given.x0, job.kernel_steps, rule)) is None:
        return None
    x, error = (found.x, found.error) if trusted else _confirmed(taken, found, rule)
    if on_design:
        of_fit = fit_error(given, Point(x, found.z, found.y), job.tolerances)
        error = error.masked_fill(of_fit != 0, torch.inf)
    point, step = Point(x, found.z, found.y), Point(found.step, found.z_step)
    if converged := error.max().item() < math.inf:
        status = torch.full_like(found.steps, Status.CONVERGED)
    else:
        status = torch.where(error < math.inf, Status.CONVERGED, OPEN)
        if found.infeasible is not None:
            status.masked_fill_(found.infeasible, Status.INFEASIBLE)
    known = {"step": step, "untied": found.untied, "converged": converged}
    return Results(point, error, point, error, found.steps, status, **known)


def _confirmed(given: Statement, found: Answer, rule: Rule) -> tuple[Tensor, Tensor]:
    """The point within its bounds, and its error if torch's own arithmetic passes it too."""
    x, error = given.g.clip(found.x), found.error
    if given.f.fit is not None:
        passes = _bound_for_fit(given, x) <= rule.strict_tol
        error = torch.where(passes, error, torch.inf)
    else:
        error = _backward_error(given, x).maximum(error)
    error.masked_fill_(error > rule.accepted, torch.inf)
    return x, error + rule.rounding


def _without_constraints(
    given: Statement, x0: Tensor | None, steps: int, rule: Rule
) -> Answer | None:
    f, g = given.f, given.g
    matrix = f.hessian.design or f.hessian.matrix
    if not (isinstance(matrix, Dense) and kernels.load("dense", f.q)):
        return None
    if matrix.shared and len(f.q) > 1 and f.q.is_cpu:
        f = f.symmetrised()
    rule = rule._replace(check_convexity=not f.convex and is_cheap_to_check(f))
    return solve_dense(f, g, x0, steps, rule)


def _with_constraints(
    given: Any, x0: Tensor | None, steps: Tensor | int, rule: Rule
) -> Answer | None:
    """For a `Statement` or a `Constrained`."""
    f, g, h = given.f, given.g, given.h
    if not (f.q.is_cpu and given.d is None and isinstance(h, Polyhedral)):
        return None
    forms = _dense_forms(f.hessian, given.C, f.q)
    if not (forms and (module := kernels.load("constrained.forward", f.q))):
        return None
    batch = Batch(forms[0], forms[1], f.q, g.mu, g.lower, g.upper)
    constraints = Constraints(forms[2], h.mu, h.lower, h.upper, given.constraint_eps)
    return module.solve(batch, constraints, x0, steps, rule)


def propose(problem: Constrained, loop: Loop, point: Point) -> State | None:
    """That kernel as a stage, for a `Q` that has had to be made convex."""
    if loop.callback or loop.results.uncertainty is None:
        return None
    taken = select(loop.results.iterations, problem.index)
    steps = (step_allowance(loop.max_iter) - taken).clamp_(min=0)
    if not (found := _with_constraints(problem, point.x, steps, Rule(loop.tolerances.tol))):
        return None
    feasible = Point(problem.g.project(found.x), problem.h.project(found.z), found.y)
    return Proposal(problem, feasible, found.steps, None).replace(closes_gaps=True)


def _dense_forms(Q: Hessian, C: Any, like: Tensor) -> tuple[Any, Tensor | None, Any] | None:
    """The matrix and the ridge of `Q`, and `C`, as the kernels for constraints take them."""
    (m, n), matrix = C.shape, Q.matrix
    if n > _MOST_VARIABLES or (isinstance(C, Compressed) and n * (m + n) > _MOST_DENSIFIED):
        return None
    matrix = dense_entries(matrix, like) or matrix if isinstance(matrix, Gram) else matrix
    matrix = matrix.densified if isinstance(matrix, Compressed) else matrix
    C = C.densified if isinstance(C, Compressed) else C
    if isinstance(matrix, Diagonal):
        return None, Q.diagonal(C.data), C.for_kernel()
    return (matrix.for_kernel(), Q.ridge, C.for_kernel()) if isinstance(matrix, Dense) else None


def solve_system_in_kernel(system: NewtonSystem, with_dy: bool) -> tuple[Point, Tensor] | None:
    """The solutions on the free sets, and which are to be trusted, if a kernel suits them.

    Only `with_dy` must the active constraints be independent, as `dx` is unique even if not.
    """
    Q, rhs = system.formed() if isinstance(system.Q.matrix, Gram) else system.Q, system.rhs
    if system.C is None:
        return _plain_system(system, Q) if isinstance(Q.design or Q.matrix, Dense) else None
    forms = rhs.x.is_cpu and _dense_forms(Q, system.C, rhs.x)
    if not (forms and (module := kernels.load("constrained.backward", rhs.x))):
        return None
    on_x, on_z = system.jacobians
    free, sides = (on_x.diagonal, on_z.diagonal), (rhs.x, rhs.z, rhs.y)
    *w, regular = module.solve(*forms, system.constraint_eps, free, system.steps, sides, with_dy)
    return Point(*w), regular


def _plain_system(system: NewtonSystem, Q: Hessian) -> tuple[Point, Tensor] | None:
    free, rhs, accuracy = system.jacobians[0].diagonal, system.rhs.x, system.accuracy()
    if rhs.is_cpu:
        if not (found := solve_free_blocks(Q, free, system.steps[0], rhs)):
            return None
        w, pivot, condition = found
        return Point(w), (pivot > accuracy.safe_pivot) & (condition <= accuracy.most_condition)
    Q, limits = system.symmetrised(Q), (accuracy.safe_pivot, accuracy.most_condition)
    matrix, module = dense_entries(Q.matrix, rhs), kernels.load("dense", rhs)
    solved = matrix and module and module.solve_free_blocks(matrix, Q.ridge, free, rhs, *limits)
    if not solved:
        return None
    w, regular = solved  # It must be the solution by torch's own arithmetic too.
    misses = torch.where(free, Q(w) - rhs, w)
    return Point(w), regular & (inf_norm(misses) <= _RESIDUAL * inf_norm(rhs))


def _backward_error(given: Statement, x: Tensor) -> Tensor:
    """That of `termination/optimality.py` in few launches. It passes the ordinary case only."""
    f = given.f
    # In a box, `q` is no larger than the other terms wherever the gradient vanishes.
    terms = f.hessian.terms(x, None if given.g.mu is None else f.q.abs())
    violation = given.g.least_subgradient(x, f.gradient(x), x)
    return inf_norm(violation / terms.clamp_(min=precision(x.dtype).tiny))


def _bound_for_fit(given: Statement, x: Tensor) -> Tensor:
    """The same for `bound_on_residual`, with the misfit itself, for a definite face."""
    fit = given.f.whole_fit()
    root = given.f.hessian.diagonal(x).clamp(min=precision(x.dtype).tiny).sqrt()
    misfit = fit.misfit(x)
    violation = given.g.least_subgradient(x, fit.gradient(x, misfit), x) / root
    violation = torch.where(given.g.free_at(x), violation / DEFINITE_SLACK, violation)
    size = torch.linalg.vector_norm(x * root, 1, 1, keepdim=True) + given.f.b_norm
    rounding = precision(x.dtype).eps / DEFINITE_SLACK
    return inf_norm(violation).add_(size, alpha=rounding).mul_(DUAL_WEIGHT) / two_norm(misfit)
