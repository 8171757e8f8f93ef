"""How the interior-point method ends: at ties, on rays, and where it can get no further."""

import pytest
import torch
from support import F64, decades, eye, inf, normal, tensor, uniform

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
