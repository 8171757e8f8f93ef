"""Linear constraints: their values, multipliers, derivatives and failures."""

import pytest
import scipy.optimize
import scipy.sparse
import torch
from support import (
    FORMS,
    apply,
    as_operator,
    assert_near,
    decades,
    definite,
    eye,
    history,
    inf,
    nan,
    normal,
    tensor,
    tracked,
    uniform,
)  # fmt: skip

import torch_coderiv as tc


def feasible(n=6, batch=3):
    """`Q, q, G, h, A, b` around a point that is strictly inside."""
    G, A, inside = normal(n, n), normal(n // 3, n), normal(batch, n) / 10
    h = apply(G, inside) + uniform(batch, n) / 2
    return definite(n), 2 * normal(batch, n), G, h, A, apply(A, inside)


def with_rows(Q, q, G, h, A, b, g=None, **options):
    terms = tc.Composed(tc.Box(upper=h), G), tc.Composed(tc.Box(b, b), A)
    return tc.solve(tc.Quadratic(Q, q), g, *terms, **options)


@pytest.mark.parametrize("rank", [12, 4, 0])
def test_the_multipliers_meet_the_optimality_conditions(rank):
    _, q, G, h, A, b = feasible(12)
    Q = (root := normal(12, rank)) @ root.T
    solution = with_rows(Q, q, G, h, A, b, tc.Box(-1, 1))
    x, (y, nu) = solution.x, solution.multipliers
    slack, force = h - apply(G, x), solution.dual - y @ G - nu @ A
    assert_near(solution.dual, -apply(Q, x) - q, 1e-13)
    assert_near(apply(A, x), b, 1e-13)
    assert (y >= 0).all() and (slack > -1e-13).all() and (y[slack > 1e-13] == 0).all()
    assert_near(force * (x.abs() < 1), 0 * x, 1e-12)
    assert (x.abs() <= 1).all() and (force * x > -1e-12).all()
    assert_near(solution.objective, (x * (apply(Q, x) / 2 + q)).sum(1), 1e-12)


def test_a_linear_program_agrees_with_highs():
    _, q, G, h, A, b = feasible(30, 8)
    x = tc.qp(0 * eye(30), q, G, h, A, b, lower=-1, upper=2)
    for i in range(8):
        arrays = (v.numpy() for v in (q[i], G, h[i], A, b[i]))
        assert_near(x[i], scipy.optimize.linprog(*arrays, (-1, 2)).x, 1e-8)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "scipy"])
def test_sparse_matrices_give_the_dense_answer(form):
    Q, q, G, h, A, b = feasible()
    assert_near(tc.qp(FORMS[form](Q), q, FORMS[form](G), h, A, b), tc.qp(Q, q, G, h, A, b))


def test_batch_dimensions_broadcast_and_absent_rows_change_nothing():
    Q, q, G, h, _, _ = feasible()
    Qs, Gs, none = torch.stack([Q, 2 * Q])[:, None], G + normal(3, 6, 6) / 20, torch.empty(0)
    x = tc.qp(Qs, q, Gs, h, none, none, lower=none)
    assert x.shape == (2, 3, 6)
    assert_near(x[1, 2], tc.qp(2 * Q, q[2], Gs[2], h[2]))
    assert_near(tc.qp(Q, q, G, inf), tc.box_qp(Q, q))
    assert tc.qp(Q, q[:0], G, h[:0]).shape == (0, 6)
    empty = tc.solve(tc.Quadratic(Q, q), tc.Box(0), tc.Composed(tc.Box(0), G[:0]))
    assert empty.multipliers[0].shape == (3, 0)
    assert_near(empty.x, tc.box_qp(Q, q, 0))


def test_the_units_of_rows_columns_and_objective_do_not_matter():
    Q, q, G, h, A, b = feasible()
    rows, columns = decades(-12, 12, 6), decades(6, -6, 6)
    scaled = 1e9 * Q * columns * columns[:, None], 1e9 * q * columns
    x = tc.qp(*scaled, G * columns * rows[:, None], h * rows, A * columns / 1e20, b / 1e20)
    assert_near(x * columns, tc.qp(Q, q, G, h, A, b))


def test_dependent_rows_share_their_gradient_evenly():
    Q, q, G, h, A, b = feasible()
    (b,), (both,) = tracked(b), tracked(b.repeat(1, 2))
    (once,) = torch.autograd.grad(tc.qp(Q, q, G, h, A, b).square().sum(), b)
    x = tc.qp(Q, q, torch.cat([G, 0 * G]), torch.cat([h, 0 * h], 1), A.repeat(2, 1), both)
    assert_near(torch.autograd.grad(x.square().sum(), both)[0], once.repeat(1, 2) / 2, 1e-8)


def test_float32_rows_that_are_dependent_but_for_rounding():
    A, inside, q = normal(4, 12), uniform(8, 12), normal(8, 12)
    mixed = torch.cat([A, normal(3, 4) @ A]).float()
    (q32,), (q,) = tracked(q.float()), tracked(q)
    x = tc.qp(torch.eye(12), q32, A=mixed, b=inside.float() @ mixed.T, lower=0)
    expected = tc.qp(eye(12), q, A=A, b=inside @ A.T, lower=0)
    assert_near(x, expected, 1e-5)
    assert_near(
        *(torch.autograd.grad(v.square().sum(), w)[0] for v, w in ((x, q32), (expected, q))), 1e-4
    )


