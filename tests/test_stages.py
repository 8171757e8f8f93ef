"""The stages and the linear algebra of method="auto", each on a problem that needs it."""

import pytest
import scipy.sparse
import torch
from support import F64, apply, assert_near, definite, normal, tracked, uniform

import torch_coderiv as tc
from torch_coderiv.methods import loop
from torch_coderiv.termination import optimality

pytestmark = pytest.mark.usefixtures("torch_path")


def projected_gradient(Q, q, lower, upper, x):
    return x - (x - apply(Q, x) - q).clamp(lower, upper)


def free_block_gradient(Q, x, cotangent):
    """The gradient in q of a QP on [-1, 1], from the definition."""
    free = (x.abs() < 1).to(F64)
    block = Q * free[..., None] * free[..., None, :] + torch.diag_embed(1 - free)
    return -torch.linalg.solve(block, cotangent * free)


@pytest.mark.parametrize(
    ("count", "n", "shared"), [(700, 6, False), (40, 30, False), (300, 90, True)]
)
def test_backward_solves_on_the_free_block(count, n, shared):
    Q = definite(n, digits=2) if shared else definite(n, count, digits=2)
    (q,), cotangent = tracked(normal(count, n) / 4), normal(count, n)
    x = tc.box_qp(Q, q, -1, 1)
    assert projected_gradient(Q, q, -1, 1, x).abs().max() < 1e-12
    first, second = (torch.autograd.grad(x, q, cotangent, retain_graph=True)[0] for _ in range(2))
    assert torch.equal(first, second)
    assert_near(first, free_block_gradient(Q, x.detach(), cotangent))


def test_a_mapped_backward_pass_equals_one_for_each_cotangent():
    Q, (q,), cotangents = definite(8), tracked(normal(3, 8) / 4), normal(5, 3, 8)
    x = tc.box_qp(Q, q, -1, 1)
    mapped = torch.vmap(lambda c: torch.autograd.grad(x, q, c, retain_graph=True)[0])(cotangents)
    assert_near(mapped, free_block_gradient(Q, x.detach().expand(5, 3, 8), cotangents))


def test_many_tiny_problems_still_report_a_saddle():
    Q = definite(12, 600)
    Q[5, 0, 1] = Q[5, 1, 0] = 3
    found = tc.solve(tc.Quadratic(Q, torch.zeros(12, dtype=F64)), on_failure="ignore")
    assert found.status[5] == tc.Status.NOT_CONVEX
    assert found.converged.sum() == 599


def test_coherent_atoms_take_few_steps():
    grid = torch.linspace(0, 1, 40, dtype=F64)
    A = (-200 * (grid[:, None] - torch.linspace(0, 1, 120, dtype=F64)).square()).exp()
    found = tc.solve(tc.LeastSquares(A / A.norm(dim=0), normal(200, 40)), tc.L1(0.2))
    assert found.dual.abs().max() <= 0.2 + 1e-11
    assert found.iterations.double().mean() < 5


def test_a_blocked_newcomer_does_not_take_the_others_with_it():
    # Both held coordinates violate at the start, and the step turns one of them the wrong way.
    Q = torch.tensor([[1, 0.9], [0.9, 1]], dtype=F64)
    found = tc.solve(tc.Quadratic(Q, [-1, -0.5]), tc.Box(0), x0=0)
    assert found.x.tolist() == [1, 0]
    assert found.iterations <= 2


def test_a_kernel_svm_with_a_huge_box():
    points = normal(300, 2)
    labels = (points.prod(1) + 0.3 * normal(300)).sign()
    Q = (-torch.cdist(points, points).square() / 2).exp() * labels * labels[:, None]
    found = tc.solve(tc.Quadratic(Q, -1), tc.Box(0, 1e6))
    assert projected_gradient(Q, -1, 0, 1e6, found.x).abs().max() < 1e-6
    assert found.iterations <= 70


