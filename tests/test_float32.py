"""float32 data are solved as they are, in float64, and only the answer is rounded."""

import numpy as np
import pytest
import scipy.sparse
import torch
from support import apply, assert_near, decades, definite, normal

import torch_coderiv as tc


@pytest.mark.parametrize("digits", [3, 5])
def test_ill_conditioned_equalities_give_the_rounded_exact_answer(digits, either_path):
    A = (definite(3, 4, digits=digits) @ normal(3, 6)).float()
    Q, q, b = definite(6, digits=digits).float(), torch.randn(4, 6), apply(A, torch.randn(6))
    Q = (Q + Q.T) / 2
    top, bottom = torch.cat([Q.expand(4, 6, 6), A.mT], 2), torch.nn.functional.pad(A, (0, 3))
    exact = torch.linalg.solve(torch.cat([top, bottom], 1).double(), torch.cat([-q, b], 1).double())
    x = tc.qp(Q, q, A=A, b=b, lower=-1e9)
    assert x.dtype == torch.float32
    for found, expected in zip(x, exact[:, :6], strict=True):
        assert_near(found, expected, 1e-6)


def test_an_ill_conditioned_fit_and_quadratic_give_the_rounded_exact_answer(either_path):
    A = (normal(20, 5) * decades(0, -5, 5) @ normal(5, 5)).float()
    Q, b = definite(5, digits=5).float(), torch.randn(20)
    exact = torch.linalg.lstsq(A.double(), b.double()[:, None], driver="gels").solution[:, 0]
    assert_near(tc.lasso(A, b, 0), exact, 2e-7)
    exact = torch.linalg.solve((Q.double() + Q.double().T) / 2, -b[:5].double())
    assert_near(tc.box_qp(Q, b[:5], -1e9, 1e9), exact, 2e-7)


@pytest.mark.parametrize(("growth", "price"), [(1.5, 10), (2.5, 100)])
def test_a_plant_that_its_controls_cannot_hold_keeps_its_dynamics(growth, price, either_path):
    """The state runs away whatever is done, so the best control is at its limit until the end."""
    steps, start = 9, torch.tensor([[3.0], [8.0]])
    one, none = torch.eye(steps), torch.zeros(steps, steps)
    # The variables are the states, the controls, and by how much each state is over its limit.
    dynamics = torch.cat([one - growth * one.roll(1, 0).tril(), -one, none], 1)
    first = growth * start * one[0]
    cost = torch.tensor([1, 0.01, price]).repeat_interleave(steps).diag()
    found = tc.solve(
        tc.LeastSquares(cost, torch.zeros(3 * steps)),
        tc.Box(torch.tensor([-torch.inf, -0.5, 0]).repeat_interleave(steps)),
        tc.Composed(tc.Box(first, first), dynamics),
        tc.Composed(tc.Box(upper=1), torch.cat([one, none, -one], 1)),
        on_failure="ignore",
    )
    rest = 0.5 / (growth - 1)
    states = rest + (start.double() - rest) * growth ** torch.arange(1, steps + 1)
    errors = (found.x[:, :steps] / states - 1).abs().amax(1)
    assert (errors[found.converged] < 1e-6).all()
    assert found.converged.all() or growth > 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_a_sparse_trend_filter_while_the_default_dtype_is_float32(dtype, either_path):
    n, t = 300, torch.linspace(-1, 1, 300, dtype=dtype)
    D = scipy.sparse.csr_array(np.diff(np.eye(n, dtype=t.numpy().dtype), 2, axis=0))
    y = (t.abs() + torch.randn(n) / 20).requires_grad_()
    f = tc.LeastSquares(torch.eye(n, dtype=dtype).to_sparse(), y)
    found = tc.solve(f, None, tc.Composed(tc.L1(2), D))
    (dual,), bends = found.multipliers, found.x.diff(n=2)
    assert found.x.dtype == dtype and dual.abs().max() <= 2
    assert_near(y - found.x, D.T @ dual.detach().numpy(), 1e-5)
    assert_near(dual[bends.abs() > 1e-5], 2 * bends[bends.abs() > 1e-5].sign())
    found.x.sum().backward()  # The mean is kept.
    assert_near(y.grad, torch.ones(n), 1e-5)


def test_a_bound_that_is_written_as_a_scaled_row_survives_the_rounding(either_path):
    scales, limits, target = 1 + torch.rand(8), torch.rand(8), 3 * torch.rand(16, 8)
    G, h = torch.cat([scales.diag(), -torch.ones(1, 8)]), torch.cat([limits, -1e-3 * scales[:1]])
    assert_near(tc.qp(torch.eye(8), -target, G, h), target.minimum(limits / scales), 2e-7)


def test_the_objective_does_not_show_a_huge_multiplier(either_path):
    """The equalities leave only the corner of the box, and miss that by their rounding."""
    A, b, rows = 1e3 * torch.randn(20, 12), 1e3 * torch.randn(8, 20), torch.randn(8, 24, 12)
    ones = tc.Composed(tc.Box(rows.sum(2), rows.sum(2)), rows)
    found = tc.solve(tc.LeastSquares(A, A.sum(1) + b / 1e4), tc.Box(0, 1), ones)
    assert_near(found.objective, (b / 1e4).square().sum(1) / 2, 1e-2)
