"""Singular, ill-conditioned and badly scaled problems are solved, in few steps."""

import pytest
import torch
from support import (
    FORMS,
    apply,
    assert_lasso_optimal,
    assert_near,
    assert_qp_optimal,
    decades,
    definite,
    eye,
    inf,
    normal,
    planted_box_qp,
    planted_lasso,
    second_differences,
    tensor,
    uniform,
)

import torch_coderiv as tc

STEP_CEILING = 120


def solved(f, g):
    found = tc.solve(f, g)
    assert found.iterations.max() <= STEP_CEILING
    return found.x


def designs():
    base = normal(30, 12)
    return {
        "wide": normal(40, 90),
        "duplicates": torch.cat([base, base, -base], 1),
        "collinear": normal(30, 1) + 1e-4 * normal(30, 25),
        "zero columns": torch.cat([base, 0 * base], 1),
        "low rank": normal(30, 3) @ normal(3, 40),
        "monomials": uniform(30, 1) ** torch.arange(14),
        "binary": (uniform(12, 60) < 0.3).double(),
        "one row": normal(1, 9),
        "zero": 0 * base,
    }


@pytest.mark.parametrize("name", designs())
def test_singular_designs(name):
    A = designs()[name]
    b, mu = normal(4, len(A)), tensor([[1], [1e-2], [1e-4], [1e-6]])
    assert_lasso_optimal(A, b, mu, solved(tc.LeastSquares(A, b), tc.L1(mu)), tol=1e-8)
    assert_lasso_optimal(A, b, 0, solved(tc.LeastSquares(A, b), tc.Box(0)), lower=0, tol=1e-8)


def test_refinement_leaves_the_central_path_once_it_gains_nothing():
    for _ in range(30):
        A, b = normal(40, 90), normal(40)
        assert_lasso_optimal(A, b, 1e-6, solved(tc.LeastSquares(A, b), tc.L1(1e-6)), tol=1e-8)


@pytest.mark.parametrize("mu", [1e-5, 1e-8])
def test_a_tiny_weight_recovers_a_sparse_signal(mu):
    A, x = normal(40, 100), normal(100) * (torch.arange(100) < 5)
    assert_near(solved(tc.LeastSquares(A, A @ x), tc.L1(mu)), x, 1e-5)


@pytest.mark.parametrize("digits", [4, 7, 10])
@pytest.mark.parametrize("degenerate", [False, True])
def test_ill_conditioned_box_qps(digits, degenerate):
    Q = definite(30, 6, digits=digits)
    q, _ = planted_box_qp(Q, 6, degenerate=degenerate)
    assert_qp_optimal(Q, q, solved(tc.Quadratic(Q, q), tc.Box(-1, 1)), -1, 1)


def test_a_distant_minimiser_is_not_taken_for_a_ray():
    Q, q = definite(20, digits=10), normal(20)
    assert_near(tc.box_qp(Q, q), torch.linalg.solve(Q, -q), 1e-4)


@pytest.mark.parametrize("kernel", ["linear", "gaussian"])
@pytest.mark.parametrize("cap", [1.0, 1e3])
def test_svm_duals(kernel, cap):
    X = normal(120, 3)
    y = (X[:, 0] + normal(120) / 2).sign()
    K = X @ X.T if kernel == "linear" else (-torch.cdist(X, X).square() / 8).exp()
    Q, q = K * y * y[:, None], -y.abs()
    assert_qp_optimal(Q, q, solved(tc.Quadratic(Q, q), tc.Box(0, cap)), 0, cap)


