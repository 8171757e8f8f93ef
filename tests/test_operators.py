"""Wide, sparse, matrix-free and convolutional problems agree with their dense forms."""

import numpy as np
import pytest
import scipy.sparse
import torch
from support import (
    F64,
    FORMS,
    METHODS,
    assert_lasso_optimal,
    assert_near,
    assert_qp_optimal,
    decades,
    definite,
    eye,
    normal,
    planted_box_qp,
    second_differences,
    tensor,
    tracked,
    uniform,
)
from torch.autograd import grad, gradcheck

import torch_coderiv as tc

torch_layouts = pytest.mark.parametrize("form", ["csr", "csc", "coo"])


def scattered(*shape, density=0.4):
    return normal(*shape) * (uniform(*shape) < density)


@pytest.mark.parametrize("form", ["dense", "csc", "operator"])
@pytest.mark.parametrize("share", [0.3, 0.003])
def test_wide_designs_are_optimal_in_every_column(form, share):
    A, b = scattered(30, 3000), normal(2, 30)
    mu = share * (b @ A).abs().amax(1, keepdim=True)
    assert_lasso_optimal(A, b, mu, tc.lasso(FORMS[form](A), b, mu))


@pytest.mark.parametrize(
    "settings",
    [{"l2": 5.0}, {"lower": 0.0}, {"lower": 1e-3, "upper": 0.02}, {"l2": 1.0, "upper": 0.01}],
    ids=str,
)
def test_wide_designs_with_more_free_coordinates_than_rows(settings):
    A, b = normal(15, 1500), 5 * normal(15)
    assert_lasso_optimal(A, b, 0.01, tc.lasso(A, b, 0.01, **settings), **settings)


@pytest.mark.parametrize("l2", [0, 2])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_wide_gradients_match_the_formula_on_the_support(l2, batch):
    A, b = tracked(normal(*batch, 12, 1200), normal(*batch, 12))
    x = tc.lasso(A, b, 0.3, l2=l2)
    rows = []
    for M, v, z in zip(A.view(-1, 12, 1200), b.view(-1, 12), x.view(-1, 1200), strict=True):
        S, signs = M[:, z != 0], z[z != 0].detach().sign()
        rows.append(torch.linalg.solve(S.T @ S + l2 * eye(len(signs)), v @ S - 0.3 * signs))
    for pair in zip(*(grad(y.sin().sum(), (A, b)) for y in (x, torch.cat(rows))), strict=True):
        assert_near(*pair)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_matrix_with_every_method(form, method):
    A, b = scattered(25, 12), normal(2, 3, 25)
    assert_lasso_optimal(A, b, 0.4, tc.lasso(FORMS[form](A), b, 0.4, method=method))
    Q = A.T @ A + eye(12)
    q, x = planted_box_qp(Q, 3)
    lopsided = Q.triu() + Q.triu(1)
    assert_near(tc.box_qp(FORMS[form](lopsided), q, -1, 1, method=method), x)


@torch_layouts
@pytest.mark.parametrize("problem", ["lasso", "box_qp"])
def test_a_sparse_gradient_is_the_dense_one_on_the_pattern(form, problem):
    M = scattered(9, 9) / 4 + 2 * eye(9)
    dense, sparse, v = *tracked(M, FORMS[form](M)), 2 * normal(3, 9)
    for matrix in (dense, sparse):
        for part in v.split(2):  # The second gradient is added to the first.
            getattr(tc, problem)(matrix, part, 0.3).square().sum().backward()
    assert sparse.grad.layout == sparse.layout
    assert sparse.grad._nnz() == sparse._nnz()
    assert_near(sparse.grad.to_dense(), dense.grad * (M != 0))


def test_gradients_reach_the_values_that_a_sparse_matrix_is_built_from():
    # The entries are out of order, one place is given twice, and one stored value is zero.
    places = torch.tensor([[2, 0, 1, 0, 2, 1], [1, 0, 1, 0, 0, 0]])

    def layer(values):
        A = torch.sparse_coo_tensor(places, values, (3, 2), check_invariants=True)
        return tc.lasso(A, tensor([3, -2, 1]), 0.1)

    assert gradcheck(layer, tracked(tensor([1, 2, -1.5, 0.5, 0.7, 0])))


@pytest.mark.parametrize(
    "kind", ["csr_matrix", "csc_array", "coo_array", "lil_matrix", "dia_array"]
)
@pytest.mark.parametrize("dtype", [np.float32, np.int32, bool])
def test_scipy_formats_and_dtypes(kind, dtype):
    A, b = (3 * scattered(10, 6)).numpy().astype(dtype), normal(10)
    assert_near(tc.lasso(getattr(scipy.sparse, kind)(A), b, 0.2), tc.lasso(A, b, 0.2))


def test_a_batch_of_sparse_matrices():
    M, b = normal(3, 8, 5) * (uniform(8, 5) < 0.6), normal(2, 1, 8)
    dense, sparse = tracked(M, M.to_sparse_csr())
    x, y = (tc.lasso(A, b, 0.2) for A in (dense, sparse))
    (x.sum() + y.sum()).backward()
    assert_near(y, x)
    assert_near(sparse.grad.to_dense(), dense.grad * (M != 0))


