"""`CvxpyLayer` solves the model as it was written, whatever the dtype of its inputs."""

import numpy as np
import pytest
import torch
from support import assert_near, normal, tensor, tracked

import torch_coderiv as tc

cp = pytest.importorskip("cvxpy")

MINUTES = 60.0 * np.arange(40)
ON_UNIX_TIMES = np.c_[np.ones(40), 1.6e9 + MINUTES]


def layer_of(cost, rules, parameters, variables, **options):
    return tc.nn.CvxpyLayer(cp.Problem(cp.Minimize(cost), rules), parameters, variables, **options)


# Each is added to a fit of a line, and is idle at its answer or has this derivative in the slope.
BESIDE = {
    "nothing": (lambda z: 0, 0),
    "hinge": (lambda z: 5 * cp.neg(z[1] + 1), 0),
    "price": (lambda z: 2e4 * z[1], 2e4),
    "kink": (lambda z: 2e4 * cp.abs(z[1] + 1), 2e4),
}


@pytest.mark.parametrize("name", BESIDE)
def test_a_slope_on_unix_times_and_its_gradient(name, either_path):
    (cost, price), z, y = BESIDE[name], cp.Variable(2), cp.Parameter(40)
    layer = layer_of(cp.sum_squares(ON_UNIX_TIMES @ z - y) + cost(z), [], [y], [z])
    (readings,) = tracked((tensor(MINUTES / 50) + normal(40)).float())
    centred, (found,) = tensor(MINUTES - MINUTES.mean()), layer(readings)
    slope = (centred @ readings.double() - price / 2) / centred.square().sum()
    assert found.dtype == torch.float32 and found[1].item() == pytest.approx(slope.item(), rel=1e-6)
    found[1].backward()
    assert_near(readings.grad * centred.square().sum(), centred, 1e-5)


def test_a_polynomial_in_years_beside_a_linear_cost():
    years, z, y = np.arange(1990.0, 2020), cp.Variable(4), cp.Parameter(30)
    A, counts = np.vander(years, 4), normal(30)
    layer = layer_of(cp.sum_squares(A @ z - y) + cp.pos(z[0] - 1), [], [y], [z])
    best = np.polynomial.Polynomial.fit(years, counts.numpy(), 3)(years)
    assert_near(tensor(A) @ layer(counts)[0], best, 1e-5)


def test_shares_that_sum_to_one_stay_collinear_with_the_intercept():
    """Rounded to float32, the columns would be independent, and fit the noise at a huge cost."""
    A, y = np.c_[normal(25, 3).softmax(1), np.ones(25)], torch.randn(25)
    z, target = cp.Variable(4), cp.Parameter(25)
    (found,) = layer_of(cp.sum_squares(A @ z - target), [], [target], [z])(y)
    best = A[:, :3] @ np.linalg.lstsq(A[:, :3], y.double().numpy(), rcond=None)[0]
    assert_near(tensor(A) @ found.double(), best, 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=["32", "16"])
def test_constants_and_numbers_that_the_inputs_dtype_cannot_tell_apart(dtype):
    start, end, length = cp.Variable(), cp.Variable(), cp.Variable()
    wish, deadline = cp.Parameter(1), cp.Parameter()
    rules = [start >= 1.6e9 + 3, end <= deadline, length == end - start]
    layer = layer_of(cp.sum_squares(length - wish), rules, [wish, deadline], [length])
    (found,) = layer(torch.tensor([[7.0], [50.0]], dtype=dtype), 1.6e9 + 20)
    assert found.dtype == dtype and found.tolist() == pytest.approx([7, 17], rel=1e-6)


def test_float32_parameters_that_are_summed_into_a_side(either_path):
    """No flow can mend the rounding by which the sums of supply and demand differ."""
    flow, supply, demand = cp.Variable(5), cp.Parameter(6), cp.Parameter(6)
    rules = [np.diff(np.eye(6), axis=0).T @ flow == demand - supply]
    layer = layer_of(cp.sum_squares(flow), rules, [supply, demand], [flow], on_failure="ignore")
    supplies, demands = torch.randn(2, 16, 6).softmax(-1)
    demands[0, 0] += 1e-4
    (found,) = layer(supplies, demands)
    assert found[0].isnan().all()
    assert_near(found[1:], (supplies - demands).cumsum(1)[1:, :5], 2e-6)


def test_a_float32_sum_beside_bounds_that_leave_no_room(either_path):
    extra, shares = cp.Variable(7, nonneg=True), cp.Parameter(7)
    layer = layer_of(cp.sum_squares(extra - 1), [cp.sum(shares + extra) <= 1], [shares], [extra])
    values = torch.randn(16, 7).softmax(1)
    assert (values.double().sum(1) > 1).any()
    assert_near(layer(values)[0], torch.zeros(16, 7), 1e-6)


@pytest.mark.parametrize("copies", [1, 2], ids=["bounds", "rows"])
def test_bounds_that_cross_by_rounding_meet(copies, either_path):
    x, used, left = cp.Variable(8), cp.Parameter(8), cp.Parameter(8)
    rules = [x >= -5, x <= 5] * (copies - 1) + [x >= used, x <= 1 - left]
    layer = layer_of(cp.sum_squares(x), rules, [used, left], [x], on_failure="ignore")
    shares = torch.rand(2, 8) / 3
    rest = 1 - shares
    rest[1, 0] += 1e-5
    assert (shares.double() > 1 - rest.double())[0].any()
    (found,) = layer(shares, rest)
    assert_near(found[0], shares[0], 1e-6)
    assert found[1].isnan().all()


def test_float64_bounds_that_cross_as_little_are_infeasible():
    x, low = cp.Variable(), cp.Parameter()
    with pytest.raises(tc.SolveError, match="INFEASIBLE"):
        layer_of(cp.square(x), [x >= low, x <= 0.1], [low], [x])(tensor(0.1 + 1e-8))


def test_a_float32_bound_that_meets_a_constant_keeps_its_gradient():
    x, low = cp.Variable(), cp.Parameter()
    layer, (tenth,) = (
        layer_of(cp.square(x), [x >= low, x <= 0.1], [low], [x]),
        tracked(torch.tensor(0.1)),
    )
    assert tenth.item() > 0.1
    (found,) = layer(tenth)
    found.backward()
    assert found == tenth and tenth.grad == 1  # It can only fall, and `x` then follows it.


def test_a_singular_float32_matrix_in_a_quadratic_form(either_path):
    x, P, factor = cp.Variable(6), cp.Parameter((6, 6), PSD=True), torch.randn(8, 6, 2)
    layer = layer_of(cp.quad_form(x, P) - cp.sum(x), [cp.abs(x) <= 1], [P], [x])
    exact = factor.double() @ factor.double().mT
    assert_near(layer(factor @ factor.mT)[0], tc.box_qp(2 * exact, -torch.ones(6), -1, 1), 1e-4)


def test_a_move_of_no_length_keeps_a_mixture_that_is_normalised_in_float32(either_path):
    move, mixture = cp.Variable(15), cp.Parameter(15)
    rules = [cp.norm1(move) <= 0, cp.sum(mixture + move) == 1, mixture + move >= 0]
    layer = layer_of(cp.sum_squares(mixture + move), rules, [mixture], [move])
    assert layer(torch.randn(12, 15).softmax(1))[0].abs().max() < 1e-6
