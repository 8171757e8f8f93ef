"""Gradients match finite differences, and stay right at the hard points."""

import pytest
import torch
from support import (
    FORMS,
    METHODS,
    Watch,
    assert_near,
    decades,
    definite,
    eye,
    normal,
    planted_lasso,
    tensor,
    tracked,
    uniform,
)
from torch.autograd import grad, gradcheck
from torch.autograd.functional import jacobian

import torch_coderiv as tc

three_forms = pytest.mark.parametrize("form", ["dense", "csr", "operator"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(7, 4), (3, 6)], ids=["tall", "wide"])
def test_every_input_of_a_lasso_reaches_every_output(shape, method):
    def outputs(A, b, mu, l2, lower, upper):
        return tc.solve(tc.LeastSquares(A, b, l2), tc.L1(mu, lower, upper), method=method)[:3]

    m, n = shape
    inputs = (
        normal(m, n),
        2 * normal(3, m),
        uniform(n),
        0.1 + uniform(3, 1),
        -uniform(n),
        tensor(0.3),
    )
    assert gradcheck(outputs, tracked(*inputs), fast_mode=True)


@pytest.mark.parametrize("batch", [(), (2,), (2, 1)])
def test_every_input_of_a_box_qp(batch):
    Q = definite(3, *batch) + 0.02 * uniform(3, 3)
    assert gradcheck(tc.box_qp, tracked(Q, normal(2, 3) / 2, -uniform(2, 1), uniform(3)))


def test_nnls():
    assert gradcheck(tc.nnls, tracked(normal(5, 3), normal(5)))


def test_a_weight_of_zero_has_a_gradient():
    A, b = normal(6, 3), normal(6)
    mu, l2 = tracked(tensor([0, 0, 0]), tensor(0))
    x = tc.lasso(A, b, mu, l2=l2)
    y = torch.linalg.solve(A.T @ A, tensor([1, 1, 1]))
    x.sum().backward()
    assert_near(mu.grad, -y * x.sign())
    assert_near(l2.grad, -y @ x)


def test_infinite_parameters_have_zero_gradients():
    A, mu, upper = tracked(normal(6, 3), tensor([0.1, torch.inf, 0]), tensor(torch.inf))
    found = tc.solve(tc.LeastSquares(A, normal(6)), tc.L1(mu, -upper, upper))
    (found.x.sum() + found.objective).backward()
    assert A.grad.isfinite().all() and mu.grad.isfinite().all()
    assert mu.grad[1] == upper.grad == 0


@three_forms
def test_a_singular_block_gets_the_least_norm_derivative(form):
    A = normal(8, 3) @ normal(3, 5) * tensor([1, 3, 0.2, 1, 10])
    found = jacobian(lambda b: tc.lasso(FORMS[form](A), b, 0), normal(8))
    assert_near(found, torch.linalg.pinv(A), 1e-7)


@three_forms
def test_a_singular_quadratic_gets_the_pseudoinverse(form):
    root = normal(3, 5)
    Q = root.T @ root
    found = jacobian(lambda q: tc.box_qp(FORMS[form](Q), q), normal(3) @ root)
    assert_near(found, -torch.linalg.pinv(Q), 1e-7)


