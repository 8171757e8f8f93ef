"""One suite of laws for every penalty. A new penalty needs one line in `PENALTIES`."""

import pytest
import torch
from support import (
    FORMS,
    METHODS,
    apply,
    assert_near,
    decades,
    definite,
    eye,
    history,
    inf,
    normal,
    tensor,
    tracked,
)
from torch.autograd import gradcheck

import torch_coderiv as tc

N = 8
GROUPS = torch.tensor([2, 0, 2, 1, 1, 5, 0, 2])


class Hinge(tc.Penalty):
    """A user's separable penalty: `slope * sum(relu(x))`."""

    parameters = ("slope",)
    separable = True

    def __init__(self, slope):
        self.slope = slope

    def value(self, x):
        return (self.slope * x.relu()).sum(-1)

    def prox(self, u, step):
        return u - torch.minimum(u.relu(), step * self.slope)

    def jacobian(self, u, step):
        return (u < 0) | (u > step * self.slope)


class Plane(tc.Penalty):
    """A user's coupled constraint: `sum(x) = total`."""

    parameters = ("total",)

    def __init__(self, total):
        self.total = total

    def value(self, x):
        return x.new_zeros(x.shape[:-1])

    def prox(self, u, step):
        return u - (u.sum(-1, keepdim=True) - self.total) / u.shape[-1]

    def jacobian(self, u, step):
        return tc.ProxJacobian(torch.ones_like(u), torch.full_like(u, u.shape[-1] ** -0.5))


def zero_if(feasible):
    return torch.where(feasible, 0, inf).double()


def group_norms(x):
    return sum(x[..., label == GROUPS].norm(dim=-1) for label in GROUPS.unique())


def sums_to(x, p):
    return (x.sum(-1) - p).abs() < 1e-12


# How to build each from one positive parameter, and its value, written out independently.
PENALTIES = {
    "l1": (tc.L1, lambda x, p: p * x.abs().sum(-1)),
    "box": (lambda p: tc.Box(-p, p), lambda x, p: zero_if(x.abs().amax(-1) <= p)),
    "l1 on a box": (
        lambda p: tc.L1(p, -p, p),
        lambda x, p: p * x.abs().sum(-1) + zero_if(x.abs().amax(-1) <= p),
    ),
    "group": (lambda p: tc.GroupL1(p, GROUPS), lambda x, p: p * group_norms(x)),
    "simplex": (tc.Simplex, lambda x, p: zero_if((x.amin(-1) >= 0) & sums_to(x, p))),
    "capped simplex": (
        lambda p: tc.Simplex(p, p / 3),
        lambda x, p: zero_if((x.amin(-1) >= 0) & (x.amax(-1) <= p / 3) & sums_to(x, p)),
    ),
    "ball": (tc.Ball, lambda x, p: zero_if(x.norm(dim=-1) <= p + 1e-15)),
    "max": (tc.Max, lambda x, p: p * x.amax(-1)),
    "user's hinge": (Hinge, lambda x, p: p * x.relu().sum(-1)),
    "user's plane": (Plane, lambda x, p: zero_if(sums_to(x, p))),
}
P, STEP = tensor([0.8]), tensor([0.7])


@pytest.fixture(params=PENALTIES)
def name(request):
    return request.param


@pytest.fixture
def make(name):
    return PENALTIES[name][0]


def planted(g, *batch):
    """Points, and a subgradient of `g` at each."""
    u = normal(*batch, N)
    x = g.prox(u, STEP)
    return x, (u - x) / STEP


def test_the_prox_is_optimal(name, make):
    g, value = make(P), PENALTIES[name][1]
    (x, subgradient), (others, _) = planted(g, 20, 1), planted(g, 200)
    assert_near(g.value(x), value(x, P))
    for y in (others, torch.lerp(x, others, 1e-3)):
        assert (value(y, P) - value(x, P) - (subgradient * (y - x)).sum(-1)).min() >= -1e-12


