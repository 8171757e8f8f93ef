"""`minimize`: the paper's Algorithms 1 and 2 on functions written in torch."""

import pytest
import scipy.optimize
import torch
from sklearn.svm import LinearSVC, LinearSVR
from support import F64, assert_near, decades, definite, eye, history, nan, normal, tensor, tracked
from torch.autograd import gradcheck
from torch.nn.functional import huber_loss, softplus

import torch_coderiv as tc

both_methods = pytest.mark.parametrize("method", ["gdnm", "grnm"])


def svm(w, X, y):
    return w @ w / 2 + (1 - y * (X @ w)).relu().square().sum()


def svr(w, X, y):
    return w @ w / 2 + ((X @ w - y).abs() - 0.2).relu().square().sum()


def huber(w, X, y):
    return huber_loss(X @ w, y, reduction="sum")


def squares(w, X, y):
    return (X @ w - y).square().sum() / 2


def sample(m=60, n=5):
    X = normal(m, n)
    return 0 * X[0], X, X @ normal(n) + normal(m) ** 3


@both_methods
def test_a_squared_hinge_svm_matches_scikit_learn(method):
    start, X, y = sample()
    model = LinearSVC(fit_intercept=False, dual=True, tol=1e-10, max_iter=10**6, random_state=0)
    found = tc.minimize(svm, start, args=(X, y.sign()), method=method)
    assert_near(found.x, model.fit(X.numpy(), y.sign().numpy()).coef_[0], 1e-8)
    assert_near(found.objective, svm(found.x, X, y.sign()))
    assert found.dual.abs().max() < 1e-11
    assert found.iterations <= 10


@both_methods
def test_support_vector_regression_matches_scikit_learn(method):
    start, X, y = sample()
    settings = {
        "dual": False,
        "fit_intercept": False,
        "tol": 1e-14,
        "max_iter": 10**6,
        "random_state": 0,
    }
    model = LinearSVR(epsilon=0.2, loss="squared_epsilon_insensitive", **settings)
    found = tc.minimize(svr, start, args=(X, y), method=method)
    # LIBLINEAR stops early, but its support vectors determine the exact answer.
    misfit = X @ tensor(model.fit(X.numpy(), y.numpy()).coef_) - y
    support = misfit.abs() > 0.2
    S, edge = X[support], (y + 0.2 * misfit.sign())[support]
    assert_near(found.x, torch.linalg.solve(eye(5) + 2 * S.T @ S, 2 * edge @ S), 1e-12)


