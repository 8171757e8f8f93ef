"""`lasso_path` equals a loop over `lasso`, for less work."""

import pytest
import torch
from sklearn import linear_model
from support import FORMS, METHODS, assert_near, decades, nan, normal, tensor, tracked, uniform
from torch.autograd import gradcheck

import torch_coderiv as tc


def test_a_path_matches_scikit_learn():
    A, b, mus = normal(25, 40), normal(25), decades(1, -0.5, 8)
    settings = {"alphas": mus.numpy() / 25, "tol": 1e-14, "max_iter": 10**6}
    coefficients = linear_model.lasso_path(A.numpy(), b.numpy(), **settings)[1]
    assert_near(tc.lasso_path(A, b, mus), coefficients.T.copy(), 1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["dense", "csr", "operator"])
def test_weights_in_any_order(form, method):
    A, b, mus = normal(12, 7), normal(2, 12), [0.5, 100, 0, 2, 0.5, torch.inf]
    extras = {"l2": 0.1, "lower": -0.2, "upper": 0.3}
    path = tc.lasso_path(FORMS[form](A), b, mus, method=method, **extras)
    assert_near(path, torch.stack([tc.lasso(A, b, mu, **extras) for mu in mus]))


@pytest.mark.parametrize(
    ("of_A", "of_mus"),
    [((), (3, 5)), ((), (3, 2, 1)), ((2,), (3,)), ((4, 1), (2, 2, 5)), ((), (1,))],
)
def test_each_entry_of_mus_is_a_mu_of_lasso(of_A, of_mus):
    A, b, mus = normal(*of_A, 8, 5), normal(2, 8), uniform(*of_mus)
    assert_near(tc.lasso_path(A, b, mus), torch.stack([tc.lasso(A, b, mu) for mu in mus]))


def test_a_wide_path():
    A, b, mus = normal(15, 1500), normal(15), decades(1, -2, 5)
    assert_near(tc.lasso_path(A, b, mus), tc.lasso(A, b, mus[:, None]))


def test_an_empty_path():
    assert tc.lasso_path(normal(4, 3), normal(2, 4), []).shape == (0, 2, 3)


def test_gradients():
    inputs = tracked(normal(5, 7), normal(2, 5), tensor([0.3, 1.5, 0.7]))
    assert gradcheck(tc.lasso_path, inputs, fast_mode=True)


def test_warm_starts_save_steps_in_any_order():
    A, b, mus = normal(40, 35), normal(40), decades(1, -1, 30)[torch.randperm(30)]
    steps = []
    tc.lasso_path(A, b, mus, method="gdnm", callback=steps.append)
    cold = tc.solve(tc.LeastSquares(A, b), tc.L1(mus[:, None]), method="gdnm")
    assert steps[-1].iterations.sum() < cold.iterations.sum() / 2


def test_a_bad_weight_spoils_only_its_point():
    A, b = normal(8, 5), normal(8)
    path = tc.lasso_path(A, b, [2, nan, 1, -1, 0.5], on_failure="ignore")
    assert path[1::2].isnan().all()
    assert_near(path[::2], tc.lasso_path(A, b, [2, 1, 0.5]))


def test_progress_is_drawn_only_on_request(capsys):
    problem = normal(8, 5), normal(8), [3, 2, 1]
    tc.lasso_path(*problem)
    assert tuple(capsys.readouterr()) == ("", "")
    tc.lasso_path(*problem, progress=True)
    out, err = capsys.readouterr()
    assert not out and "3/3" in err
