"""The table of `method="auto"`: which algorithms a problem meets, in which order, and for how long.

Cheap stages come first, and a problem leaves once it is solved. `runner.py` explains the columns.
A budget of Newton steps is about what the next stage would cost.
"""

import math
from dataclasses import replace
from functools import partial

from ..linalg import is_direct
from ..methods.loop import Budget, Loop
from ..penalties import Conic
from ..problems import Constrained, Problem
from ..tolerances import REFINABLE
from . import dual, kernel, starts
from .runner import Stage

# Conjugate gradients take about the first number of products for a Newton step on an easy problem.
# One that needs the second is hard.
_FEW_PRODUCTS, _MANY_PRODUCTS = 40, 400
# The most first-order steps before Newton's, and where those are iterated for and have failed once.
_WARM_UP, _LONG_WARM_UP = 200, 1500
# From a start with a larger residual, a warm-up is cheaper than the factorisations it saves.
_RESUMABLE = 0.1
# At this residual the face is likely to be right, and one active-set step does the rest.
_ON_FACE = 2e-9

_factor_if_cheap = partial(starts.factorised, products=_FEW_PRODUCTS)


def _beyond_refinement(loop: Loop) -> float:
    """Least squares that lacks only its last digits is better finished on `A` itself."""
    return 0.0 if loop.results.certified is None else max(loop.tolerances.acceptable_tol, REFINABLE)


def _unacceptable(loop: Loop) -> float:
    return loop.tolerances.acceptable_tol


def _is_iterated(problem: Problem, loop: Loop) -> bool:
    return not is_direct(problem.f.hessian)


def _has_barrier(problem: Problem, loop: Loop) -> bool:
    return problem.polyhedral and problem.g.has_kinks_or_bounds


def _has_no_refinement(problem: Problem, loop: Loop) -> bool:
    """What the interior-point method leaves of a fit is better finished on `A` itself."""
    return problem.f.fit is None or not _has_barrier(problem, loop)


# Without constraints.

# First-order steps find most of the free set cheaply. Most problems then need one Newton step.
_WARM_UP_AND_NEWTON = Stage(
    partial(starts.newton, warm_up_steps=_WARM_UP, max_products=_MANY_PRODUCTS),
    Budget(12, 4),
    prepare=_factor_if_cheap,
)
# For a point that is right in norm, each step settles terms some ten digits smaller.
RESOLVE = Stage(starts.resolving, Budget(16, 16, 16), from_best=True)
_FALLBACKS = (
    RESOLVE,
    # Where a factor is dear, conjugate gradients get a better start and one more chance.
    Stage(
        partial(starts.newton, warm_up_steps=_LONG_WARM_UP),
        Budget(15, 4),
        when=partial(starts.is_dear_to_factorise, products=_MANY_PRODUCTS),
    ),
    # The stages after these two need accurate solves, and a convex `Q`.
    Stage(
        starts.newton,
        Budget(6, 4),
        when=_is_iterated,
        prepare=partial(starts.factorised, products=math.inf),
    ),
    Stage(prepare=starts.convex),
    # The certificate sees none of its progress until the face is right, so it gets all its steps.
    Stage(starts.interior_point, Budget(50), when=_has_barrier, above=_beyond_refinement),
    RESOLVE,
    # It is slower, but it takes any penalty, and its Newton systems are never singular.
    Stage(
        starts.proximal_point,
        Budget(400, 50, 25),
        when=_has_no_refinement,
        above=_beyond_refinement,
    ),
)
COLD: tuple[Stage, ...] = (
    Stage(kernel=kernel.dense, prepare=_factor_if_cheap),
    _WARM_UP_AND_NEWTON,
    *_FALLBACKS,
)
WARM = (
    Stage(
        starts.resumed_newton,
        Budget(12, 4, reach=_RESUMABLE),
        kernel=kernel.dense,
        prepare=_factor_if_cheap,
    ),
    *COLD[1:],
)

# Least squares on `A` itself. Cholesky's factor serves while cond(A) squared leaves it some digits,
# and then QR's.

CONFIRMATION = (
    Stage(partial(starts.newton_on_design, regularized=True), Budget(2, counted=False)),
    Stage(
        starts.newton_on_design, Budget(4, counted=False), when=starts.has_qr, prepare=starts.by_qr
    ),
)
REFINEMENT = (
    *CONFIRMATION,
    Stage(starts.newton_on_design, Budget(10), when=_has_barrier, above=_unacceptable),
    Stage(starts.interior_point, Budget(80), when=_has_barrier),
    Stage(starts.newton_on_design, Budget(100), when=_has_barrier),
    # On a long way the misfit drifts from that of `x`, hence a second run.
    *[Stage(starts.proximal_point, Budget(250), above=_unacceptable)] * 2,
)

# With constraints. Each algorithm is followed by steps on the active set.

RESUME = Stage(starts.active_set, Budget(4, 2, 1), diagnoses=False)
_ORIGIN = Stage(starts.at_origin, diagnoses=False)
# Each step that is left with a failed point settles terms some ten digits smaller.
_POLISH = Stage(starts.active_set, Budget(16, 3, 6), follows=True, from_best=True)
CONSTRAINED = (
    # It needs no feasible start, and few steps however degenerate the problem is.
    Stage(starts.embedded_interior_point, Budget(120, 40, 6, aim=_ON_FACE, near=1e-4)),
    _POLISH,
    # The face of a tail that decays is found a digit at a time. Cones are judged in norm.
    Stage(
        starts.deep_interior_point,
        Budget(200, 40, 200),
        when=lambda problem, _: not isinstance(problem.h, Conic),
        above=_unacceptable,
        from_best=True,
    ),
    replace(_POLISH, diagnoses=False),
    replace(_POLISH, start=starts.least_on_face, above=_unacceptable),
)
# With a definite `Q`, the dual is a Lasso with bounds. Its answer is exact unless that is singular.
_FROM_DUAL = Stage(
    partial(dual.start_constrained, stages=(_WARM_UP_AND_NEWTON,)),
    Budget(4, 2, 1, reach=1e-4),
    diagnoses=False,
)


def choose_stages(problem: Problem, loop: Loop, warm: bool) -> tuple[Stage, ...]:
    """The lines of the table for these problems, which start from the user's `x0` if `warm`."""
    if isinstance(problem, Constrained):
        return RESUME if warm or not loop.max_iter else _ORIGIN, _FROM_DUAL, *CONSTRAINED
    return WARM if warm else COLD
