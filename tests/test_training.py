"""What a training loop meets: autocast, failed steps, whole solutions, and awkward smoothing."""

import warnings

import pytest
import torch
from support import assert_near, eye, nan, normal, tensor, tracked, uniform

import torch_coderiv as tc


@pytest.mark.parametrize("constraints", [{}, {"A": torch.ones(1, 25), "b": 5}])
def test_a_gram_matrix_with_a_ridge_is_convex_under_autocast(constraints):
    L, q = tracked(torch.randn(25, 10), torch.randn(16, 25))
    with torch.autocast("cpu", torch.bfloat16):
        Q = L @ L.mT + 1e-3 * torch.eye(25)
        x = tc.qp(Q, q, lower=0, upper=1, **constraints)
        with pytest.raises(tc.SolveError, match="NOT_CONVEX"):
            tc.qp(Q - 3 * torch.eye(25), q, lower=0, upper=1, **constraints)
    assert all(v.isfinite().all() for v in torch.autograd.grad(x.square().sum(), (L, q)))
    with pytest.raises(tc.SolveError, match="NOT_CONVEX"):
        tc.qp(Q, q, lower=0, upper=1, **constraints)


@pytest.mark.parametrize("constraints", [{}, {"G": [[1, 1]], "h": 1}])
def test_nan_in_a_start_means_a_cold_start(constraints, either_path):
    q, x0 = normal(3, 2), tensor([[nan, nan], [0.5, nan], [0.2, 0.1]])
    assert_near(
        tc.qp(eye(2), q, lower=0, x0=x0, **constraints), tc.qp(eye(2), q, lower=0, **constraints)
    )
    assert x0[0].isnan().all()


@pytest.mark.parametrize(
    ("given", "expected"),
    [({}, ([], [])), ({"G": [[1, 1]], "h": 1}, ([1.5], [])), ({"A": [[1, 1]], "b": 6}, ([], [-1]))],
)
def test_the_multipliers_of_qp_are_for_g_and_for_a(given, expected):
    found = tc.qp(eye(2), [-2, -2], full_output=True, **given)
    assert tuple(v.round(decimals=12).tolist() for v in found.multipliers) == expected


def test_full_output_gives_the_solution():
    one = tensor([[1]])
    assert tc.lasso(one, [3], 1, full_output=True).objective == 2.5
    assert tc.nnls(one, [-3], full_output=True).dual == -3
    found = tc.box_qp(one, [1], [[0], [2]], 1, on_failure="ignore", full_output=True)
    assert found.status.tolist() == [tc.Status.CONVERGED, tc.Status.INFEASIBLE]


@pytest.mark.parametrize(
    "g",
    [
        tc.L1(0.5),
        tc.L1([0.5, 0, 1], lower=-1),
        tc.Box(0, [1, 2, 0.1]),
        tc.Simplex(),
        tc.Simplex(1, 0.4),
        tc.Ball(1),
        tc.Max(0.7),
        tc.GroupL1(0.5, [0, 0, 1]),
        tc.GroupL1(tensor([0.1, 0.5, 2]), torch.tensor([2, 0, 1])),
    ],
    ids=repr,
)
def test_a_built_in_penalty_can_be_called_as_it_was_made(g):
    u, before = 2 * normal(4, 3), repr(g)
    found = tc.solve(tc.Quadratic(eye(3), -u), g)
    assert_near(g.prox(u, 1), found.x)
    assert_near(g.prox(u[0], tensor(1)), found.x[0])
    assert_near(g.value(found.x), found.objective - (found.x * (found.x / 2 - u)).sum(1))
    assert g.jacobian(u, 1.0) is not None and repr(g) == before


def test_smoothing_passes_over_a_dead_atom():
    (b,), weight = tracked(tensor([0.3, -0.1])), 1e-3
    x = tc.nnls(tensor([[1, 0, 0], [0, 1, 0]]), b, smoothing=weight)
    assert_near(torch.autograd.grad(x.sum(), b)[0], (1 + b / (b**2 + 4 * weight).sqrt()) / 2, 1e-8)


def test_smoothing_with_atoms_that_span_everything_follows_the_signal():
    A, (b,) = normal(3, 40), tracked(normal(5, 3))
    fit = tc.nnls(A, b, smoothing=1e-2) @ A.T
    assert_near(torch.autograd.grad(fit.sum(), b)[0], torch.ones(5, 3), 1e-8)


