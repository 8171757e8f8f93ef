"""Every layer as a function of tensors alone, with small seeded inputs that avoid ties."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import torch_coderiv as tc


class Case(NamedTuple):
    """`layer(*inputs, **options)` is a tensor. `inputs[1]` is the linear term or the signal."""

    layer: Callable[..., Tensor]
    inputs: tuple[Tensor, ...]


def draw(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def definite(n, *batch, seed=0, ridge=0.5):
    root = draw(*batch, n, n, seed=seed)
    return root @ root.mT / n + ridge * torch.eye(n, dtype=torch.float64)


def tracked(inputs):
    return tuple(v.detach().clone().requires_grad_() for v in inputs)


def tangents_for(inputs):
    return tuple(draw(*v.shape, seed=40 + i).to(v) for i, v in enumerate(inputs))


def loss_of(x):
    """Curved and different in every entry, so that no error can cancel."""
    return (x.flatten() + torch.arange(x.numel(), dtype=x.dtype, device=x.device)).sin().sum()


def value_and_gradients(layer, inputs, **options):
    inputs = tracked(inputs)
    x = layer(*inputs, **options)
    return x.detach(), *torch.autograd.grad(loss_of(x), inputs)


def assert_same(actual, expected, tol=1e-9):
    torch.testing.assert_close(actual, expected, atol=tol, rtol=tol)


@contextlib.contextmanager
def precision(backend, setting):
    before, backend.fp32_precision = backend.fp32_precision, setting
    try:
        yield
    finally:
        backend.fp32_precision = before


class Huber(tc.Penalty):
    """A user's penalty whose prox has a fractional Jacobian."""

    parameters = ("width",)
    separable = True

    def __init__(self, width):
        self.width = width

    def value(self, x):
        inner = x.clamp(-self.width, self.width)
        return (inner * (x - inner / 2)).sum(-1)

    def prox(self, u, step):
        return u - step * (u / (1 + step)).clamp(-self.width, self.width)

    def jacobian(self, u, step):
        return torch.where(u.abs() < self.width * (1 + step), 1 / (1 + step), 1)


def fields(solution):
    objective = solution.objective.unsqueeze(-1)
    return torch.cat([solution.x, solution.dual, objective], -1)


def _solver(smooth, penalty):
    def layer(matrix, vector, *parameters, **options):
        return fields(tc.solve(smooth(matrix, vector), penalty(*parameters), **options))

    return layer


def _group(mu):
    return tc.GroupL1(mu, torch.tensor([0, 1, 0, 2], device=mu.device))


def _elastic(A, b, mu, l2, upper, **options):
    return tc.lasso(A, b, mu, l2=l2, lower=-0.3, upper=upper, **options)


def _sparse(A, b, mu, **options):
    return tc.lasso(A.triu(-1).to_sparse(), b, mu, **options)


def _operator(A, b, mu, **options):
    operator = tc.LinearOperator(lambda x, A: x @ A.mT, lambda y, A: y @ A, (5, 4), (A,))
    return tc.lasso(operator, b, mu, **options)


def _minimize(A, b, weight, **options):
    def fn(x, A, b, weight):
        return (A @ x - b).clamp(min=0).square().sum() + (weight * x.cosh()).sum()

    return fields(tc.minimize(fn, b.new_zeros(4), args=(A, b, weight), **options))


def _rows(Q, q, C, upper, b, lower, **options):
    terms = tc.Composed(tc.Box(upper=upper), C[:3]), tc.Composed(tc.Box(b, b), C[3:])
    solution = tc.solve(tc.Quadratic(Q, q), tc.Box(lower), *terms, **options)
    return torch.cat([fields(solution), *solution.multipliers], -1)


def _linear_program(G, q, h, **options):
    return tc.qp(G.new_zeros(4, 4), q, G, h, lower=-1, upper=1, **options)


def _composed(penalty):
    def layer(A, b, C, mu, l2, **options):
        term = tc.Composed(penalty(mu), C)
        solution = tc.solve(tc.LeastSquares(A, b, l2), tc.L1(0.2), term, **options)
        return torch.cat([fields(solution), *solution.multipliers], -1)

    return layer


