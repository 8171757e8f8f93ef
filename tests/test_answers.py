"""Answers agree with planted solutions, closed forms, SciPy and scikit-learn."""

import pytest
import scipy.optimize
import torch
from sklearn import datasets, linear_model
from support import (
    METHODS,
    apply,
    assert_lasso_optimal,
    assert_near,
    definite,
    eye,
    inf,
    normal,
    planted_box_qp,
    planted_lasso,
    tensor,
    uniform,
)

import torch_coderiv as tc

every_method = pytest.mark.parametrize("method", METHODS)


@every_method
def test_planted_lasso_and_its_exact_zeros(method):
    A, b, expected = planted_lasso(40, 24, mu=0.7)
    x = tc.lasso(A, b, 0.7, method=method)
    assert_near(x, expected, 1e-11)
    assert torch.equal(x == 0, expected == 0)


@every_method
@pytest.mark.parametrize("batch", [(), (6,)], ids=["shared", "own"])
def test_planted_box_qp_and_its_exact_bounds(method, batch):
    Q = definite(20, *batch, digits=2)
    q, expected = planted_box_qp(Q, 6)
    x = tc.box_qp(Q, q, -1, 1, method=method)
    assert_near(x, expected, 1e-10)
    assert torch.equal(x.abs() == 1, expected.abs() == 1)


@every_method
def test_nnls_matches_scipy(method):
    A, b = normal(30, 14), normal(30)
    assert_near(tc.nnls(A, b, method=method), scipy.optimize.nnls(A.numpy(), b.numpy())[0])


@every_method
def test_bounded_least_squares_matches_scipy(method):
    A, b, lower, upper = normal(25, 10), normal(25), -uniform(10) / 5, uniform(10) / 5
    lower[0], upper[1] = -inf, inf
    fit = scipy.optimize.lsq_linear(A.numpy(), b.numpy(), (lower.numpy(), upper.numpy()), "bvls")
    assert_near(tc.lasso(A, b, 0, lower=lower, upper=upper, method=method), fit.x)
    assert_near(tc.box_qp(A.T @ A, -b @ A, lower, upper, method=method), fit.x)


@pytest.mark.parametrize(("l2", "positive"), [(0, False), (0.4, False), (0.4, True)])
def test_elastic_net_matches_scikit_learn(l2, positive):
    A, b = datasets.load_diabetes(return_X_y=True)
    mu = 30.0
    settings = {"fit_intercept": False, "positive": positive, "tol": 1e-14, "max_iter": 10**5}
    model = linear_model.ElasticNet((mu + l2) / len(b), l1_ratio=mu / (mu + l2), **settings)
    x = tc.lasso(A, b, mu, l2=l2, lower=0 if positive else None)
    assert_near(x, model.fit(A, b).coef_)


@pytest.mark.parametrize("mu", [1e-3, 1.0, 1e3])
def test_raw_measurements_need_no_scaling(mu):
    A, b = (tensor(v) for v in datasets.load_breast_cancer(return_X_y=True))
    assert_lasso_optimal(A, b, mu, tc.lasso(A, b, mu))


@every_method
def test_without_a_penalty_it_is_a_linear_solve(method):
    A, b, l2 = normal(9, 5), normal(9), uniform(5)
    expected = torch.linalg.solve(A.T @ A + l2.diag(), b @ A)
    assert_near(tc.solve(tc.LeastSquares(A, b, l2), method=method).x, expected, 1e-11)


@every_method
def test_every_field_of_a_solution(method):
    A, b, mu = normal(12, 7), normal(3, 12), uniform(7)
    found = tc.solve(tc.LeastSquares(A, b, 0.2), tc.L1(mu, -0.3, 0.4), method=method)
    x, misfit = found.x, apply(A, found.x) - b
    assert_lasso_optimal(A, b, mu, x, -0.3, 0.4, l2=0.2)
    assert_near(found.dual, -misfit @ A - 0.2 * x)
    assert_near(found.objective, misfit.square().sum(1) / 2 + (0.1 * x**2 + mu * x.abs()).sum(1))
    assert found.status.tolist() == [tc.Status.CONVERGED] * 3
    assert found.converged.tolist() == [True] * 3
    assert found.iterations.shape == found.residual.shape == (3,)
    assert not found.iterations.is_floating_point()
    assert (found.residual <= 1e-10).all()


@every_method
def test_edge_weights_by_coordinate(method):
    b, mu = tensor([2, 2, 2, 2, -2, 0]), tensor([0, 1e-300, 2, inf, 0.5, 0])
    found = tc.solve(tc.LeastSquares(eye(6), b), tc.L1(mu), method=method)
    assert_near(found.x, [2, 2, 0, 0, -1.5, 0], 1e-13)
    assert_near(found.objective, 4.875)


def test_the_least_weight_that_gives_zero_gives_exactly_zero():
    A, b = normal(20, 8, 15), normal(20, 8)
    mu = apply(A.mT, b).abs().amax(1, keepdim=True)
    assert not tc.lasso(A, b, mu).any()
    assert tc.lasso(A, b, mu * (1 - 1e-9)).count_nonzero(1).tolist() == [1] * 20


@every_method
@pytest.mark.parametrize("start", [None, 3.0])
def test_a_zero_target_gives_zero(method, start):
    assert not tc.lasso(normal(8, 5), 0 * normal(8), 0.1, method=method, x0=start).any()


@every_method
@pytest.mark.parametrize("start", [None, 0.5])
def test_a_minimiser_at_the_origin_is_found_from_anywhere(method, start):
    assert_near(tc.box_qp(definite(6), 0, -1, 1, method=method, x0=start), [0] * 6, 1e-12)


@every_method
def test_bounds_that_exclude_zero_or_coincide(method):
    lower, upper = tensor([1, -inf, 0.3, -inf]), tensor([inf, -2, 0.3, inf])
    A, b = normal(9, 4), normal(9)
    x = tc.lasso(A, b, 0.5, lower=lower, upper=upper, method=method)
    assert_lasso_optimal(A, b, 0.5, x, lower, upper)


@pytest.mark.parametrize("bound", [1e10, 1e20, 1e300])
def test_a_huge_bound_is_as_good_as_none(bound):
    Q, q = definite(30, digits=8), normal(30)
    q = Q @ q
    assert_near(tc.box_qp(Q, q, -bound, bound), torch.linalg.solve(Q, -q), 1e-5)


@every_method
def test_only_the_symmetric_part_counts(method):
    Q, twist = definite(7), 5 * normal(7, 7)
    q, expected = planted_box_qp(Q)
    assert_near(tc.box_qp(Q + twist - twist.T, q, -1, 1, method=method), expected)
