"""`CvxpyLayer` beside CVXPY's own answers."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from support import F64, assert_near, decades, definite, inf, nan, normal, tensor, tracked, uniform
from torch.autograd import gradcheck, gradgradcheck

import torch_coderiv as tc

cp = pytest.importorskip("cvxpy")
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

N = 4
# Each takes the variable, and an affine expression in it and the parameters.
ATOMS = {
    "sum_squares": lambda x, e: cp.sum_squares(e),
    "square": lambda x, e: np.arange(1, 4) @ cp.square(e),
    "quad_form": lambda x, e: cp.quad_form(e, np.eye(3) + 1),
    "quad_over_lin": lambda x, e: cp.quad_over_lin(e, 3),
    "matrix_frac": lambda x, e: cp.matrix_frac(e, np.eye(3) + 1),
    "huber": lambda x, e: cp.sum(cp.huber(e, 0.3)),
    "norm1": lambda x, e: cp.norm1(e) + cp.norm1(3 * x[:2]) / 9 + cp.abs(x[1]) / 5,
    "norm_inf": lambda x, e: cp.norm_inf(e),
    "tv": lambda x, e: cp.tv(x) / 4 + cp.sum_squares(e),
    "pos and neg": lambda x, e: cp.sum(cp.pos(e) + 2 * cp.neg(e + 1)),
    "squared hinge": lambda x, e: cp.sum_squares(cp.pos(e)),
    "nested": lambda x, e: cp.sum_squares(cp.abs(e) + 1) + cp.pos(cp.norm1(x) - 1),
    "max and min": lambda x, e: cp.max(e) - cp.min(x) + cp.ptp(e) / 3,
    "maximum and minimum": lambda x, e: cp.sum(cp.maximum(e, x[:3]) - cp.minimum(e, 0.2)),
    "sum_largest": lambda x, e: cp.sum_largest(e, 2) - cp.sum_smallest(x, 2),
    "dotsort": lambda x, e: cp.dotsort(e, [1, 2]) + cp.cvar(e, 0.5),
    "scalene": lambda x, e: cp.sum(cp.scalene(e, 0.2, 0.8)),
    "cumulative": lambda x, e: cp.sum(cp.cummax(e)) + cp.sum_squares(cp.cumsum(x)),
    "matrix norms": lambda x, e: cp.norm(cp.vstack([e, x[1:]]), 1) + cp.norm(cp.diag(e), "inf"),
}
RULES = {
    "none": lambda x, e: [],
    "limits": lambda x, e: [cp.abs(x) <= 0.4, x >= -0.3, cp.sum(x) == 0.1],
    "norms": lambda x, e: [cp.norm_inf(x[1:]) <= 0.3, cp.norm1(x) <= 0.7, cp.max(e) <= 5],
}


def reference(problem, parameters, variables, values):
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value.detach().numpy()
    problem.solve(
        cp.CLARABEL, ignore_dpp=True, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    return [
        tensor(v.value.toarray() if hasattr(v.value, "toarray") else v.value) for v in variables
    ]


def assert_agrees(problem, parameters, variables, values):
    layer = tc.nn.CvxpyLayer(problem, parameters, variables)
    right = reference(problem, parameters, variables, values)
    for found, expected in zip(layer(*values), right, strict=True):
        assert found.shape == expected.shape
        assert_near(found, expected, 2e-6)
    return layer


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("atom", ATOMS)
def test_every_atom_that_gives_a_qp(atom, rules):
    x, M, c, y = cp.Variable(N), cp.Parameter((3, N)), cp.Parameter(3), cp.Parameter(N)
    objective = ATOMS[atom](x, M @ x - c) + cp.sum_squares(x - y)
    problem = cp.Problem(cp.Minimize(objective), RULES[rules](x, M @ x - c))
    values = tracked(normal(3, N), normal(3), normal(N))
    layer = assert_agrees(problem, [M, c, y], [x], values)
    assert gradcheck(layer, values, fast_mode=True)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.skipif(cp.__version__ < "1.9", reason="its quad_form is not DPP")
def test_matrices_attributes_and_dual_variables(sense):
    S, D = cp.Variable((3, 3), symmetric=True), cp.Variable((2, 2), diag=True)
    X, t = cp.Variable((2, 3), nonpos=True), cp.Variable(bounds=[0.5, 2])
    P, Y, w = cp.Parameter((3, 3), PSD=True), cp.Parameter((2, 3)), cp.Parameter(nonneg=True)
    rules = [X[:, 1:] >= Y[:, 1:] / 9 - 0.5, cp.sum(S, axis=0) == 1, cp.abs(t) <= 0.7]
    cost = cp.sum_squares(S - P) + cp.sum_squares(X - Y) + w * cp.sum_squares(D - 1 - X[:, :2])
    cost += cp.quad_form(X[0], P) + cp.square(t - 1)
    problem = cp.Problem(sense(cost if sense is cp.Minimize else -cost), rules)
    variables = [X, rules[0].dual_variables[0], S, D, t, *(c.dual_variables[0] for c in rules[1:])]
    values = tracked(definite(3), normal(2, 3) - 1, tensor(0.7))
    layer = assert_agrees(problem, [P, Y, w], variables, values)
    assert gradcheck(layer, values, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(layer, values, fast_mode=True)


def lasso(m, n, **options):
    x, A, b, mu = cp.Variable(n), cp.Parameter((m, n)), cp.Parameter(m), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + mu * cp.norm1(x)))
    return tc.nn.CvxpyLayer(problem, [A, b, mu], [x], **options)


def test_a_lasso_is_the_lasso():
    A, b, mu, layer = normal(6, 9), normal(2, 1, 6), uniform(3), lasso(6, 9)
    assert set(layer.maps) == {"A", "b", "mu", "outputs"}
    (x,), right = layer(A, b, mu), tc.lasso(A, b, mu[:, None])
    assert_near(x, right)
    assert (x == 0).equal(right == 0)
    assert layer.maps["A"]([A.flatten(), b, mu[:, None]], A).shape == (6, 9)


def test_a_fit_keeps_its_digits():
    A, x = torch.linalg.qr(normal(30, 6))[0] * decades(0, -9, 6) @ normal(6, 6), normal(6)
    assert_near(lasso(30, 6)(A, A @ x, 0)[0], x, 1e-4)


def test_a_long_signal_stays_sparse():
    x, y = cp.Variable(5000), cp.Parameter(5000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.tv(x)), [x >= 0])
    (signal,) = tracked(normal(5000))
    layer = tc.nn.CvxpyLayer(problem, [y], [x])
    reference(problem, [y], [x], [signal])
    least, x.value = problem.value, layer(signal)[0].detach().numpy()
    assert problem.objective.value <= least * (1 + 1e-12) and x.value.min() == 0
    assert len(pickle.dumps(layer)) < 400 * 5000
    layer(signal)[0].sum().backward()
    assert -1e-9 < signal.grad.min() < signal.grad.max() < 1 + 1e-9


def test_a_linear_program_learns_with_smoothing_and_fails_alone():
    x, cost, total = cp.Variable(3, bounds=[0, 1]), cp.Parameter(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cost @ x), [cp.sum(x) == total])
    layer = tc.nn.CvxpyLayer(problem, [cost, total], [x], on_failure="ignore", smoothing=0.1)
    (costs,) = tracked(tensor([1, 2, 3]))
    (found,) = layer(costs, tensor([1.5, 4]))
    assert_near(found[0], tensor([1, 0.5, 0]), 1e-15)
    assert found[1].isnan().all()
    assert torch.autograd.grad(found[0, 0], costs)[0][0] < 0


def test_the_calls_of_cvxpylayers_and_other_dtypes():
    layer, values = (
        lasso(5, 3, solver="DIFFCP", solver_args={"eps": 1}),
        (normal(5, 3), normal(5), 0.1),
    )
    (x,) = layer(*values, solver_args={"solve_method": "ECOS"}, warm_start=True)
    assert x.equal(copy.deepcopy(layer).half()(*values)[0])
    (single,) = layer(values[0].float(), values[1].float(), 0.1)
    assert (x.dtype, single.dtype) == (F64, torch.float32)
    assert_near(torch.compile(layer, backend="aot_eager")(*values)[0], x)
    assert layer(values[0], normal(0, 5), 0.1)[0].shape == (0, 3)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., \*\(5, 3\)\), got \(3, 5\)"):
        layer(values[0].T, *values[1:])
    with pytest.raises(ValueError, match="a value for each"):
        layer(*values[:2])


def test_a_stored_layer_needs_no_cvxpy(tmp_path):
    torch.save(lasso(2, 2), tmp_path / "layer.pt")
    code = (
        "import sys, torch; sys.modules['cvxpy'] = sys.modules['scipy'] = None;"
        "layer = torch.load(sys.argv[1], weights_only=False);"
        "print(layer(torch.eye(2), torch.tensor([3.0, 0.5]), 1)[0].tolist())"
    )
    command = [sys.executable, "-c", code, tmp_path / "layer.pt"]
    assert subprocess.check_output(command, text=True).strip() == "[2.0, 0.0]"


def test_refusals_name_their_cause():
    x, y, k = cp.Variable(2), cp.Parameter(2, "y"), cp.Variable(2, integer=True)
    for message, cost, parameters, variables in [
        ("not DPP, because of: y . y. Compute", cp.multiply(y, y) @ x, [y], [x]),
        ("because of: minimize -.?norm1.*not even DCP", -cp.norm1(x - y), [y], [x]),
        ("Missing", y @ x, [], [x]),
        ("neither", y @ x, [y], [k]),
        ("continuous", y @ k, [y], [k]),
    ]:
        with pytest.raises(ValueError, match=message):
            tc.nn.CvxpyLayer(cp.Problem(cp.Minimize(cost)), parameters, variables)


def test_a_parameter_that_only_shifts_the_objective_has_a_gradient_of_zero():
    x, shift = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + shift))
    value = torch.ones(3, requires_grad=True)
    tc.nn.CvxpyLayer(problem, [shift], [x])(value)[0].sum().backward()
    assert value.grad.tolist() == [0, 0, 0]


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr], ids=["coo", "csr"])
def test_a_sparse_value_stands_for_its_entries_and_gets_their_gradients(layout):
    A, b = normal(5, 3).tril(), normal(5)
    sparse, dense = tracked(A.to_sparse(layout=layout), A)
    (x,), right = lasso(5, 3)(sparse, b, 0), torch.linalg.solve(dense.T @ dense, b @ dense)
    assert_near(x, right)
    (x.sum() + right.sum()).backward()
    assert_near(sparse.grad.to_dense().tril(), dense.grad.tril())


def test_only_cvxpys_parameters_are_listed():
    x, y, z = cp.Variable(2), cp.Parameter(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + z @ x))
    for kind, listed in [("Tensor", [y, normal(2)]), ("list", [[y, z]]), ("Variable", [y, z, x])]:
        with pytest.raises(TypeError, match=f"parameters must be a flat list.*{kind}"):
            tc.nn.CvxpyLayer(problem, listed, [x])
    with pytest.raises(ValueError, match="neither variables"):
        tc.nn.CvxpyLayer(problem, [y, z], [[x]])


@pytest.mark.parametrize("sign", [1, -1], ids=["minimise", "maximise"])
def test_an_indicator_is_its_constraints(sign):
    x, y, total = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    cost = cp.sum_squares(x - y) + 2 * cp.transforms.indicator([cp.sum(x) == total])
    cost += cp.transforms.indicator([x[0] <= 0])
    problem = cp.Problem(cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost))
    (value,) = tracked(tensor(4))
    (found,) = tc.nn.CvxpyLayer(problem, [y, total], [x])(tensor([1, 2, 3]), value)
    assert_near(found, [0, 1.5, 2.5])
    assert_near(torch.autograd.grad(found[1], value)[0], 0.5)


def test_a_layer_that_was_made_and_called_in_inference_mode_trains():
    A, b = normal(7, 2), normal(7)
    with torch.inference_mode():
        layer = lasso(7, 2)
        layer(A, b, 0)
    found = torch.autograd.functional.jacobian(lambda b: layer(A, b, 0)[0], b)
    assert_near(found, torch.linalg.pinv(A))


def priced_fit(**options):
    x, A, b = cp.Variable(3), cp.Parameter((5, 3)), cp.Parameter(5)
    weight, cap = cp.Parameter(nonneg=True), cp.Parameter()
    cost = cp.sum_squares(A @ x - b) + weight * cp.sum(cp.pos(x)) + x[0]
    rules = [cp.sum(x) <= cap, x >= -1]
    problem, wanted = cp.Problem(cp.Minimize(cost), rules), [x, rules[0].dual_variables[0]]
    return tc.nn.CvxpyLayer(problem, [A, b, weight, cap], wanted, **options)


@pytest.mark.parametrize(("batch", "weight"), [((0,), 0), ((2, 0), 0.5)])
def test_an_empty_batch_gives_shared_parameters_a_gradient_of_zero(batch, weight):
    A, weight = tracked(normal(5, 3), tensor(weight))
    x, price = priced_fit()(A, normal(*batch, 5), weight, 1)
    assert (x.shape, price.shape) == ((*batch, 3), batch)
    (x.sum() + price.sum()).backward()
    assert not A.grad.any() and weight.grad == 0


@pytest.mark.parametrize(
    ("place", "value", "weight"), [(0, nan, 0.5), (1, inf, 0), (2, nan, 0.5), (3, -4, 0.5)]
)
def test_a_failed_problem_adds_nothing_to_a_shared_gradient(place, value, weight):
    layer, values = priced_fit(on_failure="ignore"), (normal(5, 3), normal(5), weight, -0.5)
    alone, together = (tracked(*(torch.as_tensor(v, dtype=F64) for v in values)) for _ in range(2))
    batch = list(together)
    batch[place] = torch.stack([together[place], torch.full_like(together[place], value)])
    (x, price), (xs, prices) = layer(*alone), layer(*batch)
    assert xs[1].isnan().all()
    (x.square().sum() + price + xs[0].square().sum() + prices[0]).backward()
    for found, expected in zip(together, alone, strict=True):
        assert_near(found.grad, expected.grad, 1e-6)
