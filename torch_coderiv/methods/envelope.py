"""The forward-backward envelope (FBE), which turns Algorithms 1 and 2 into 3 and 4.

With `B = I - gamma Q`, `u = x - gamma grad f(x)`, `v = prox(u)` and `r = v - x`,

    FBE(x) = f(x) + grad f(x) . r + |r|^2 / (2 gamma) + g(v).

Its gradient is `-B r / gamma`. If `P` is a Jacobian of the prox at `u`, then `B (I - P B) / gamma`
is a generalized Hessian.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, dot, take, two_norm
from ..linalg import factor
from ..linalg.blocks import Cholesky, by_rows
from ..linalg.cg import conjugate_gradients
from ..linalg.direct import chunks
from ..operators import Dense
from ..problems import Iterate, Point, Problem
from ..solution import Status
from ..termination.farkas import is_ray
from ..tolerances import precision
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
class Envelope(Batched):
    """The envelope of `problem`, whose step is `gamma`.

    Attributes:
        scale: The scale of `Q`'s diagonal, against which pivots are judged.
        tol: How closely conjugate gradients, where they are used, solve for a direction.
    """

    problem: Problem
    scale: Tensor
    tol: Tensor | float = 0.0

    def gradient(self, point: Iterate) -> Tensor:
        """`-B r / gamma`."""
        return self.problem.f.hessian(point.r) - point.r / self.problem.scaling.step

    def newton_direction(self, point: Iterate, gradient: Tensor, mu: Tensor | None) -> Tensor:
        """Step 3 of Algorithm 3, or with `mu` steps 3 and 4 of Algorithm 4."""
        d, pivot = (
            self._damped(point, gradient) if mu is None else self._regularized(point, gradient, mu)
        )
        return d.masked_fill(~(pivot > 0), torch.nan)

    def change(self, point: Iterate, d: Tensor) -> Callable[[Tensor], Tensor]:
        """How far the envelope rises beyond what rounding explains. Only `Q d` takes a product."""
        problem, Qd = self.problem, self.problem.f.hessian(d)
        before = self._less_f(point)
        terms = before.abs() + (point.gradient * point.v).abs_().sum(1, keepdim=True)
        before = before + precision(d.dtype).noise * terms

        def change(tau: Tensor) -> Tensor:
            end = problem.iterate(point.x + tau * d, point.gradient + tau * Qd)
            # f is quadratic, so the mean of two gradients gives its change without cancellation.
            of_f = ((point.gradient + end.gradient) * (end.x - point.x)).sum(1, keepdim=True) / 2
            return of_f + (self._less_f(end) - before)

        return change

    def _less_f(self, point: Iterate) -> Tensor:
        """`FBE(x) - f(x)`."""
        slope = torch.addcdiv(point.gradient, point.r, self.problem.scaling.step, value=0.5)
        return ((slope * point.r).sum(1) + self.problem.g.value(point.v))[:, None]

    def _damped(self, point: Iterate, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """GDNM: `B` cancels, and what remains is a system on the free set alone."""
        problem = self.problem
        if problem.scaling.diagonal is not None:  # The same on the free set, with all its digits.
            least = problem.unpooled_violation(point.v, problem.f.gradient(point.v))
            gradient = gradient if least is None else least
        reduced = problem.reduced(point).replace(scale=self.scale)
        y, pivot = factor(problem.f.hessian, reduced, tol=self.tol).solve(-gradient)
        return point.r + y, pivot - precision(y.dtype).noise * y.shape[1] ** 0.5

    def _regularized(self, point: Iterate, gradient: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        """GRNM: `(B (I - P B) + gamma mu I) d = -gamma gradient`, a system of order `n`."""
        f, gamma, n = self.problem.f, self.problem.scaling.step[:, :1], gradient.shape[1]
        P = self.problem.jacobian(point)
        shift, rhs = (gamma * mu).clamp(min=(16 + n) * f.data_eps), -gamma * gradient
        if not isinstance(f.hessian.matrix, Dense):

            def product(v: Tensor) -> Tensor:
                w = v - P(v - gamma * f.hessian(v))
                return w - gamma * f.hessian(w) + shift * v

            return conjugate_gradients(product, rhs, None, self.tol, min(4 * n + 100, 10_000))[:2]
        parts = []
        for problems in chunks(None, rhs, 4 * n * n * rhs.itemsize):
            step = take(gamma, problems)
            ridge = take(f.hessian.ridge, problems)
            right = take(rhs, problems)
            B = f.hessian.block(None, problems, right).expand(len(right), n, n) * -step[:, :, None]
            B.diagonal(dim1=1, dim2=2).add_(1 if ridge is None else 1 - step * ridge)
            matrix = torch.baddbmm(B, by_rows(take(P, problems), B), B, alpha=-1)
            matrix.diagonal(dim1=1, dim2=2).add_(take(shift, problems))
            cholesky = Cholesky(matrix)
            parts.append((cholesky.solve(right), cholesky.pivot))
        return torch.cat([d for d, _ in parts]), torch.cat([pivot for _, pivot in parts])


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
        shortened = envelope.problem.with_lipschitz(lipschitz * (1 + shorten))
        envelope = envelope.replace(problem=shortened)
        state = self.replace(envelope=envelope, iterate=envelope.problem.iterate(x))
        definite = None
        if self.method.c is None:
            definite = self.envelope.problem.reduced(start).free & ~failed
        return state.replace(status=status, definite=definite, anchor=anchor, steps=self.steps + 1)

    def _overshoots(self, d: Tensor) -> Tensor:
        """Whether the curvature along `d` shows gamma to be too long for `B` to be definite."""
        problem = self.envelope.problem
        return dot(d, problem.f.hessian(d) - d / problem.scaling.step) > 0
