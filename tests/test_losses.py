"""`Logistic` and `Poisson`, judged by their optimality conditions and by finite differences."""

import pytest
import torch
from support import (
    F64,
    FORMS,
    assert_near,
    decades,
    inf,
    nan,
    normal,
    tensor,
    tracked,
    uniform,
    violation,
)
from torch.autograd import gradcheck, gradgradcheck

import torch_coderiv as tc

MEANS = {tc.Logistic: torch.sigmoid, tc.Poisson: torch.exp}
both_losses = pytest.mark.parametrize("loss", MEANS, ids=["logistic", "poisson"])


def draw(loss, A, *batch):
    scores = normal(*batch, A.shape[-1]) @ (A / A.norm(dim=0)).T
    mean = MEANS[loss](scores / scores.std())
    return torch.bernoulli(mean) if loss is tc.Logistic else torch.poisson(mean)


def assert_optimal(loss, A, y, x, mu=0.0, weights=1.0, tol=1e-11):
    mean, norms = MEANS[loss](x @ A.T), A.norm(dim=0)
    gradient = (weights * (mean - y)) @ A / norms
    assert violation(gradient, x * norms, mu / norms).max() <= tol * (1 + y.norm())


@both_losses
@pytest.mark.parametrize("form", ["dense", "csr", "operator"])
@pytest.mark.parametrize("shape", [(60, 8), (20, 500)])
def test_sparse_fits_of_a_batch(loss, form, shape, either_path):
    A = normal(*shape)
    y, weights = draw(loss, A, 3), (3 * uniform(3, shape[0])).floor()
    found = tc.solve(loss(FORMS[form](A), y, weights=weights), tc.L1(4))
    assert_optimal(loss, A, y, found.x, 4, weights)
    assert (found.x == 0).any() and found.iterations.max() <= 12


@both_losses
def test_raw_columns_and_copies_of_one(loss):
    A = (1 + normal(200, 6)) * decades(-6, 6, 6)
    A, y = torch.cat([A, A[:, :1]], 1), draw(loss, A)
    assert_optimal(loss, A, y, tc.solve(loss(A, y)).x)


@pytest.mark.parametrize("level", [1e-6, 1e4, 1e12])
def test_counts_of_any_size(level):
    A, x = normal(50, 3), normal(3)
    found = tc.solve(tc.Poisson(A, level * (A @ x).exp(), intercept=True))
    assert_near(found.x, torch.cat([x, tensor([level]).log()]))


@both_losses
def test_a_start_that_would_overflow_and_a_start_that_is_right(loss):
    A = normal(80, 4)
    x = tc.solve(f := loss(A, draw(loss, A))).x
    assert_near(tc.solve(f, x0=1e4 * normal(4)).x, x)
    assert tc.solve(f, x0=x).iterations == 1


def test_an_outlier_far_on_the_wrong_side():
    A = torch.cat([normal(4000, 1), tensor([[300.0]])])
    y = torch.cat([torch.bernoulli((4 * A[:-1, 0]).sigmoid()), tensor([0.0])])
    x = tc.solve(tc.Logistic(A, y)).x
    assert_optimal(tc.Logistic, A, y, x)
    assert x > 1


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("start", [None, 60.0])
@pytest.mark.parametrize("kind", ["separable", "one level", "never counted", "one class"])
def test_a_loss_without_a_minimiser_never_converges(kind, start, dtype):
    A, y, loss = (8 * normal(60, 3)).round() / 8, (uniform(60) < 0.5).double(), tc.Logistic
    if kind == "separable":
        y = (A.sum(1) > 0).double()
    elif kind == "one class":
        A[:, 0], y = 1, y * 0
    else:  # Along the difference of two columns, only three samples move.
        A[:, 0], y[:3] = A[:, 1] - 1.0 * (torch.arange(60) < 3), 0
        loss = tc.Poisson if kind == "never counted" else loss
    x0 = start and start * tensor([1, -1, 0])
    with pytest.raises(tc.SolveError, match="no minimiser"):
        tc.solve(loss(A.to(dtype), y.to(dtype)), x0=x0)
    assert tc.solve(loss(A.to(dtype), y.to(dtype), l2=1e-6), x0=x0).converged


@both_losses
def test_each_fault_is_one_problems_own(loss):
    A, y, weights = tracked(normal(20, 3), uniform(4, 20), uniform(4, 20))
    with torch.no_grad():
        y[1, 0], weights[2, 0], y[3, 0], weights[3, 0] = nan, -1, nan, 0
    found = tc.solve(loss(A, y, weights=weights), tc.L1(0.01), on_failure="ignore")
    assert [tc.Status(v).name for v in found.status.tolist()] == [
        "CONVERGED", "NOT_FINITE", "NOT_CONVEX", "CONVERGED",
    ]  # fmt: skip
    found.x[found.converged].sum().backward()
    assert all(v.grad.isfinite().all() and v.grad.any() for v in (A, y, weights))
    with pytest.raises(ValueError, match=r"y must .* got -1"):
        tc.solve(loss(A, -torch.ones(20)))


