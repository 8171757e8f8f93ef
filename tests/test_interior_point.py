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
