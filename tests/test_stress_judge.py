"""The stress run's judge passes right answers and gradients, and fails wrong ones."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import torch

import torch_coderiv as tc

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.stress import (
    Setting,
    build,
    cases,
    constrained,
    examine,
    judge,
    referee,
    reference,
    written,
)
from benchmarks.stress.batch import Batch, Draw, lasso, times
from benchmarks.stress.certificate import certify
from benchmarks.stress.conditioned import PENALTIES, fit, graded
from benchmarks.stress.gradients import cotangents
from benchmarks.stress.models import CONIC_ROUGHNESS
from benchmarks.stress.smooth import EPS, Extended
from benchmarks.stress.written import BATCH_SIZE, FAILED

pytestmark = pytest.mark.skipif(np.finfo(Extended).eps >= EPS, reason="no extended precision")


def planted(penalty, digits, is_noisy=False):
    draw, digits = Draw(0, 6, 10, torch.float64), torch.tensor([float(digits)])
    draw.share_matrix()
    return fit(draw, penalty, graded(draw, 30, digits), digits, is_noisy)


def from_scratch(batch):
    start = np.zeros(batch.matrix.shape[-1])
    results = [reference.solve(p, start) for p in reference.problems(batch, [*range(len(batch))])]
    assert all(established for _, established in results)
    return torch.tensor(np.array([point.x for point, _ in results], dtype=float))


def by_scipy(batch):
    """Lawson and Hanson's QR method, for a batch with no bound but ``x >= 0``."""
    matrices = batch.matrix.double().expand(len(batch), -1, -1).numpy()
    pairs = zip(matrices, batch.vector.double().numpy(), strict=True)
    return torch.tensor(np.array([scipy.optimize.nnls(A, b, maxiter=9999)[0] for A, b in pairs]))


def assert_right(batch, x):
    assert not [str(v) for v in examine(batch, x.to(batch.dtype)).values() if not v.is_right]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("is_noisy", [False, True])
@pytest.mark.parametrize("digits", [2, 7, 12])
def test_scipy_passes(digits, is_noisy, dtype):
    batch = replace(planted("Box", digits, is_noisy), parameters={"lower": torch.zeros(())})
    batch = batch.map(lambda tensor: tensor.to(dtype))
    assert_right(batch, by_scipy(batch))


def test_scipy_passes_with_a_heavy_row():
    batch = build("heavy_row", "float64", 0)
    assert_right(batch, by_scipy(batch))