def test_smoothing_is_blind_to_a_constraint_with_a_free_slack():
    (q,), slack = tracked(normal(4, 2)), torch.zeros(4, 1)
    x = tc.qp(tensor([1, 1, 0]).diag(), torch.cat([q, slack], 1), [[1, 1, -1]], 0, smoothing=0.1)
    assert_near(torch.autograd.grad(x[:, :2].sum(), q)[0], -torch.ones(4, 2), 1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_smoothing_on_a_set_that_is_one_point(dtype):
    (q,) = tracked(normal(3, 36).to(dtype))
    x = tc.solve(tc.Quadratic(eye(36).to(dtype), q), tc.Simplex(1, 1 / 36), smoothing=1e-2).x
    assert torch.autograd.grad(x[:, 0].sum(), q)[0].abs().max() < 1e-8


@pytest.mark.parametrize("cost", [1e9, 1e15, 1e25])
@pytest.mark.parametrize("bounds", [{"lower": 0}, {"G": -eye(5), "h": 0}], ids=["lower", "rows"])
def test_smoothing_leaves_out_a_forbidden_choice(cost, bounds):
    (q,), weights = tracked(uniform(8, 4)), normal(8, 4)
    costs = torch.cat([q, torch.full_like(q[:, :1], cost)], 1)
    x = tc.qp(None, costs, A=[[1] * 5], b=1, **bounds, smoothing=0.05)[:, :4]
    without = tc.qp(None, q, A=[[1] * 4], b=1, lower=0, smoothing=0.05)
    assert_near(*(torch.autograd.grad((v * weights).sum(), q)[0] for v in (x, without)), 1e-7)


def test_smoothing_where_forbidden_pairs_leave_no_interior():
    A = tensor([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]])
    (q,) = tracked(tensor([0.3, 1e14, 0.2, 0.9]))
    x = tc.qp(None, q, A=A, b=1, lower=0, smoothing=0.01)
    assert x.tolist() == [1, 0, 0, 1] and torch.autograd.grad(x[0], q)[0].abs().max() < 1e-8


def test_smoothing_with_a_state_that_decays_to_nothing():
    n = 30
    A = torch.cat([eye(n) - torch.ones(n - 1).diag(-1) / 16, -eye(n)], 1)
    limit = tensor([torch.inf] * n + [0.25] * n)
    (b,) = tracked(3 * eye(n)[0])
    x = tc.qp(eye(2 * n), torch.zeros(2 * n), A=A, b=b, lower=-limit, upper=limit, smoothing=0.01)
    assert_near(torch.autograd.grad((A @ x).sum(), b)[0], torch.ones(n), 1e-8)


def test_smoothing_with_masses_that_conflict_by_rounding():
    A = tensor([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]])
    (q,), b = tracked(uniform(4)), tensor([0.5, 0.5, 0.25, 0.75])
    rounded, exact = (
        torch.autograd.grad(tc.qp(None, q, A=A, b=v, lower=0, smoothing=0.1)[0], q)[0]
        for v in (b + tensor([0, 0, 0, 2**-24]), b)
    )
    assert_near(rounded, exact, 1e-5)


def test_smoothing_does_not_warn_again_about_a_failed_problem():
    (q,) = tracked(normal(2, 2))
    with pytest.warns(tc.ConvergenceWarning, match="INFEASIBLE"):
        x = tc.qp(eye(2), q, [[1, 1]], [[1], [-1]], lower=0, smoothing=0.1, on_failure="warn")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        (gradient,) = torch.autograd.grad(x[0].sum(), q)
    assert gradient[0].any() and not gradient[1].any()


@pytest.mark.parametrize("curvature", [[1] * 6, [0] * 6], ids=["QP", "LP"])
def test_smoothing_under_equalities_with_no_right_hand_side(curvature, either_path):
    (q,), A = tracked(normal(12, 6)), normal(2, 6)
    A, upper = A - A.mean(1, keepdim=True), None if any(curvature) else 1
    x = tc.qp(tensor(curvature).diag(), q, A=A, b=0, lower=0, upper=upper, smoothing=0.01)
    assert torch.autograd.grad(x[:, 0].sum(), q, retain_graph=True)[0][:, 0].max() < 0
    assert torch.autograd.grad((x @ A.T).sum(), q)[0].abs().max() < 1e-8


@pytest.mark.parametrize("size", [0, 1e-5])
def test_smoothing_that_outweighs_the_objective_where_there_is_no_interior(size):
    (q,), a = tracked(size * normal(6, 4)), normal(1, 4)
    x = tc.qp(eye(4), q, torch.cat([a, -a]), 0, smoothing=0.1)
    projection = eye(4) - a.T @ a / a.square().sum()
    assert_near(torch.autograd.grad(x[:, 0].sum(), q)[0], -projection[0].expand(6, 4), 1e-7)
