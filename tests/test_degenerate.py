"""Derivatives where more is active than is independent, or where the solution is not unique."""

import pytest
import torch
from support import assert_near, eye, normal, tensor, tracked, uniform

import torch_coderiv as tc
from benchmarks.stress import constrained, everyday, one_sided, referee
from benchmarks.stress.catalog import build
from benchmarks.stress.judge import judge

both_modes = pytest.mark.parametrize("jacobian", [torch.func.jacrev, torch.func.jacfwd])
dense_or_sparse = pytest.mark.parametrize("form", [lambda M: M, lambda M: M.to_sparse()])


@pytest.mark.parametrize("index", [0, 3, 5])
@pytest.mark.parametrize("kind", [kind.__name__ for kind in everyday.DEGENERATE])
def test_the_three_properties_hold_against_one_sided_differences(kind, index):
    data = referee.build(kind, index, seed=11).data
    assert not any(one_sided.faults({name: tensor(v.copy()) for name, v in data.items()}))


def test_those_differences_see_a_derivative_that_holds_everything(monkeypatch):
    monkeypatch.setattr(
        "torch_coderiv.autograd.implicit.with_ties_freed", lambda _, faces, *a: faces
    )
    for kind in ("capped_weights", "signed_flows"):
        data = referee.build(kind, 0).data
        assert any(one_sided.faults({name: tensor(v) for name, v in data.items()}))


@both_modes
@dense_or_sparse
@pytest.mark.parametrize("n", [6, 300])
def test_capped_weights_follow_their_budget(n, form, jacobian):
    Q, A, q = form(eye(n)), form(torch.ones_like(eye(n)[:1])), torch.arange(n) - 5.0

    def total(budget):
        return tc.qp(Q, q.double(), A=A, b=budget, lower=0, upper=0.25).sum()

    assert_near(jacobian(total)(tensor([1])), [1], 1e-9)


@both_modes
def test_the_prices_at_a_corner_of_three_constraints_are_valid(jacobian):
    q, G = tensor([-1, -0.1]), tensor([[1, 0], [0, 1], [1, 1]])
    slopes = jacobian(lambda h: q @ tc.qp(None, q, G, h))(tensor([1, 1, 2]))
    assert slopes.max() <= 1e-12
    assert_near(slopes @ G, q)


def test_a_corner_stays_where_it_is_as_the_cost_changes():
    q, h = tracked(tensor([-3, -3]), tensor([1, 1, 2]))
    x = tc.qp(eye(2), q, tensor([[1, 0], [0, 1], [1, 1]]), h)
    assert_near(torch.autograd.grad(x[0], (q, h))[0], [0, 0])


@both_modes
def test_an_equality_holds_as_its_matrix_changes(jacobian):
    def image(A):
        return A @ tc.qp(eye(4), tensor([-5, -4, 1, 2]), A=A, b=1, lower=0, upper=0.5)

    assert_near(jacobian(image)(tensor([[1, 1, 1, 1]])), torch.zeros(1, 1, 4), 1e-9)


@both_modes
def test_a_budget_of_zero_moves_a_coordinate_off_its_kink(jacobian):
    def total(b):
        budget = tc.Composed(tc.Box(b, b), torch.ones(1, 3))
        return tc.solve(tc.Quadratic(eye(3), [0.1, 0.2, -0.3]), tc.L1(1), budget).x.sum()

    assert_near(jacobian(total)(tensor([0])), [1], 1e-9)


def test_a_budget_holds_beside_groups():
    (b,) = tracked(tensor([1]))
    terms = (
        tc.Composed(tc.Box(b, b), torch.ones(1, 4)),
        tc.Composed(tc.GroupL1(0.1, [0, 0]), eye(4)[:2]),
    )
    x = tc.solve(tc.Quadratic(eye(4), [-5, -4, 1, 2]), tc.Box(0, 0.5), *terms).x
    assert_near(torch.autograd.grad(x.sum(), b)[0], [1], 1e-9)


@both_modes
@dense_or_sparse
def test_a_flow_in_two_parts_follows_a_demand_of_zero(form, jacobian, either_path):
    A = torch.cat([eye(3), -eye(3)], 1)
    design = form(A)
    assert_near(jacobian(lambda b: A @ tc.nnls(design, b))(tensor([0, 1, 0])), eye(3))


def test_a_duplicate_column_at_zero_leaves_the_slope_in_mu_right():
    A, (mu,) = tensor([[1, 1, 0], [0, 0, 1]]), tracked(tensor([0.5]))
    fit = A @ tc.lasso(A, tensor([2, -3]), mu, x0=[1.5, 0, -2.5])
    assert_near(torch.autograd.grad(fit @ tensor([1, 10]), mu)[0], [9])


@both_modes
@pytest.mark.parametrize(
    "penalties",
    [
        (tc.L1(0.5),),
        (tc.L1(0.5, lower=0),),
        (tc.GroupL1(0.5, [0, 1, 2, 3]),),
        (None, tc.Composed(tc.L1(0.5), eye(4))),
    ],
)
def test_the_objective_has_its_slope_and_curvature_where_a_copy_is_at_zero(penalties, jacobian):
    A, b, x0 = eye(2).repeat(1, 2), tensor([2, 3]), [1.5, 2.5, 0, 0]

    def objective(b):
        return tc.solve(tc.LeastSquares(A, b), *penalties, x0=x0).objective

    assert_near(jacobian(objective)(b), [0.5, 0.5], 1e-9)
    assert_near(jacobian(torch.func.grad(objective))(b), torch.zeros(2, 2), 1e-9)


def test_a_plain_kink_stays_on_its_bound(either_path):
    (b,) = tracked(tensor([0, 1]))
    assert_near(torch.autograd.grad(tc.nnls(eye(2), b).sum(), b)[0], [0, 1])