@pytest.mark.parametrize("digits", [3, 10])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_solution_of_slightly_different_data_passes(penalty, digits):
    batch = planted(penalty, digits, is_noisy=True)
    noise = torch.randn(30, 10, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    assert_right(batch, from_scratch(replace(batch, matrix=batch.matrix * (1 + 4 * EPS * noise))))


@pytest.mark.parametrize("penalty", PENALTIES)
def test_an_error_along_a_flat_direction_fails_though_its_residual_is_small(penalty):
    batch = planted(penalty, 7)
    flattest = torch.linalg.svd(batch.matrix, full_matrices=False).U[:, -1]
    x = from_scratch(replace(batch, vector=batch.vector + 1e-6 * flattest))
    assert certify(batch, x).passed.all()
    far = ((x - from_scratch(batch)).norm(dim=-1) > 1e-3).nonzero().flatten().tolist()
    assert far
    assert all(verdict.is_wrong for verdict in examine(batch, x, far).values())


def test_a_huge_answer_buys_no_allowance():
    A = torch.tensor([[1.0, 1.0], [2.0, 2.0]], dtype=torch.float64)
    batch = lasso(A, A[None, :, 0], torch.zeros(1, 1, dtype=torch.float64))
    assert_right(batch, torch.tensor([[3.0, -2.0]]))
    huge = torch.tensor([[1e12, 1.001 - 1e12]], dtype=torch.float64)
    assert certify(batch, huge).passed.all()
    assert examine(batch, huge)[0].is_wrong


@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_expected_gradients_match_finite_differences(penalty):
    batch = planted(penalty, 1, is_noisy=True)
    batch = replace(batch, vector=batch.vector + 0.05)  # No ties.
    verdicts, weights = examine(batch, from_scratch(batch)), cotangents(batch)
    for name, value in batch.inputs().items():
        step = 1e-7 * value.nan_to_num(0, 0, 0)

        def loss(sign, value=value, step=step):
            moved = batch.map(lambda tensor: tensor + sign * step if tensor is value else tensor)
            return (from_scratch(moved) * weights).sum(-1)

        for row, change in enumerate((loss(1) - loss(-1)) / 2):
            derivative = verdicts[row].derivative
            if name == "matrix":
                expected = (derivative.left.T @ derivative.right * step.numpy()).sum()
            else:
                move = step[row] if step.dim() else step
                expected = (derivative.vectors[name].value * move.numpy()).sum()
            assert float(change) == pytest.approx(float(expected), rel=1e-4, abs=1e-13), name


def tampered(monkeypatch, change, batch=None, setting=None):
    """The tally of an easy batch, with the library's solution changed."""
    solve = Batch.solve
    monkeypatch.setattr(Batch, "solve", lambda *a, **k: change(solve(*a, **k), a[0]))
    return judge(batch or planted("L1", 1, is_noisy=True), setting)


def with_status(status):
    return lambda solution, _: solution._replace(status=torch.full_like(solution.status, status))


def test_an_easy_batch_is_solved_and_its_gradients_are_checked(monkeypatch):
    tally = tampered(monkeypatch, lambda solution, _: solution)
    assert (tally.solved, tally.checked_gradients, tally.failures) == (6, 6, [])


@pytest.mark.parametrize("name", ["matrix", "vector", "mu"])
def test_a_gradient_that_is_slightly_off_fails(monkeypatch, name):
    def change(solution, batch):
        batch.inputs()[name].register_hook(lambda gradient: gradient * (1 + 1e-6))
        return solution

    tally = tampered(monkeypatch, change)
    assert tally.solved == 6
    assert tally.bad_gradients > 0


@pytest.mark.parametrize(
    ("status", "method", "false"),
    [
        ("UNBOUNDED", "auto", 6),
        ("STALLED", "auto", 0),
        ("SINGULAR", "auto", 6),
        ("SINGULAR", "gdnm", 0),
    ],
)
def test_a_failure_is_false_if_it_claims_something(monkeypatch, status, method, false):
    tally = tampered(monkeypatch, with_status(tc.Status[status]), setting=Setting(method))
    assert (tally.solved, tally.false_failures) == (0, false)


def test_converged_is_false_without_an_answer(monkeypatch):
    batch = build("crossed_bounds", "float64", 0)
    tally = tampered(monkeypatch, with_status(tc.Status.CONVERGED), batch)
    assert tally.false_converged == tally.invalid > 0


@pytest.mark.parametrize("kind", ["exact_chain", "sparse_graded"])
def test_the_operator_form_is_the_same_matrix(kind):
    batch = build(kind, "float64", 2)
    f = batch.problem("operator")[0]
    operator = f.Q if isinstance(f, tc.Quadratic) else f.A
    x = cotangents(batch)
    assert torch.allclose(operator.matvec(x, *operator.params), times(batch.matrix, x))


def test_a_wide_ill_conditioned_simplex_has_the_right_gradient():
    assert not judge(build("few_ill_conditioned", "float64", 4, 5)).bad_gradients


@pytest.mark.parametrize("kind", constrained.SOLVABLE)
def test_the_planted_solution_passes_and_a_moved_one_does_not(kind):
    planted = constrained.build(kind, 0)
    n = planted.q.shape[1]
    x, y = planted.w[:, :n], planted.force[:, n:]
    assert constrained.errors(planted, x, y).max() == 0
    assert constrained.errors(planted, x + 1e-5, y).min() > 1e-10


@pytest.mark.parametrize(("index", "seed"), [(0, 7), (11, 8), (27, 8)])
def test_a_point_so_far_out_that_rounding_hides_the_slope_is_no_solution(index, seed):
    solution = constrained.solve(constrained.build("open_rows", index, seed), torch.float64)[0]
    assert (solution.status[1::2] == tc.Status.UNBOUNDED).all()
    assert solution.converged[::2].all()


@pytest.mark.parametrize("index", [6, 9])
def test_a_simplex_is_differentiated_on_the_face_that_it_returned(index):
    """These have ties, which rounding decides."""
    tally = judge(build("graded_qp", "float64", index, 11))
    assert tally.checked_gradients and not tally.bad_gradients


def test_a_factor_that_rounding_has_spoilt_does_not_inflate_a_gradient():
    solution, (q, *_) = constrained.solve(constrained.build("sparse_rows", 4, 12), torch.float64)
    (gradient,) = torch.autograd.grad(solution.x.sum(), q)
    assert gradient.abs().max() < 1e3


def test_a_sparse_chain_in_float32_is_regular_in_whatever_form_it_is_factorised(monkeypatch):
    monkeypatch.setenv("TORCH_CODERIV_FAST", "0")
    tally = judge(build("weighted_chain", "float32", 6, 21))
    assert tally.checked_gradients and not tally.bad_gradients


@pytest.mark.parametrize("kind", referee.KINDS)
def test_the_kernel_and_the_torch_path_agree(kind, monkeypatch):
    built, found = referee.build(kind, 0), []
    for fast in "10":
        monkeypatch.setenv("TORCH_CODERIV_FAST", fast)
        solution, leaves = referee.solve(built, torch.float64)
        solved = solution.converged
        (slope,) = torch.autograd.grad(solution.x[solved].sum(), leaves["q"])
        found.append((solution.status, solution.x.detach(), solution.objective.detach(), slope))
    (status, x, value, slope), theirs = found
    assert status.equal(theirs[0])
    torch.testing.assert_close(value[solved], theirs[2][solved], rtol=1e-5, atol=1e-6)
    Q = referee.completed(built.data)["Q"][0]
    if not built.degenerate and torch.linalg.eigvalsh(torch.tensor(Q))[0] > 0.1:
        torch.testing.assert_close(x[solved], theirs[1][solved], rtol=1e-6, atol=1e-6)
        torch.testing.assert_close(slope, theirs[3], rtol=1e-6, atol=1e-6)


def test_a_singular_fit_in_float32_keeps_the_range_out_of_its_null_part():
    tally = judge(build("nnls", "float32", 7, 0))
    assert tally.checked_gradients and not tally.bad_gradients


def planted_case(kind, change=lambda x, status, leaves: (x, status), index=0):
    """The tally of a stand-in for the library, which returns the reference's answer and has its
    slopes, after a `change`. So this tests the judge, whatever the library does."""
    case = cases.build(kind, index)
    rows = [row for row in range(BATCH_SIZE) if not (case.expected and row == FAILED)]

    def answers(values):
        found = {row: case.answer(values, row) / case.units for row in rows}
        return torch.tensor(np.stack([found.get(row, 0 * found[0]) for row in range(BATCH_SIZE)]))

    def solve(*leaves):
        values = [v.detach().numpy() for v in leaves]
        x = answers(values)
        for place, (leaf, given) in enumerate(zip(leaves, case.inputs, strict=True)):
            if given.moves:  # Only the slope along the judge's direction is ever seen.
                d, step = written.direction(given, values[place], place), case.step / 2
                moved = [
                    *values[:place],
                    np.asarray(values[place] + step * d),
                    *values[place + 1 :],
                ]
                along = ((leaf - leaf.detach()).nan_to_num() * torch.tensor(d)).sum() / (
                    d * d
                ).sum()
                x = x + along * (answers(moved) - answers(values)) / step
        status = [tc.Status["CONVERGED" if row in rows else case.expected] for row in range(len(x))]
        return change(x, torch.tensor(status), leaves)

    return cases.judge(replace(case, solve=solve), torch.float64), len(rows)


@pytest.mark.parametrize("kind", cases.KINDS)
def test_a_case_passes_right_answers_and_fails_slightly_wrong_ones(kind):
    tally, count = planted_case(kind)
    assert (tally.solved, tally.failures) == (count, []) and tally.checked_gradients
    error = 1e-4 * (CONIC_ROUGHNESS if "conic" in kind else 1)  # That of the reference.
    tally, _ = planted_case(kind, lambda x, status, _: (x * (1 + error), status))
    assert tally.false_converged == count


@pytest.mark.parametrize("error", [0.02, np.nan])
@pytest.mark.parametrize("kind", ["failing_model", "scaled_fit", "impossible_prior"])
def test_a_case_fails_a_wrong_gradient_of_any_one_input(kind, error):
    for place, given in enumerate(cases.build(kind, 0).inputs):
        d = torch.tensor(written.direction(given, given.value, place))

        def change(x, status, leaves, place=place, d=d):
            leaves[place].register_hook(lambda gradient: gradient + error * d / (d * d).sum())
            return x, status

        (failure,) = planted_case(kind, change)[0].failures
        assert f"the slope in {given.name} is" in failure


@pytest.mark.parametrize(
    ("change", "counts"),
    [
        (lambda x, status, _: (x, 0 * status), {"false_converged": 1, "solved": 2}),
        (lambda x, status, _: (x, status.clamp(min=4)), {"false_failures": 2, "named": 1}),
        (lambda x, status, _: (x, status.clamp(min=2)), {"false_failures": 0, "solved": 0}),
        (lambda x, status, _: (x.float(), status), {"crashed": BATCH_SIZE}),
    ],
    ids=["CONVERGED", "UNBOUNDED", "STALLED", "dtype"],
)
def test_a_case_fails_a_false_status_and_a_changed_dtype(change, counts):
    tally, _ = planted_case("failing_model", change)
    assert {name: getattr(tally, name) for name in counts} == counts


def test_a_case_fails_an_answer_to_data_that_were_rounded():
    case = cases.build("dated_regression", 0)
    rounded = replace(case, solve=lambda A, *rest: case.solve(A.float().double(), *rest))
    assert cases.judge(case, torch.float64).solved == BATCH_SIZE
    assert cases.judge(rounded, torch.float64).false_converged == BATCH_SIZE


@pytest.mark.parametrize(("index", "seed"), [(7, 1), (20, 1), (6, 41), (17, 41)])
def test_the_gradient_where_an_unstable_plant_holds_every_variable(index, seed, torch_path):
    """The active constraints have a condition number of 1e7, and their multipliers its square."""
    tally = cases.judge(cases.build("unstable_plant", index, seed), torch.float64)
    assert tally.checked_gradients == 4 and not tally.failures


@pytest.mark.parametrize("kind", ["sparse_graded", "nnls"])
def test_fits_with_tiny_weights_or_no_misfit_need_few_interior_steps(kind):
    tally = judge(build(kind, "float64", 4, 42))
    assert tally.solved + tally.undecided == tally.sound and tally.most_steps <= 120
