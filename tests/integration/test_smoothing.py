"""`smoothing=` against a barrier problem that is solved and differentiated here, from scratch."""

import math

import pytest
import torch
from layer_cases import CASES, assert_same, definite, draw, tracked
from torch import func

import torch_coderiv as tc

INF = math.inf


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def barrier_solution(Q, q, mu, lower, upper, weight):
    """Damped Newton on `(x, t)`, with `|x| <= t`. Its last step, from the answer, carries the
    derivative."""
    n, pinned = len(q), lower == upper
    kinked, low, high = mu > 0, lower.isfinite() & ~pinned, upper.isfinite() & ~pinned

    def point(z):
        return torch.where(pinned, lower, z[:n])

    def objective(z):
        x, t = point(z), z[n:]
        slacks = torch.cat([(x - lower)[low], (upper - x)[high], (t - x)[kinked], (t + x)[kinked]])
        unused = z[:n][pinned].square().sum() + t[~kinked].square().sum()
        return (
            x @ Q @ x / 2 + q @ x + (mu * t)[kinked].sum() + unused
        ) / weight - slacks.log().sum()

    def newton(z):
        gradient = func.grad(objective)(z)
        hessian = func.jacrev(func.grad(objective))(z).detach()
        return torch.linalg.solve(hessian, -gradient), gradient

    start = ((lower.clamp(min=-3) + upper.clamp(max=3)) / 2).detach()
    z = torch.cat([start, start.abs() + 1])
    for _ in range(200):
        step, gradient = (v.detach() for v in newton(z))
        decrement = (-step @ gradient).abs().sqrt()
        if decrement < 1e-11:
            return point(z + newton(z)[0])
        z = z + step / (1 + decrement)
    raise AssertionError("the reference did not converge")


def gradients(layer, inputs):
    inputs = tracked(inputs)
    weights = draw(4, seed=9).to(inputs[0].dtype)
    return torch.autograd.grad(layer(*inputs) @ weights, inputs, materialize_grads=True)


def smoothed(weight, matrix=lambda Q: Q):
    def layer(Q, q, mu, lower, upper):
        f = tc.Quadratic(matrix(Q), q)
        return tc.solve(f, tc.L1(mu, lower, upper), smoothing=weight).x

    return layer


