"""Each kind of structure gets the linear algebra that suits it, and the right answer."""

import pytest
import scipy.sparse
import torch
from support import (
    F64,
    FORMS,
    Watch,
    assert_lasso_optimal,
    assert_near,
    assert_qp_optimal,
    decades,
    definite,
    inf,
    normal,
    tracked,
    uniform,
)

import torch_coderiv as tc
from torch_coderiv.linalg import cg


@pytest.fixture
def orders(monkeypatch):
    """The order of every matrix that torch factorises."""
    found, original = [], torch.linalg.cholesky_ex

    def counted(matrices, **options):
        found.extend([matrices.shape[-1]] * len(matrices))
        return original(matrices, **options)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", counted)
    return found


@pytest.fixture
def no_iteration(monkeypatch):
    monkeypatch.setattr(cg.ConjugateGradients, "__init__", None)


@pytest.mark.parametrize(("lower", "upper"), [(-2.5, 2.5), (-inf, 2.2), (-2.2, inf), (None, None)])
def test_a_mostly_free_batch(lower, upper, either_path):
    Q = definite(400, digits=2)
    (q,), cotangent = tracked(-normal(24, 400) @ Q), normal(24, 400)
    x = tc.box_qp(Q, q, lower, upper)
    x.backward(cotangent)
    lower, upper = (-inf, inf) if lower is None else (lower, upper)
    assert_qp_optimal(Q, q, x, lower, upper, 1e-13)
    free = (x > lower) & (x < upper)
    assert_near((q.grad @ Q) * free, -cotangent * free)
    assert not q.grad[~free].any()


def test_a_large_shared_matrix_takes_bounds_of_every_kind_at_once(either_path):
    Q, q = definite(400), normal(12, 400) / 4
    lower, upper = -2 - uniform(12, 400), 2 + uniform(400)
    lower[:, :50], upper[30:80], lower[:, 90:95], upper[90:95] = -inf, inf, 0.3, 0.3
    lower[:, 100], upper[101] = -1e30, 1e30
    assert_qp_optimal(Q, q, tc.box_qp(Q, q, lower, upper), lower, upper, 1e-13)


@pytest.mark.parametrize("shape", [(1500, 1200), (300, 1150), (300, 1250)])
def test_a_sparse_solution_needs_no_large_system(shape, orders, either_path):
    A = normal(*shape) + 2 * normal(shape[0], 1)
    b = A[:, ::100].sum(1) + normal(shape[0])
    mu = 0.01 * (b @ A).abs().max()
    assert_lasso_optimal(A, b, mu, tc.lasso(A, b, mu))
    assert max(orders, default=0) < 600


def test_a_tall_design_with_a_dense_solution_takes_all_its_columns_at_once(either_path):
    A, b = normal(3000, 800), normal(3000)
    solution = tc.solve(tc.LeastSquares(A, b), tc.L1(0.01))
    assert_lasso_optimal(A, b, 0.01, solution.x)
    assert solution.iterations <= 8


def test_a_start_that_is_spread_over_copies_of_columns_needs_no_other_stage(monkeypatch):
    monkeypatch.setenv("TORCH_CODERIV_FAST", "1")
    monkeypatch.setattr(torch.linalg, "cholesky_ex", None)
    A, b = normal(60, 8).repeat(1, 3), normal(60)
    x = tc.lasso(A, b, 1.0, x0=tc.lasso(A[:, :8], b, 1.5).repeat(3) / 3)
    assert_lasso_optimal(A, b, 1.0, x)


def test_a_wide_group_lasso_on_scattered_groups():
    A, groups = normal(100, 3000), torch.randperm(3000) // 6
    b = A[:, groups < 4].sum(1)
    found = tc.solve(tc.LeastSquares(A, b), tc.GroupL1(60.0, groups))
    x, dual = (v[groups.argsort()].view(-1, 6) for v in (found.x, (b - A @ found.x) @ A))
    on = x.any(1)
    assert 0 < on.sum() < 100
    assert_near(dual[on], 60 * x[on] / x[on].norm(dim=1, keepdim=True))
    assert dual[~on].norm(dim=1).max() <= 60


