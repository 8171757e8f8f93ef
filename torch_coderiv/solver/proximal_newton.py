"""Proximal Newton: a smooth loss is minimised through its quadratic models, each solved exactly.

The model's answer `x + d` is certified for the model. It is the answer for the true loss if the
model's gradient is still right there. So the residual is the gradient's error,

    |grad f(x + d) - grad f(x) - H d| <= tol * (|grad f| + |H| |x| + sqrt(|f| diag H)),

entry by entry. If the domain keeps the point short of the answer, that distance is an error too.
Far out on a slope that flattens any gradient is small, and a huge `f` excuses any error, so the
step must be small as well. Nearly dependent columns make `|H| |x|` huge and `d'Hd` cancel, so a
fit's step is also measured on its design.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..batch import dot, indices_where, inf_norm, ratio, take
from ..losses import QuadraticForm
from ..methods.loop import mark
from ..methods.results import Results
from ..problems import Statement
from ..solution import OPEN, Status, has_answer

# The most steps by default. Most problems need ten, and an entry that vanishes one for each digit.
MOST_STEPS = 100
# A step that moves the predictions, or else the point, by less than this share is small.
_SMALL_STEP = 1e-3
# Steps that shrink by less than this factor are not nearing anything.
_SHRINKING = 0.9
# Under this residual values differ by little more than their rounding. A step that halves the
# least residual so far is taken whole, and any other is judged by slopes.
_NEAR = 1e-6
# Above this residual the last digits of a model's answer are of no use, and it gets this tolerance.
_FAR, _ROUGH_TOL = 1e-3, 1e-4
# Armijo's share of the model's decrease, and the most trials for one step. With a smaller share,
# steps cross a narrow valley from side to side.
_SIGMA, _MOST_TRIALS = 0.25, 120
# A model's answer is often on the edge of the domain, and the truth near it. So a coordinate is
# first drawn back to this share of its step.
_NEARLY_ALL = 0.9
# A point that is this many times farther out than the start is on a ray.
_ENDLESS = 1e40


class SmoothProblem(Protocol):
    """A flat batch. `eps` is the rounding unit of its values and gradients."""

    @property
    def eps(self) -> float: ...

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The smooth part's value and gradient."""

    def model(self, x: Tensor) -> Statement:
        """The problem with a quadratic that has that gradient, and about its Hessian, at `x`."""

    def predictions(self, x: Tensor) -> Tensor | None:
        """As in `NonlinearLoss`."""


class Stopping(NamedTuple):
    """The residual to aim for, the one that counts where steps gain no more, the most steps, and
    the longest last step while they still shrink quickly."""

    tol: float
    acceptable_tol: float
    steps: int
    stride: float = _SMALL_STEP


@dataclass(frozen=True)
class _Iterate:
    x: Tensor
    value: Tensor
    gradient: Tensor

    @staticmethod
    def at(problem: SmoothProblem, x: Tensor) -> "_Iterate":
        return _Iterate(x, *problem.evaluate(x))

    @property
    def in_domain(self) -> Tensor:
        return (self.value + inf_norm(self.gradient)).isfinite()

    def where(self, mask: Tensor, other: "_Iterate") -> "_Iterate":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Iterate(*[torch.where(mask, ours, theirs) for ours, theirs in pairs])


class _Step(NamedTuple):
    """The point at or near a model's answer, its residual, the model's curvature on the way there,
    and the rounding of the value at the start."""

    end: _Iterate
    residual: Tensor
    curvature: Tensor
    rounding: Tensor


def proximal_newton(
    problem: SmoothProblem,
    x: Tensor,
    warm: bool,
    solve: Callable[..., Results],
    stopping: Stopping,
    show: Callable[[Results], None] | None = None,
) -> Results:
    """From an `x` in the domain of the loss, which need not be feasible.

    `solve(model, start, tol)` solves a model. A `warm` start may need only one.
    """
    here, results = _Iterate.at(problem, x), None
    status = mark(~here.in_domain, Status.NOT_FINITE)
    steps, residual = torch.zeros_like(status), torch.full_like(here.value, torch.inf)
    stride, length, least, going, exact = residual, residual, residual, here.in_domain, warm
    last = torch.zeros_like(x), torch.zeros_like(x)
    for count in range(max(stopping.steps, 1)):
        model, tol = problem.model(here.x), None if exact else _ROUGH_TOL
        results = _solved(model, here.x, going, results, functools.partial(solve, tol=tol))
        status = torch.where(has_answer(results.status) | (status != OPEN), status, results.status)
        going = (status == OPEN) & (count < stopping.steps)
        answer = torch.where(going, results.best.x, here.x)
        diagonal, reach = model.f.hessian.diagonal(answer), (answer - here.x).abs()
        length = length if count else _length(here, diagonal)
        # Steps away from a barrier are tiny and its curvature excuses any error, but they grow.
        leaving = ((2 * diagonal < last[0]) & (reach > 1.5 * last[1])).any(1, keepdim=True)
        last = diagonal, reach

        step = _full_step(problem, here, answer, model.f, going)
        before, stride = (residual, stride), _stride(problem, here.x, answer - here.x, length)
        residual = torch.where(going, step.residual + leaving, residual)
        if exact:
            verdict = _verdict(residual, stride, *before, results.status, stopping)
            status = torch.where(going, verdict, status)
        if model.f.fit is None:  # A fit's loss is bounded below.
            status = mark(going & (inf_norm(answer) > _ENDLESS * length), Status.UNBOUNDED, status)

        gains, least = (residual <= _NEAR) & (2 * residual < least), least.minimum(residual)
        whole = step.end.in_domain & (gains | (residual <= stopping.acceptable_tol))
        here, stuck = _search(problem, here, step, going & ~whole)
        status, steps = mark(stuck & (status == OPEN), Status.STALLED, status), steps + going
        going = status == OPEN
        if (show and _stops(show, results, here.x, status, steps, residual)) or not going.any():
            break
        # A rough answer can undo what an exact one has gained, so there is no way back.
        exact = (exact and count > 0) or bool((going & (residual <= _FAR)).any())
    assert results is not None
    return _reported(results, here.x, status, steps, residual)


