"""GDNM and GRNM on any C^{1,1} function: Algorithms 1 and 2 of the paper."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, dot, peak, probe, take
from ..linear import conjugate_gradients
from ..precision import tiny
from ..solution import Status
from .loop import OPEN, Ledger, State, mark_failed, run
from .options import GDNM, GRNM, Accuracy
from .search import backtrack

Map = Callable[[Tensor], Tensor]

# By default GRNM's steps may be this many times the problem's own scale of length.
_REACH = 100.0


@dataclass(frozen=True)
class Jet:
    """The function's value and gradient at `x`, and the product with a generalized Hessian."""

    x: Tensor
    value: Tensor
    gradient: Tensor
    hessian: Map


@dataclass(frozen=True)
class Model:
    """A function of `(problems, n)`, always evaluated for all of them, and its Newton direction."""

    jet: Callable[[Tensor], Jet]
    direction: Callable[[Tensor, Tensor, Tensor], Tensor] | None
    method: GDNM | GRNM
    accuracy: Accuracy
    start: Tensor


@dataclass(frozen=True, eq=False)
class _Running(Batched):
    rows: Tensor


@dataclass(frozen=True, eq=False)
class Unconstrained(State):
    """`norm` estimates the Hessian's; `initial` is the size of the first gradient."""

    problem: _Running
    model: Model
    jet: Jet
    norm: Tensor
    c: Tensor
    initial: Tensor
    answer: Tensor
    residual: Tensor
    status: Tensor

    def take(self, rows: Tensor) -> "Unconstrained":
        names = ("problem", "answer", "residual", "status")
        return self.replace(**{name: take(getattr(self, name), rows) for name in names})

    def advance(self) -> "Unconstrained":
        model, jet, eps = self.model, self.jet, self.model.accuracy.eps
        d, status = self._direction()
        slope = dot(jet.gradient, d)
        status = mark_failed(~slope.isfinite() & (status == OPEN), Status.NOT_FINITE, status)
        running = torch.zeros_like(status, dtype=torch.bool).index_fill_(0, self.problem.rows, True)
        d = torch.where(running & (status == OPEN) & (slope < 0), d, 0)
        close = torch.zeros_like(running).index_copy_(
            0, self.problem.rows, self.residual < eps**0.3
        )
        ends = []

        def excess(t: Tensor) -> Tensor:
            ends[:] = [end := model.jet(jet.x + t * d)]
            # Close to the solution values cancel, and the mean slope says more.
            by_slopes = t * dot(jet.gradient + end.gradient, d) / 2
            by_values = end.value - jet.value - 16 * eps * jet.value.abs()
            return torch.where(close, torch.minimum(by_slopes, by_values), by_values)

        t = backtrack(excess, dot(jet.gradient, d), model.method.sigma, model.method.beta, eps)
        end = ends[0] if (t > 0).all() else model.jet(jet.x + t * d)
        stuck = (end.x == jet.x).all(1, keepdim=True) & (status == OPEN)
        return self.at(end, mark_failed(stuck, Status.STALLED, status))

    def at(self, jet: Jet, status: Tensor) -> "Unconstrained":
        """The state at another point. The residual is relative to the terms of the gradient, as
        far as the Hessian, `x` and the value reveal them."""
        accuracy, rows = self.model.accuracy, self.problem.rows
        signs = probe(1, jet.x.shape[1], jet.x).sign().expand_as(jet.x)
        norm = peak(jet.hessian(signs))
        extent = jet.x.abs() + accuracy.eps**0.25 * (jet.x - self.model.start).abs()
        terms = peak(jet.hessian(signs * extent)) + 0.1 * (norm * jet.value.abs()).sqrt()
        size = peak(jet.gradient)
        residual = size / (size + torch.where(norm > 0, terms, self.initial) + tiny(size.dtype))
        finite = (jet.value + size + terms).isfinite()
        status = mark_failed(~finite, Status.NOT_FINITE, status)
        status = mark_failed(
            jet.value.isneginf() & (jet.x != self.model.start).any(1, True),
            Status.UNBOUNDED,
            status,
        )
        answer, residual, status = (take(v, rows) for v in (jet.x, residual, status))
        return self.replace(jet=jet, norm=norm, answer=answer, residual=residual, status=status)

    def _direction(self) -> tuple[Tensor, Tensor]:
        jet, eps = self.jet, self.model.accuracy.eps
        shift = self.c * torch.linalg.vector_norm(jet.gradient, dim=1, keepdim=True)
        if self.model.direction is not None:
            d = self.model.direction(jet.x, jet.gradient, shift)
            return d, torch.full_like(shift, OPEN, dtype=torch.int64)
        limit = min(10 * jet.x.shape[1] + 20, 10_000)
        d, pivot, concave = solve_watching(jet, self.norm, shift, -jet.gradient, eps, limit)
        status = mark_failed((pivot <= eps) & isinstance(self.model.method, GDNM), Status.SINGULAR)
        return d, mark_failed(concave, Status.NOT_CONVEX, status)


def solve_watching(
    jet: Jet, norm: Tensor, shift: Tensor, rhs: Tensor, eps: float, limit: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve `(H + shift) d = rhs`. Returns `d`, the pivot, and whether `H` curved downwards."""
    concave = torch.zeros_like(shift, dtype=torch.bool)
    scale = torch.where(norm + shift > 0, norm + shift, 1)

    def product(v: Tensor) -> Tensor:
        image = jet.hessian(v)
        concave.logical_or_(dot(v, image) < -(eps**0.5) * norm * dot(v, v))
        return torch.addcmul(image, shift, v)

    d, pivot, _ = conjugate_gradients(product, rhs, 1 / scale, eps**0.6, limit, floor=eps**2)
    return d, pivot, concave


def minimize_batch(model: Model, ledger: Ledger) -> Tensor:
    """Fill in the ledger, and return an estimate of the Hessian's norm at each answer."""
    x, method = model.start, model.method
    jet = model.jet(x)
    size, rows = peak(jet.gradient), torch.arange(len(x), device=x.device)
    zero = torch.zeros_like(size)
    state = Unconstrained(_Running(rows), model, jet, zero, zero, size, x, zero, ledger.status)
    state = state.at(jet, ledger.status.clone())
    if isinstance(method, GRNM):
        newton = torch.where(state.norm > 0, size / state.norm, jet.value.abs() / size)
        length = torch.maximum(peak(x), newton) * x.shape[1] ** 0.5
        default = 1 / (_REACH * torch.where(length > 0, length, 1))
        state = state.replace(c=default if method.c is None else zero + method.c)
    run(state, ledger, ledger.max_iter, ledger.max_iter)
    state = state.at(model.jet(ledger.x), ledger.status)
    if model.direction is None:  # A stationary point must not be a saddle.
        tests, eps = probe(1, x.shape[1], x).expand_as(x), model.accuracy.eps
        limit = min(2 * x.shape[1], 100)
        concave = solve_watching(state.jet, state.norm, eps**0.5 * state.norm, tests, eps, limit)[2]
        ledger.fail(rows, concave, Status.NOT_CONVEX)
    return state.norm
