"""How the interior-point method ends: at ties, on rays, and where it can get no further."""

import pytest
import torch
from support import F64, apply, assert_near, decades, eye, inf, normal, tensor, uniform

import torch_coderiv as tc
from torch_coderiv import Status
from torch_coderiv.linalg.saddle.dense import SchurComplement
from torch_coderiv.losses import QuadraticForm
from torch_coderiv.operators import Dense, Diagonal, Hessian
from torch_coderiv.problems import Point, Statement
from torch_coderiv.problems.setup import set_up_constrained
from torch_coderiv.termination.farkas import diagnosis

pytestmark = pytest.mark.usefixtures("torch_path")
QUIETLY = {"on_failure": "ignore", "full_output": True}


def differences(n, order):
    return eye(n).diff(order, dim=0)


@pytest.mark.parametrize("cost", [1e-4, 1, 1e4])
def test_a_vertex_at_which_every_term_vanishes(cost):
    """A line of four points that are not negative. The first has a cost, and the last a square."""
    Q, q = eye(4)[-1].diag(), cost * eye(4)[0]
    found = tc.qp(Q, q, A=differences(4, 2), b=torch.zeros(2), lower=0, full_output=True)
    assert not found.x.any() and found.iterations <= 15


def test_zero_is_its_own_projection_on_a_sparse_cone():
    zeros = torch.zeros(200, dtype=F64)
    G = differences(200, 2).to_sparse_csr()
    found = tc.qp(eye(200).to_sparse_csr(), zeros, G, zeros[2:], full_output=True)
    assert not found.x.any() and found.iterations <= 30


@pytest.mark.parametrize(("cost", "curvature"), [(1e-6, 1), (1, 1e4), (1e4, 1e-6)])
@pytest.mark.parametrize(
    "penalty", [tc.Box(-1, 1), tc.L1(100.0), tc.GroupL1(0.01, [0, 0, 1, 1])], ids=repr
)
def test_a_line_that_no_term_sees_is_a_ray(penalty, cost, curvature):
    """Of nine directions, `Q` curves two and the term sees four."""
    root = normal(8, 2, 9)
    f = tc.Quadratic(curvature * root.mT @ root, cost * normal(8, 9))
    found = tc.solve(f, None, tc.Composed(penalty, normal(8, 4, 9)), on_failure="ignore")
    assert (found.status == Status.UNBOUNDED).all()


def test_a_ray_leaves_the_curved_variables_behind():
    A, Q = normal(16, 3, 16), eye(16)[-1].diag()
    found = tc.qp(1e-6 * Q, normal(16, 16), A=A, b=A.sum(2), **QUIETLY)
    assert (found.status == Status.UNBOUNDED).all()


def _hilbert():
    return 1 / (torch.arange(100, dtype=F64) + torch.arange(1, 101)[:, None])


def _graded():
    return torch.linalg.qr(normal(60, 60)).Q * decades(0, -14, 60) @ normal(60, 100) / 10


@pytest.mark.parametrize("lower", [0, -inf])
@pytest.mark.parametrize("matrix", [_hilbert, _graded])
def test_constraints_that_no_factor_resolves_fail_soon(matrix, lower, monkeypatch):
    solves, solve = [], SchurComplement.solve
    monkeypatch.setattr(SchurComplement, "solve", lambda *v: solves.append(1) or solve(*v))
    found = tc.qp(None, uniform(100), A=(A := matrix()), b=A.sum(1), lower=lower, **QUIETLY)
    assert found.status != Status.INFEASIBLE
    assert found.iterations <= 100 and len(solves) <= 7000


def test_a_conflict_is_not_proved_by_slopes_that_another_row_hides():
    """The rows are `x1 = 0`, `x2 = 1` and `-x2 = -1`. In this `y` the last two are tiny, and leave
    a slope that is rounding only beside the first row's."""
    C, sides, zero = tensor([[[1, 0], [0, 1], [0, -1]]]), tensor([[0, 1, -1]]), tensor([[0, 0]])
    f = QuadraticForm(Hessian(Diagonal(zero)), zero, 0.0, True, 0.0)
    given = Statement(f, tc.Box(zero, zero + inf), Dense(C), tc.Box(sides, sides))
    point = Point(tensor([[0, 1]]), sides, tensor([[1, -1e-9 - 1e-17, -1e-9]]))
    assert diagnosis(set_up_constrained(given).problem, point, point) != Status.INFEASIBLE


@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_csr])
@pytest.mark.parametrize(("n", "curvature", "cost"), [(144, 1, 1e-6), (144, 0, 1), (400, 1, 1)])
def test_second_differences_leave_a_line_free(n, curvature, cost, layout):
    D = differences(n, 2)
    Q, A = (v if layout == torch.strided else v.to_sparse_csr() for v in (curvature * D.T @ D, D))
    found = tc.qp(Q, cost * eye(n)[0], A=A, b=D[:, 0], **QUIETLY)
    assert found.status == Status.UNBOUNDED


@pytest.mark.parametrize(("n", "cost"), [(4, 1e-6), (9, 3e-6), (16, 3e-6)])
def test_a_cost_that_is_a_few_roundings_above_the_certificates_limit(n, cost):
    D, cost = differences(n, 2), cost * eye(n)[0]
    x = tc.qp(1e4 * D.T @ D, cost, -D, torch.zeros(n - 2), lower=-10, upper=10)
    assert x[0] == -10 and (D @ x).abs().max() < 1e-9


