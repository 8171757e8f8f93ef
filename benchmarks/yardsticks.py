"""Ways to call this library that are timed against each other, and the least that a layer costs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .constrained import QP, Fit
from .meters import SecondHalf
from .solvers import OURS, Call, Solver, use_kernels


class _Empty(torch.autograd.Function):
    """Takes a QP's data, and computes neither its answer nor its gradients."""

    @staticmethod
    def forward(ctx, Q, q, *others):
        ctx.save_for_backward(Q, q, *others)
        return q.clone()

    @staticmethod
    def backward(ctx, gradient):
        pairs = zip(ctx.saved_tensors, ctx.needs_input_grad, strict=True)
        return tuple(torch.zeros_like(v) if needed else None for v, needed in pairs)


def _empty(problem: QP, tol: None) -> Call:
    return partial(problem.run, lambda **data: _Empty.apply(*data.values()))


def _backward(problem: QP, tol: None) -> Call:
    import torch_coderiv as tc

    def backward(x: Tensor) -> Tensor:
        x.sum().backward()
        return x.detach()

    def forward() -> Call:
        leaves = {name: v.detach().requires_grad_() for name, v in problem.data.items()}
        return partial(backward, tc.qp(**leaves))

    use_kernels()
    return SecondHalf(forward)


def _fit(expanded: bool, problem: Fit, tol: None) -> Call:
    import torch_coderiv as tc

    Q, q, _, _, A, b, lower, _ = problem.data.values()

    def call() -> Tensor:
        f = tc.Quadratic(Q, q) if expanded else tc.LeastSquares(problem.design, problem.observed)
        return tc.solve(f, tc.Box(lower), tc.Composed(tc.Box(b, b), A)).x

    use_kernels()
    return call


def _loop(warm: bool, problem: QP, tol: None) -> Call:
    import torch_coderiv as tc

    ticks = [{name: torch.from_numpy(v) for name, v in own.items()} for own in problem.each()]

    def call() -> Tensor:
        answers: list[Tensor] = []
        for data in ticks:
            answers.append(tc.qp(**data, x0=answers[-1] if warm and answers else None))
        return torch.stack(answers)

    use_kernels()
    return call


def _ours(name: str, prepare: Callable[..., Call]) -> Solver:
    return replace(OURS, name=name, prepare=prepare)


EMPTY = Solver("An empty autograd.Function", "torch", _empty, inexact=True)
FORWARD = replace(OURS, name="Our forward pass")
BACKWARD = _ours("Our backward pass", _backward)
AS_FIT = _ours("Ours as LeastSquares", partial(_fit, False))
AS_QUADRATIC = _ours("Ours as Quadratic", partial(_fit, True))
WARM_LOOP = _ours("Our warm starts", partial(_loop, True))
COLD_LOOP = _ours("Our cold starts", partial(_loop, False))