def test_the_prox_is_firmly_nonexpansive(make):
    u, w = normal(2, 500, N)
    moved = make(P).prox(u, STEP) - make(P).prox(w, STEP)
    assert (moved * (moved - (u - w))).sum(-1).max() <= 1e-12


@pytest.mark.parametrize("spread", [0.1, 1])
def test_the_jacobian_matches_finite_differences(make, spread):
    g, u, w = make(P), spread * normal(50, N), normal(50, N)
    jacobian = g.jacobian(u, STEP)
    product = jacobian * w if torch.is_tensor(jacobian) else jacobian(w)
    assert_near(product, (g.prox(u + 1e-7 * w, STEP) - g.prox(u - 1e-7 * w, STEP)) / 2e-7, 1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["dense", "csr", "operator"])
def test_a_planted_solution_is_recovered_in_few_steps(make, form, method):
    Q, (x, subgradient) = definite(N, digits=2), planted(make(P), 4)
    f = tc.Quadratic(FORMS[form](Q), -apply(Q, x) - subgradient)
    found = tc.solve(f, make(P), method=method)
    assert_near(found.x, x)
    assert_near(found.dual, subgradient)
    assert found.iterations.max() <= 25


@pytest.mark.parametrize("method", ["auto", "grnm"])
@pytest.mark.parametrize("form", ["dense", "operator"])
def test_singular_problems(make, form, method):
    g, (x, subgradient) = make(P), planted(make(P))
    # The subgradient is a row of A, so x is optimal when the misfit picks out that row.
    A = torch.cat([subgradient[None], normal(2, N)])
    (b,) = tracked(A @ x + eye(3)[0])
    found = tc.solve(tc.LeastSquares(FORMS[form](A), b), g, method=method)
    assert_near(found.objective, 0.5 + g.value(x))
    assert_near(A @ found.x, A @ x, 1e-7)
    assert found.iterations <= 120
    assert_near(torch.autograd.grad(found.objective, b)[0], eye(3)[0], 1e-7)


def test_a_batch_equals_a_loop(make):
    Q, q, p = definite(N, 3), normal(3, N), tensor([[0.2], [1], [30]])
    loop = [tc.solve(tc.Quadratic(Q[i], q[i]), make(p[i])).x for i in range(3)]
    assert_near(tc.solve(tc.Quadratic(Q, q), make(p)).x, torch.stack(loop))


@pytest.mark.parametrize("form", ["dense", "operator"])
def test_gradients_match_finite_differences(make, form):
    def outputs(A, b, p):
        return tc.solve(tc.LeastSquares(FORMS[form](A), b), make(p))[:3]

    inputs = tracked(normal(12, N) / 2, 2 * normal(2, 12), tensor([[0.5], [1.1]]))
    assert gradcheck(outputs, inputs, fast_mode=True)


def test_the_finish_is_superlinear(make):
    Q, (x, subgradient) = definite(N, digits=2), planted(make(P))
    f = tc.Quadratic(Q, -Q @ x - subgradient)
    for method in ("gdnm", "grnm"):
        _, steps = history(tc.solve, f, make(P), method=method, x0=normal(N))
        assert sum(1e-11 < (step.x - x).norm() < 1e-3 for step in steps) <= 3


def test_float32(make):
    Q, (x, subgradient) = definite(N), planted(make(P), 4)
    found = tc.solve(tc.Quadratic(Q.float(), (-apply(Q, x) - subgradient).float()), make(0.8))
    assert found.x.dtype == torch.float32
    assert_near(found.x, x, 1e-5)


@pytest.mark.parametrize("scale", [1e-20, 1e15])
def test_units_do_not_matter(make, scale):
    Q, (x, subgradient) = definite(N), planted(make(P), 4)
    f = tc.Quadratic(Q, scale * (-apply(Q, x) - subgradient))
    assert_near(tc.solve(f, make(scale * P)).x / scale, x)