@pytest.mark.parametrize("offset", [0, 1e3], ids=["near", "all residuals in the linear part"])
def test_huber_regression_matches_scipy(offset):
    start, X, y = sample()
    exact = {"loss": "huber", "xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    fit = scipy.optimize.least_squares(lambda w: X.numpy() @ w - y.numpy(), start.numpy(), **exact)
    found = tc.minimize(huber, start + offset, args=(X, y))
    assert_near(found.x, fit.x, 1e-6)
    assert found.iterations <= 60


def smooth_bowl(x):
    return (1 + (x - x.roll(1) / 2).square()).sqrt().sum() + softplus(x).sum() / 4 + x @ x / 100


@pytest.mark.parametrize("c", [None, 0.3])
@pytest.mark.parametrize(("sigma", "beta"), [(0.1, 0.5), (0.45, 0.8)])
def test_the_iterates_are_the_papers(sigma, beta, c):
    method = tc.GRNM(sigma=sigma, beta=beta, c=c) if c else tc.GDNM(sigma=sigma, beta=beta)
    x = 4 * normal(6)
    for step in history(tc.minimize, smooth_bowl, x, method=method)[1][:4]:
        gradient = torch.autograd.functional.jacobian(smooth_bowl, x)
        H = torch.autograd.functional.hessian(smooth_bowl, x) + (c or 0) * gradient.norm() * eye(6)
        d, t = torch.linalg.solve(H, -gradient), 1.0
        while smooth_bowl(x + t * d) > smooth_bowl(x) + sigma * t * gradient @ d:
            t *= beta
        x = x + t * d
        assert_near(step.x, x, 1e-7)


@both_methods
def test_the_finish_is_superlinear(method):
    _, steps = history(tc.minimize, smooth_bowl, 3 * normal(30), method=method)
    sizes = tensor([step.dual.norm().item() for step in steps])
    assert sizes[-1] < 1e-12
    assert ((sizes < 1e-2) & (sizes > 1e-12)).sum() <= 4


@pytest.mark.parametrize("fn", [svm, svr, huber])
def test_gradients_reach_the_arguments(fn):
    start, X, y = sample(15, 3)

    def outputs(*args):
        found = tc.minimize(fn, start, args=args)
        return found.x, found.objective

    assert gradcheck(outputs, tracked(X, y), fast_mode=True)


@both_methods
def test_a_direction_replaces_conjugate_gradients(method):
    start, X, y = sample()
    shifts = []

    def direction(w, gradient, shift, X, y):
        shifts.append(float(shift))
        active = X[y * (X @ w) < 1]
        return torch.linalg.solve((1 + shift) * eye(5) + 2 * active.T @ active, -gradient)

    args = (*tracked(X), y.sign())
    ours, usual = (
        tc.minimize(svm, start, args=args, method=method, direction=d) for d in (direction, None)
    )
    assert_near(ours.x, usual.x)
    assert_near(*(torch.autograd.grad(found.x.sum(), args[0])[0] for found in (ours, usual)))
    assert len(shifts) == ours.iterations
    assert all((shift > 0) == (method == "grnm") for shift in shifts)


@both_methods
@pytest.mark.parametrize("n", [6, 30, 80])
def test_each_coordinate_in_its_own_units(n, method):
    start, X, y = sample(3 * n, n)
    units, (y,) = decades(-6, 6, n), tracked(y)
    w = tc.minimize(squares, start, args=(X * units, y), method=method).x * units
    assert_near(w, torch.linalg.pinv(X) @ y)
    assert_near(torch.autograd.grad(w.sum(), y)[0], torch.linalg.pinv(X).sum(0), 1e-7)


@both_methods
@pytest.mark.parametrize(("factor", "constant"), [(1e-30, 0), (1e30, 0), (1, 1e12), (1, -1e18)])
def test_a_factor_or_a_constant_changes_nothing(factor, constant, method):
    x0 = 3 * normal(6)
    found = tc.minimize(lambda x: factor * smooth_bowl(x) + constant, x0, method=method)
    assert_near(found.x, tc.minimize(smooth_bowl, x0).x, 1e-8)


@both_methods
def test_a_distant_minimiser_is_reached_in_few_steps(method):
    Q, q = definite(10, digits=8), normal(10)
    found = tc.minimize(lambda x: x @ Q @ x / 2 + q @ x, 0 * q, method=method)
    assert_near(found.x, torch.linalg.solve(Q, -q), 1e-6)
    assert found.iterations <= 30


def test_many_raw_features_and_few_samples_need_few_products():
    start, X, y = sample(10, 1000)
    X = X * decades(0, 2, 1000)
    products = []

    def counted(w, X, y):
        if w.requires_grad:
            w.register_hook(lambda _: products.append(1))
        return svr(w, X, y)

    w = tc.minimize(counted, start, args=(X, y)).x
    assert torch.func.grad(svr)(w, X, y).abs().max() < 1e-8
    assert 0 < len(products) < 1500


def test_a_singular_hessian_gets_a_minimiser_and_the_least_norm_derivative():
    start, X, y = sample(4, 9)
    (y,) = tracked(y)
    w = tc.minimize(squares, start, args=(X, y)).x
    assert_near(X @ w, y)
    assert w.norm() < 10 * (torch.linalg.pinv(X) @ y).norm()
    assert_near(torch.autograd.grad(w.sum(), y)[0], torch.linalg.pinv(X).sum(0), 1e-7)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: x @ x,
        lambda x: (x[:, None] - tensor([0.1, 0.2, -0.3])).square().sum(),
        lambda x: (x**4).sum(),
    ],
    ids=["plain", "cancelling", "degenerate"],
)
@pytest.mark.parametrize("start", [0, 2])
def test_a_minimiser_at_the_origin(fn, start):
    assert_near(tc.minimize(fn, tensor([start, -start])).x, [0, 0])


@both_methods
def test_a_start_where_autograd_has_no_second_derivative(method):
    found = tc.minimize(lambda x: x.norm() ** 2 / 2 + x.sum(), tensor([0, 0]), method=method)
    assert_near(found.x, [-1, -1])


def test_a_large_coordinate_does_not_hide_a_small_one():
    found = tc.minimize(lambda x: (x[0] - 1e6) ** 2 + (x[1] - 0.25).cosh(), torch.ones(2))
    assert_near(found.x[1], 0.25, 1e-5)


