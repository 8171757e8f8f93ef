"""GDNM and GRNM take the paper's steps and finish superlinearly, and every option acts."""

import pytest
import torch
from support import (
    METHODS,
    assert_near,
    definite,
    eye,
    history,
    normal,
    planted_box_qp,
    planted_lasso,
    tensor,
)
from torch.nn.functional import softshrink

import torch_coderiv as tc


def textbook_steps(Q, q, mu, x, *, gamma, sigma, beta, c=0.0):
    """Algorithm 3 (`c = 0`) or 4 with dense matrices. Yields the prox point after each step."""
    B = eye(len(q)) - gamma * Q

    def prox(x):
        return softshrink(x - gamma * (Q @ x + q), gamma * mu)

    def envelope(x):
        r = prox(x) - x
        linear = (Q @ x + q) @ r + r @ r / (2 * gamma)
        return x @ Q @ x / 2 + q @ x + linear + mu * prox(x).abs().sum()

    while True:
        gradient = B @ (x - prox(x)) / gamma
        hessian = (B - B @ (prox(x) != 0).double().diag() @ B) / gamma
        d, t = torch.linalg.solve(hessian + c * gradient.norm() * eye(len(q)), -gradient), 1.0
        while envelope(x + t * d) > envelope(x) + sigma * t * gradient @ d:
            t *= beta
        x = x + t * d
        yield prox(x)


@pytest.mark.parametrize("c", [None, 0.05, 0.5])
@pytest.mark.parametrize(("gamma", "sigma", "beta"), [(0.9, 0.1, 0.5), (0.4, 0.45, 0.8)])
def test_the_iterates_are_the_papers(gamma, sigma, beta, c):
    Q, q, x0 = definite(15, digits=3), normal(15), 3 * normal(15)
    settings = {"gamma": gamma, "sigma": sigma, "beta": beta} | ({"c": c} if c else {})
    method = (tc.GRNM if c else tc.GDNM)(**settings)
    options = {"method": method, "x0": x0, "max_iter": 8, "on_failure": "ignore"}
    _, steps = history(tc.solve, tc.Quadratic(Q, q), tc.L1(0.8), **options)
    assert len(steps) >= 3
    for step, expected in zip(steps, textbook_steps(Q, q, 0.8, x0, **settings), strict=False):
        assert_near(step.x, expected)


@pytest.mark.parametrize("method", ["gdnm", "grnm", tc.GRNM(c=1.0)], ids=str)
def test_the_finish_is_superlinear(method):
    A, b, x = planted_lasso(60, 45, mu=2.0)
    _, steps = history(tc.solve, tc.LeastSquares(A, b), tc.L1(2.0), method=method, x0=normal(45))
    errors = tensor([(step.x - x).norm().item() for step in steps])
    ratios = (errors[1:] / errors[:-1])[errors[:-1] > 1e-11]
    assert errors[-1] < 1e-11
    assert ratios.min() < 1e-3
    assert ((errors < 1e-2) & (errors > 1e-11)).sum() <= 4


def hard_problem(*batch):
    Q = definite(30, digits=4)
    return tc.Quadratic(Q, 0.1 * normal(*batch, 30)), tc.Box(-1, 1)


@pytest.mark.parametrize(
    ("kind", "change"),
    [(kind, change) for kind in (tc.GDNM, tc.GRNM) for change in ("sigma", "beta", "gamma")]
    + [(tc.GRNM, "c")],
)
def test_each_parameter_changes_the_route_and_not_the_answer(kind, change):
    problem, value = hard_problem(8), {"sigma": 0.49, "beta": 0.2, "gamma": 0.3, "c": 2.0}[change]
    usual, other = (tc.solve(*problem, method=m) for m in (kind(), kind(**{change: value})))
    assert not torch.equal(usual.iterations, other.iterations)
    assert_near(other.x, usual.x)


@pytest.mark.parametrize("kind", [tc.GDNM, tc.GRNM])
@pytest.mark.parametrize("gamma", [1.0, 50.0])
def test_too_long_a_gamma_is_recovered_from(kind, gamma):
    Q = definite(12)
    q, expected = planted_box_qp(Q, 5)
    assert_near(tc.box_qp(Q, q, -1, 1, method=kind(gamma=gamma)), expected)


