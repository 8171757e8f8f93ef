"""CONVERGED means right: errors grow with cond(A), and a failure status has a proof."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from support import F64, FORMS, METHODS, assert_near, decades, normal, tensor, tracked, uniform

import torch_coderiv as tc

three_forms = pytest.mark.parametrize("form", ["dense", "csr", "operator"])


def graded(m, n, digits, *batch):
    left, right = (torch.linalg.qr(normal(*batch, k, min(m, n))).Q for k in (m, n))
    return left * decades(0, -digits, min(m, n)) @ right.mT


def misfit(A, b, x):
    return (x.double() @ A.double().mT - b.double()).norm(dim=-1)


def exact_slope(t, y):
    t, y = ([Fraction(v) for v in values.tolist()] for values in (t, y))
    centred = [v - sum(t) / len(t) for v in t]
    return float(sum(c * v for c, v in zip(centred, y, strict=True)) / sum(c * c for c in centred))


def clock():
    t = 1.6e9 + 2 * torch.arange(80, dtype=F64)
    return torch.stack([t, t**0], 1), 0.05 * (t - t[0]) + 0.1 * normal(80)


@three_forms
@pytest.mark.parametrize(
    "g", [tc.Box(), tc.Ball(1e12), tc.GroupL1(0, [0, 1]), tc.L1([1e-9, 0])], ids=repr
)
def test_a_slope_against_unix_time(g, form):
    A, b = clock()
    assert_near(tc.solve(tc.LeastSquares(FORMS[form](A), b), g).x[0], exact_slope(A[:, 0], b), 1e-7)


@three_forms
@pytest.mark.parametrize("digits", [3, 6, 9, 12])
def test_the_error_and_the_gradient_grow_with_the_condition_number(digits, form):
    A, x, w = graded(60, 15, digits), 1 + uniform(4, 15), normal(15)
    (b,) = tracked(x @ A.T)
    found = tc.nnls(FORMS[form](A), b)
    assert_near(found, x, 10.0 ** (digits - 13))
    Q, R = torch.linalg.qr(A)
    expected = Q @ torch.linalg.solve_triangular(R.T, w[:, None], upper=False)[:, 0]
    assert_near(
        torch.autograd.grad(found.sum(0) @ w, b)[0], expected.expand(4, -1), 10.0 ** (digits - 14)
    )


@pytest.mark.parametrize("shape", [(50, 20), (20, 50), (30, 2500)])
@pytest.mark.parametrize("digits", [7, 10])
def test_noisy_nnls_fits_as_well_as_scipy(shape, digits):
    A = graded(*shape, digits).abs() if shape[1] > 1000 else graded(*shape, digits)
    A[0] = A[0].abs()  # So that a wide fit is not exact.
    b = normal(3, len(A)) - 5 * torch.eye(len(A))[0]
    best = tensor(np.array([scipy.optimize.nnls(A, v, maxiter=10**5)[0] for v in b]))
    assert (misfit(A, b, tc.nnls(A, b)) <= (1 + 1e-5) * misfit(A, b, best)).all()


@pytest.mark.parametrize("form", ["dense", "csr"])
def test_a_flat_pair_among_thousands_of_columns(form):
    (A, b), others = clock(), normal(80, 2500)
    mu = torch.cat([tensor([0, 0]), torch.full((2500,), 1e3, dtype=F64)])
    x = tc.lasso(FORMS[form](torch.cat([A, others], 1)), b, mu)
    assert_near(x[0], exact_slope(A[:, 0], b), 1e-7)
    assert not x[2:].any()


def test_a_held_near_copy_of_a_free_column_is_freed():
    A = normal(30, 1) + 1e-9 * normal(30, 2)
    assert_near(tc.nnls(A, A @ tensor([0.5, 0.5]), x0=[1, 0]), [0.5, 0.5], 1e-5)


def test_an_exact_sparse_fit_keeps_its_zeros():
    A, x = normal(40, 20), uniform(8, 20) * (uniform(8, 20) < 0.3)
    found = tc.nnls(A, x @ A.T)
    assert_near(found, x, 1e-13)
    assert found[x == 0].abs().max() < 1e-15


def test_only_the_ill_conditioned_problems_of_a_batch_are_factorised_by_qr(monkeypatch):
    counts, qr = [], torch.linalg.qr
    A, x = torch.stack([graded(30, 8, digits) for digits in (1, 10, 1, 1)]), 1 + uniform(4, 8)
    monkeypatch.setattr(torch.linalg, "qr", lambda M, **k: counts.append(len(M)) or qr(M, **k))
    assert_near(tc.nnls(A, (A @ x[..., None])[..., 0]), x, 1e-4)
    assert set(counts) == {1}


def test_a_noisy_well_conditioned_problem_costs_no_further_factorisation(monkeypatch, torch_path):
    counts, cholesky = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda M, **k: counts.append(1) or cholesky(M, **k)
    )
    found = tc.solve(tc.LeastSquares(normal(200, 30), normal(200)), tc.L1(5.0))
    assert len(counts) == found.iterations


def test_a_path_is_accurate_at_its_smallest_weights():
    A, x = graded(40, 10, 8), 1 + uniform(10)
    mus = decades(-24, -2, 20)
    shift = torch.cholesky_solve(x[:, None] ** 0, torch.linalg.qr(A).R, upper=True)[:, 0]
    assert_near(tc.lasso_path(A, A @ x, mus)[:3], x - mus[:3, None] * shift, 1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [None, 1e-12])
def test_every_method_is_right_or_says_that_it_is_not(method, tol):
    A, x = graded(40, 12, 8), uniform(6, 12) * (uniform(6, 12) < 0.7)
    options = {"method": method, "tol": tol, "max_iter": 200, "on_failure": "ignore"}
    found = tc.solve(tc.LeastSquares(A, x @ A.T), tc.Box(0), **options)
    assert found.converged.all() or method != "auto"
    assert_near(found.x[found.converged], x[found.converged], 1e-3)


@pytest.mark.parametrize("digits", [1, 3, 5, 7])
@pytest.mark.parametrize("share", [0, 1e-6, 1e-2])
def test_an_operator_in_float32_is_right_or_says_what_to_do(digits, share):
    A, b = graded(50, 12, digits).float(), torch.randn(50)
    mu, operator = (
        share * (b @ A).abs().max(),
        tc.LinearOperator(lambda x: x @ A.T, lambda y: y @ A, A.shape),
    )
    try:
        x = tc.lasso(operator, b, mu)
    except tc.SolveError as error:
        assert digits > 1 and "LinearOperator must accept" in str(error)
        return
    ours, best = (
        misfit(A, b, v) ** 2 / 2 + mu * v.abs().sum() for v in (x, tc.lasso(A.double(), b, mu))
    )
    assert ours <= (1 + 1e-3) * best


def test_a_flat_direction_under_max_is_not_a_ray():
    A, x = graded(20, 6, 10), normal(6)
    found = tc.solve(tc.LeastSquares(A, A @ x), tc.Max(1e-15))
    assert found.objective <= 1e-15 * x.max()


@pytest.mark.parametrize("form", ["dense", "csr"])
def test_an_exact_float32_chain_is_solved(form):
    n = 2500 if form == "dense" else 8000
    Q = scipy.sparse.diags_array(
        [-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), dtype=np.float32
    )
    place = torch.arange(1, n + 1, dtype=F64)
    x = tc.box_qp(Q.toarray() if form == "dense" else Q, -torch.ones(n), 0)
    assert_near(x, place * (n + 1 - place) / 2, 1e-6)


@pytest.mark.parametrize(
    "convert",
    [lambda v: v.long(), lambda v: v.int().numpy(), lambda v: v.tolist(), lambda v: v.numpy()],
    ids=["int64", "int32", "list", "array"],
)
def test_data_keep_their_digits_under_a_narrower_result(convert):
    A, _ = clock()
    x = tc.lasso(convert(A), (3 * (A[:, 0] - A[0, 0])).float(), 0)
    assert x.dtype == torch.float32
    assert_near(x[0], 3, 1e-6)


@pytest.mark.parametrize("g", [tc.Simplex, tc.Ball], ids=["simplex", "ball"])
def test_float32_data_get_the_rounded_float64_gradient(g):
    A, b = graded(30, 6, 4).float(), 1e-3 * torch.randn(30)
    gradients = []
    for dtype in (torch.float32, F64):
        (v,) = tracked(b.to(dtype))
        x = tc.solve(tc.LeastSquares(A.to(dtype), v), g(1.0)).x
        gradients += torch.autograd.grad(x[0] - 2 * x[3], v)
    assert_near(*gradients, 1e-5)


@pytest.mark.parametrize("digits", [4, 7])
def test_the_gradient_of_a_sparse_plant_that_runs_away(digits, either_path):
    """Every control is at its limit, so the first states follow from the dynamics alone."""
    steps = 150
    growth, start = tracked(tensor(10 ** (digits / steps)), tensor([30]))
    one = torch.eye(steps, dtype=F64)
    dynamics = torch.cat([one - growth * one.roll(1, 0).tril(), -one], 1).to_sparse()
    lower = tensor([-torch.inf, -0.5]).repeat_interleave(steps)
    Q = torch.eye(2 * steps, dtype=F64).to_sparse()
    x = tc.qp(Q, 0, A=dynamics, b=growth * start * one[0], lower=lower)
    third = growth * (growth * (growth * start - 0.5) - 0.5) - 0.5
    found, right = (torch.autograd.grad(v, (growth, start)) for v in (x[2], third))
    assert all(abs(a / b - 1) < 1e-8 for a, b in zip(found, right, strict=True))


def test_a_fit_that_has_no_steps_left_for_its_last_digits_still_converges(torch_path):
    A = uniform(30, 1) ** torch.arange(6)
    f = tc.LeastSquares(A, A.sum(1) + 1e-4 * normal(4, 30))
    term = tc.Composed(tc.Box(upper=100), torch.ones(1, 6, dtype=F64))
    rough, exact = (tc.solve(f, None, term, max_iter=steps) for steps in (2, 100))
    assert exact.residual.max() < 1e-14 < 1e-12 < rough.residual.min()
    assert_near(rough.x, exact.x, 1e-7)
