"""Sample weights and the intercept."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import ElasticNet
from support import FORMS, Watch, assert_near, eye, inf, nan, normal, tensor, tracked, uniform

import torch_coderiv as tc
from torch_coderiv.operators import Compressed


def regression(m=30, n=8):
    A = (3 + normal(m, n)) * (uniform(m, n) < 0.6)
    return A, A[:, 0] + 10 + normal(2, m), uniform(2, m) * (uniform(2, m) < 0.8)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_both_agree_with_scikit_learn(form, shared):
    A, b, weights = regression()
    weights = weights[0] if shared else weights
    x = tc.lasso(FORMS[form](A), b, 1.0, l2=1.0, weights=weights, intercept=True)
    for found, target, own in zip(x, b, weights.expand(2, -1), strict=True):
        model = ElasticNet(2 / own.sum().item(), tol=1e-14, max_iter=10**5)
        model.fit(A.numpy(), target.numpy(), own.numpy())
        assert_near(found, np.r_[model.coef_, model.intercept_], 1e-8)


@pytest.mark.parametrize("form", ["dense", "coo", "operator"])
def test_a_zero_weight_has_its_one_sided_derivative(form):
    A, b, weights = regression()
    weights[:, 0] = 0

    def layer(weights):
        return tc.nnls(FORMS[form](A), b, weights=weights, intercept=True).sum()

    nudged = weights + 1e-7 * (torch.arange(30) == 0)
    (weights,) = tracked(weights)
    slope = torch.autograd.grad(layer(weights), weights)[0][:, 0].sum()
    assert_near(slope, (layer(nudged) - layer(weights)) / 1e-7, 1e-5)
    assert slope.abs() > 1e-3


@pytest.mark.parametrize("form", ["dense", "csr"])
def test_a_dropped_row_may_hold_anything(form):
    A, b, weights = regression()
    expected = tc.lasso(A[1:], b[:, 1:], 0.5, weights=weights[:, 1:])
    A[0, 0], b[:, 0], weights[:, 0] = inf, nan, 0
    (weights,) = tracked(weights)
    x = tc.lasso(FORMS[form](A), b, 0.5, weights=weights)
    assert_near(x, expected)
    assert torch.autograd.grad(x.sum(), weights)[0].isfinite().all()


def test_a_negative_weight_is_named_and_spoils_no_neighbour():
    A, b, weights = regression()
    weights[1, 3] = -1
    with pytest.raises(tc.SolveError, match="weights must not be negative") as caught:
        tc.lasso(A, b, 0.5, weights=weights)
    assert caught.value.solution.status.tolist() == [0, tc.Status.NOT_CONVEX]


PENALTIES = {
    "box": (tc.Box(-0.1, 0.1),),
    "group": (tc.GroupL1(3, [0, 0, 1, 1, 2, 2, 3, 3]),),
    "simplex": (tc.Simplex(2),),
    "capped": (tc.Simplex(upper=0.3),),
    "ball": (tc.Ball(0.5),),
    "max": (tc.Max(9),),
    "fused": (tc.L1(1), tc.Composed(tc.L1(2), eye(8).diff(dim=0))),
    "simplex and groups": (tc.Simplex(), tc.Composed(tc.GroupL1(2, [0, 0]), eye(8)[:2])),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_the_intercept_is_that_of_centred_data_under_any_penalty(name):
    A, b, weights = inputs = tracked(*regression())
    fit = tc.solve(tc.LeastSquares(A, b, 0.1, weights=weights, intercept=True), *PENALTIES[name])
    shares, root = weights / weights.sum(1, True), (weights + 1e-300).sqrt()
    mean, level = shares @ A, (shares * b).sum(1, True)
    f = tc.LeastSquares((A - mean[:, None]) * root[..., None], (b - level) * root, 0.1)
    centred = tc.solve(f, *PENALTIES[name])
    expected = torch.cat([centred.x, level - (mean * centred.x).sum(1, True)], 1)
    assert_near(fit.x, expected)
    assert_near(fit.objective, centred.objective)
    gradients = (torch.autograd.grad(x.sin().sum(), inputs) for x in (fit.x, expected))
    for ours, theirs in zip(*gradients, strict=True):
        assert_near(ours, theirs, 1e-7)


def test_a_path_and_a_start_have_the_intercept_last():
    A, b, weights = regression()
    path = tc.lasso_path(A, b, tensor([1e4, 2]), weights=weights, intercept=True)
    assert path.shape == (2, 2, 9) and not path[0, :, :8].any()
    assert_near(path[0, :, 8], (weights * b).sum(1) / weights.sum(1))
    assert_near(tc.lasso(A, b, 2, weights=weights, intercept=True, x0=path[0]), path[1])


def test_sparse_data_stay_sparse():
    n = 3000
    A = torch.sparse_coo_tensor(torch.arange(n).expand(2, n), 1 + uniform(n), check_invariants=True)
    with Watch() as watch:
        x = tc.lasso(A, 5 + normal(n), 2.0, weights=uniform(n), intercept=True)
    assert watch.largest < n * n / 8 and 4 < x[-1] < 6


@pytest.mark.parametrize("fast", ["0", "1"])
@pytest.mark.parametrize("n", [40, 2500])
def test_folds_share_one_sparse_matrix(n, fast, monkeypatch):
    monkeypatch.setenv("TORCH_CODERIV_FAST", fast)
    A, weights = normal(300, n) * (uniform(300, n) < 20 / n), uniform(4, 300) * (uniform(4, 1) + 1)
    weights[torch.arange(300) % 4 == torch.arange(4)[:, None]] = 0
    inputs, found = tracked(2 + normal(300), weights), []
    for form in (FORMS["csr"], FORMS["dense"]):
        x = tc.lasso(form(A), inputs[0], 3.0, weights=inputs[1], intercept=True)
        found.append((x, *torch.autograd.grad(x.sin().sum(), inputs)))
    for sparse, dense in zip(*found, strict=True):
        assert_near(sparse, dense, 1e-8)


def test_folds_of_a_wide_sparse_matrix_are_solved_on_few_columns(monkeypatch):
    A, b = normal(200, 4000) * (uniform(200, 4000) < 0.01), normal(200)
    widths, product = [], Compressed.mv
    monkeypatch.setattr(Compressed, "mv", lambda M, x: widths.append(x.shape[1]) or product(M, x))
    assert tc.lasso(FORMS["csr"](A), b, 4.0, weights=uniform(3, 200)).any()
    assert widths and widths.count(4000) < 30


@pytest.mark.parametrize("g", [tc.Simplex(), tc.Simplex(1, 0.5)], ids=repr)
def test_a_problem_whose_samples_are_all_masked_is_solved_in_float32(g):
    weights = torch.tensor([[1.0], [0.0]]).expand(2, 5)
    x = tc.solve(tc.LeastSquares(torch.randn(5, 3), torch.randn(2, 5), weights=weights), g).x
    assert torch.allclose(x.sum(1), torch.ones(2)) and x.min() >= 0
