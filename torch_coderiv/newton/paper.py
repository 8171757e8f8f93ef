"""GDNM and GRNM on the envelope: Algorithms 3 and 4 of the paper, with nothing added."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import dot, take
from ..linear import conjugate_gradients, newton_system
from ..linear.cholesky import Cholesky
from ..linear.reduced import by_rows
from ..linear.system import chunks
from ..penalties import ProxJacobian
from ..solution import Status
from .diagnosis import is_ray
from .envelope import Point, Problem, estimate_lipschitz
from .loop import State, mark_failed
from .options import GDNM, GRNM
from .search import Ray, backtrack

# B = I - gamma Q must stay positive definite, and the power method only bounds |Q| from below.
_POWER_ITERATIONS, _MARGIN = 30, 1.1
# By default GRNM's first step is damped by this share of |Q|.
_FIRST_DAMPING = 1e-3
# GRNM's system has order n whatever the free set. Beyond this it is iterated on, not formed;
# for a wide design, whose products are cheap, much sooner.
_DENSE_ORDER, _WIDE_ORDER = 5000, 1000
# Steps between two tests for an unbounded ray.
_BETWEEN_SCREENS = 16


@dataclass(frozen=True, eq=False)
class PaperNewton(State):
    """`envelope` is `problem` with the paper's one `gamma` in place of a step a coordinate."""

    problem: Problem
    envelope: Problem
    method: GDNM | GRNM
    c: Tensor | None
    point: Point
    Qr: Tensor
    answer: Tensor
    residual: Tensor
    status: Tensor | None = None
    steps: int = 0
    anchor: Tensor | None = None

    @staticmethod
    def start(problem: Problem, x: Tensor, method: GDNM | GRNM) -> "PaperNewton":
        """The state at `x`, with the defaults of `gamma` and `c` worked out."""
        scale = problem.metric.amax(1, keepdim=True)
        envelope = problem.replace(metric=scale.expand(-1, x.shape[1]))
        if method.gamma is None:
            norm = estimate_lipschitz(problem.hessian, envelope.metric, len(x), _POWER_ITERATIONS)
            envelope = envelope.with_lipschitz(_MARGIN * norm)
        else:
            envelope = envelope.with_lipschitz(1 / (method.gamma * scale))
        state = PaperNewton._at(problem, envelope, method, None, envelope.point(x), None)
        if not isinstance(method, GRNM):
            return state
        if _forms_its_matrix(problem):
            state = state.replace(envelope=envelope.replace(hessian=problem.hessian.explicit(x)))
        if method.c is not None:
            return state.replace(c=torch.full_like(scale, method.c))
        size = torch.linalg.vector_norm(state.point.r, dim=1, keepdim=True)
        return state.replace(c=_FIRST_DAMPING / size)

    def advance(self) -> "PaperNewton":
        envelope, point, method = self.envelope, self.point, self.method
        descent = point.r / envelope.step - self.Qr  # Minus the envelope's gradient.
        d, broken = self._damped(descent) if self.c is None else self._regularized(descent)
        ray = Ray(envelope, point, d, envelope.hessian(d))
        t = backtrack(
            lambda t: ray.excess(ray.point(t)),
            -dot(descent, d).clamp(min=0),
            method.sigma,
            method.beta,
            envelope.accuracy.eps,
        )
        shorter = envelope.overshoots(point.r, self.Qr, self.residual)
        shorter |= envelope.overshoots(d, ray.Qd, self.residual)
        if self.c is None:
            status = mark_failed(broken, Status.SINGULAR)
        else:  # With a convex f, only too long a gamma makes GRNM's system indefinite.
            shorter |= broken
            status = mark_failed(broken & (envelope.lipschitz > 2 * d.shape[1]), Status.NOT_CONVEX)
        envelope = envelope.with_lipschitz(envelope.lipschitz * (1 + shorter))
        x = torch.where((t > 0) & ~shorter & ~broken, torch.addcmul(point.x, t, d), point.x)
        stuck = (x == point.x).all(1, keepdim=True) & ~shorter & ~broken
        status = mark_failed(stuck, Status.STALLED, status)
        anchor = self.anchor
        if self.steps % _BETWEEN_SCREENS == 0 and not self.problem.bounded:
            if anchor is not None:  # GRNM's steps are bounded, so a ray shows only in their sum.
                status = mark_failed(is_ray(self.problem, x - anchor), Status.UNBOUNDED, status)
            anchor = x
        state = self._at(self.problem, envelope, method, self.c, envelope.point(x), status)
        return state.replace(steps=self.steps + 1, anchor=anchor)

    def _damped(self, descent: Tensor) -> tuple[Tensor, Tensor]:
        """GDNM: `B` cancels, and what remains is a system on the free set alone."""
        reduced = self.envelope.reduced(self.point, 0.0).replace(metric=self.problem.metric)
        system = newton_system(self.problem.hessian, reduced, descent, **self._inexactness())
        y, pivot = system.solve(descent)
        singular = ~(pivot > 16 * descent.shape[1] ** 0.5 * self.problem.accuracy.eps)
        return self.point.r + y, singular

    def _regularized(self, descent: Tensor) -> tuple[Tensor, Tensor]:
        """GRNM: `(B (I - P B) + gamma mu I) d = B r`, with `mu = c |grad FBE|`."""
        assert self.c is not None
        envelope, n = self.envelope, descent.shape[1]
        P, gamma = envelope.jacobian(self.point), envelope.step[:, :1]
        damping = gamma * self.c * torch.linalg.vector_norm(descent, dim=1, keepdim=True)
        damping = damping.clamp(min=(16 + n) * envelope.accuracy.data_eps)

        def times_b(v: Tensor) -> Tensor:
            return v - gamma * envelope.hessian(v)

        if _forms_its_matrix(self.problem):
            parts = [
                _dense_regularized(envelope, P, damping, descent, rows)
                for rows in chunks(None, descent, 4 * n * n * descent.element_size())
            ]
            d, pivot = (torch.cat(column) for column in zip(*parts, strict=True))
        else:
            d, pivot, _ = conjugate_gradients(
                lambda v: times_b(v - P(times_b(v))) + damping * v,
                gamma * descent,
                None,
                **self._inexactness(),
            )
        return d.masked_fill(~(pivot > 0), 0), ~(pivot > 0)

    def _inexactness(self) -> dict:
        """Conjugate gradients, where they are used, solve closely enough to keep the rate."""
        floor = self.problem.accuracy.eps**0.5
        limit = min(4 * self.answer.shape[1] + 100, 10_000)
        return {"tolerance": self.residual.clamp(floor, 1e-2), "limit": limit}

    @staticmethod
    def _at(
        problem: Problem,
        envelope: Problem,
        method: GDNM | GRNM,
        c: Tensor | None,
        point: Point,
        status: Tensor | None,
    ) -> "PaperNewton":
        ahead = problem.point(point.v)
        Qr, residual = ahead.gradient - point.gradient, problem.residual(ahead)
        return PaperNewton(problem, envelope, method, c, point, Qr, point.v, residual, status)


def _forms_its_matrix(problem: Problem) -> bool:
    n, rank = problem.q.shape[1], problem.hessian.rank
    return problem.hessian.dense and n <= (_DENSE_ORDER if rank is None else _WIDE_ORDER)


def _dense_regularized(
    envelope: Problem, P: ProxJacobian, damping: Tensor, descent: Tensor, rows: Tensor | None
) -> tuple[Tensor, Tensor]:
    envelope, P = take(envelope, rows), take(P, rows)
    damping, descent = take(damping, rows), take(descent, rows)
    count, n = descent.shape
    hessian, gamma = envelope.hessian, envelope.step[:, :1]
    index = torch.arange(n, device=descent.device).expand(count, n)
    B = hessian.block(index, n, descent, None).mul_(-gamma[:, :, None])
    B.diagonal(dim1=1, dim2=2).add_(1 if hessian.ridge is None else 1 - gamma * hessian.ridge)
    matrix = torch.baddbmm(B, by_rows(P, B), B, alpha=-1)
    matrix.diagonal(dim1=1, dim2=2).add_(damping)
    cholesky = Cholesky(matrix)
    return cholesky.solve(gamma * descent), cholesky.pivot