def test_the_objective_has_the_multipliers_for_its_gradient():
    _, _, G, h, _, b = inputs = tracked(*feasible())
    solution = with_rows(*inputs)
    found = torch.autograd.grad(solution.objective.sum(), (h, b, G))
    y, nu = solution.multipliers
    for actual, expected in zip(found, (-y, -nu, y.T @ solution.x), strict=True):
        assert_near(actual, expected)


@pytest.mark.parametrize("gap", [1, 1e-4, 1e-7])
def test_feasibility_is_told_apart_however_narrowly(gap):
    G, h = normal(3, 5), uniform(6, 3)
    sides = torch.cat([h, gap * tensor([[1], [-1]]).repeat(3, 1) - h.sum(1, True)], 1)
    (G,) = tracked(torch.cat([G, -G.sum(0, True)]))
    rows = tc.Composed(tc.Box(upper=sides), G)
    solution = tc.solve(tc.Quadratic(eye(5), normal(6, 5)), None, rows, on_failure="ignore")
    assert solution.status.tolist() == [tc.Status.CONVERGED, tc.Status.INFEASIBLE] * 3
    assert solution.multipliers[0][1::2].isnan().all()
    assert torch.autograd.grad(solution.x[::2].sum(), G)[0].isfinite().all()


def test_a_ray_counts_only_if_the_rows_are_feasible():
    rows = tc.Composed(tc.Box(tensor([[1, -inf], [0, -inf]]), [None, 0.5]), [[1.0, 0], [1, 0]])
    with pytest.raises(tc.SolveError, match="INFEASIBLE") as caught:
        tc.solve(tc.Quadratic(0 * eye(2), [1, 1]), None, rows)
    assert caught.value.solution.status.tolist() == [tc.Status.INFEASIBLE, tc.Status.UNBOUNDED]


@pytest.mark.parametrize("penalty", [tc.L1(4), tc.GroupL1(5.5, [0, 0])])
def test_a_penalty_that_is_too_weak_leaves_a_problem_unbounded(penalty):
    f = tc.Quadratic(0 * eye(2), [[3, -3.9], [4, -4.1]])
    solution = tc.solve(f, None, tc.Composed(penalty, eye(2)), on_failure="ignore")
    assert solution.status.tolist() == [tc.Status.CONVERGED, tc.Status.UNBOUNDED]


def test_bad_data_spoil_no_neighbour():
    Q, q, G, h, A, b = feasible(batch=4)
    Qs, Gs = Q.repeat(4, 1, 1), G.repeat(4, 1, 1)
    Gs[1, 0, 0], h[2, 0], Qs[3] = inf, nan, Q - eye(6) / 5
    solution = with_rows(Qs, q, Gs, h, *tracked(A), b, on_failure="ignore")
    assert solution.status.tolist() == [0, 7, 7, tc.Status.NOT_CONVEX]
    assert_near(solution.x[0], tc.qp(Q, q[0], G, h[0], A, b[0]))


def test_a_start_a_step_limit_a_tolerance_and_a_callback_have_their_effect(torch_path):
    Q, *rest = feasible(12)
    problem = (Q[:, :4] @ Q[:4], *rest, tc.Box(-1, 1))
    cold, steps = history(with_rows, *problem)
    assert len(steps) == cold.iterations.max() > 5 and steps[0].multipliers[0].shape == (3, 12)
    warm = with_rows(*problem, x0=cold.x)
    assert warm.iterations.max() == 1
    assert_near(warm.x, cold.x)
    assert with_rows(*problem, tol=1e-2).iterations.max() < cold.iterations.max()
    for limit in (0, 2):
        short = with_rows(*problem, max_iter=limit, on_failure="ignore")
        assert (short.status == tc.Status.MAX_ITER).all() and (short.x.abs() <= 1).all()


@pytest.mark.parametrize("digits", [2, 6, 9])
def test_least_squares_with_rows_loses_no_more_digits_than_qr(digits):
    left, right = (torch.linalg.qr(normal(m, 10)).Q for m in (40, 10))
    A, x = left * decades(0, -digits, 10) @ right, 0.1 + uniform(10)
    (b,), row = tracked(A @ x), normal(1, 10)
    found = tc.solve(tc.LeastSquares(A, b), tc.Box(0), tc.Composed(tc.Box(row @ x, row @ x), row)).x
    assert_near(found, x, 10.0 ** (digits - 13))
    basis = torch.linalg.svd(row).Vh[1:].T
    assert_near(torch.autograd.grad(found[0], b)[0], basis[0] @ torch.linalg.pinv(A @ basis), 1e-4)


