"""Presolve, the certificate, and data with outliers, tails and rounding."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.optimize import linear_sum_assignment
from support import F64, assert_near, definite, eye, inf, normal, tensor, tracked, uniform

import torch_coderiv as tc
from benchmarks.stress import referee
from torch_coderiv.losses import QuadraticForm
from torch_coderiv.operators import Dense, Diagonal, Hessian
from torch_coderiv.problems import Point, Statement, set_up
from torch_coderiv.solver import driver
from torch_coderiv.termination.optimality import residual
from torch_coderiv.tolerances import Tolerances


def marginals(k):
    return tensor(np.r_[np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("kind", referee.KINDS)
def test_each_everyday_kind_agrees_with_highs(kind, dtype):
    tally = referee.judge(referee.build(kind, 0, seed=7), dtype)
    assert tally.failures == [] and tally.solved == tally.sound > 0


@pytest.mark.parametrize("cost", [1.0, 1e15, 1e300])
def test_no_huge_entry_excuses_an_error_elsewhere(cost):
    f = QuadraticForm(
        Hessian(Diagonal(tensor([[1, 1, 1]]))), tensor([[-1, -0.5, cost]]), 0, True, 0
    )
    one = tensor([[1]])
    given = Statement(f, tc.Box(0 * one), Dense(tensor([[[1, 1, 1]]])), tc.Box(one, one))
    problem = set_up(given, Tolerances.of(None, F64, F64)).problem
    right, wrong = (
        residual(problem, Point(tensor([x]), one, one / 4), 1e-13)
        for x in ([0.75, 0.25, 0], [0.5, 0.5, 0])
    )
    assert right == 0 and wrong > 0.1


def test_a_forbidding_cost_excuses_no_multipliers_that_cancel():
    """The two equalities are the same, so any `(y, -y)` has no effect."""
    f = QuadraticForm(Hessian(Diagonal(tensor([[0, 0, 0]]))), tensor([[1, 2, 1e20]]), 0, True, 0)
    ones = tensor([[1, 1]])
    given = Statement(
        f, tc.Box(tensor([[0]])), Dense(torch.ones(1, 2, 3, dtype=F64)), tc.Box(ones, ones)
    )
    problem = set_up(given, Tolerances.of(None, F64, F64)).problem
    assert residual(problem, Point(tensor([[1, 0, 0]]), ones, -ones / 2), 1e-13) == 0
    assert (
        residual(problem, Point(tensor([[0.5, 0.5, 0]]), ones, tensor([[1e16, -1e16]])), 1e-13)
        > 0.1
    )


@pytest.mark.parametrize("form", [lambda M: M, lambda M: M.to_sparse()], ids=["dense", "sparse"])
@pytest.mark.parametrize(("unit", "as_weight"), [(1.0, False), (2.0**-20, False), (1.0, True)])
def test_forbidden_pairs_of_many_sizes_leave_the_cheapest_assignment(
    unit, as_weight, form, either_path
):
    k, rng = 6, np.random.default_rng(3)
    costs = rng.integers(0, 4, (4, k * k)) * unit
    forbidden = (rng.random(costs.shape) < 0.4) & (np.eye(k).ravel() == 0)
    huge = forbidden * unit * 10.0 ** rng.integers(8, 25, costs.shape)
    f, g = tc.Quadratic(None, costs + huge), tc.Box(0)
    f, g = (tc.Quadratic(None, costs), tc.L1(huge, lower=0)) if as_weight else (f, g)
    x = tc.solve(f, g, tc.Composed(tc.Box(1, 1), form(marginals(k)))).x.numpy()
    for own, allowed in zip(x, np.where(forbidden, np.inf, costs / unit), strict=True):
        least = allowed.reshape(k, k)[linear_sum_assignment(allowed.reshape(k, k))].sum()
        assert abs(allowed[own > 0] @ own[own > 0] - least) < 1e-9


@pytest.mark.parametrize("rank", [0, 10])
@pytest.mark.parametrize("cost", [1e11, 1e24])
@pytest.mark.parametrize("count", [8, 640])
def test_a_forbidding_cost_on_a_simplex(cost, rank, count):
    L, (q,), forbidden = normal(40, rank), tracked(normal(count, 40)), uniform(count, 40) < 0.3
    found, expected = (
        tc.solve(tc.Quadratic(L @ L.T, q.masked_fill(forbidden, v)), tc.Simplex()).x
        for v in (cost, inf)
    )
    assert_near(found, expected, 1e-9)
    assert_near(*(torch.autograd.grad(v.square().sum(), q)[0] for v in (found, expected)), 1e-8)


def test_a_huge_cost_that_must_be_paid(either_path):
    budget = tc.Composed(tc.Box(1, 1), tensor([[1, 1, 1]]))
    found = tc.solve(tc.Quadratic(0, tensor([1, 1e12, 1e18])), tc.Box(0, 0.6), budget)
    assert_near(found.x, [0.6, 0.4, 0])
    assert_near(found.multipliers[0] / 1e12, [-1])


@pytest.mark.parametrize("cost", [1e10, 1e20, 1e100])
def test_a_forbidding_cost_in_a_box(cost, either_path):
    Q, q = definite(8), normal(16, 8)
    expected = tc.box_qp(Q, q, 0, tensor([0] + [1] * 7))
    assert_near(tc.box_qp(Q, q.index_fill(1, torch.tensor(0), cost), 0, 1), expected)


@pytest.mark.parametrize("form", [lambda M: M, lambda M: M.to_sparse()])
def test_bounds_as_constraints_give_the_same_prices_and_gradients(form):
    Q, A, units = definite(6), normal(2, 6), 2.0 ** torch.arange(-3, 3)
    q, upper, b = tracked(3 * normal(5, 6), 0.2 + uniform(6), normal(5, 2) / 10)
    tidy = tc.qp(Q, q, A=A, b=b, lower=-1, upper=upper, full_output=True)
    G, h = torch.cat([units.diag(), -eye(6)]), torch.cat([units * upper, torch.ones(6)])
    written = tc.qp(Q, q, form(G), h, A, b, full_output=True)
    assert_near(written.x, tidy.x)
    assert_near(written.multipliers[0] @ G, tidy.dual - tidy.multipliers[1] @ A)
    losses = (v.x.square().sum() + v.multipliers[1].sum() for v in (written, tidy))
    for found, expected in zip(
        *(torch.autograd.grad(v, (q, upper, b)) for v in losses), strict=True
    ):
        assert_near(found, expected, 1e-9)


def test_what_presolve_drops_keeps_its_first_and_second_derivatives():
    G = torch.cat([normal(2, 3), 2 * eye(3), -eye(3), 1e-3 * normal(1, 3)]).repeat(2, 1, 1)
    h = tensor([0.3, 0.4, 0.2, 0.3, 0.4, 0.1, 0.2, 0.3, 5]).repeat(2, 1)
    inputs = tracked(tensor([1, 2, 3]).diag().repeat(2, 1, 1), 3 * normal(2, 3), G, h)
    assert torch.autograd.gradcheck(tc.qp, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(tc.qp, inputs, fast_mode=True)


def test_opposite_inequalities_that_meet_take_no_more_steps_than_an_equality(torch_path):
    Q, q, A, b = definite(9), normal(8, 9), normal(3, 9), normal(8, 3) / 5
    tidy = tc.qp(Q, q, A=A, b=b, lower=-1, upper=1, full_output=True)
    written = tc.qp(
        Q, q, torch.cat([A, -A]), torch.cat([b, -b], 1), lower=-1, upper=1, full_output=True
    )
    assert_near(written.x, tidy.x)
    assert torch.equal(written.iterations, tidy.iterations) and written.multipliers[0].min() >= 0


def test_a_tail_of_1e_minus_60_is_met_entry_by_entry():
    grid = torch.linspace(0, 1, 16, dtype=F64)
    masses = (
        (-((grid - tensor([[0.15], [0.6]])) / tensor([[0.05], [0.1]])).square() / 2)
        .softmax(1)
        .flatten()
    )
    x = tc.qp(None, (grid[:, None] - grid).square().flatten(), A=marginals(16), b=masses, lower=0)
    assert masses.min() < 1e-60
    assert ((marginals(16) @ x) / masses - 1).abs().max() <= 2e-9


def test_a_conflict_of_float32_rounding_is_solved_and_shown():
    b, q = tensor([0.5, 0.5, 0.25, 0.75 + 2**-24]), tensor([1, 2, 3, 5])
    found = tc.qp(None, q, A=marginals(2), b=b, lower=0, full_output=True)
    assert_near(found.x, [0, 0.5, 0.25, 0.25], 1e-6)
    assert 1e-9 < found.residual < 5e-7


@pytest.mark.parametrize("status", [tc.Status.STALLED, tc.Status.MAX_ITER])
def test_a_conflict_in_float32_data_is_solved_without_a_proof(monkeypatch, status):
    real, calls = driver._solve_once, []

    def unproved(given, job):
        calls.append(results := real(given, job))
        if len(calls) == 1:
            results.status, results.converged = torch.full_like(results.status, status), False
        return results

    monkeypatch.setattr(driver, "_solve_once", unproved)
    b, q = torch.tensor([0.5, 0.5, 0.25, 0.75 + 2**-24]), torch.tensor([1.0, 2, 3, 5])
    x = tc.qp(None, q, A=marginals(2).float(), b=b, lower=0)
    assert_near(x.double(), [0, 0.5, 0.25, 0.25], 1e-6)


def test_a_conflict_of_rounding_is_solved_where_part_of_a_batch_shares_a_matrix():
    b, A = tensor([0.5, 0.5, 0.25, 0.75 + 2**-24]), marginals(2).repeat(2, 1, 1, 1)
    x = tc.qp(None, tensor([1, 2, 3, 5]).repeat(3, 1), A=A, b=b, lower=0)
    assert_near(x, tensor([0, 0.5, 0.25, 0.25]).expand(2, 3, 4), 1e-6)


@pytest.mark.parametrize("excess", [2**-10, 2**-24 + 2**-50])
def test_any_other_conflict_is_infeasible_within_a_few_solves(excess):
    b = tensor([[0.5, 0.5, 0.25, 0.75], [0.5, 0.5, 0.25, 0.75 + excess]])
    with pytest.raises(tc.SolveError, match=r"INFEASIBLE.*totals agree") as caught:
        tc.qp(None, [1, 2, 3, 5], A=marginals(2), b=b, lower=0)
    found = caught.value.solution
    assert found.converged[0] and found.iterations[1] <= 5 * found.iterations[0]


@pytest.mark.parametrize("Q", [None, 0])
def test_a_linear_program_forms_no_matrix_of_its_order(Q):
    n = 200_000
    q = 1 + torch.arange(n, dtype=F64)
    x = tc.qp(Q, q, A=np.ones((1, n)), b=2.5, lower=0, upper=1)
    assert x[:2].eq(1).all() and not x[3:].any() and abs(x[2] - 0.5) < 1e-15
    assert tc.box_qp(Q, -q, -inf, 1).min() == 1


def test_right_hand_sides_that_are_left_of_zeros():
    A, (b,) = tensor([[1, 1, 0, 0], [0, 0, 1, 1]]), tracked(tensor([0.3, 0.3 - 3 * 0.1]))
    x = tc.qp(None, [1, 2, 3, 4], A=A, b=b, lower=0)
    assert b[1] < 0 and x.tolist() == [0.3, 0, 0, 0]
    assert_near(torch.autograd.grad(x.sum(), b)[0], [1, 1])


@pytest.mark.parametrize("rest", [0.3 - 3 * 0.1, 1e-16 / 3], ids=["cancelled", "tail"])
def test_a_tiny_side_is_dropped_early_only_if_it_is_left_of_a_cancellation(
    rest, either_path, monkeypatch
):
    b, q = tensor([0.3, 0.7, rest, 0.5, 0.25, 0.25 + rest]), uniform(9)
    if rest < 0:
        monkeypatch.setattr(driver, "SECOND_ATTEMPTS", ())
    x = tc.qp(None, q, A=marginals(3), b=b, lower=0)
    assert torch.allclose(marginals(3) @ x, b.clamp(min=0), rtol=1e-9, atol=0)


@pytest.mark.parametrize("n", [300, 5000])
def test_a_small_budget_among_many_capped_choices(n):
    q, A = torch.arange(n, dtype=F64) - 5, scipy.sparse.csr_array(np.ones((1, n)))
    found = tc.qp(scipy.sparse.eye(n), q, A=A, b=1, lower=0, upper=0.25, full_output=True)
    assert_near(found.x[:5], [0.25, 0.25, 0.25, 0.25, 0])
    assert found.iterations < 40


def test_a_kernel_that_fails_leaves_the_torch_path_its_steps(monkeypatch):
    monkeypatch.setenv("TORCH_CODERIV_FAST", "1")
    k, masses = 16, (0.05 + torch.rand(4, 2, 16))
    masses = (k * masses / masses.sum(2, keepdim=True)).double()
    G = torch.cat([torch.eye(k).repeat_interleave(k, 1), torch.eye(k).repeat(1, k)])
    rules = G, masses.flatten(1), torch.ones(1, k * k), masses.sum(2).amin(1, keepdim=True)
    Q, cost = 1e-6 * torch.eye(k * k), torch.rand(4, k * k).double()
    found = tc.qp(Q, cost, *rules, lower=0, max_iter=100, on_failure="ignore", full_output=True)
    assert found.converged.all()


def test_the_kernel_proves_the_worse_of_two_conflicts(monkeypatch):
    monkeypatch.setenv("TORCH_CODERIV_FAST", "1")
    monkeypatch.setattr("torch_coderiv.solver.staged.set_up", None)
    h = 0.25 - tensor([1e-3, 0, 0, 0, 1e-11, 0, 0, 0])
    rules = marginals(4), h, torch.ones(1, 16), 1
    found = tc.qp(None, uniform(32, 16), *rules, lower=0, on_failure="ignore", full_output=True)
    assert (found.status == tc.Status.INFEASIBLE).all() and found.iterations.max() <= 3


@pytest.mark.parametrize(("index", "problem"), [(1, 4), (1, 18), (4, 0), (6, 12)])
def test_a_total_that_leaves_only_a_sliver_is_solved_exactly(index, problem, either_path):
    data = {k: tensor(v[problem]) for k, v in referee.build("earth_mover", index, 71).data.items()}
    found = tc.qp(None, **data, full_output=True)
    assert found.residual < 1e-12 and found.iterations < 80


@pytest.mark.parametrize("sign", [1, -1])
def test_a_forbidding_cost_does_not_steer_a_singular_box_qp(sign, either_path):
    L, q = normal(200, 20, 4), normal(200, 20)
    bound = tensor([3] + [7] * 19) if sign > 0 else tensor([7] + [3] * 19)
    limits = (3, bound) if sign > 0 else (bound, 7)
    expected = tc.box_qp(L @ L.mT, q, *limits)
    q[:, 0] = sign * 2.0**70
    assert_near(tc.box_qp(L @ L.mT, q, 3, 7)[:, None] @ L, expected[:, None] @ L, 1e-8)


def test_multipliers_that_have_grown_large_still_have_a_basis(torch_path):
    assert not referee.judge(referee.build("earth_mover", 6, 72), torch.float32).failures


def test_a_lone_bound_that_is_nearly_zero_does_not_set_the_units(either_path):
    Q, A = tensor([1] * 4 + [0] * 4).diag(), normal(2, 8)
    q, A = torch.cat([normal(20, 4), uniform(20, 4)], 1), A - A.mean(1, keepdim=True)
    assert_near(*(tc.qp(Q, q, A=A, b=0, lower=lower) for lower in (1e-17, 0)))


def test_two_halves_of_an_equality_may_cross_by_their_rounding(torch_path):
    G, (q,) = tensor([[1, 2], [-1, -2]]), tracked(normal(6, 2))
    x = tc.qp(eye(2), q, G, [0.3, -(0.1 + 0.2)])
    assert_near(x, tc.qp(eye(2), q, A=G[:1], b=0.3))
    assert torch.autograd.grad((x @ G[0]).sum(), q)[0].abs().max() < 1e-12
    assert tc.qp(eye(1), [0.0], [[-1]], [-(0.1 + 0.2)], upper=0.3).item() == 0.3
    with pytest.raises(tc.SolveError, match="INFEASIBLE"):
        tc.qp(eye(2), q, G, [0.3, -0.3000001])