@three_forms
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_duplicate_columns_leave_the_fit_its_derivative(form, dtype):
    A, b, x = planted_lasso(12, 6, mu=0.5)
    twice, support = torch.cat([A, A], 1).to(dtype), A[:, x != 0]
    found = jacobian(lambda b: twice @ tc.lasso(FORMS[form](twice), b, 0.5), b.to(dtype))
    assert_near(found, support @ torch.linalg.pinv(support), 1e-8 if dtype == A.dtype else 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_coordinate_at_a_kink_is_held(method):
    b, mu = tracked(tensor([1, -1, 3]), tensor(1))
    tc.lasso(eye(3), b, mu, method=method).sum().backward()
    assert_near(b.grad, [0, 0, 1])
    assert_near(mu.grad, -1)


def test_a_coordinate_that_just_touches_a_bound_follows_it():
    q, lower, upper = tracked(tensor([0, -1, -0.5]), tensor([0, 0, 0]), tensor([1, 1, 1]))
    tc.box_qp(eye(3), q, lower, upper).sum().backward()
    assert_near(torch.stack([lower.grad, upper.grad, -q.grad]), eye(3))


@pytest.mark.parametrize("force", [-2, 0, 2])
@pytest.mark.parametrize("at", [0, 0.5])
@pytest.mark.parametrize("mu", [0, 1, 5])
def test_a_pinned_coordinate_counts_once(mu, at, force):
    (pin,) = tracked(tensor([at]))
    tc.lasso(eye(1), [at + force], mu, lower=pin, upper=pin).backward()
    assert pin.grad == 1


@three_forms
@pytest.mark.parametrize("rank", [6, 3])
def test_backward_is_linear_at_any_scale(form, rank):
    scales = tensor([1, 0, 1e-200, 1e-30, 1e30, 1e200])[:, None]
    (b,) = tracked(normal(9).expand(6, 9))
    x = tc.lasso(FORMS[form](normal(9, rank) @ normal(rank, 6)), b, 0)
    (found,) = grad(x, b, scales * normal(6))
    assert not found[1].any()
    assert_near(found[2:] / scales[2:], found[0].expand(4, 9), 1e-8)


@three_forms
def test_gradients_follow_the_units_of_the_columns(form):
    A, b, x = planted_lasso(15, 9, mu=0.5)
    units = decades(-12, 12, 9)
    found = jacobian(lambda b: tc.lasso(FORMS[form](A * units), b, 0.5 * units) * units, b)
    assert_near(found[x != 0], torch.linalg.pinv(A[:, x != 0]))


def test_an_ill_conditioned_block_is_not_truncated():
    Q = definite(12, digits=10)
    assert_near(jacobian(lambda q: tc.box_qp(Q, q), Q @ normal(12)), -Q.inverse(), 1e-4)


@three_forms
def test_a_nan_in_one_cotangent_stays_in_its_problem(form):
    Q, (q,), cotangent = definite(5), tracked(normal(2, 5)), normal(2, 5)
    cotangent[0, 0] = torch.nan
    (found,) = grad(tc.box_qp(FORMS[form](Q), q), q, cotangent)
    assert found[0].isnan().any()
    assert_near(found[1], -torch.linalg.solve(Q, cotangent[1]))


@pytest.mark.parametrize("on_failure", ["raise", "warn"])
def test_a_backward_solve_that_fails_says_so(on_failure):
    # Too large to factorise, and spoilt after the forward pass so that no solve can succeed.
    n, spoilt = 20_000, []

    def product(x):
        return x + 10 * x.roll(1, -1).sign() * x.abs().amax(-1, True) if spoilt else 2 * x

    (q,) = tracked(normal(n))
    x = tc.box_qp(tc.LinearOperator(product, product, (n, n)), q, on_failure=on_failure)
    spoilt.append(True)
    told = (
        pytest.raises(tc.SolveError)
        if on_failure == "raise"
        else pytest.warns(tc.ConvergenceWarning)
    )
    with told as caught:
        x.backward(normal(n))
    assert "backward" in str(caught.value if on_failure == "raise" else caught[0].message).lower()


def test_a_gradient_that_is_not_asked_for_is_not_computed():
    A, b = normal(300, 200), normal(300).requires_grad_()
    x = tc.lasso(A, b, 0.8 * (b.detach() @ A).abs().max())
    with Watch() as watch:
        x.sum().backward()
    assert 0 < watch.largest < A.numel()


def test_backward_can_be_repeated_and_the_start_gets_no_gradient():
    b, x0 = tracked(normal(8), normal(5))
    loss = tc.lasso(normal(8, 5), b, 0.2, x0=x0).sum()
    first, of_start = grad(loss, (b, x0), retain_graph=True, materialize_grads=True)
    assert torch.equal(first, grad(loss, b)[0])
    assert not of_start.any()


def test_an_input_changed_in_place_is_noticed():
    A, (b,) = normal(8, 5), tracked(normal(8))
    x = tc.lasso(A, b, 0.2)
    A.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        x.sum().backward()
