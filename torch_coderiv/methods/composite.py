"""Runs `newton_step` on the envelope, and guards it: too long a gamma, no direction, a ray."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import dot, two_norm
from ..problem import Iterate, Problem
from ..solution import Status
from ..termination.rays import is_ray
from ..termination.rule import residual
from ..tolerances import precision
from .envelope import Envelope
from .loop import State, mark
from .newton import Method, newton_step
from .options import GDNM, GRNM

# B = I - gamma Q must stay positive definite, and the power method only bounds |Q| from below.
_POWER_ITERATIONS, _MARGIN = 30, 1.1
# By default GRNM's first step is damped by this share of |Q|.
_FIRST_DAMPING = 1e-3
# GRNM's system has order n whatever the free set. Beyond this it is iterated on, not formed;
# for a wide design, whose products are cheap, much sooner.
_DENSE_ORDER, _WIDE_ORDER = 5000, 1000
# Steps between two tests for a ray. GRNM's steps are bounded, so a ray shows only in their sum.
_BETWEEN_RAY_TESTS = 16


@dataclass(frozen=True, eq=False)
class SemismoothNewton(State):
    """The iterate `point` of the envelope. The answer `x` is its prox.

    Attributes:
        if_singular: The status of a problem for which GDNM finds no direction.
        anchor: The iterate at the last test for a ray.
    """

    problem: Problem
    tol: float
    envelope: Envelope
    method: Method
    if_singular: Status
    point: Iterate
    anchor: Tensor
    x: Tensor
    residual: Tensor
    steps: int = 0

    @staticmethod
    def start(
        problem: Problem,
        tol: float,
        x: Tensor,
        envelope: Envelope,
        method: Method,
        if_singular: Status,
    ) -> "SemismoothNewton":
        """The state at `x`."""
        point = envelope.problem.iterate(x)
        found = residual(problem, problem.iterate(point.v), tol)
        return SemismoothNewton(
            problem, tol, envelope, method, if_singular, point, x, point.v, found
        )

    @staticmethod
    def as_printed(
        problem: Problem, tol: float, x: Tensor, given: GDNM | GRNM
    ) -> "SemismoothNewton":
        """Algorithm 3 or 4: one gamma for all coordinates, and defaults for it and for `c`."""
        hessian, metric = problem.f.hessian, problem.scaling.metric
        scale, n = metric.amax(1, keepdim=True), x.shape[1]
        scaling = problem.scaling.replace(metric=scale.expand(-1, n), fits_float32=False)
        uniform = problem.replace(scaling=scaling.replace(diagonal=None))
        if given.gamma is None:
            uniform = uniform.calibrated(_POWER_ITERATIONS, _MARGIN)
        else:
            uniform = uniform.with_lipschitz(1 / (given.gamma * scale))
        c = None
        if isinstance(given, GRNM):
            c = _FIRST_DAMPING / two_norm(uniform.iterate(x).r)
            c = c if given.c is None else torch.full_like(c, given.c)
            if hessian.matrix.dense and n <= (_DENSE_ORDER if hessian.rank == n else _WIDE_ORDER):
                uniform = uniform.with_hessian(hessian.explicit(x))
        method = Method(given.sigma, given.beta, c)
        return SemismoothNewton.start(
            problem, tol, x, Envelope(uniform, metric), method, Status.SINGULAR
        )

    def advance(self) -> "SemismoothNewton":
        problem, start, levels = self.problem, self.point, precision(self.x.dtype)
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
        state = self.start(problem, self.tol, x, envelope, self.method, self.if_singular)
        definite = None
        if self.method.c is None:
            definite = self.envelope.problem.reduced(start).free & ~failed
        return state.replace(status=status, definite=definite, anchor=anchor, steps=self.steps + 1)

    def _overshoots(self, d: Tensor) -> Tensor:
        """Whether the curvature along `d` shows gamma to be too long for `B` to be definite."""
        problem = self.envelope.problem
        return dot(d, problem.f.hessian(d) - d / problem.scaling.step) > 0
