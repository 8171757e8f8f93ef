"""`CvxpyLayer` with cones and geometric programs, the structure that it keeps, and its messages."""

import numpy as np
import pytest
import torch
from support import F64, assert_near, inf, nan, normal, tensor, tracked, uniform
from torch.autograd import gradcheck

import torch_coderiv as tc
from torch_coderiv.autograd import function

cp = pytest.importorskip("cvxpy")
pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "ignore:.*approximated.*", "ignore:.*SCIPY backend"
)


def square(e):
    return cp.reshape(e, (2, 2), order="C")


def symmetric(e):
    return square(e) + square(e).T


# Each takes an affine expression of four entries.
ATOMS = {
    "norm": cp.norm,
    "norms": lambda e: cp.sum(cp.norm(square(e), axis=0)) / 3,
    "pnorm": lambda e: cp.pnorm(e, 3),
    "power": lambda e: cp.sum(cp.power(e, 4)),
    "inv_pos and sqrt": lambda e: cp.sum(cp.inv_pos(e + 3) - cp.sqrt(e + 3)),
    "harmonic_mean": lambda e: -cp.harmonic_mean(e + 3),
    "geo_mean": lambda e: -cp.geo_mean(e + 3),
    "exp and log": lambda e: cp.sum(cp.exp(e) - cp.log(e + 2)),
    "log_sum_exp": cp.log_sum_exp,
    "logistic": lambda e: cp.sum(cp.logistic(e)),
    "kl_div": lambda e: cp.sum(cp.kl_div(e[:2] + 2, e[2:] + 1)),
    "lambda_max": lambda e: cp.lambda_max(symmetric(e)),
    "log_det": lambda e: -cp.log_det(symmetric(e) + 3 * np.eye(2)),
    "nuclear norm": lambda e: cp.normNuc(square(e)) / 2,
    "sigma_max": lambda e: cp.sigma_max(square(e)),
}
# Each takes a variable of four entries.
CONES = {
    "norm": lambda x: cp.norm(x) <= 0.5,
    "second-order": lambda x: cp.SOC(x[0], x[1:]),
    "second-order by rows": lambda x: cp.SOC(
        x[:2] / 4 + 1.5, cp.vstack([x[1:], x[:3] + 1]), axis=1
    ),
    "second-order by columns": lambda x: cp.SOC(x[:2] / 4 + 1.5, cp.vstack([x[1:], x[:3] + 1]).T),
    "exponential": lambda x: cp.ExpCone(x[:2] + 1, x[1:3] + 1, x[2:]),
    "power": lambda x: cp.PowCone3D(x[:2] + 1, x[1:3] + 1, x[2:] + 3, np.array([0.3, 0.6])),
    "semidefinite": lambda x: symmetric(x) >> np.eye(2) * tensor([3, -1]).numpy(),
}


def layer_of(cost, rules, parameters, variables, **options):
    return tc.nn.CvxpyLayer(cp.Problem(cp.Minimize(cost), rules), parameters, variables, **options)


def assert_agrees(cost, rules, parameters, variables, values, **options):
    """With Clarabel, which has only a few digits here, and with the layer's own differences."""
    layer = layer_of(cost, rules, parameters, variables, **options)
    found = layer(*values, full_output=True)
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value.numpy()
    tight = {f"tol_{name}": 1e-11 for name in ("gap_abs", "gap_rel", "feas")}
    cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL, **tight, **options)
    for ours, variable in zip(found.variables, variables, strict=True):
        assert_near(ours, tensor(variable.value).reshape(variable.shape), 1e-4)
    assert found.residual < 1e-12
    assert gradcheck(layer, tracked(*values), fast_mode=True, atol=1e-6)


@pytest.mark.parametrize("atom", ATOMS)
def test_atoms(atom):
    x, wish, shift = cp.Variable(4), cp.Parameter(4), cp.Parameter(4)
    cost = cp.sum_squares(x - wish) + ATOMS[atom](x + shift)
    assert_agrees(cost, [x[0] <= x[1]], [wish, shift], [x], [normal(4), normal(4) / 2])


