"""A fit with thousands of columns behaves as any other, though it is solved on a few."""

import pytest
import torch
from support import F64, FORMS, assert_lasso_optimal, assert_near, inf, nan, normal, tracked

import torch_coderiv as tc
from torch_coderiv import memory

pytestmark = pytest.mark.usefixtures("either_path")
N = 2500


def data(*batch):
    return normal(30, N), normal(*batch, 30)


@pytest.mark.parametrize("penalty", ["l1", "groups", "bounds"])
@pytest.mark.parametrize("budget", [memory.BUDGET_BYTES, 2**21], ids=["whole", "in parts"])
def test_answers_and_gradients_are_those_of_all_columns(penalty, budget, monkeypatch):
    A, b = data(3)
    A, found = A * torch.logspace(-1, 1, N, dtype=F64), []
    for form in ("operator", "dense"):
        inputs = tracked(b, torch.tensor(30.0, dtype=F64))
        g = {
            "l1": tc.L1(inputs[1]),
            "groups": tc.GroupL1(2 * inputs[1], torch.arange(N) // 7),
            "bounds": tc.L1(inputs[1], (torch.arange(N) == 5) / 10 - 0.02, 0.1),
        }[penalty]
        x = tc.solve(tc.LeastSquares(FORMS[form](A), inputs[0]), g).x
        found.append((x, *torch.autograd.grad(x.sin().sum(), inputs)))
        monkeypatch.setattr(memory, "BUDGET_BYTES", budget)
    for expected, actual in zip(*found, strict=True):
        assert_near(actual, expected, 1e-8)


@pytest.mark.parametrize("budget", [memory.BUDGET_BYTES, 2**20], ids=["whole", "in parts"])
def test_a_callback_sees_every_column_and_can_stop_the_solve(budget, monkeypatch):
    monkeypatch.setattr(memory, "BUDGET_BYTES", budget)
    (A, b), seen = data(2), []
    found = tc.lasso(A, b, 0.5, x0=A[0] * (A[0] > 3), callback=seen.append, full_output=True)
    assert seen and all(v.x.shape == (2, N) for v in seen)
    assert torch.equal(seen[-1].iterations, found.iterations)
    for solution in seen:
        assert_near(solution.x[solution.converged], found.x[solution.converged])

    def stop(solution):
        seen.append(solution)
        raise StopIteration

    seen.clear()
    found = tc.lasso(A, b, 0.01, callback=stop, on_failure="ignore", full_output=True)
    assert len(seen) == 1 and not found.converged.any()


@pytest.mark.parametrize("steps", [0, 1, 3])
def test_a_solve_that_runs_out_of_steps_says_so(steps):
    A, b = data()
    x0 = (torch.arange(N) == 0).double()
    found = tc.lasso(A, b, 0.01, x0=x0, max_iter=steps, on_failure="ignore", full_output=True)
    assert found.status == tc.Status.MAX_ITER and found.iterations <= steps


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        ("A", nan, "NOT_FINITE"),
        ("x0", inf, "NOT_FINITE"),
        ("mu", -1, "NOT_CONVEX"),
        ("l2", -1, "NOT_CONVEX"),
        ("upper", -2, "INFEASIBLE"),
    ],
)
def test_a_fault_in_an_idle_column_is_found(name, value, status):
    A, b = data(2)
    zero = torch.zeros(2, N, dtype=F64)
    given = {
        "A": A.repeat(2, 1, 1),
        "x0": zero + 0,
        "mu": zero + 3,
        "l2": zero + 0,
        "upper": zero + 9,
    }
    given["A"][..., -1] /= 100
    given[name][1].view(-1)[-1] = value
    found = tc.lasso(b=b, lower=-1, **given, on_failure="ignore", full_output=True)
    assert found.status.tolist() == [tc.Status.CONVERGED, tc.Status[status]]


@pytest.mark.parametrize("form", ["dense", "csr"])
def test_an_exact_fit_whose_gradient_is_only_rounding(form):
    A, b = data()
    x = tc.nnls(FORMS[form](A), b)
    assert_near(A @ x, b)


def test_copies_of_the_chosen_columns_and_columns_of_zeros():
    A, b = data(2)
    A[:, 1000:2000], A[:, 2000:] = A[:, :1000], 0
    assert_lasso_optimal(A, b, 2.0, tc.lasso(A, b, 2.0))


def test_a_path_can_be_stopped():
    def stop(solution):
        seen.append(solution.x.shape)
        raise StopIteration

    (A, b), seen = data(), []
    tc.lasso_path(A, b, torch.logspace(1, -1, 40), callback=stop, on_failure="ignore")
    assert seen == [(40, N)]