def test_a_flat_region_of_minimisers():
    found = tc.minimize(lambda x: (x.abs() - 1).relu().square().sum(), tensor([5, -3, 0.5]))
    assert found.objective < 1e-24


def test_a_step_out_of_the_domain_is_shortened():
    assert_near(tc.minimize(lambda x: (x - x.log()).sum(), tensor([30, 0.01])).x, [1, 1])


def test_any_shape_and_any_kind_of_argument():
    def fn(W, target, rows, power, mode):
        assert mode == "sum"
        return ((W[rows] - target) ** power).sum()

    target = normal(2, 3)
    args = target.numpy(), torch.tensor([1, 0]), 2, "sum"
    found = tc.minimize(fn, torch.zeros(2, 3, dtype=F64), args=args)
    assert_near(found.x, target.flip(0))
    assert_near(tc.minimize(lambda x: (x - 3) ** 2, 0).x, 3, 1e-6)


@pytest.mark.parametrize(
    ("of_start", "of_data"),
    [(torch.float32,) * 2, (torch.float32, F64), (F64, torch.float32), (torch.bfloat16,) * 2],
)
def test_dtypes_promote(of_start, of_data):
    start, X, y = (v.to(of_data) for v in sample())
    x = tc.minimize(svr, start.to(of_start), args=(X, y)).x
    assert x.dtype == torch.promote_types(of_start, of_data)
    expected = tc.minimize(svr, start.double(), args=(X.double(), y.double())).x
    assert_near(x, expected, max(1e-5, torch.finfo(x.dtype).eps))


FAILURES = {
    "concave": ("NOT_CONVEX", lambda x: -x @ x, [1, 2]),
    "at a saddle": ("NOT_CONVEX", lambda x: x[0] * x[1], [0, 0]),
    "on the way to a saddle": ("NOT_CONVEX", lambda x: x[0] ** 2 - 1e-9 * x[1] ** 2, [1, 0]),
    "linear": ("UNBOUNDED", torch.sum, [0, 0]),
    "trough": ("UNBOUNDED", lambda x: (x[0] - x[1]) ** 2 + x.sum(), [1, 0]),
    "shallow trough": ("UNBOUNDED", lambda x: (x[0] - 3 * x[1]) ** 2 + 1e-4 * x[0], [1, 0]),
    "nan value": ("NOT_FINITE", lambda x: x @ x * nan, [1, 1]),
    "nan start": ("NOT_FINITE", lambda x: x @ x, [1, nan]),
    "infinite slope": ("NOT_FINITE", lambda x: -x.sqrt().sum(), [0, 1]),
}


@pytest.mark.parametrize("name", FAILURES)
def test_failures_are_named_quickly(name):
    status, fn, start = FAILURES[name]
    with pytest.raises(tc.SolveError, match=status) as caught:
        tc.minimize(fn, tensor(start))
    assert caught.value.solution.x.isnan().all()
    assert caught.value.solution.iterations <= 30


def test_gdnm_needs_a_definite_hessian():
    with pytest.raises(tc.SolveError, match=r"SINGULAR.*grnm"):
        tc.minimize(huber, tensor([0, 0]), args=(eye(2), tensor([5, 9])), method="gdnm")


def test_an_uphill_direction_stalls():
    with pytest.raises(tc.SolveError, match="STALLED"):
        tc.minimize(smooth_bowl, normal(3), direction=lambda x, gradient, shift: gradient)


def test_a_function_with_a_kink_is_not_called_converged_elsewhere():
    found = tc.minimize(lambda x: (x - 0.3).abs().sum(), tensor([2, -1]), on_failure="ignore")
    assert not found.converged or found.objective < 1e-9
    assert found.iterations <= 500


def test_tol_and_max_iter_act():
    x0 = 5 * normal(8)
    assert (
        tc.minimize(smooth_bowl, x0, tol=1e-2).iterations < tc.minimize(smooth_bowl, x0).iterations
    )
    with pytest.warns(tc.ConvergenceWarning, match="MAX_ITER"):
        found = tc.minimize(smooth_bowl, x0, max_iter=1, on_failure="warn")
    assert found.iterations == 1
    assert found.objective < smooth_bowl(x0)


def test_a_failure_sends_back_a_zero_gradient():
    start, X, y = sample()
    y[0] = nan
    tc.minimize(svr, start, args=(X.requires_grad_(), y), on_failure="ignore").x.sum().backward()
    assert not X.grad.any()