@pytest.mark.parametrize("cone", CONES)
def test_dual_variables_are_those_of_cvxpy(cone):
    x, wish = cp.Variable(4), cp.Parameter(4)
    rules = [CONES[cone](x), x[3] <= 5]
    variables = [x, *rules[0].dual_variables]
    assert_agrees(
        cp.sum_squares(x - wish), rules, [wish], variables, [tensor([-0.7, 1.1, 0.4, -2])]
    )


def test_a_power_cone_of_many_entries_shares_a_budget():
    x, size, price, shares = (
        cp.Variable(3),
        cp.Variable(),
        cp.Parameter(3),
        np.array([0.2, 0.3, 0.5]),
    )
    rules = [cp.PowConeND(x, size, shares), price @ x <= 1]
    prices = 0.5 + uniform(2, 3)
    assert_near(layer_of(-size, rules, [price], [x])(prices)[0], tensor(shares) / prices)


def test_a_parameter_as_the_alpha_of_a_power_cone_is_refused():
    x, alpha = cp.Variable(3), cp.Parameter(pos=True, value=0.3)
    with pytest.raises(ValueError, match="alpha of a power cone must be a constant"):
        layer_of(-x[2], [cp.PowCone3D(*x, alpha), x <= 1], [alpha], [x])


def test_a_geometric_program_with_a_parameter_as_factor_and_as_exponent():
    x, cost, exponent = cp.Variable(2, pos=True), cp.Parameter(2, pos=True), cp.Parameter(pos=True)
    rule = x[0] ** exponent * x[1] >= exponent
    variables, values = [x, rule.dual_variables[0]], [tensor([1, 3]), tensor(1.5)]
    assert_agrees(
        cost[0] * x[0] + cost[1] * x[1], [rule], [cost, exponent], variables, values, gp=True
    )
    with pytest.raises(ValueError, match="Pass gp=True"):
        layer_of(x[0] * x[1], [x >= 1], [], [x])


def test_a_matrix_parameter_is_refused_inside_another_function():
    x, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True)
    with pytest.raises(ValueError, match="not DPP"):
        layer_of(cp.maximum(cp.quad_form(x, P), 1), [], [P], [x])


@pytest.fixture
def statements(monkeypatch):
    """The problems that reach the solver."""
    seen, solve = [], function.solve
    monkeypatch.setattr(
        function, "solve", lambda given, job: seen.append(given) or solve(given, job)
    )
    return seen


@pytest.mark.parametrize("form", ["squared norm", "lone norm", "epigraph", "epigraph of a norm"])
def test_a_qp_in_disguise_is_solved_as_a_qp(form, statements):
    w, score, scores = cp.Variable(5, nonneg=True), cp.Parameter(5), normal(3, 5)
    tops, top, distance = cp.Variable(5), cp.Variable(), cp.norm(w - score)
    cost, rules = {
        "squared norm": (3 * distance**2 + 1, []),
        "lone norm": (distance, []),
        "epigraph": (cp.sum(tops), [tops >= cp.square(w - score)]),
        "epigraph of a norm": (top, [distance <= top]),
    }[form]
    (found,) = layer_of(cost, [cp.sum(w) == 1, *rules], [score], [w])(scores)
    assert_near(found, tc.Simplex().prox(scores, 1))
    assert type(statements[0].h) is tc.Box


def test_a_limit_that_is_wanted_or_that_pays_keeps_its_variable():
    x, top, wish = cp.Variable(), cp.Variable(), cp.Parameter()
    rules = [cp.square(x - wish) <= top, x <= 1]
    assert_near(layer_of(top, rules, [wish], [top])(tensor(3.0))[0], 4)
    assert_near(layer_of(top + cp.square(top - 9), rules, [wish], [x])(tensor(4.0))[0], 1)
    (dual,) = layer_of(
        cp.norm(cp.hstack([x - wish, 4])), rules[1:], [wish], rules[1].dual_variables
    )(4.0)
    assert_near(dual, 0.6, 1e-6)


def test_groups_are_exactly_zero():
    x, wish, wishes = cp.Variable((4, 2)), cp.Parameter((4, 2)), normal(5, 4, 2)
    (found,) = layer_of(cp.sum_squares(x - wish) + 2 * cp.sum(cp.norm(x, axis=1)), [], [wish], [x])(
        wishes
    )
    assert torch.equal(found == 0, (wishes.norm(dim=2, keepdim=True) < 1).expand(-1, -1, 2))


