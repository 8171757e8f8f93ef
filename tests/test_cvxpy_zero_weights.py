"""`CvxpyLayer` gives the one-sided derivative in a weight that is zero."""

import pytest
import torch
from support import assert_near, nan, normal, tensor, tracked, uniform
from torch import func
from torch.autograd.functional import jacobian

import torch_coderiv as tc

cp = pytest.importorskip("cvxpy")

TARGET = tensor([0.4, -1.7, 1.1, 2.3])
# Each cost, and its gradient at the target.
COSTS = {
    "huber": (lambda x: cp.sum(cp.huber(x, 1.5)), [0.8, -3, 2.2, 3]),
    "pos": (lambda x: cp.sum(cp.pos(x - 1)), [0, 0, 1, 1]),
    "max": (lambda x: cp.max(x[:3]), [0, 0, 1, 0]),
    "norm_inf": (lambda x: cp.norm_inf(x - 1), [0, -1, 0, 0]),
    "squared hinge": (lambda x: cp.sum_squares(cp.neg(x)), [0, -3.4, 0, 0]),
    "shifted norm1": (lambda x: cp.norm1(x - 2), [-1, -1, -1, 1]),
}


def layer_of(cost, rules, parameters, variables, **options):
    return tc.nn.CvxpyLayer(cp.Problem(cp.Minimize(cost), rules), parameters, variables, **options)


def symbols(shape=()):
    return cp.Variable(4), cp.Parameter(4), cp.Parameter(shape, nonneg=True)


def assert_one_sided(layer, *values, sign=1):
    """The gradient of a random sum of the results is that of differences, for steps of one sign."""
    values, step = tracked(*values), 1e-7 * sign
    factors = [normal(*v.shape) for v in layer(*values)]

    def loss(*values):
        return sum((c * v).sum() for c, v in zip(factors, layer(*values), strict=True))

    gradients = torch.autograd.grad(start := loss(*values), values)
    with torch.no_grad():
        for place, gradient in enumerate(gradients):
            way = 0.5 + uniform(*gradient.shape)
            end = loss(*values[:place], values[place] + step * way, *values[place + 1 :])
            assert_near((gradient * way).sum(), (end - start) / step, 1e-5)


@pytest.mark.parametrize("name", COSTS)
def test_the_solution_starts_down_the_gradient_of_the_cost(name):
    (cost, gradient), (x, y, weight) = COSTS[name], symbols()
    layer = layer_of(cp.sum_squares(x - y) / 2 + weight * cost(x), [], [y, weight], [x])
    of_y, of_weight = jacobian(lambda *values: layer(*values)[0], (TARGET, tensor(0)))
    assert_near(of_weight, -tensor(gradient))
    assert_near(of_y, torch.eye(4))


@pytest.mark.parametrize("name", ["huber", "max"])
def test_with_active_constraints_and_their_duals(name):
    x, y, weight = symbols()
    rules = [cp.sum(x) == 1, x[3] - x[0] <= 1.2, x[1] >= -1.4, x[2] <= 9]
    cost = cp.sum_squares(x - y) + weight * COSTS[name][0](x)
    layer = layer_of(cost, rules, [y, weight], [x, *(c.dual_variables[0] for c in rules)])
    assert_one_sided(layer, TARGET, tensor(0))


@pytest.mark.parametrize("name", ["pos", "norm_inf"])
def test_with_active_bounds_and_kinks(name):
    x, y, weight = symbols()
    cost = cp.sum_squares(x - y) + 1.2 * cp.norm1(x) + weight * COSTS[name][0](x + 0.3)
    layer = layer_of(cost, [x <= 1.5, cp.sum(x) <= 0.7], [y, weight], [x])
    assert_one_sided(layer, TARGET, tensor(0))


def test_some_of_a_vector_of_weights_beside_another_that_is_zero():
    (x, y, weights), other = symbols(4), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(x - y) + weights @ cp.huber(x) + other * cp.max(x)
    layer = layer_of(cost, [cp.sum(x) == 1], [y, weights, other], [x])
    assert_one_sided(layer, TARGET, tensor([0.5, 0, 2, 0]), tensor(0))


