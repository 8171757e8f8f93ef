"""The linear solvers for sparse matrices."""

import pytest
import scipy.sparse
import torch
from support import F64, assert_near, inf, normal, uniform

import torch_coderiv as tc
from torch_coderiv.linalg import Reduced
from torch_coderiv.linalg.cg import ConjugateGradients
from torch_coderiv.operators import Compressed


@pytest.mark.parametrize("fast", ["0", "1"])
def test_conjugate_gradients_solve_and_report_curvature(fast, monkeypatch):
    monkeypatch.setenv("TORCH_CODERIV_FAST", fast)
    half = normal(30, 30) * (uniform(30, 30) < 0.1)
    Q, free, rhs = half @ half.T, uniform(4, 30) < 0.7, normal(4, 30)
    extra = torch.tensor([[1.0], [0.1], [1.0], [-1e3]]).double()
    rhs[2] = 0
    matrix = Compressed.from_entries(Q[Q != 0], *Q.nonzero().T, Q.shape)
    system = ConjugateGradients(matrix, Reduced(free, extra, Q.diag() + 2 * extra.abs()), 1e-13, 99)
    y, pivot = system.solve(rhs)
    assert_near(((y @ Q + extra * y - rhs) * free)[:3], 0 * rhs[:3], 1e-10)
    assert not y[~free].any()
    assert pivot[:3].isfinite().all()
    assert (pivot[:, 0] > 0).tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    ("mu", "lower", "upper"), [(0, 0, inf), (0.05, -inf, inf), (0.02, -0.3, 1)]
)
def test_a_stiff_band_is_solved_in_few_steps(mu, lower, upper, either_path):
    D = scipy.sparse.diags([1.0, -2.0, 1.0], range(3), (1498, 1500))
    Q, s = scipy.sparse.eye(1500) + 1e4 * D.T @ D, torch.arange(1500, dtype=F64) / 1500
    q = -torch.stack([(9 * s).sin(), (20 * s).cos() * s])
    found = tc.solve(tc.Quadratic(Q, q), tc.L1(mu, lower, upper))
    u = found.x + found.dual
    assert_near(found.x, (u - u.clamp(-mu, mu)).clamp(lower, upper), 1e-8)
    assert found.iterations.max() < 40


def test_a_smoother_of_third_differences_has_one_answer(either_path):
    D = scipy.sparse.diags([1.0, -3.0, 3.0, -1.0], range(4), (9997, 10_000))
    Q = (scipy.sparse.eye(10_000) + 1e5 * D.T @ D).tocsr()
    q = -(6 * torch.arange(10_000, dtype=F64) / 10_000).sin() - 0.6
    found = tc.box_qp(Q, q, lower=0, full_output=True)
    gradient = torch.from_numpy(Q @ found.x.numpy()) + q
    assert_near(torch.minimum(found.x, gradient), 0 * q, 1e-7)
    assert found.iterations < 100


@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_sparse_constraints_have_their_planted_solution(curvature, either_path):
    band = scipy.sparse.diags([4.0, -2.0, 0.5], [0, 1, 200], (200, 400))
    dense, y = torch.from_numpy(band.toarray()), normal(2, 200)
    x = torch.cat([0.5 + uniform(2, 200), torch.zeros(2, 200)], 1)
    q = (x == 0) * (0.1 + uniform(2, 400)) - curvature * x - y @ dense
    Q = curvature * scipy.sparse.eye(400).tocsr()
    found = tc.qp(Q, q, A=dense.to_sparse(), b=x @ dense.T, lower=0, full_output=True)
    assert_near(found.x, x)
    assert_near(found.multipliers[1], y)