def test_the_rounding_of_a_flat_quadratic_does_not_move_the_point():
    """A transport polytope, and a `Q` of rank 2 that is ten digits above the cost."""
    ones, root = torch.ones(1, 16, dtype=F64), 100 * normal(4, 2, 256)
    sums = torch.cat([eye(16).kron(ones), ones.kron(eye(16))])
    h = (uniform(4, 256) < 0.5).double() @ sums.T
    x = tc.qp(root.mT @ root, torch.full((256,), 1e-6, dtype=F64), -sums, -h, lower=0, upper=1)
    assert x.sum(1).tolist() == pytest.approx((h.sum(1) / 2).tolist())


def test_multipliers_that_drift_are_not_taken_to_vanish():
    """Most of the equalities repeat others, and most of the variables are zero."""
    A, x = (uniform(800, 400) < 0.01).double(), uniform(400) * (uniform(400) < 0.2)
    root, q = normal(2, 400) / 1e3, torch.randint(-1, 3, (4, 400)).double()
    found = tc.qp(root.T @ root, q, A=A, b=A @ x, lower=0, full_output=True)
    assert (found.x - x).abs().max() < 1e-12 and found.iterations.max() <= 12


def test_a_solution_on_bounds_that_are_far_beyond_the_start():
    G, cost = (uniform(4, 72, 144) < 0.03).double(), torch.full((144,), 1e-6, dtype=F64)
    x = tc.qp(eye(144)[-1].diag(), cost, G, G[..., 0] + uniform(72), lower=-1e6, upper=1e6)
    assert (x[:, :-1] == -1e6).all()


def test_of_solutions_that_hide_the_cost_the_least_is_tried():
    """The barrier's centre is far out in the null space of `Q`."""
    root, G, cost = normal(4, 2, 256) / 1e3, normal(4, 51, 256), 1e-6 * eye(256)[0]
    h = 1e4 * apply(G, uniform(256))
    x = tc.qp(root.mT @ root, cost, G, h, lower=-1e10, upper=1e10)
    assert (x[:, 0] == -1e10).all() and apply(root, x).abs().max() < 1e-2


@pytest.mark.parametrize(("k", "count"), [(3, 512), (4, 64)])
def test_masses_far_below_the_rounding_of_the_others_are_kept(k, count):
    grid, ones = torch.linspace(0, 1, k, dtype=F64), torch.ones(1, k, dtype=F64)
    masses = (-(((grid - uniform(count, 2, 1)) / 0.1) ** 2) / 2).softmax(-1).flatten(1)
    sums = torch.cat([eye(k).kron(ones), ones.kron(eye(k))])
    x = tc.qp(None, (grid[:, None] - grid).square().ravel(), A=sums, b=masses, lower=0)
    assert (apply(sums, x) / masses - 1).abs().max() < 1e-8


def test_ties_beside_dependent_equalities_stay_out_of_the_face():
    A, sums = (uniform(256, 20, 16) < 0.25).double(), torch.ones(16, 16, dtype=F64).tril()
    x, D = 1e4 * eye(16)[0], differences(16, 1)
    found = tc.qp(D.T @ D, x, -sums, -sums @ x, A, A @ x, lower=-1e10, upper=1e10, **QUIETLY)
    assert found.residual.max() < 1e-9


def test_equalities_that_fix_every_variable_where_no_slope_is_left():
    """Some rows have one entry, and are bounds to the stages."""
    A = normal(64, 16, 16) * (uniform(16, 16) < 0.2)
    A, D = torch.cat([A, (uniform(64, 16, 16) < 0.25).double()], 1), differences(16, 2)
    Q, x = 1e-6 * D.T @ D, torch.ones(16, dtype=F64)
    assert_near(tc.qp(Q, -Q @ x, A=A, b=A @ x, lower=0), x.expand(64, -1))


def nearly_dependent(count, m, n, least):
    """Rows with that `least` singular value, and orthonormal ones for the same space."""
    U, V = (torch.linalg.qr(normal(count, k, m))[0] for k in (m, n))
    return U * tensor([1.0] * (m - 1) + [least]) @ V.mT, V.mT


@pytest.mark.parametrize("least", [1e-7, 3e-8])
def test_equalities_that_are_nearly_dependent_all_count_in_the_gradient(least):
    root, q, x = normal(2, 12), normal(32, 12).requires_grad_(), uniform(12)
    found = [
        tc.qp(root.T @ root, q, A=A, b=A @ x, lower=0, upper=2, **QUIETLY)
        for A in nearly_dependent(32, 10, 12, least)
    ]
    solved = found[0].converged
    ours, right = (torch.autograd.grad(v.x[solved, 0].sum(), q)[0] for v in found)
    assert solved.sum() >= 30 and (ours - right).abs().max() < 1e-4 * right.abs().max()


def test_a_problem_that_fails_in_float32_has_no_small_residual():
    """Its `x` is exact, but so large that its rounding could hide the cost."""
    D, ones = differences(4, 1).float(), torch.ones(1, 4)
    found = tc.qp(2**20 * D.T @ D, ones[0] / 2**20, D, 0 * D[:, 0] + 1, lower=-1024, **QUIETLY)
    assert found.status == Status.STALLED and found.residual >= 1