@pytest.mark.parametrize("digits", [3, 6])
def test_columns_in_different_units(make, digits):
    g, (x, subgradient), units = make(P), planted(make(P)), decades(0, -digits, N)
    # Scaling the subgradient with the weakest column keeps every term of the problem in view.
    A, weak = normal(20, N) * units, units[-1] ** 2
    b = A @ x + torch.linalg.pinv((A / units).T) @ (weak * subgradient / units)
    found = tc.solve(tc.LeastSquares(A / units[-1], b / units[-1]), g, on_failure="ignore")
    assert found.converged.all()
    assert_near(found.x, x, 1e-6)
    assert found.iterations <= 120


@pytest.mark.parametrize("g", [tc.Ball(1e12), tc.GroupL1(1e-20, GROUPS)], ids=["ball", "group"])
def test_columns_in_different_units_under_a_slack_penalty(g):
    A, b, units = normal(20, N), normal(20), decades(-6, 6, N)
    assert_near(tc.solve(tc.LeastSquares(A * units, b), g).x * units, A.pinverse() @ b, 1e-7)


def test_a_parameter_of_zero(make):
    Q, q, p = tracked(definite(N), normal(N), 0 * P)
    x = tc.solve(tc.Quadratic(Q, q), make(p)).x
    assert_near(x, tc.solve(tc.Quadratic(Q, q), make(1e-12)).x)
    assert all(v.isfinite().all() for v in torch.autograd.grad(x.square().sum(), (Q, q, p)))


def test_a_nan_parameter_spoils_only_its_problem(make):
    Q, q = tracked(definite(N), normal(N))
    x = tc.solve(tc.Quadratic(Q, q), make(tensor([[0.8], [torch.nan]])), on_failure="ignore").x
    alone = tc.solve(tc.Quadratic(Q, q), make(P)).x
    assert x[1].isnan().all()
    assert_near(*(torch.autograd.grad(v.square().sum(), Q)[0] for v in (x, alone)))


def test_an_empty_batch(make):
    assert tc.solve(tc.Quadratic(eye(N), normal(0, N)), make(P)).x.shape == (0, N)


def test_linear_objectives_on_bounded_sets():
    q = normal(5, N)
    f = tc.Quadratic(0 * eye(N), q)
    assert_near(tc.solve(f, tc.Simplex(2)).x, 2 * eye(N)[q.argmin(1)])
    assert_near(tc.solve(f, tc.Ball(2)).x, -2 * q / q.norm(dim=1, keepdim=True))


def test_a_simplex_ignores_a_constant_added_to_q():
    Q, q = definite(N, digits=3), (normal(N) * 8).round() / 64
    found, expected = (tc.solve(tc.Quadratic(Q, q + c), tc.Simplex()).x for c in (2.0**20, 0))
    assert_near(found, expected, 1e-6)


def test_an_infinite_radius_is_no_constraint():
    Q, (q, radius) = definite(N), tracked(normal(N), tensor(inf))
    tc.solve(tc.Quadratic(Q, q), tc.Ball(radius)).x.sum().backward()
    assert_near(q.grad, -Q.inverse().sum(0))
    assert radius.grad == 0


def test_groups_of_one_are_the_lasso():
    A, b, mu = normal(6, N), normal(6), normal(N).abs()
    assert_near(tc.solve(tc.LeastSquares(A, b), tc.GroupL1(mu, range(N))).x, tc.lasso(A, b, mu))


def test_one_weight_for_each_group():
    g = tc.GroupL1([0, 2.5, inf], [0, 1, 1, 2])
    assert_near(tc.solve(tc.LeastSquares(eye(4), [7, 3, 4, 9]), g).x, [7, 1.5, 2, 0])


def test_a_tensor_that_a_penalty_does_not_list_is_refused():
    g = Hinge(1.0)
    g.offset = normal(N)
    with pytest.raises(TypeError, match=r"Hinge\.offset.*parameters"):
        tc.solve(tc.Quadratic(eye(N), 1), g)