def test_a_problem_that_is_not_degenerate_solves_nothing_more(monkeypatch):
    for module in ("basis", "ties"):
        monkeypatch.setattr(f"torch_coderiv.solver.{module}.solve", None)
    inputs = tracked(
        normal(8, 6), normal(4, 6), normal(8, 4).abs(), normal(2, 6), normal(8, 2) / 50
    )
    x = tc.qp(eye(6), *inputs, lower=-1, upper=1)
    assert all(v.isfinite().all() for v in torch.autograd.grad(x.sum(), inputs))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_the_active_set_is_that_of_the_exact_solution(dtype, either_path):
    Q = tensor([[3, 1], [1, 3]])
    (q,) = tracked(tensor([-3, -1 - torch.finfo(dtype).eps]).to(dtype))
    x = tc.box_qp(Q.to(dtype), q, -1, 1)
    assert x[0] == 1
    assert_near(torch.autograd.grad(x[0], q)[0].double(), -Q.inverse()[0], 1e-3)


@pytest.mark.parametrize("curvature", [1, 4e12])
def test_a_cost_holds_a_flat_variable_beside_a_stiff_one(curvature, either_path):
    (lower,) = tracked(tensor([-1, -0.5, -0.25]))
    x = tc.box_qp(tensor([curvature, 0, 0]).diag(), tensor([0, 0.03, 0]), lower, 1)
    assert torch.autograd.grad(x[1], lower)[0].tolist() == [0, 1, 0]


def test_a_tiny_weight_still_holds_a_coordinate_at_zero():
    (b,) = tracked(tensor([100]))
    x = tc.lasso(tensor([[1, 0.5]]), b, 1e-10)
    assert_near(torch.autograd.grad(x[1], b)[0], [0])


class Orthant(tc.Penalty):
    separable = True

    def value(self, x):
        return x.new_zeros(x.shape[:-1])

    def prox(self, u, step):
        return u.clamp(min=0)

    def jacobian(self, u, step):
        return u > 0


# In each, the start is a solution on a face too small to follow `b`, which other solutions can.
_STAR = [[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]
TIES = {
    "simplex": (tc.Simplex(), _STAR, [0, 0], [1, 0, 0, 0, 0]),
    "capped": (tc.Simplex(1, 0.5), _STAR, [0, 0], [0, 0.5, 0.5, 0, 0]),
    "ball": (tc.Ball(1), [[1, 1, 0], [0, 0, 1]], [1, 0], [1, 0, 0]),
    "own": (Orthant(), [[1, -1, 0, 0], [0, 0, 1, -1]], [0, 1], [0, 0, 1, 0]),
    "groups": (tc.GroupL1(1, [0, 1, 2]), [[1, 0, 0.5], [0, 1, 0.5]], [2, 2], [0, 0, 2]),
    "max": (tc.Max(2), [[1, 1, 0, 0], [0, -1, 1, 0], [0, 0, 0, 1]], [1, 1, 4], [1, 1, 2, 2]),
}


@both_modes
@pytest.mark.parametrize("name", TIES)
def test_a_fit_has_its_true_derivative_under_any_penalty(name, jacobian):
    g, A, b, x0 = TIES[name]
    A, b = tensor(A), tensor(b)

    def fit(b):
        return tc.solve(tc.LeastSquares(A, b), g, x0=x0).x @ A.T

    steps = 1e-4 * eye(len(b))
    ahead, behind = (fit(b + steps) - fit(b)) / 1e-4, (fit(b) - fit(b - steps)) / 1e-4
    assert_near(ahead, behind, 1e-6)
    assert_near(jacobian(fit)(b), ahead.T, 1e-6)


def test_a_plain_kink_of_a_simplex_stays_beside_a_direction_that_is_flat():
    A, (b,) = tensor([[1, 1, 0], [0, 0, 1]]), tracked(tensor([1, 0]))
    x = tc.solve(tc.LeastSquares(A, b), tc.Simplex(), x0=[1, 0, 0]).x
    assert_near(torch.autograd.grad(x[2], b)[0], [0, 0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_exact_fit_on_a_simplex_follows_its_target_from_any_vertex(dtype):
    half = normal(16, 3, 6)
    A = torch.cat([torch.zeros_like(half[..., :1]), half, -half], -1).to(dtype)
    (b,), w = tracked(A.new_zeros(16, 3)), normal(16, 3).to(dtype)
    x = tc.solve(tc.LeastSquares(A, b), tc.Simplex(), x0=eye(13)[0].to(dtype)).x
    (gradient,) = torch.autograd.grad(((A @ x[..., None])[..., 0] * w).sum(), b)
    assert x[:, 0].eq(1).any()
    torch.testing.assert_close(gradient, w)


def test_a_basis_is_found_from_multipliers_that_are_far_larger_than_they_need_be(torch_path):
    tally = constrained.judge(constrained.build("dependent_rows", 3, 53), torch.float64)
    assert tally.checked_gradients and not tally.failures


def test_a_direction_that_is_only_nearly_flat_frees_no_tie():
    tally = judge(build("sparse_realistic", "float64", 0, 71))
    assert tally.checked_gradients > 16 and not tally.bad_gradients


def test_a_linear_program_with_many_solutions_has_no_gradient_in_its_cost(either_path):
    A = torch.randint(-2, 3, (7, 36)) * (uniform(7, 36) < 0.1).double()
    A, q = torch.cat([A, torch.ones_like(A[:1])]), normal(256, 36).round() / 1e3
    x = tc.qp(None, q.requires_grad_(), A=A, b=A @ (uniform(36) * (uniform(36) < 0.3)), lower=0)
    assert torch.autograd.grad((x @ normal(36)).sum(), q)[0].abs().max() < 1e-6
