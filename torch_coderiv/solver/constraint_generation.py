"""Few variables under many constraints: solve with those that matter, and check the rest."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..batch import any_entry, gather, indices_where
from ..methods.results import Results
from ..operators import Dense
from ..penalties import Polyhedral
from ..penalties.base import map_parameters
from ..problems import Point, Statement
from ..solution import Status, has_answer
from ..tolerances import precision
from .job import Job
from .rewriting import Rewriting

# A round takes in at least this many constraints, and two for each variable.
_LEAST_ADDED = 64
# The rounds pay if there are enough constraints for this many.
_ROUNDS = 12

Solve = Callable[[Statement, Job], Results]


def has_many_constraints(given: Statement, job: Job) -> bool:
    """Whether most constraints must be inactive. Kinks are not, and a callback must see all."""
    if job.show or not (isinstance(given.C, Dense) and isinstance(given.h, Polyhedral)):
        return False
    return given.h.mu is None and given.C.shape[0] > _ROUNDS * _least_added(given)


def generate_constraints(given: Statement, job: Job, solve: Solve) -> Results:
    """Each round adds the most violated constraints to each problem's own set."""
    x = torch.zeros_like(given.f.q) if given.x0 is None else given.x0
    return _round(given, _distances(given, x)[0].topk(_least_added(given)).indices, job, solve)


def _least_added(given: Statement) -> int:
    return max(_LEAST_ADDED, 2 * given.C.shape[1])


def _round(given: Statement, chosen: Tensor, job: Job, solve: Solve) -> Results:
    (m, _), size = given.C.shape, chosen.shape[1]
    part = Rewriting(_restricted(given, chosen), lambda point: _extended(given, chosen, point))
    results = part.restored(solve(part.problem, job))
    results.step = Point(results.step.x)

    unbounded = results.status == Status.UNBOUNDED
    distance, met = _distances(given, torch.where(unbounded, results.latest.x, results.best.x))
    violated = any_entry(met.scatter(1, chosen, False)) & has_answer(results.status)
    if size == m or not len(going := indices_where(violated | unbounded)):
        return results
    # The set grows geometrically, so all the rounds cost a few times the last.
    size = min(m, size + max(_least_added(given), size // 2))
    chosen = distance.scatter(1, chosen, torch.inf)[going].topk(size).indices
    rest = given.select(going).replace(x0=None)
    found = _round(rest, chosen, job.again(rest, results.select(going)), solve)
    results.adopt(going, found, failures_too=True)
    return results


def _distances(given: Statement, x: Tensor) -> tuple[Tensor, Tensor]:
    """How far `x` is beyond each constraint, and whether it is on it or beyond. A constraint with
    faulty data comes first."""
    C, (lower, upper), x = given.C, given.h.bounds(), x.nan_to_num(0, 0, 0)
    image, largest = C.mv(x), torch.finfo(x.dtype).max
    excess = torch.maximum(lower - image, image - upper)
    met = ~(excess < -precision(x.dtype).half * C.magnitudes.mv(x.abs()))
    lengths = C.spread(torch.linalg.vector_norm(C.data, dim=2)).clamp(min=precision(x.dtype).tiny)
    distance = (excess / lengths).nan_to_num(largest)
    return torch.where(met, distance.clamp(min=0), distance), met


def _restricted(given: Statement, chosen: Tensor) -> Statement:
    """The problems with only their `chosen` constraints."""
    C = given.C
    owners = C.spread(torch.arange(len(C.data), device=chosen.device)[:, None])
    h = map_parameters(given.h, lambda v: gather(v, chosen))
    return given.replace(C=Dense(C.data[owners, chosen]), h=h)


def _extended(given: Statement, chosen: Tensor, point: Point) -> Point:
    """The point with all the constraints, of which the others have no multiplier."""
    z = given.h.project(given.C.mv(point.x))
    y = torch.zeros_like(z).scatter(1, chosen, point.y)
    return Point(point.x, z.scatter(1, chosen, point.z), y)