def _logistic(A, b, weights, mu, **options):
    f = tc.Logistic(A, b.sigmoid(), 0.1, weights=weights, intercept=True)
    return fields(tc.solve(f, tc.L1(mu / 8), **options))


def _weighted(A, b, weights, mu, **options):
    return tc.lasso(A, b, mu, l2=0.1, upper=0.2, weights=weights, intercept=True, **options)


def _module(module, *names):
    def layer(weight, input, *others):
        values = dict(zip(("weight", *names), (weight, *others), strict=True))
        return torch.func.functional_call(module, values, (input,))

    return layer


_A, _b, _mu = draw(5, 4), draw(2, 5, seed=1), 0.3 + 0.2 * draw(4, seed=2).abs()
_Q, _q, _one = definite(4, seed=3), draw(2, 4, seed=4), torch.ones(1, dtype=torch.float64)
_C = draw(4, 4, seed=7)
_conv = tc.nn.ConvLasso2d(1, 2, 2, learn_mu=True)

CASES = {
    "lasso": Case(tc.lasso, (_A, _b, _mu)),
    "elastic": Case(_elastic, (draw(3, 4), _b[:, :3], _mu / 4, _mu, _mu / 2)),
    "box_qp": Case(tc.box_qp, (definite(4, 2), _q, -_mu, 2 * _mu)),
    "l1": Case(_solver(tc.LeastSquares, tc.L1), (_A, _b, _mu)),
    "box": Case(_solver(tc.Quadratic, tc.Box), (_Q, _q, -_mu, 2 * _mu)),
    "group": Case(_solver(tc.LeastSquares, _group), (_A, _b, _mu[:3])),
    "simplex": Case(_solver(tc.Quadratic, tc.Simplex), (_Q, _q, 2 * _one)),
    "ball": Case(_solver(tc.Quadratic, tc.Ball), (_Q, _q, _one / 2)),
    "max": Case(_solver(tc.Quadratic, tc.Max), (_Q, _q, 2 * _one)),
    "custom": Case(_solver(tc.Quadratic, Huber), (_Q, _q, _mu)),
    "capped": Case(_solver(tc.Quadratic, tc.Simplex), (_Q, _q, 1.3 * _one, _mu)),
    "rows": Case(_rows, (_Q, _q, _C, _mu[:3], _one / 5, -2 * _mu)),
    "program": Case(_linear_program, (_C, _q, _mu)),
    "fused": Case(_composed(tc.L1), (_A, 3 * _b, _C[:2], 1 * _mu[:2], _mu)),
    "clusters": Case(_composed(_group), (_A, 3 * _b, _C, 1 * _mu[:3], _mu)),
    "weighted": Case(_weighted, (_A, _b, 0.5 + draw(2, 5, seed=8).abs(), _mu / 2)),
    "logistic": Case(_logistic, (_A, _b, 0.5 + draw(2, 5, seed=8).abs(), _mu)),
    "path": Case(tc.lasso_path, (_A, _b[0], _mu[:2])),
    "sparse": Case(_sparse, (_A, _b, _mu / 2)),
    "operator": Case(_operator, (_A, _b, _mu)),
    "minimize": Case(_minimize, (_A, _b[0], _mu)),
    "nn.Lasso": Case(_module(tc.nn.Lasso(5, 4, learn_mu=True), "log_mu"), (_A, _b, -_one[0])),
    "nn.Conv": Case(_module(_conv, "log_mu"), (draw(2, 1, 2, 2), draw(1, 2, 2, seed=6), -_one[0])),
    "nn.BoxQP": Case(_module(tc.nn.BoxQP(4, -0.5, 0.5)), (_Q, _q)),
}
# These call the user's Python functions, or build a sparse tensor, which no graph can hold.
EAGER = ("sparse", "operator", "minimize")
TRACEABLE = [name for name in CASES if name not in EAGER]