Q, q = definite(4), vector(-1.5, 0.2, 0.9, -0.4)
mu, no_mu, ones = vector(0.3, 0.5, 0.2, 0.6), vector(0, 0, 0, 0), vector(1, 1, 1, 1)
keep = vector(1, 0, 1, 1)
PROBLEMS = {
    "box": (Q, q, no_mu, -ones / 2, ones / 2),
    "l1": (Q, q, mu, -INF * ones, INF * ones),
    "both": (Q, q, mu * keep, vector(-0.5, 0, -0.2, 0.1), ones / 2),
    "infinite": (Q, q, mu, vector(-INF, -0.1, -INF, -1), vector(0.5, INF, INF, 1)),
    "pinned": (Q, q, mu, vector(0.2, -1, -1, -1), vector(0.2, 1, 1, 1)),
    "zero diagonal": (Q * keep * keep[:, None], q, no_mu, -ones / 2, ones / 2),
    "zero diagonal, l1": (Q * keep * keep[:, None], q, mu, -INF * ones, INF * ones),
    "linear": (0 * Q, q, no_mu, 0 * ones, ones),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_derivative_is_that_of_the_barrier_problem(name):
    inputs, weight = PROBLEMS[name], 0.1
    assert_same(smoothed(weight)(*inputs), smoothed(0)(*inputs), 0)
    expected = gradients(lambda *v: barrier_solution(*v, weight), inputs)
    for dtype, tol in ((torch.float64, 1e-8), (torch.float32, 1e-5)):
        actual = [v.double() for v in gradients(smoothed(weight), [v.to(dtype) for v in inputs])]
        # A pinned coordinate follows its two bounds together.
        pinned = inputs[3] == inputs[4]
        actual[3:] = actual[3] + actual[4] * pinned, actual[4] * ~pinned
        assert_same(actual, list(expected), tol)


@pytest.mark.parametrize("name", ["box", "l1", "infinite"])
def test_the_error_vanishes_with_the_weight(name):
    exact = gradients(smoothed(0), PROBLEMS[name])
    for weight in (1e-4, 1e-7, 1e-10):
        found = gradients(smoothed(weight), PROBLEMS[name])
        # With mu at zero, the barrier's derivative in mu is not the one-sided one.
        for place in (0, 1, 3, 4) if name == "box" else range(5):
            assert_same(found[place], exact[place], 1e3 * weight)


@pytest.mark.parametrize("form", ["sparse", "operator"])
def test_other_forms_of_the_matrix(form):
    def convert(Q):
        if form == "sparse":
            return Q.to_sparse_csr()
        return tc.LinearOperator(lambda x, Q: x @ Q.mT, lambda y, Q: y @ Q, (4, 4), (Q,))

    inputs = PROBLEMS["both"]
    assert_same(gradients(smoothed(0.1, convert), inputs), gradients(smoothed(0.1), inputs), 1e-8)


def test_least_squares_and_paths_match_the_quadratic_form():
    A, b, mus = CASES["path"].inputs

    def quadratic(A, b, mus):
        return tc.solve(tc.Quadratic(A.mT @ A, -b @ A), tc.L1(mus[:, None]), smoothing=0.1).x.sum(0)

    path = gradients(lambda *v: tc.lasso_path(*v, smoothing=0.1).sum(0), (A, b, mus))
    assert_same(path, gradients(quadratic, (A, b, mus)))


def test_forward_mode_and_second_derivatives():
    Q, q, *rest = PROBLEMS["both"]

    def layer(q):
        return smoothed(0.1)(Q, q, *rest)

    jacobian, direction, h = func.jacrev(layer), draw(4), 1e-5
    assert_same(func.jacfwd(layer)(q), jacobian(q))
    change = (jacobian(q + h * direction) - jacobian(q - h * direction)) / (2 * h)
    for outer in (func.jacfwd, func.jacrev):
        assert_same(outer(jacobian)(q) @ direction, change, 1e-7)


def test_backward_does_not_warn_again_about_a_problem_that_has_failed(recwarn):
    Q, q, *_ = tracked(PROBLEMS["box"])
    with pytest.warns(tc.ConvergenceWarning):
        x = tc.qp(Q, q, torch.ones(1, 4), -1, smoothing=0.1, max_iter=0, on_failure="warn")
    x.sum().backward()
    assert q.grad.isfinite().all() and not recwarn


def test_a_heavy_kink_is_smoothed_beside_a_light_one():
    """Near its kink, `mu |x|` gets the curvature `mu^2 / (2 smoothing)`."""
    q = (torch.randn(16, 1) * vector(0.01, 0)).requires_grad_()
    term = tc.Composed(tc.L1(0.01), vector([0.1722, 0.0349], [-0.5021, 1.0891]))
    f = tc.Quadratic(vector(1e-3, 0).diag(), q)
    tc.solve(f, tc.L1(100.0), term, smoothing=1e-3).x.sum().backward()
    assert q.grad.flatten().tolist() == pytest.approx([-2e-7] * 32, rel=1e-5)


def test_inequalities_that_meet_only_to_rounding_are_smoothed():
    """They leave one point, so no cost can move it."""
    G, q = torch.randn(4, 36, 36), torch.randn(4, 36, requires_grad=True)
    G = torch.cat([G, torch.eye(36).diff(2, dim=0).expand(4, -1, -1)], 1)
    x = tc.qp(torch.eye(36), q, G, G.sum(2), upper=1, smoothing=1e-3)
    x.sum().backward()
    assert (x - 1).abs().max() < 1e-5 and q.grad.abs().max() < 1e-4