@pytest.mark.parametrize("n", [5000, 5003])
def test_a_long_sparse_chain_is_factorised_by_its_band(n):
    # A string under a load, which sags onto a floor: degenerate, and of condition n squared.
    Q = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n))
    (q,) = tracked(torch.full((2, n), 8.0 / n**2, dtype=F64))
    floor = torch.tensor([[-0.5], [-2.0]], dtype=F64)
    found = tc.solve(tc.Quadratic(Q, q), tc.Box(floor))
    assert found.iterations.max() <= 70
    place = torch.arange(1, n + 1, dtype=F64)
    parabola = place * (n + 1 - place) / 2
    assert_near(found.x[1], -8 / n**2 * parabola, 1e-7)
    assert found.x[0].min() == -0.5
    assert found.dual[0].max() < 1e-13
    found.x[1].sum().backward()
    assert_near(q.grad[1], -parabola, 1e-7)


def test_a_wide_fit_under_max_is_unbounded():
    found = tc.solve(
        tc.LeastSquares(normal(20, 900), normal(20)), tc.Max(0.01), on_failure="ignore"
    )
    assert found.status == tc.Status.UNBOUNDED
    assert found.iterations <= 60


@pytest.mark.parametrize("n", [300, 3000, 9000])
def test_a_path_on_a_wide_design_equals_its_points(n):
    A, b = normal(30, n), normal(30)
    mus = (b @ A).abs().max() * torch.logspace(0, -2, 40, dtype=F64)[torch.randperm(40)]
    path = tc.lasso_path(A, b, mus)
    for k in (0, 7, 21, 39):
        assert_near(path[k], tc.lasso(A, b, mus[k]))


def test_a_lasso_layer_takes_bounds_and_a_ridge():
    layer, y = tc.nn.Lasso(6, 9, lower=0, l2=0.1, dtype=F64), normal(4, 6)
    assert_near(layer(y), tc.lasso(layer.weight, y, 0.1, lower=0, l2=0.1))
    with pytest.raises(TypeError, match="lower must be a number"):
        tc.nn.Lasso(6, 9, lower=torch.zeros(9))


@pytest.mark.parametrize("slope", [1e-3, 1e-7, 1e-9])
def test_a_gentle_ray_is_not_mistaken_for_a_solution(slope):
    root = normal(9, 12)
    null = torch.linalg.svd(root).Vh[-1]
    q = torch.stack([normal(9) @ root + tilt * null for tilt in (slope, 0)])
    found = tc.solve(tc.Quadratic(root.T @ root, q), on_failure="ignore")
    assert found.status.tolist() == [tc.Status.UNBOUNDED, tc.Status.CONVERGED]


def test_a_poor_start_costs_no_more_steps_than_none():
    f, g = tc.Quadratic(definite(200, digits=2), normal(200)), tc.Box(-1, 1)
    assert tc.solve(f, g, x0=normal(200) / 4).iterations <= tc.solve(f, g).iterations + 1


def test_an_infinite_weight_zeroes_a_near_start():
    A, b, mu = normal(8, 3), normal(8), torch.tensor([0.1, torch.inf, 0.1], dtype=F64)
    x = tc.lasso(A, b, mu)
    assert tc.lasso(A, b, mu, x0=x + 1e-16)[1] == 0


@pytest.mark.parametrize("spread", [0, 6, 30])
def test_the_shortcut_passes_only_what_the_certificate_does(spread, monkeypatch):
    passed = []

    def checked(problem, point, tolerances):
        verdict = optimality.judge(problem, point, tolerances)
        if (verdict.residual <= tolerances.tol).all():
            full = optimality.residual(problem, verdict.point, tolerances.tol)
            passed.append(bool((full <= verdict.residual * (1 + 1e-9)).all()))
        return verdict

    monkeypatch.setattr(loop, "judge", checked)
    for rank in range(1, 9):
        L, q = normal(4, 8, rank), normal(4, 8) * 10 ** (spread * (uniform(4, 8) - 0.5))
        tc.box_qp(L @ L.mT, q, -1, 2)
    assert passed and all(passed)