@pytest.mark.parametrize(("method", "ceiling"), [("auto", 4), ("gdnm", 12), ("grnm", 16)])
def test_step_ceilings_on_easy_problems(method, ceiling):
    f = tc.Quadratic(definite(40, 16, digits=2), normal(16, 40))
    assert tc.solve(f, tc.Box(-1, 1), method=method).iterations.max() <= ceiling


@pytest.mark.parametrize("method", METHODS)
class TestOptions:
    def test_a_loose_tolerance_saves_steps_and_is_met(self, method, torch_path):
        problem = hard_problem(8)
        tight, loose = (tc.solve(*problem, method=method, tol=tol) for tol in (1e-12, 0.1))
        assert loose.iterations.sum() < tight.iterations.sum()
        assert tight.residual.max() <= 1e-12 < loose.residual.max() <= 0.1

    def test_an_impossible_tolerance_ends_quickly_at_a_good_point(self, method):
        problem = hard_problem()
        found = tc.solve(*problem, method=method, tol=1e-30, on_failure="ignore")
        assert found.status == tc.Status.STALLED or found.residual == 0
        assert found.iterations <= 200
        assert_near(found.x, tc.solve(*problem).x)

    @pytest.mark.parametrize("limit", [0, 1])
    def test_max_iter_returns_a_feasible_point(self, method, limit):
        f = tc.Quadratic(definite(40, digits=8), 1e-4 * normal(40))
        found = tc.solve(f, tc.Box(-1, 1), method=method, max_iter=limit, x0=7, on_failure="ignore")
        assert (found.status, found.iterations) == (tc.Status.MAX_ITER, limit)
        assert found.x.abs().max() <= 1
        assert 1e-10 < found.residual < torch.inf

    def test_a_start_at_the_answer_needs_at_most_a_step(self, method):
        problem = hard_problem(4)
        assert tc.solve(*problem, method=method, x0=tc.solve(*problem).x).iterations.max() <= 1

    @pytest.mark.parametrize("start", [1e8, -1e30])
    def test_a_far_start_gives_the_same_answer_or_a_failure(self, method, start):
        A, b = normal(6, 10), normal(6)
        options = {"method": method, "x0": start, "max_iter": 60, "on_failure": "ignore"}
        found = tc.solve(tc.LeastSquares(A, b), tc.L1(0.1), **options)
        if found.converged or method == "auto":
            assert_near(found.x, tc.lasso(A, b, 0.1))

    def test_the_callback_sees_every_step(self, method):
        f, g = hard_problem()
        f.q.requires_grad_()
        found, steps = history(tc.solve, f, g, method=method)
        assert [int(step.iterations) for step in steps] == list(range(1, found.iterations + 1))
        assert not any(step.x.requires_grad for step in steps)
        assert_near(steps[-1].x, found.x)

    def test_the_callback_can_stop_the_solve(self, method):
        def stop(_):
            raise StopIteration

        f = tc.Quadratic(definite(40, digits=8), 1e-4 * normal(8, 40))
        found = tc.solve(f, tc.Box(-1, 1), method=method, callback=stop, on_failure="ignore")
        assert found.iterations.max() == 1
        assert (found.status == tc.Status.MAX_ITER).any()

    def test_each_problem_keeps_its_own_count(self, method):
        f, g = hard_problem(2)
        f.q[0] = 100.0
        found = tc.solve(f, g, method=method)
        assert found.iterations[0] < found.iterations[1]


def test_smoothing_changes_only_the_derivative():
    q = tensor([-1.1, 0.1]).requires_grad_()
    exact, smooth = (tc.box_qp(eye(2), q, 0, 1, smoothing=weight) for weight in (0, 0.05))
    assert torch.equal(exact, smooth)
    assert not torch.autograd.grad(exact.sum(), q)[0].any()
    assert torch.autograd.grad(smooth.sum(), q)[0].all()
