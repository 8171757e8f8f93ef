"""A whole solve, or that of its derivative, in a kernel. It spares nearly every torch call."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from ..algorithms.kernel import Proposal, solve_dense, step_allowance, wide_design
from ..batch import inf_norm, select
from ..kernels import Answer, Batch, Constraints, Rule
from ..linalg import inverse_if_mostly_free
from ..linalg.kernel import KernelFactor, dense_entries
from ..methods.loop import Loop, State
from ..methods.results import Results
from ..operators import Compressed, Dense, Diagonal, Gram, Hessian
from ..penalties import Polyhedral
from ..problems import Constrained, Point, Statement
from ..solution import OPEN, Status
from ..termination import confirmation
from ..termination.convexity import is_cheap_to_check
from ..termination.least_squares import is_well_conditioned
from .exact import NewtonSystem
from .job import Job
from .working_set import suits_working_sets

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
    if not rule or job.path or not isinstance(given.g, Polyhedral):
        return None
    if not trusted and (not kernels.is_available(f.q) or rule.eps > rule.rounded_tol):
        return None
    if f.fit is not None and (given.C or f.cost is not None):
        # The kernels' certificate of a fit takes neither, and that of `A'A` needs its digits.
        if not (trusted and is_well_conditioned(f.hessian, f.q)):
            return None
        given = given.replace(f=f.without_fit())
    given = given if trusted else given.replace(f=f.symmetrised())
    solve = _without_constraints if given.C is None else _with_constraints
    if (found := solve(given, given.x0, job.kernel_steps, rule)) is None:
        return None
    point, step = Point(found.x, found.z, found.y), Point(found.step, found.z_step)
    point, error = (point, found.error) if trusted else _confirmed(given, point, found.error, rule)
    if converged := error.max().item() < math.inf:
        status = torch.full_like(found.steps, Status.CONVERGED)
    else:
        status = torch.where(error < math.inf, Status.CONVERGED, OPEN)
        if found.infeasible is not None:
            status.masked_fill_(found.infeasible, Status.INFEASIBLE)
    known = {"step": step, "untied": found.untied, "converged": converged}
    return Results(point, error, point, error, found.steps, status, **known)


def _confirmed(given: Statement, point: Point, error: Tensor, rule: Rule) -> tuple[Point, Tensor]:
    """The point within its bounds, and its error if torch's own arithmetic passes it too."""
    point = Point(given.g.clip(point.x), given.h and given.h.clip(point.z), point.y)
    if given.f.fit is not None:
        passes = confirmation.bound_for_fit(given, point.x) <= rule.strict_tol
        error = torch.where(passes, error, torch.inf)
    else:
        error = confirmation.backward_error(given, point).maximum(error)
    error.masked_fill_(error > rule.accepted, torch.inf)
    # Rounding changes each entry by at most this share of itself, and so the backward error too.
    return point, error + rule.eps / 2 if rule.to_float32 else error


def _without_constraints(
    given: Statement, x0: Tensor | None, steps: int, rule: Rule
) -> Answer | None:
    f, g = given.f, given.g
    matrix = f.hessian.design or f.hessian.matrix
    if suits_working_sets(given) and not wide_design(f, g):
        return None
    if not (isinstance(matrix, Dense) and kernels.load("dense", f.q)):
        return None
    if matrix.shared and len(f.q) > 1 and f.q.is_cpu:
        f = f.symmetrised()
        if inverse_if_mostly_free(f.hessian, f.q, g) is not None:  # The dual start is quicker.
            return None
    rule = rule._replace(check_convexity=not f.convex and is_cheap_to_check(f))
    return solve_dense(f, g, x0, steps, rule)


def _with_constraints(
    given: Any, x0: Tensor | None, steps: Tensor | int, rule: Rule
) -> Answer | None:
    """For a `Statement` or a `Constrained`."""
    f, g, h = given.f, given.g, given.h
    forms = given.d is None and isinstance(h, Polyhedral) and _dense_forms(f.hessian, given.C)
    if not (forms and (module := kernels.load("constrained.forward", f.q))):
        return None
    batch = Batch(forms[0], forms[1], f.q, g.mu, g.lower, g.upper)
    constraints = Constraints(forms[2], h.mu, h.lower, h.upper, given.constraint_eps)
    return module.solve(batch, constraints, x0, steps, rule)