def test_duplicate_columns_with_a_row_have_the_least_norm_gradient():
    A, (b,) = normal(8, 3), tracked(normal(8))
    once, twice = (
        tc.solve(tc.LeastSquares(M, b), None, tc.Composed(tc.Box(1, 1), 1 + 0 * M[:1])).x
        for M in (A, A.repeat(1, 2))
    )
    assert_near(twice[:3] + twice[3:], once)
    assert_near(torch.autograd.grad(2 * twice[0], b)[0], torch.autograd.grad(once[0], b)[0], 1e-6)


def test_smoothing_differentiates_the_barrier_problem():
    _, q, G, h, A, b = feasible(batch=1)
    G, h = torch.cat([G, eye(6), -eye(6)]), torch.cat([h[0], tensor([1] * 12)])
    (q,), basis = tracked(q[0]), torch.linalg.svd(A).Vh[2:].T
    exact = tc.qp(0 * eye(6), q, G, h, A, b[0], smoothing=0.05)
    x = tc.qp(eye(6), 0, G, h - 1e-3, A, b[0])
    for _ in range(200):  # Damped Newton steps.
        force = 0.05 / (h - G @ x)
        K = basis @ torch.linalg.solve(basis.T @ (G.T * force**2 / 0.05) @ G @ basis, basis.T)
        gradient = q.detach() + force @ G
        x = x - K @ gradient / (1 + (gradient @ K @ gradient / 0.05).clamp(min=0).sqrt())
    assert_near(torch.autograd.grad(exact[0], q)[0], -K[0], 1e-7)


def test_smoothing_needs_no_interior_and_no_linear_term():
    (q,) = tracked(tensor([1, 1.1, 0]))
    rows = tensor([[1, 1, 0], [-1, -1, 0], [0, 0, 1]]), tensor([1, -1, 0])
    x = tc.qp(0 * eye(3), q, *rows, lower=0, smoothing=0.1)
    simplex = tc.solve(tc.Quadratic(0 * eye(2), q[:2]), tc.Simplex(), smoothing=0.1)
    assert len(simplex) == 7 and simplex.x.tolist() == [1, 0]
    gradients = [torch.autograd.grad(v[0], q)[0] for v in (x, simplex.x)]
    assert gradients[0][0] < -0.1
    assert_near(*gradients, 1e-5)
    (q,) = tracked(tensor([0, 0]))
    for x in (tc.qp(eye(2), q, -eye(2), 0, smoothing=0.1), tc.box_qp(eye(2), q, 0, smoothing=0.1)):
        assert_near(torch.autograd.grad(x.sum(), q)[0], [-0.5, -0.5])


@pytest.mark.parametrize("caps", [0.15, [inf, 0.3, 0, 0.1, 0.2, 0.05, 0.5, 0.4], 1 / 8])
def test_a_capped_simplex_is_a_box_and_a_row(caps):
    f, row = tc.Quadratic(definite(8), normal(20, 8)), tc.Composed(tc.Box(1, 1), torch.ones(1, 8))
    x = tc.solve(f, tc.Simplex(upper=caps)).x
    assert (x >= 0).all() and (x <= tensor(caps)).all()
    assert_near(x, tc.solve(f, tc.Box(0, caps), row).x)
    extra = tc.Composed(tc.Box(upper=9), normal(2, 8))
    assert_near(x, tc.solve(f, tc.Simplex(upper=caps), extra).x)


def test_caps_must_reach_the_total_but_for_rounding():
    f = tc.Quadratic(torch.eye(25), torch.randn(25))
    assert_near(tc.solve(f, tc.Simplex(upper=1 / 25)).x, [1 / 25] * 25, 1e-7)
    assert tc.solve(f, tc.Simplex(upper=0.039), on_failure="ignore").status == tc.Status.INFEASIBLE


F, ROW = tc.Quadratic(eye(2), 1), tc.Composed(tc.Box(0), eye(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tc.qp(eye(2), 1, eye(2)), "G was given without h"),
        (lambda: tc.qp(eye(2), 1, b=[1]), "b was given without A"),
        (lambda: tc.qp(eye(2), 1, eye(3), 1), r"G must have shape \(..., rows, 2\)"),
        (lambda: tc.qp(eye(2), 1, A=eye(2), b=[1, 2, 3]), r"b must have shape \(..., 2\)"),
        (lambda: tc.qp(eye(2), normal(3, 2), eye(2), normal(4, 2)), "batch dimensions of h"),
        (lambda: tc.qp(eye(2), 1, as_operator(eye(2)), 1), "G must be a dense or a sparse"),
        (lambda: tc.qp(as_operator(eye(2)), 1, eye(2), 1), "not a LinearOperator"),
        (lambda: tc.solve(F, ROW), r"solve\(f, None, term\)"),
        (lambda: tc.solve(F, None, "gdnm"), "must be a Composed"),
        (lambda: tc.solve(F, tc.Max(1), ROW), "With terms, g must be"),
        (lambda: tc.solve(F, None, tc.Composed(tc.Max(), eye(2))), "Composed takes a Box"),
        (lambda: tc.solve(F, None, ROW, method="gdnm"), 'method must be "auto"'),
    ],
)
def test_what_is_refused_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