@pytest.mark.parametrize("form", ["csr", "operator"])
def test_a_membrane_over_an_obstacle(form):
    line = second_differences(20)
    Q, q = (
        torch.kron(line, eye(20)) + torch.kron(eye(20), line),
        torch.full((400,), 0.05, dtype=F64),
    )
    found = tc.solve(tc.Quadratic(FORMS[form](Q), q), tc.Box(-0.8))
    assert_qp_optimal(Q, q, found.x, -0.8)
    assert found.iterations <= 15


def test_a_large_operator_with_columns_in_different_units():
    A, b, units = normal(400, 300), normal(400), decades(-6, 6, 300)
    assert_lasso_optimal(A * units, b, units, tc.lasso(FORMS["operator"](A * units), b, units))


def test_a_large_quadratic_operator_with_coordinates_in_different_units():
    Q, units = definite(300), decades(-6, 6, 300)
    q, x = planted_box_qp(Q)
    operator = FORMS["operator"](Q * units * units[:, None])
    assert_near(tc.box_qp(operator, q * units, -1 / units, 1 / units) * units, x, 1e-8)


def test_a_float32_operator_is_as_accurate_as_its_matrix():
    A, b = (normal(40, 15) @ definite(15, digits=4)).float(), torch.randn(40).requires_grad_()
    x, expected = (tc.lasso(M, b, 1e-4) for M in (FORMS["operator"](A), A))
    assert_near(x, expected, 1e-6)
    assert_near(*(grad(v.sum(), b)[0] for v in (x, expected)), 1e-5)


@pytest.mark.parametrize("rounds", [False, True], ids=["refuses float64", "rounds inside"])
def test_an_operator_that_works_only_in_float32(rounds):
    Q, (q,) = definite(6).float(), tracked(torch.randn(6))

    def product(x):
        return (x.float() @ Q).to(x.dtype) if rounds else x @ Q

    x = tc.box_qp(tc.LinearOperator(product, product, (6, 6)), q)
    assert_near(x, -Q.inverse() @ q, 1e-4)
    assert_near(grad(x.sum(), q)[0], -Q.inverse().sum(0), 1e-4)


def test_an_operator_that_returns_its_argument():
    identity, (b,) = (
        tc.LinearOperator(lambda x: x, lambda y: y, (3, 3)),
        tracked(tensor([3, 0, -2])),
    )
    x, y = tc.lasso(identity, b, 1), tc.box_qp(identity, -b, -1)
    (x + y).sum().backward()
    assert_near(x, [2, 0, -1])
    assert_near(y, [3, 0, -1])
    assert_near(b.grad, [2, 1, 1])


def test_an_operator_by_fourier_transforms_with_a_batch_of_kernels():
    def convolve(x, kernel):
        return torch.fft.irfft(torch.fft.rfft(x) * torch.fft.rfft(kernel, 10), 10)

    def correlate(y, kernel):
        return torch.fft.irfft(torch.fft.rfft(y) * torch.fft.rfft(kernel, 10).conj(), 10)

    def layer(kernel, b):
        return tc.lasso(tc.LinearOperator(convolve, correlate, (10, 10), (kernel,)), b, 0.3)

    kernel, b = normal(2, 3), normal(3, 1, 10)
    assert_lasso_optimal(convolve(eye(10), kernel[:, None]).mT, b, 0.3, layer(kernel, b))
    assert gradcheck(layer, tracked(kernel, b), fast_mode=True)


def test_an_operator_with_integer_and_unused_parameters():
    def select(x, rows, unused):
        return x[..., rows]

    def scatter(y, rows, unused):
        return y.new_zeros(*y.shape[:-1], 4).index_add(-1, rows, y)

    (unused,) = tracked(normal(2))
    x = tc.lasso(
        tc.LinearOperator(select, scatter, (2, 4), (torch.tensor([3, 1]), unused)), [5, -3], 1
    )
    assert_near(x, [0, -2, 0, 4])
    assert not grad(x.sum(), unused, materialize_grads=True)[0].any()


@pytest.mark.parametrize(("channels", "kernel"), [(1, 3), (2, (2, 4))])
def test_convolutional_codes_match_the_dense_lasso(channels, kernel):
    layer = tc.nn.ConvLasso2d(channels, 3, kernel, mu=0.3, learn_mu=True, dtype=F64)
    (images,) = tracked(normal(2, channels, 5, 6))
    matrix = layer.decode(eye(90).view(90, 3, 5, 6)).flatten(1).T
    codes, expected = layer(images), tc.lasso(matrix, images.flatten(1), layer.mu)
    assert_near(codes, expected.view(2, 3, 5, 6))
    leaves = images, *layer.parameters()
    for pair in zip(*(grad(y.sin().sum(), leaves) for y in (codes, expected)), strict=True):
        assert_near(*pair, 1e-7)
