"""Penalties on rows: total variation and convex clustering."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from support import apply, assert_near, decades, eye, normal, tensor, tracked, uniform

import torch_coderiv as tc
from torch_coderiv.linalg.saddle import system


def differences(n):
    return scipy.sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n), format="csr")


@pytest.mark.parametrize("form", ["fast", "elimination", "dense", "iterated"])
def test_total_variation_by_each_sparse_solver(form, monkeypatch):
    if form != "fast":
        monkeypatch.setenv("TORCH_CODERIV_FAST", "0")
    monkeypatch.setattr(system, "_SMALL_ORDER", 1000 * (form == "dense"))
    if form == "iterated":
        monkeypatch.setattr("torch_coderiv.linalg.elimination._LARGEST_REST", 0)
    (y,) = tracked(normal(2, 6).repeat_interleave(30, 1) + normal(2, 180) / 5)
    f = tc.LeastSquares(scipy.sparse.eye(180, format="csr"), y)
    solution = tc.solve(f, None, tc.Composed(tc.L1(0.7), differences(180)))
    x, (dual,) = solution.x, solution.multipliers
    jumps = x.diff().abs() > 1e-12
    assert_near(dual, (x - y).cumsum(1)[:, :-1], 1e-11)
    assert dual.abs().max() <= 0.7 and 5 < jumps.sum() < 100
    assert_near(dual[jumps], 0.7 * x.diff()[jumps].sign(), 1e-14)
    # Each piece moves with the mean of its data.
    piece = (x[0] - x[0, 40]).abs() < 1e-12
    assert_near(torch.autograd.grad(x[0, 40], y)[0][0], piece / piece.sum(dtype=x.dtype), 1e-8)


@pytest.mark.parametrize("fast", "01")
def test_isotropic_total_variation_closes_its_duality_gap(fast, monkeypatch):
    monkeypatch.setenv("TORCH_CODERIV_FAST", fast)
    k, sp = 13, scipy.sparse
    step = sp.vstack([differences(k), sp.csr_matrix((1, k))])
    D = sp.vstack([sp.kron(sp.eye(k), step), sp.kron(step, sp.eye(k))], format="csr")
    (y,) = tracked((torch.ones(k, k).tril() + normal(k, k) / 5).flatten())
    term = tc.Composed(tc.GroupL1(0.2, np.tile(np.arange(k * k), 2)), D)
    solution, dense = tc.solve(tc.LeastSquares(eye(k * k), y), None, term), tensor(D.toarray())
    pull = solution.multipliers[0] @ dense
    assert solution.multipliers[0].view(2, -1).norm(dim=0).max() <= 0.2 + 1e-15
    assert_near(solution.objective, pull @ (y - pull / 2), 1e-12)
    d = normal(k * k)
    ends = tc.solve(tc.LeastSquares(eye(k * k), y + 1e-7 * torch.stack([-d, d])), None, term).x
    slope = torch.autograd.grad(solution.x[20], y)[0] @ d
    assert_near(slope, ends[:, 20].diff()[0] / 2e-7, 1e-5)


def test_clusters_merge_to_rounding():
    points = normal(12, 2) / 10 + tensor([[0, 0], [5, 0], [0, 5]]).repeat(4, 1)
    ends = torch.combinations(torch.arange(12))
    C = torch.kron(eye(12)[ends[:, 0]] - eye(12)[ends[:, 1]], eye(2))
    term = tc.Composed(tc.GroupL1(tensor([[0.2], [3]]), torch.arange(len(C)) // 2), C)
    some, all_ = tc.solve(tc.LeastSquares(eye(24), points.flatten()), None, term).x.view(2, 4, 3, 2)
    assert_near(some, some[:1].expand(4, 3, 2), 1e-13)
    assert torch.pdist(some[0]).min() > 1
    assert_near(all_, points.mean(0).expand(4, 3, 2), 1e-13)


@pytest.mark.parametrize("curvature", [1, 0])
def test_a_solution_at_the_apex_of_a_cone_takes_few_steps(curvature):
    G = normal(32, 3, 3)
    rows = tc.Composed(tc.Box(upper=0), G)
    solution = tc.solve(
        tc.Quadratic(curvature * eye(3), -apply(G.mT, 0.1 + uniform(32, 3))), None, rows
    )
    assert solution.x.abs().max() < 1e-15 and solution.iterations.max() <= 15


def test_rows_so_ill_conditioned_that_the_damping_hides_their_smoothest_modes():
    n = 10_000
    t = torch.arange(n, dtype=torch.float64)
    y, D = t / n + torch.sin(t + 1) / 10, differences(n - 1) @ differences(n)
    x = tc.qp(scipy.sparse.eye(n, format="csr"), -y, -D, 0.0)
    # The best convex fit of a line and a fast wave leaves a misfit orthogonal to all lines.
    assert x.diff(n=2).min() > -1e-15
    assert_near(torch.stack([(x - y).mean(), ((x - y) * t / n).mean()]), torch.zeros(2), 1e-9)
    assert_near(x[n // 10 : -n // 10], t[n // 10 : -n // 10] / n, 1e-3)


def test_an_exact_fit_whose_groups_and_multipliers_all_vanish():
    A, b, C = normal(40, 6, 12), normal(40, 6), normal(4, 12)
    found = tc.solve(tc.LeastSquares(A, b), None, tc.Composed(tc.GroupL1(0.5, [0, 0, 1, 1]), C))
    assert_near(apply(A, found.x), b)
    assert_near(found.x @ C.T, 0 * b[:, :4])


@pytest.mark.parametrize("n", [3, 6, 20])
def test_a_tie_under_a_row_is_exactly_on_its_bound(n):
    scores = torch.randint(-3, 4, (200, n)).double()
    x = tc.qp(eye(n), -scores, A=torch.ones(1, n), b=1, lower=0)
    assert torch.equal(x > 0, scores == scores.amax(1, keepdim=True))


@pytest.mark.parametrize("isotropic", [False, True])
def test_a_flat_image_is_inpainted_with_its_level(isotropic):
    """The fit is exact, and the multipliers around each square of pixels may cancel."""
    D, levels = eye(5).diff(dim=0), normal(40, 1)
    both = torch.cat([torch.kron(eye(5), D), torch.kron(D, eye(5))])
    penalty = tc.GroupL1(0.5, torch.arange(40) % 20) if isotropic else tc.L1(0.1 + uniform(40))
    f = tc.LeastSquares(eye(25)[::3], levels.expand(-1, 9))
    assert_near(tc.solve(f, None, tc.Composed(penalty, both)).x, levels.expand(-1, 25))


def test_a_group_leaves_a_kink_beside_it_held_in_an_ill_conditioned_fit():
    A, b = 1e3 * (normal(2, 1) + normal(2, 4) / 100), (200 * normal(16, 2)).requires_grad_()
    f, kinks = tc.LeastSquares(A, b), tc.Composed(tc.L1(1.0), normal(8, 4))
    totals = [tc.Composed(h, eye(4).sum(0, True)) for h in (tc.L1(0.01), tc.GroupL1(0.01, [0]))]
    right, found = (torch.autograd.grad(tc.solve(f, None, v, kinks).x.sum(), b)[0] for v in totals)
    assert_near(1e3 * found, 1e3 * right, 1e-6)


@pytest.mark.parametrize("penalty", [tc.L1(1.0, lower=0), tc.GroupL1(1.0, torch.arange(15) // 5)])
def test_an_exact_wide_fit_needs_no_multipliers(penalty, torch_path):
    A, D = normal(8, 8, 16) * decades(-3, 3, 16), eye(16).diff(dim=0)
    terms = tc.Composed(tc.Box(None, 0), D), tc.Composed(penalty, D)
    found = tc.solve(tc.LeastSquares(A, A.sum(2)), None, *terms)
    assert_near(found.x, torch.ones(8, 16))
    assert found.iterations.max() <= 40