SETTINGS = {
    "l1": lambda v: (tc.L1(v / 8),),
    "box": lambda v: (tc.Box(-v / 8, v),),
    "groups": lambda v: (tc.GroupL1(v / 4, [0, 0, 1, 1]),),
    "simplex": lambda v: (tc.Simplex(v),),
    "ball": lambda v: (tc.Ball(v / 8),),
    "terms": lambda v: (tc.L1(0.05), tc.Composed(tc.Box(v, v), v + torch.arange(4.0)[None])),
}


@pytest.mark.parametrize(
    ("loss", "setting"), [*[(tc.Logistic, name) for name in SETTINGS], (tc.Poisson, "l1")]
)
def test_derivatives(loss, setting):
    def solved(A, y, l2, weights, v):
        found = tc.solve(loss(A, y, l2, weights=weights, intercept=True), *SETTINGS[setting](v))
        return found.x, found.objective

    inputs = tracked(
        normal(10, 4), uniform(2, 10), uniform(4) / 9, 0.5 + uniform(10), tensor([1.1])
    )
    assert gradcheck(solved, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(solved, inputs, fast_mode=True)


def test_gradients_reach_a_sparse_design():
    (A,), y = tracked(normal(30, 5) * (uniform(30, 5) < 0.5)), uniform(2, 30)
    dense, sparse = (
        torch.autograd.grad(tc.solve(tc.Logistic(M, y), tc.L1(0.1)).x.square().sum(), A)[0]
        for M in (A, A.to_sparse())
    )
    assert_near(sparse, dense * (A != 0))


def test_smoothing_differentiates_the_barrier_problem_of_the_true_loss():
    A, (y,) = normal(15, 3), tracked(uniform(15))
    A[:, 0] = 0.5 - y.detach()

    def with_barrier(x, y):
        return (torch.nn.functional.softplus(A @ x) - y * (A @ x)).sum() - 0.1 * x.log().sum()

    smoothed = tc.solve(tc.Logistic(A, y), tc.Box(0), smoothing=0.1).x
    inside = tc.solve(tc.Smooth(with_barrier, (y,)), x0=torch.ones(3)).x
    assert (smoothed == 0).any()
    assert_near(*(torch.autograd.grad(x.sum(), y)[0] for x in (smoothed, inside)), 1e-7)


def test_options():
    f, seen = tc.Logistic(A := normal(40, 5), draw(tc.Logistic, A)), []
    exact = tc.solve(f, tc.L1(0.5), callback=seen.append)
    assert len(seen) == exact.iterations > tc.solve(f, tc.L1(0.5), tol=1e-3).iterations
    assert_near(tc.solve(f, tc.L1(0.5), method="gdnm").x, exact.x)
    for steps in (0, 2):
        short = tc.solve(f, tc.L1(0.5), max_iter=steps, on_failure="ignore")
        assert (short.status, short.iterations) == (tc.Status.MAX_ITER, steps)


def test_a_wide_fit_with_a_separating_feature_that_has_no_penalty():
    A, mu = normal(60, 300), torch.full((2, 300), 3.0, dtype=F64)
    y = draw(tc.Logistic, A)
    A[:, 0], y[:3], mu[1, 0] = 1.0 * (torch.arange(60) < 3), 1, 0
    found = tc.solve(tc.Logistic(A, y), tc.L1(mu), on_failure="ignore")
    assert found.converged.tolist() == [True, False]


def test_a_problem_that_never_nears_an_answer_holds_no_other_back():
    A, y = tensor([[1.0], [1.0], [1.0]]), tensor([[1, 1, 1], [1, 1, 0]])
    found = tc.solve(tc.Logistic(A, y), on_failure="ignore")
    assert found.converged.tolist() == [False, True] and found.iterations[1] < 10
    assert_near(found.x[1], tensor([2.0]).log())


@both_losses
def test_a_fit_on_few_columns_has_the_gradients_of_the_whole(loss, either_path):
    A = normal(30, 2100) / 2
    data, found = (A, draw(loss, A / 10, 2), 2 + uniform(2100), -uniform(2100) / 9), []
    for form in (FORMS["dense"], FORMS["operator"]):  # An operator has no columns to choose.
        inputs = tracked(*data)
        f, g = loss(form(inputs[0]), inputs[1], 0.1, intercept=True), tc.L1(*inputs[2:])
        x = tc.solve(f, g).x
        found.append((x, *torch.autograd.grad(x.square().sum(), inputs)))
    assert 2 < found[0][0].count_nonzero() < 200
    for ours, theirs in zip(*found, strict=True):
        assert_near(ours, theirs, 1e-8)


@pytest.mark.parametrize(
    ("place", "value", "status"),
    [(0, torch.nan, "NOT_FINITE"), (1, -1, "NOT_CONVEX"), (2, torch.nan, "NOT_FINITE")],
)
def test_a_fault_in_a_column_that_stays_out_is_found(place, value, status):
    A, l2, mu = data = normal(60, 400), 0 * uniform(400), 8 + uniform(400)
    A[:, 7], y = 0, draw(tc.Logistic, A)
    data[place][..., 7] = value
    found = tc.solve(tc.Logistic(A, y, l2), tc.L1(mu), on_failure="ignore")
    assert found.status == tc.Status[status]


@both_losses
@pytest.mark.parametrize("spread", [1, 60, 3600, 86400])
def test_a_column_of_unix_times(loss, spread, either_path):
    A = normal(8, 60, 3)
    y, mean = torch.stack([draw(loss, v) for v in A]), tensor([0, 0, 1.7e9])
    A = A * tensor([1, 1, spread]) + mean
    raw, centred = (tc.solve(loss(v, y, intercept=True), tc.L1(1)) for v in (A, A - mean))
    for design, labels, x in zip(A - mean, y, centred.x, strict=True):
        design = torch.cat([design, torch.ones(60, 1)], 1)
        assert_optimal(loss, design, labels, x, tensor([1, 1, 1, 0]))
    # Predictions are known to the rounding of their largest term, and no better.
    units, tol = tensor([1, 1, spread]), 100 * 2.0**-52 * 1.7e9 / spread
    assert_near(raw.x[:, :3] * units, centred.x[:, :3] * units, tol)
    assert raw.iterations.max() <= 15


@both_losses
@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("padding", [170.0, 9999.0, -9999.0, 1e30])
def test_a_sample_of_weight_zero_is_in_no_derivative(loss, padding, dtype):
    A = normal(12, 2).to(dtype)
    y = MEANS[loss](A.sum(1) / 4 + normal(12).to(dtype) / 9)

    def fit(scale, rows):
        design = scale * torch.cat([A, A.new_full((rows, 2), padding)])
        weights = torch.arange(12 + rows) < 12
        found = tc.solve(loss(design, torch.cat([y, y[:rows]]), weights=weights), tc.L1(0.01))
        return found.x.sum() + found.objective

    for mode in (torch.func.jacrev, torch.func.jacfwd, torch.func.hessian):
        both = (mode(fit)(A.new_ones(2), rows) for rows in (2, 0))
        assert_near(*both, 100 * torch.finfo(dtype).eps)


@both_losses
def test_a_weight_of_zero_keeps_its_own_gradient(loss):
    A = normal(20, 2)
    y, (weights,) = MEANS[loss](normal(20)), tracked(1.0 * (torch.arange(20.0, dtype=F64) > 0))
    x = tc.solve(loss(A, y, weights=weights)).x
    moved = tc.solve(loss(A, y, weights=weights.detach().clamp(min=1e-7))).x
    assert_near(torch.autograd.grad(x.sum(), weights)[0][0], (moved - x).sum() / 1e-7, 1e-6)


@pytest.mark.parametrize(
    ("labels", "advice"),
    [([0, 1, 2], "several classes"), ([1, -1, 1], r"\(y \+ 1\)"), ([1, 2, 2], "y == 2")],
)
def test_labels_out_of_range_get_advice(labels, advice):
    with pytest.raises(ValueError, match=advice):
        tc.solve(tc.Logistic(normal(3, 2), labels))


@both_losses
@pytest.mark.parametrize("terms", [False, True])
def test_an_offset_is_a_column_whose_coefficient_is_one(loss, terms):
    A, y, offset = tracked(normal(12, 3), uniform(2, 12), normal(2, 12))
    budget = [tc.Composed(tc.Box(upper=0.1), torch.ones(1, 3, dtype=F64))] * terms

    def layer(A, y, offset):
        return tc.solve(loss(A, y, 0.1, offset=offset), tc.L1(0.05), *budget)[:3:2]

    wide = loss(torch.cat([A.expand(2, -1, -1), offset[..., None]], 2), y, tensor([0.1] * 3 + [0]))
    pinned = tc.L1(tensor([0.05] * 3 + [0]), tensor([-inf] * 3 + [1]), tensor([inf] * 3 + [1]))
    right = tc.solve(
        wide, pinned, *[tc.Composed(tc.Box(upper=0.1), tensor([[1, 1, 1, 0]]))] * terms
    )
    assert_near(layer(A, y, offset)[0], right.x[:, :3])
    assert_near(layer(A, y, offset)[1], right.objective)
    assert gradcheck(layer, (A, y, offset), fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(layer, (A, y, offset), fast_mode=True)


def test_an_exposure_of_zero_needs_a_weight_of_zero():
    ones, counts, offset = torch.ones(3, 1, dtype=F64), tensor([3, 0, 5]), tensor([1, 0, 3]).log()
    assert_near(tc.solve(tc.Poisson(ones, counts, offset=offset, weights=[1, 0, 1])).x.exp(), [2])
    with pytest.raises(tc.SolveError, match="offset holds inf"):
        tc.solve(tc.Poisson(ones, counts, offset=offset))


@both_losses
@pytest.mark.parametrize("setting", ["l1", "terms"])
def test_an_empty_batch(loss, setting):
    A, y = tracked(normal(9, 4), uniform(0, 9))
    found = tc.solve(loss(A, y, weights=y, intercept=True), *SETTINGS[setting](tensor([1.0])))
    (found.x.sum() + found.objective.sum()).backward()
    assert found.x.shape == (0, 5) and not A.grad.any()