@pytest.mark.parametrize("form", ["dense", "csr"])
@pytest.mark.parametrize("order", [1, 2])
def test_chains_that_free_one_coordinate_at_a_time(order, form):
    n = 300
    Q = torch.linalg.matrix_power(second_differences(n), order)
    place = torch.arange(n)
    q = -Q @ (place < n // 2).double() + (place >= 0.7 * n)
    assert_qp_optimal(Q, q, solved(tc.Quadratic(FORMS[form](Q), q), tc.Box(0)), 0)


@pytest.mark.parametrize("form", ["dense", "csr", "operator"])
def test_a_linear_program_on_a_box(form):
    found = tc.solve(
        tc.Quadratic(FORMS[form](0 * eye(4)), tensor([3, -1e-9, 0, 1e9])), tc.Box(-2, 5)
    )
    assert found.x[[0, 1, 3]].tolist() == [-2, 5, -2]
    assert -2 <= found.x[2] <= 5


def test_a_flat_direction_without_slope_is_not_unbounded():
    root = normal(3, 10)
    Q, q = root.T @ root, normal(5, 3) @ root
    assert_qp_optimal(Q, q, tc.box_qp(Q, q))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("form", ["dense", "csr", "operator"])
@pytest.mark.parametrize(
    ("a", "c"), [(1e-20, 1e-10), (1e15, 1e15), (1e-15, 1e15), (1e10, 1e-20), (1e-20, 1e-15)]
)
def test_any_units(a, c, form, dtype):
    A, b, x = planted_lasso(14, 8, mu=0.5)
    found = tc.lasso(FORMS[form]((a * A).to(dtype)), (c * b).to(dtype), 0.5 * a * c)
    assert_near(found.double() * (a / c), x, 1e-10 if dtype == torch.float64 else 2e-5)


@pytest.mark.parametrize("form", ["dense", "csr", "operator"])
def test_each_column_in_its_own_units(form):
    A, b, x = planted_lasso(20, 12, mu=0.5)
    units = decades(-20, 15, 12)
    assert_near(tc.lasso(FORMS[form](A * units), b, 0.5 * units) * units, x)


@pytest.mark.parametrize("method", ["gdnm", "grnm"])
def test_the_papers_methods_never_mistake_small_units_for_convergence(method):
    A, b, x = planted_lasso(20, 6, mu=0.5)
    units = decades(-9, 9, 6)
    options = {"method": method, "max_iter": 50, "on_failure": "ignore"}
    found = tc.solve(tc.LeastSquares(A * units, b), tc.L1(0.5 * units), **options)
    assert not found.converged or (found.x * units - x).abs().max() < 1e-8


def test_problems_of_very_different_size_in_one_batch():
    Q = definite(10, digits=3)
    q, x = planted_box_qp(Q, 8)
    size = decades(-20, 15, 8)[:, None]
    assert_near(tc.box_qp(Q * size[..., None], q * size, -1, 1), x)
    assert_near(tc.box_qp(Q, q * size, -size, size) / size, x)


def test_a_huge_force_on_a_bound_does_not_hide_the_other_coordinates():
    Q = definite(10, digits=3)
    q, x = planted_box_qp(Q, 8)
    assert_near(tc.box_qp(Q, q - 1e14 * x * (x.abs() == 1), -1, 1), x)


def test_a_large_coordinate_does_not_hide_an_independent_small_problem():
    Q = definite(12, digits=4)
    q, x = planted_box_qp(Q)
    bound = tensor([inf] + [1] * 12)
    found = tc.box_qp(torch.block_diag(eye(1), Q), torch.cat([tensor([-1e9]), q]), -bound, bound)
    assert_near(found[1:], x, 1e-6)


@pytest.mark.parametrize("n", [12, 300])
def test_float32_gram_matrices_that_rounding_made_indefinite(n):
    root = torch.randn(4, n)
    Q = root.T @ root
    assert torch.linalg.eigvalsh(Q.double())[0] < 0
    q = -apply(Q, torch.rand(3, n))
    assert_qp_optimal(Q, q, solved(tc.Quadratic(Q, q), tc.Box(0, 1)), 0, 1, tol=1e-5)


def test_float32_data_get_the_rounded_float64_answer():
    A, b = (normal(40, 15) @ definite(15, digits=4)).float(), torch.randn(40)
    assert_near(tc.lasso(A, b, 2.0**-14), tc.lasso(A.double(), b.double(), 2.0**-14), 1e-6)