def test_a_weight_that_is_not_positive_in_a_maximisation():
    (x, y, _), weight = symbols(), cp.Parameter(nonpos=True)
    problem = cp.Problem(cp.Maximize(weight * cp.sum(cp.huber(x)) - cp.sum_squares(x - y)))
    assert_one_sided(tc.nn.CvxpyLayer(problem, [y, weight], [x]), TARGET, tensor(0), sign=-1)


def test_a_cost_on_states_that_follow_from_the_controls(torch_path):
    (u, y, weight), states = symbols(), cp.Variable(5)
    rules = [states[0] == 0.2, states[1:] == 0.9 * states[:-1] + u, u <= 2]
    cost = cp.sum_squares(u - y) + weight * cp.sum(cp.pos(states - 0.3))
    assert_one_sided(layer_of(cost, rules, [y, weight], [u, states]), TARGET, tensor(0))


def test_a_weight_that_is_also_in_a_constraint():
    x, y, weight = symbols()
    cost = cp.sum_squares(x - y) + weight * cp.sum(cp.huber(x))
    layer = layer_of(cost, [cp.sum(x) <= weight], [y, weight], [x])
    assert_one_sided(layer, TARGET, tensor(0))


def test_a_weight_that_is_also_a_target():
    x, y, weight = symbols()
    cost = cp.sum_squares(x - y - weight) + weight * cp.max(x)
    assert_one_sided(layer_of(cost, [], [y, weight], [x]), TARGET, tensor(0))


def test_a_price_of_zero_that_is_also_in_a_budget():
    (x, y, prices), bought = symbols(4), cp.Variable(4)
    rules = [bought == x + 1, prices @ bought <= 1]
    layer = layer_of(cp.sum_squares(x - y) + prices @ bought, rules, [y, prices], [x])
    assert_one_sided(layer, TARGET, tensor([0.5, 0.1, 0, 0.7]))


def test_on_a_kink_of_the_cost_a_subgradient_stands_for_its_gradient():
    x, y, weight = symbols()
    layer = layer_of(cp.sum_squares(x - y) / 2 + weight * cp.max(x), [], [y, weight], [x])
    shares = -jacobian(lambda weight: layer(tensor([2, 2, -1, 1]), weight)[0], tensor(0))
    assert shares.min() > -1e-12
    assert_near(torch.stack([shares[:2].sum(), *shares[2:]]), [1, 0, 0])


def robust(**options):
    x, y, weight = symbols()
    cost = cp.sum_squares(x - y) / 2 + weight * cp.sum(cp.huber(x, 1.5))
    return layer_of(cost, [], [y, weight], [x], **options)


def slope(y, weight):
    """That of `robust`, whose `x` is `y / (1 + 2 weight)` or `y - 3 weight sign(y)`."""
    inner = y.abs() < 1.5 * (1 + 2 * weight)
    return torch.where(inner, -2 * y / (1 + 2 * weight) ** 2, -3 * y.sign())


def test_forward_mode_under_vmap_with_only_some_weights_zero():
    layer, y, weights = robust(), 2 * normal(3, 4), tensor([0, 0.3, 0])
    found = func.vmap(func.jacfwd(lambda y, weight: layer(y, weight)[0], 1))(y, weights)
    assert_near(found, slope(y, weights[:, None]))


def test_backward_through_vmap_in_float32():
    layer, y, (weights,) = robust(), 2 * torch.randn(3, 4), tracked(torch.tensor([0, 0.3, 0]))
    func.vmap(layer)(y, weights)[0].sum().backward()
    assert_near(weights.grad, slope(y, weights[:, None]).sum(1), 1e-6)


def test_a_failed_problem_leaves_a_shared_weight_its_gradient():
    y, (weight,) = 2 * normal(3, 4), tracked(tensor(0))
    y[1, 2] = nan
    (x,) = robust(on_failure="ignore")(y, weight)
    x[::2].sum().backward()
    assert x[1].isnan().all()
    assert_near(weight.grad, slope(y[::2], 0).sum())


def test_a_long_sparse_model():
    x, y, weight = cp.Variable(400), cp.Parameter(400), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(x - y) / 2 + weight * cp.sum(cp.pos(cp.diff(x)))
    signal, c, (zero,) = normal(400), normal(400), tracked(tensor(0))
    (layer_of(cost, [], [y, weight], [x])(signal, zero)[0] @ c).backward()
    assert_near(zero.grad, -c.diff()[signal.diff() > 0].sum())