def propose(problem: Constrained, loop: Loop, point: Point) -> State | None:
    """That kernel as a stage, for a `Q` that has had to be made convex or is that of a fit."""
    if loop.callback or not (problem.f.fit or loop.results.uncertainty is not None):
        return None
    taken = select(loop.results.iterations, problem.index)
    steps = (step_allowance(loop.max_iter) - taken).clamp_(min=0)
    if not (found := _with_constraints(problem, point.x, steps, Rule(loop.tolerances.tol))):
        return None
    feasible = Point(problem.g.project(found.x), problem.h.project(found.z), found.y)
    return Proposal(problem, feasible, found.steps, None).replace(closes_gaps=True)


def _dense_forms(Q: Hessian, C: Any) -> tuple[Any, Tensor | None, Any] | None:
    """The matrix and the ridge of `Q`, and `C`, as the kernels for constraints take them."""
    (m, n), matrix = C.shape, Q.matrix
    matrix = matrix.entries or matrix if isinstance(matrix, Gram) else matrix
    if n > _MOST_VARIABLES or (isinstance(C, Compressed) and n * (m + n) > _MOST_DENSIFIED):
        return None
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
    Q = Q if rhs.x.is_cpu else system.symmetrised(Q)
    if system.C is None:
        found = _plain_system(system, Q)
    elif (forms := _dense_forms(Q, system.C)) and (
        module := kernels.load("constrained.backward", rhs.x)
    ):
        free = system.jacobians[0].diagonal, system.jacobians[1].diagonal
        sides = rhs.x, rhs.z, rhs.y
        found = module.solve(*forms, system.constraint_eps, free, system.steps, sides, with_dy)
    else:
        return None
    if found is None:
        return None
    w = Point(*found[:-1])
    return w, found[-1] if rhs.x.is_cpu else found[-1] & _solves(system, Q, w)


def _plain_system(system: NewtonSystem, Q: Hessian) -> tuple[Tensor, Tensor] | None:
    free, step, rhs = system.jacobians[0].diagonal, system.steps[0], system.rhs.x
    if not isinstance(Q.design or Q.matrix, Dense):
        return None
    accuracy = system.accuracy()
    if not rhs.is_cpu:
        limits = {"weak": accuracy.safe_pivot, "most_condition": accuracy.most_condition}
        matrix, module = dense_entries(Q.matrix, rhs), kernels.load("backward", rhs)
        if matrix is None or module is None:
            return None
        return module.solve(matrix.for_kernel(), Q.ridge, free, rhs, **limits)
    if not (factor := KernelFactor.of(Q.matrix, free, Q.ridge, step, len(rhs), reuse=False)):
        return None
    w, pivot, condition = factor.solve_with_condition(rhs)
    return w, (pivot > accuracy.safe_pivot) & (condition <= accuracy.most_condition)


def _solves(system: NewtonSystem, Q: Hessian, w: Point) -> Tensor:
    """Whether `w` is the solution by torch's own arithmetic."""
    rhs, C, free = system.rhs, system.C, [P.diagonal for P in system.jacobians]
    misses = torch.where(free[0], Q(w.x, None if C is None else C.rmv(w.y)) - rhs.x, w.x)
    if C is None:
        return inf_norm(misses) <= _RESIDUAL * inf_norm(rhs.x)
    of_z = torch.where(free[1], w.y if rhs.z is None else w.y + rhs.z, w.z)
    of_y = C.mv(w.x) - (w.z if rhs.y is None else w.z + rhs.y)
    sides = [v for v in (rhs.x, rhs.z, rhs.y) if v is not None]
    size = inf_norm(torch.cat(sides, 1) if len(sides) > 1 else rhs.x)
    return inf_norm(torch.cat([misses, of_z, of_y], 1)) <= _RESIDUAL * size