def test_nnls_on_nearly_parallel_columns(either_path):
    A = torch.exp(-torch.linspace(0.01, 0.3, 32, dtype=F64)[:, None] / decades(-2, 0.3, 60))
    b = A[:, 10] + uniform(2000, 1) * A[:, 30] + 0.01 * normal(2000, 32)
    assert_lasso_optimal(A, b, 0.0, tc.nnls(A, b), lower=0)


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_stiff_sparse_quadratic_is_factorised_at_once(shuffled, no_iteration, monkeypatch):
    monkeypatch.setenv("TORCH_CODERIV_FAST", "1")
    n = 3000
    D = scipy.sparse.diags([1.0, -2.0, 1.0], range(3), (n - 2, n), format="csc")
    order = torch.randperm(n) if shuffled else torch.arange(n)
    Q = (scipy.sparse.eye(n) + 1e5 * D[:, order.numpy()].T @ D[:, order.numpy()]).tocsr()
    (q,) = tracked(-torch.sin(6 * order.double() / n))
    x = tc.box_qp(Q, q, 0)
    x.sum().backward()
    dense = torch.tensor(Q.toarray())
    assert_qp_optimal(dense, q, x, 0, tol=1e-13)
    assert_near((dense @ q.grad) * (x > 0), -1.0 * (x > 0), 1e-7)


def one_hot(m, *levels):
    return torch.cat([torch.eye(k, dtype=F64)[torch.randperm(m) % k] for k in levels], 1)


@pytest.mark.parametrize("form", ["dense", "csr", "quadratic"])
def test_dependent_columns_need_no_spectral_decomposition(form, monkeypatch):
    monkeypatch.setattr("torch_coderiv.linalg.least_norm.solve_singular", None)
    A, (b,), cotangent = one_hot(900, 3, 40, 101), tracked(normal(2, 900)), normal(2, 144)
    f = tc.Quadratic(A.T @ A, -b @ A) if form == "quadratic" else tc.LeastSquares(FORMS[form](A), b)
    tc.solve(f).x.backward(cotangent)
    assert_near(b.grad, cotangent @ torch.linalg.pinv(A))


def test_nor_does_a_wide_design_on_a_simplex(monkeypatch):
    monkeypatch.setattr("torch_coderiv.linalg.least_norm.solve_singular", None)
    A, cotangent = normal(40, 500), normal(500)
    (b,) = tracked(A.mean(1))
    x = tc.solve(tc.LeastSquares(A, b), tc.Simplex()).x
    x.backward(cotangent)
    face = A[:, x > 0] - A[:, x > 0].mean(1, keepdim=True)
    assert_near(b.grad, cotangent[x > 0] @ torch.linalg.pinv(face))


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7, 1e-9])
def test_a_column_that_is_nearly_a_copy_is_not_taken_for_one(gap):
    A, (b,), cotangent = normal(200, 100), tracked(normal(200)), normal(100)
    A[:, 1], A[:, 3] = A[:, 0], A[:, 2] + gap * A[:, 3]
    tc.solve(tc.LeastSquares(A, b)).x.backward(cotangent)
    expected = cotangent @ torch.linalg.pinv(A)
    assert (b.grad - expected).norm() < 1e-13 / gap * expected.norm()


def test_a_singular_backward_pass_works_in_the_rows_of_a_wide_design():
    A, (b,) = uniform(20, 900), tracked(uniform(20) / 20 + 1)
    A[:, 450:] = A[:, :450]
    x = tc.solve(tc.LeastSquares(A, b)).x
    with Watch() as watch:
        (x @ A.T).sum().backward()
    assert watch.largest < 900**2 / 8
    assert_near(b.grad, torch.ones(20))


@pytest.mark.parametrize(
    ("channels", "kernel", "size", "scale"),
    [(1, 5, (24, 26), 1), (1, (3, 4), (31, 20), 255), (2, (2, 3), (19, 17), 1)],
)
def test_raw_images_are_coded_exactly_without_iteration(
    channels, kernel, size, scale, no_iteration
):
    layer = tc.nn.ConvLasso2d(channels, 12, kernel, dtype=F64)
    (image,) = tracked(scale * (0.5 + uniform(2, channels, *size) / 2))
    codes = layer(image)
    (point,) = tracked(codes)
    (gradient,) = torch.autograd.grad((layer.decode(point) - image).square().sum() / 2, point)
    assert gradient.abs().max() <= 0.1 + 1e-9
    assert_near(gradient * (codes != 0), -0.1 * codes.sign())
    # The fit moves with the image, along any direction that the chosen filters span.
    direction = layer.decode(normal(*codes.shape) * (codes != 0)).detach()
    assert_near(torch.autograd.grad(layer.decode(codes), image, direction)[0], direction, 1e-6)