def _within_domain(problem: SmoothProblem, here: _Iterate, x: Tensor, going: Tensor) -> _Iterate:
    """The point `x`, with each coordinate drawn back whose gradient is not finite."""
    share, there = _NEARLY_ALL, _Iterate.at(problem, x)
    for _ in range(_MOST_TRIALS):
        if not (outside := going & ~there.gradient.isfinite()).any():
            break
        x, share = torch.where(outside, here.x.lerp(x, share), x), 0.5
        there = _Iterate.at(problem, x)
    return there


def _solved(
    model: Statement, x: Tensor, going: Tensor, known: Results | None, solve: Callable[..., Results]
) -> Results:
    """The models' results, of which only those that are `going` are new."""
    if known is None or len(problems := indices_where(going)) == len(x):
        return solve(model, x)
    known.merge(problems, solve(model.select(problems), take(x, problems)))
    return known


def _length(start: _Iterate, diagonal: Tensor) -> Tensor:
    """A distance that is not small for this problem."""
    by_curvature = (start.value.abs() / inf_norm(diagonal)).sqrt().nan_to_num(0, 0)
    length = inf_norm(start.x) + by_curvature.clamp(max=1)
    return torch.where(length > 0, length, 1)


def _stride(problem: SmoothProblem, x: Tensor, d: Tensor, length: Tensor) -> Tensor:
    change = problem.predictions(d)
    return inf_norm(d) / (inf_norm(x) + length) if change is None else inf_norm(change)


def _full_step(
    problem: SmoothProblem, here: _Iterate, answer: Tensor, f: QuadraticForm, going: Tensor
) -> _Step:
    H = f.hessian
    there, diagonal = _within_domain(problem, here, answer, going), H.diagonal(answer)
    d, change, root = there.x - here.x, H(answer - here.x), diagonal.sqrt()
    error = (there.gradient - here.gradient - change).abs() + diagonal * (answer - there.x).abs()
    # Where the loss is flat a step can be huge, and the terms at its far end would excuse anything.
    x, value = there.x.abs().minimum(here.x.abs()), there.value.abs().minimum(here.value.abs())
    terms = root * inf_norm(root * x) if f.fit else H.terms(x)
    residual = inf_norm(ratio(error, terms + there.gradient.abs() + root * value.sqrt()))
    slopes = here.gradient.abs() + root * here.value.abs().sqrt()  # Its terms may have cancelled.
    rounding = 16 * problem.eps * (here.value.abs() + dot(slopes, here.x.abs()))
    if f.fit is None:
        return _Step(there, residual, dot(d, change if there.x is answer else H(d)), rounding)
    fit = f.whole_fit()
    curvature = fit.norm(d, fit.design.mv(d)).square()
    return _Step(there, residual.maximum(ratio(curvature, value + curvature)), curvature, rounding)


def _verdict(
    residual: Tensor,
    stride: Tensor,
    last_residual: Tensor,
    last_stride: Tensor,
    of_model: Tensor,
    stopping: Stopping,
) -> Tensor:
    """`OPEN`, `CONVERGED`, or `STALLED` if the gradient vanishes and yet the steps do not."""
    near, small = residual <= stopping.acceptable_tol, stride <= _SMALL_STEP
    settled = small & ((stride <= stopping.stride) | (2 * stride > last_stride))
    done = settled & ((residual <= stopping.tol) | (near & (2 * residual > last_residual)))
    status = mark(done | (near & ~small & (stride > _SHRINKING * last_stride)), Status.STALLED)
    return mark(done & (of_model == Status.CONVERGED), Status.CONVERGED, status)


def _search(
    problem: SmoothProblem, here: _Iterate, step: _Step, searching: Tensor
) -> tuple[_Iterate, Tensor]:
    """The first trial point that passes, and the problems for which none does.

    The model's answer lowers the objective at a slope of at least its `curvature`, and the penalty
    is convex. So Armijo's rule holds if the loss rises less than that above its tangent.
    """
    there = trial = step.end
    d, t = there.x - here.x, 1.0
    for _ in range(_MOST_TRIALS):
        by_values = trial.value - here.value - t * dot(here.gradient, d) - step.rounding
        by_slopes = t * dot(trial.gradient - here.gradient, d) / 2
        excess = torch.where(step.residual <= _NEAR, by_slopes, by_values)
        passes = trial.in_domain & (excess <= (1 - _SIGMA) * t * step.curvature)
        there, searching = trial.where(searching, there), searching & ~passes
        if not searching.any():
            break
        t /= 2
        trial = _Iterate.at(problem, here.x + t * d)
    return here.where(searching, there), searching


def _reported(
    found: Results, x: Tensor, status: Tensor, steps: Tensor, residual: Tensor
) -> Results:
    """The last models' results, with the outer loop's point and verdict."""
    point = found.best.replace(x=x)
    found = replace(found, best=point, latest=point, residual=residual, latest_residual=residual)
    return replace(found, status=status, iterations=steps, converged=False)


def _stops(show: Callable[[Results], None], *state: Any) -> bool:
    try:
        show(_reported(*state))
    except StopIteration:
        return True
    return False
