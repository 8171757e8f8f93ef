"""Runs `newton_step` on the envelope, and guards it: too long a gamma, no direction, a ray."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import dot, two_norm
from ..problems import Iterate, Point, Problem
from ..solution import Status
from ..termination.farkas import is_ray
from ..tolerances import precision
from .envelope import Envelope
from .loop import State, mark
from .newton import Method, newton_step
from .options import GDNM, GRNM

# B = I - gamma Q must stay positive definite, and the power method only bounds |Q| from below.
_POWER_ITERATIONS, _MARGIN = 30, 1.1
# By default GRNM's first step is damped by this share of |Q|.
_FIRST_REGULARIZATION = 1e-3
# GRNM's system has order n whatever the free set. Beyond this it is iterated on, not formed;
# for a wide design, whose products are cheap, much sooner.
_DENSE_ORDER, _WIDE_ORDER = 5000, 1000
# Steps between two tests for a ray. GRNM's steps are bounded, so a ray shows only in their sum.
_BETWEEN_RAY_TESTS = 16
# As a stage, GDNM takes any step that gains something, so that most are full ones.
_STAGE = Method(sigma=1e-4, beta=0.5)


@dataclass(frozen=True, eq=False)
class SemismoothNewton(State):
    """An `iterate` of the envelope. The proposal is its prox.

    Attributes:
        if_singular: The status of a problem for which GDNM finds no direction.
        anchor: The iterate at the last test for a ray.
    """

    problem: Problem
    envelope: Envelope
    method: Method
    if_singular: Status
    iterate: Iterate
    anchor: Tensor
    steps: int = 0

    @property
    def proposal(self) -> Point:  # type: ignore[override]
        return Point(self.iterate.v)

    @staticmethod
    def start(problem: Problem, x: Tensor) -> "SemismoothNewton":
        """GDNM in the problem's own units, as a stage of the default method."""
        envelope, iterate = Envelope(problem, problem.scaling.scale), problem.iterate(x)
        return SemismoothNewton(problem, envelope, _STAGE, Status.STALLED, iterate, x)

    @staticmethod
    def as_printed(problem: Problem, x: Tensor, given: GDNM | GRNM) -> "SemismoothNewton":
        """Algorithm 3 or 4: one gamma for all coordinates, and defaults for it and for `c`."""
        hessian, scale = problem.f.hessian, problem.scaling.scale
        largest, n = scale.amax(1, keepdim=True), x.shape[1]
        scaling = problem.scaling.replace(scale=largest.expand(-1, n), diagonal=None)
        uniform = problem.replace(scaling=scaling)
        if given.gamma is None:
            uniform = uniform.calibrated(_POWER_ITERATIONS, _MARGIN)
        else:
            uniform = uniform.with_lipschitz(1 / (given.gamma * largest))
        c = None
        if isinstance(given, GRNM):
            c = _FIRST_REGULARIZATION / two_norm(uniform.iterate(x).r)
            c = c if given.c is None else torch.full_like(c, given.c)
            if hessian.matrix.dense and n <= (_DENSE_ORDER if hessian.rank == n else _WIDE_ORDER):
                uniform = uniform.with_hessian(hessian.explicit(x))
        method = Method(given.sigma, given.beta, c)
        envelope, iterate = Envelope(uniform, scale), uniform.iterate(x)
        return SemismoothNewton(problem, envelope, method, Status.SINGULAR, iterate, x)

    def advance(self) -> "SemismoothNewton":
        problem, start, levels = self.problem, self.iterate, precision(self.anchor.dtype)
        # Conjugate gradients solve closely enough to keep the superlinear rate.
        envelope = self.envelope.replace(tol=self.residual.clamp(levels.half, 1e-2))
        x = newton_step(envelope, start, self.method)

        failed, lipschitz = x[:, :1].isnan(), envelope.problem.scaling.lipschitz
        shorten = self._overshoots(start.r) | self._overshoots(x - start.x)
        if self.method.c is None:
            status = mark(failed, self.if_singular)
        else:  # With a convex f, only too long a gamma makes GRNM's system indefinite.
            shorten |= failed
            status = mark(failed & (lipschitz > 2 * x.shape[1]), Status.NOT_CONVEX)
        status = mark((x == start.x).all(1, keepdim=True) & ~shorten, Status.STALLED, status)
        x, anchor = torch.where(shorten | failed, start.x, x), self.anchor
        if self.steps % _BETWEEN_RAY_TESTS == _BETWEEN_RAY_TESTS - 1:
            if not problem.has_minimum:
                status = mark(is_ray(problem, x - anchor), Status.UNBOUNDED, status)
            anchor = x
        envelope = envelope.replace(
            problem=envelope.problem.with_lipschitz(lipschitz * (1 + shorten))
        )
        state = self.replace(envelope=envelope, iterate=envelope.problem.iterate(x))
        definite = None
        if self.method.c is None:
            definite = self.envelope.problem.reduced(start).free & ~failed
        return state.replace(status=status, definite=definite, anchor=anchor, steps=self.steps + 1)

    def _overshoots(self, d: Tensor) -> Tensor:
        """Whether the curvature along `d` shows gamma to be too long for `B` to be definite."""
        problem = self.envelope.problem
        return dot(d, problem.f.hessian(d) - d / problem.scaling.step) > 0
