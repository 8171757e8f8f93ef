"""Properties of every problem. Small integer data make ties and singular matrices common."""

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize
from support import apply, assert_lasso_optimal, assert_near, assert_qp_optimal, eye, inf

import torch_coderiv as tc

quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def drawn(shape, values):
    entries = arrays(np.float64, shape, elements=st.sampled_from(values), fill=st.nothing())
    return entries.map(torch.tensor)


@st.composite
def lassos(draw):
    """`A`, three targets, `mu` and the bounds."""
    m, n = draw(st.integers(1, 6)), draw(st.integers(1, 6))
    A, b = draw(drawn((m, n), [0, 1, -1, 2, -3])), draw(drawn((3, m), [0, 1, -2, 5]))
    lower, upper = draw(drawn(n, [-inf, -1, 0, 0.5])), draw(drawn(n, [inf, 0.5, 2]))
    return A, b, draw(drawn(n, [0, 1e-3, 1, 2])), lower, upper


def solve(A, b, mu, lower, upper, l2=0.5, **options):
    """With a ridge, so that the answer is unique."""
    return tc.lasso(A, b, mu, lower=lower, upper=upper, l2=l2, **options)


@quick
@given(lassos())
def test_a_lasso_is_optimal_and_has_finite_gradients(problem):
    A, b, mu, lower, upper = (v.requires_grad_() for v in problem)
    x = solve(*problem, l2=0)
    # The extra row, which changes no gradient, gives a scale to problems whose target is zero.
    padded = torch.nn.functional.pad(A, (0, 0, 0, 1)), torch.nn.functional.pad(b, (0, 1), value=1)
    assert_lasso_optimal(*padded, mu, x, lower, upper)
    assert all(v.isfinite().all() for v in torch.autograd.grad(x.sum(), problem))


@quick
@given(lassos(), st.data())
def test_a_box_qp_is_optimal(problem, data):
    A, _, _, lower, upper = problem
    Q, lower, upper = A.T @ A, lower.clamp(min=-4), upper.clamp(max=4)
    q = data.draw(drawn((3, len(Q)), [1, -1, 2, -6]))
    assert_qp_optimal(Q, q, tc.box_qp(Q, q, lower, upper), lower, upper)


@quick
@given(lassos(), st.integers(-15, 15), st.data())
def test_scaling_the_data_scales_the_answer(problem, exponent, data):
    A, b, mu, lower, upper = problem
    c, units = 10.0**exponent, data.draw(drawn(len(mu), [1, 1e-9, 3e7]))
    ratio = c / units
    x = solve(A * units, c * b, mu * c * units, lower * ratio, upper * ratio, l2=units**2 / 2)
    assert_near(x / ratio, solve(*problem))


@quick
@given(lassos(), st.data())
def test_permuting_the_data_permutes_the_answer(problem, data):
    A, b, *by_column = problem
    rows, columns = (list(data.draw(st.permutations(range(size)))) for size in A.shape)
    x = solve(A[rows][:, columns], b[:, rows], *(v[columns] for v in by_column))
    assert_near(x, solve(*problem)[:, columns])


@quick
@given(lassos())
def test_a_batch_equals_a_loop(problem):
    A, b, *rest = problem
    assert_near(solve(*problem), torch.stack([solve(A, row, *rest) for row in b]))


@quick
@given(lassos())
def test_the_methods_and_both_forms_of_f_agree(problem):
    A, b, *penalty = problem
    f = tc.Quadratic(A.T @ A + eye(A.shape[1]) / 2, -apply(A.T, b))
    expected = tc.solve(f, tc.L1(*penalty)).x
    for method in ("gdnm", "grnm"):
        assert_near(solve(*problem, method=method), expected)


def linprog(*tensors, bounds):
    return optimize.linprog(*(v.numpy() for v in tensors), bounds=bounds)


@st.composite
def programs(draw):
    """`Q`, `q`, `G` and `h`, which may have no solution."""
    m, n = draw(st.integers(1, 7)), draw(st.integers(1, 4))
    root, G = (draw(drawn((k, n), [0, 1, -1, 2])) for k in (draw(st.integers(1, 4)), m))
    return root.T @ root, draw(drawn((3, n), [0, 1, -2])), G, draw(drawn((3, m), [0, 1, -1, inf]))


@quick
@given(programs())
def test_a_program_is_solved_or_has_the_status_that_highs_proves(problem):
    Q, q, G, h = problem
    rows = tc.Composed(tc.Box(upper=h), G.requires_grad_())
    solution = tc.solve(tc.Quadratic(Q, q), None, rows, on_failure="ignore")
    assert torch.autograd.grad(solution.x.nan_to_num().sum(), G)[0].isfinite().all()
    G, x, y = (v.detach() for v in (G, solution.x, *solution.multipliers))
    for i, status in enumerate(solution.status.tolist()):
        present = G * h[i].isfinite()[:, None]
        if linprog(0 * q[i], present, h[i].clamp(max=1), bounds=(None, None)).status:
            assert status == tc.Status.INFEASIBLE
        elif linprog(q[i], present, 0 * G[:, 0], Q, 0 * q[i], bounds=(-1, 1)).fun < -1e-9:
            assert status == tc.Status.UNBOUNDED
        else:
            assert status == tc.Status.CONVERGED and (y[i] >= 0).all()
            assert_near(torch.minimum(h[i] - G @ x[i], y[i]), 0 * y[i])
            assert_near(Q @ x[i] + y[i] @ G, -q[i])


@quick
@given(lassos())
def test_a_penalty_composed_with_the_identity_is_that_penalty(problem):
    A, b, *penalty = problem
    term = tc.Composed(tc.L1(*penalty), eye(A.shape[1]))
    assert_near(tc.solve(tc.LeastSquares(A, b, 0.5), None, term).x, solve(*problem))