def test_textbook_control_stays_sparse(statements):
    x, u, start = cp.Variable((301, 2)), cp.Variable((300, 1)), cp.Parameter(2)
    rules = [
        x[0] == start,
        x[1:] == x[:-1] @ np.array([[1, 0], [0.1, 1]]) + u @ np.array([[0, 0.1]]),
    ]
    layer = layer_of(cp.sum_squares(x) + cp.sum_squares(u), [*rules, cp.abs(u) <= 1], [start], [x])
    assert layer(tensor([3, 0]))[0][-1].abs().max() < 1e-6
    assert not any(given.C.dense or given.f.hessian.matrix.dense for given in statements)


@pytest.mark.parametrize("slack", [False, True])
def test_many_hinges_need_no_variables(slack, statements):
    w, excess, A, price = (
        cp.Variable(3),
        cp.Variable(300),
        cp.Parameter((300, 3)),
        cp.Parameter(nonneg=True),
    )
    cost, rules = cp.sum(cp.pos(1 - A @ w)) + price * cp.sum_squares(w), []
    if slack:
        cost, rules = price * cp.sum(excess) + cp.sum_squares(w), [A @ w >= 1 - excess, excess >= 0]
    assert_agrees(cost, rules, [A, price], [w], [normal(300, 3) + 0.5, tensor(0.7)])
    assert statements[0].C.shape == (300, 3)


def test_full_output_and_the_options_of_the_solve():
    x, total = cp.Variable(2), cp.Parameter()
    statement = cp.sum(cp.exp(x)), [cp.sum(x) == total, cp.norm(x) <= 1], [total], [x]
    found = layer_of(*statement, on_failure="ignore")(torch.tensor([1.0, 2.0]), full_output=True)
    assert found.status.tolist() == [tc.Status.CONVERGED, tc.Status.INFEASIBLE]
    assert found.variables[0][0].tolist() == [0.5, 0.5] and found.residual.dtype == torch.float32
    rough = layer_of(*statement, tol=1e-3)(1.0, full_output=True)
    assert rough.converged and rough.iterations < found.iterations[0]
    with pytest.raises(tc.SolveError, match="MAX_ITER"):
        layer_of(*statement, max_iter=2)(1.0)


def test_a_conflict_names_its_constraints_and_no_others():
    x, y, floor = (
        cp.Variable(2, name="x"),
        cp.Variable(name="y", nonneg=True),
        cp.Parameter(name="floor"),
    )
    rules = [y <= 4, cp.norm(x) <= 1, x[1] <= 0.5, x[0] >= floor, cp.abs(x[1]) <= floor + 1]
    layer = layer_of(cp.sum(x) + y, rules, [floor], [x], on_failure="warn")
    for value, named in (2.0, [1, 3]), (-2.0, [4]):
        with pytest.warns(tc.ConvergenceWarning, match="INFEASIBLE") as caught:
            layer(tensor([0.0, value]))
        message = str(caught[0].message)
        assert [k for k in range(5) if f"constraints[{k}]: {rules[k]}" in message] == named


def test_faulty_values_are_named():
    x, wish, weight = (
        cp.Variable(2),
        cp.Parameter(2, "wish"),
        cp.Parameter(name="weight", nonneg=True),
    )
    layer = layer_of(cp.sum_squares(x - wish) + weight * cp.norm1(x), [], [wish, weight], [x])
    for values, message in [
        (([nan, 1], 1.0), "NOT_FINITE.* wish holds NaN or inf"),
        (([inf, 1], 1.0), "NOT_FINITE.* wish holds NaN or inf"),
        (([1, 1], -1.0), "NOT_CONVEX.* weight is nonneg"),
    ]:
        with pytest.raises(tc.SolveError, match=message):
            layer(*[torch.tensor(v, dtype=F64) for v in values])


@pytest.mark.parametrize("version", ["1.5.4", "1.10.0"])
def test_a_cvxpy_that_was_not_tested_is_refused(version, monkeypatch):
    monkeypatch.setattr(cp, "__version__", version)
    with pytest.raises(ImportError, match=f"1.6 to 1.9, found {version}"):
        layer_of(cp.square(x := cp.Variable()), [], [], [x])
