"""The extra `fast` changes the speed and nothing else."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import scipy.sparse
import torch
from support import (
    F64,
    assert_lasso_optimal,
    assert_near,
    assert_qp_optimal,
    definite,
    inf,
    nan,
    normal,
    planted_box_qp,
    tracked,
    uniform,
)

import torch_coderiv as tc
from torch_coderiv import kernels
from torch_coderiv.kernels.cpu import threads


def box_qps():
    return tc.Quadratic, definite(30, 9, digits=4), normal(9, 30) / 4, tc.Box(-1, uniform(30))


def groups_of_box_qps():
    return tc.Quadratic, definite(12, 3, 1), normal(3, 7, 12), tc.Box(upper=0.5)


def codes():
    return tc.LeastSquares, normal(20, 50), normal(60, 20), tc.L1(0.2 + uniform(60, 1))


def weights_and_bounds():
    mu = torch.tensor([0, inf, 0.5, 2.0] * 5, dtype=F64)
    lower = torch.tensor([0.1, -inf, -0.2, 0.0, -1.0] * 4, dtype=F64).masked_fill(mu.isinf(), -1)
    return tc.LeastSquares, normal(8, 40, 20), 3 * normal(8, 40), tc.L1(mu, lower, 0.4)


def wide_designs():
    A, mu = normal(3, 41, 300), (2 + uniform(300)).index_fill(0, torch.tensor(299), 0)
    return tc.LeastSquares, A, 3 * normal(3, 41), tc.L1(mu, upper=0.3)


def wide_design_with_a_nan():
    A = normal(3, 30, 1100)
    A[1, 7, 900] = nan
    return tc.LeastSquares, A, normal(3, 30), tc.L1(2.0)


def failures():
    Q, q = definite(6, 4), normal(4, 6)
    q[1, 2], Q[2] = nan, Q[2] - 0.5 * torch.eye(6)
    Q[3, :2], Q[3, :, :2], q[3, :2] = 0, 0, -1
    Q[3, :2, :2] = torch.tensor([[1.0, -1.0], [-1.0, 1.0]])
    return tc.Quadratic, Q, q, tc.Box(0)


def sparse_grid():
    chain = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (70, 70))
    return tc.Quadratic, scipy.sparse.kronsum(chain, chain), normal(2, 4900), tc.Box(-3, 3)


def sparse_design():
    A = scipy.sparse.diags([0.5, 0.9, 1.0, 0.9, 0.5], range(-2, 3), (2500, 2500))
    return tc.LeastSquares, A, normal(2500), tc.L1(0.3, lower=0)


@pytest.mark.parametrize(
    "build",
    [
        box_qps,
        groups_of_box_qps,
        codes,
        weights_and_bounds,
        wide_designs,
        wide_design_with_a_nan,
        failures,
        sparse_grid,
        sparse_design,
    ],
)
def test_both_paths_agree(build, monkeypatch):
    loss, matrix, vector, g = build()
    (vector,), found = tracked(vector), []
    for switch in "10":
        monkeypatch.setenv("TORCH_CODERIV_FAST", switch)
        solution = tc.solve(loss(matrix, vector), g, on_failure="ignore")
        (gradient,) = torch.autograd.grad(solution.x[solution.converged].sin().sum(), vector)
        found.append((solution.status, solution.x.nan_to_num(), gradient))
    (status, x, gradient), (torch_status, torch_x, torch_gradient) = found
    assert torch.equal(status, torch_status)
    assert torch.equal(x == 0, torch_x == 0)
    assert_near(x, torch_x)
    assert_near(gradient, torch_gradient, 1e-7)


@pytest.fixture
def no_torch_factors(monkeypatch):
    monkeypatch.setenv("TORCH_CODERIV_FAST", "1")
    monkeypatch.setattr(torch.linalg, "cholesky_ex", None)


def test_the_kernels_do_forward_and_backward_alone(no_torch_factors):
    Q = definite(60, 20, digits=3)
    q, expected = planted_box_qp(Q, 20)
    (q,) = tracked(q)
    x = tc.box_qp(Q, q, -1, 1)
    assert_near(x, expected)
    x.sum().backward()
    free = expected.abs() < 1
    assert_near((Q @ q.grad[..., None])[..., 0] * free, -1.0 * free)


def test_a_wide_fit_under_a_budget_stays_in_the_kernel(no_torch_factors):
    A, b, budget = normal(9, 10), normal(3, 9), torch.ones(1, 10, dtype=F64)
    rules = tc.Box(0), tc.Composed(tc.Box(1, 1), budget)
    found = tc.solve(tc.LeastSquares(A, b), *rules).x
    assert_near(found, tc.solve(tc.Quadratic(A.T @ A, -b @ A), *rules).x)


def test_a_column_that_depends_on_the_free_ones_is_exchanged(monkeypatch):
    monkeypatch.setenv("TORCH_CODERIV_FAST", "1")
    monkeypatch.setattr("torch_coderiv.algorithms.starts.warm_up", None)
    A, b = normal(6, 80), normal(100, 6)
    x = tc.lasso(A, b, 1e-2)
    assert_lasso_optimal(A, b, 1e-2, x)
    assert (x != 0).sum(1).max() == 6


def test_max_iter_binds_the_kernel():
    f = tc.LeastSquares(normal(80, 60), normal(80))
    found = tc.solve(f, tc.L1(0.01), max_iter=2, on_failure="ignore")
    assert found.iterations <= 2


def test_threads_of_the_caller_and_of_the_kernel_give_the_same_bits():
    Q, q = definite(40), normal(2000, 40)
    expected = tc.box_qp(Q, q, -1, 1)
    assert_qp_optimal(Q, q, expected, -1, 1)
    with ThreadPoolExecutor(3) as pool:
        for x in pool.map(lambda _: tc.box_qp(Q, q, -1, 1), range(3)):
            assert torch.equal(x, expected)


@pytest.mark.parametrize("count", [1, 2, 7, 1000])
def test_pieces_cover_a_batch_once(count):
    seen = []
    assert threads.in_pieces(lambda *piece: seen.extend(range(*piece)) or True, count)
    assert sorted(seen) == list(range(count))


SOLVE = "assert tc.lasso(torch.eye(2), torch.tensor([3.0, 0.5]), 1).tolist() == [2, 0]"


@pytest.mark.parametrize(
    "script",
    [
        "assert not {'numba', 'scipy', 'qdldl'} & set(sys.modules)",
        f"sys.modules['numba'] = None; {SOLVE}",
        f"{SOLVE}; assert 'torch_coderiv.kernels.cpu.dense' in sys.modules",
        f"""
        import multiprocessing
        def solve():
            {SOLVE}
        solve()
        child = multiprocessing.get_context("fork").Process(target=solve)
        child.start()
        child.join()
        assert child.exitcode == 0
        """,
    ],
    ids=["import", "broken numba", "loaded", "fork"],
)
def test_in_a_fresh_process(script):
    code = "import sys, torch, torch_coderiv as tc\n" + textwrap.dedent(script)
    environment = os.environ | {"TORCH_CODERIV_FAST": "1", "OMP_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def run_script(script, *arguments, **environment):
    environment = os.environ | {"TORCH_CODERIV_FAST": "1", "OMP_NUM_THREADS": "2"} | environment
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)


COMPILE = """
    import sys; sys.path.insert(0, sys.argv[1])
    from torch_coderiv.kernels.cpu import doubling
    assert doubling.__file__.startswith(sys.argv[1]) and doubling.double(2.0) == 4
"""
DOUBLING = "from .compiler import kernel\n@kernel('f8(f8)')\ndef double(x):\n    return 2 * x\n"


def test_ranks_compile_at_once_and_with_nowhere_to_write(tmp_path):
    for name in ("shared", "locked"):
        copy = tmp_path / name / "torch_coderiv"
        shutil.copytree(
            Path(tc.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
        )
        (copy / "kernels" / "cpu" / "doubling.py").write_text(DOUBLING)
    # A file in the way of each folder binds the superuser too.
    (copy / "kernels" / "cpu" / "__pycache__").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), f"{copy}/py.typed")
    ranks = [run_script(COMPILE, tmp_path / "shared") for _ in range(2)]
    for process in (*ranks, run_script(COMPILE, tmp_path / "locked", **nowhere)):
        errors = process.communicate()[1]
        assert process.returncode == 0, errors
    assert list((tmp_path / "shared").rglob("doubling*.nbi"))
    assert not list((tmp_path / "locked").rglob("*.nbi"))


def test_a_child_that_was_forked_after_threads_ran_can_use_threads():
    process = run_script("""
        import multiprocessing, time
        from torch_coderiv.kernels.cpu import threads
        def work():
            seen = set()
            threads.in_pieces(lambda *ends: time.sleep(1e-3) or not seen.update(range(*ends)), 40)
            assert len(seen) == 40
        work()
        child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
        child.start()
        child.join(60)
        assert child.exitcode == 0
    """)
    errors = process.communicate()[1]
    assert process.returncode == 0, errors


def test_ctrl_c_stops_a_long_batch(monkeypatch):
    monkeypatch.setenv("TORCH_CODERIV_FAST", "1")
    module, solved = kernels.load("dense", normal(1)), []
    original = module._solve

    def interrupted(*arguments):
        solved.append(arguments[8] - arguments[7])
        if len(solved) == 2:
            signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(module, "_solve", interrupted)
    monkeypatch.setattr("torch_coderiv.kernels.cpu.threads._PIECE_SECONDS", 1e-3)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    with pytest.raises(KeyboardInterrupt):
        tc.box_qp(definite(100), normal(20_000, 100), -1, 1)
    signal.signal(signal.SIGINT, before)
    assert sum(solved) < 10_000


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_an_ordinary_solve_does_not_enter_the_torch_path(dtype, monkeypatch):
    monkeypatch.setenv("TORCH_CODERIV_FAST", "1")
    monkeypatch.setattr("torch_coderiv.solver.staged.set_up", None)
    monkeypatch.setattr("torch_coderiv.autograd.implicit.solve_newton", None)
    Q, q = tracked(
        (definite(30, 5) + normal(30, 30).triu() / 1e3).to(dtype), normal(5, 30).to(dtype)
    )
    x = tc.box_qp(Q, q, -1, 1)
    x.sum().backward()
    tol = 1e-13 if dtype == F64 else 1e-6
    assert_qp_optimal((Q + Q.mT).double() / 2, q.double(), x.double(), -1, 1, tol)
    assert_near(Q.grad, Q.grad.mT)


@pytest.mark.parametrize("place", ["Q", "q", "lower", "x0"])
@pytest.mark.parametrize("value", [nan, inf])
def test_a_value_that_is_not_finite_is_seen_wherever_it_hides(place, value):
    given = {"Q": definite(6, 3), "q": 5 + uniform(3, 6), "lower": 0 * normal(3, 6)}
    given["x0"] = given["lower"].clone()
    given[place][1].view(-1)[4] = value  # The solution is zero, so no product would meet it.
    f, x0 = tc.Quadratic(given["Q"], given["q"]), given["x0"]
    found = tc.solve(f, tc.Box(given["lower"]), x0=x0, on_failure="ignore")
    starts_cold = place == "x0" and value is nan
    assert found.converged.tolist() == [True, starts_cold, True]


@pytest.mark.parametrize("n", [400, 1500])
@pytest.mark.parametrize("warm", [False, True])
def test_sensing_without_noise_needs_no_second_solve(warm, n, monkeypatch):
    A = normal(102, n)
    b = A[:, :8] @ (1 + uniform(8))
    x0 = tc.lasso(A, b + A[:, 8] / 100, 0.1) if warm else None
    monkeypatch.setenv("TORCH_CODERIV_FAST", "0")
    expected = tc.lasso(A, b, 0.05)
    monkeypatch.setenv("TORCH_CODERIV_FAST", "1")
    monkeypatch.setattr("torch_coderiv.solver.staged.set_up", None)
    x = tc.lasso(A, b, 0.05, x0=x0)
    assert torch.equal(x == 0, expected == 0)
    assert_near(x, expected, 1e-13)


@pytest.mark.parametrize("digits", [1, 2, 3, 5])
def test_a_fit_with_no_misfit_has_the_accuracy_of_qr_at_any_condition(digits, either_path):
    U, V = torch.linalg.qr(normal(32, 30, 8)).Q, torch.linalg.qr(normal(32, 8, 8)).Q
    A, x = U * torch.logspace(0, -digits, 8, dtype=F64) @ V, 1 + uniform(32, 8)
    assert_near(tc.nnls(A, (A @ x[..., None])[..., 0]), x, 1e-13 * 10**digits)


def test_a_small_sparse_design_goes_to_the_kernel(no_torch_factors, monkeypatch):
    monkeypatch.setattr("torch_coderiv.algorithms.starts.warm_up", None)
    levels = [scipy.sparse.eye(k, format="csr")[torch.randint(k, (500,)).numpy()] for k in (4, 60)]
    A, b = scipy.sparse.hstack(levels), normal(500)
    assert_lasso_optimal(torch.tensor(A.toarray()), b, 1.0, tc.lasso(A, b, 1.0))


def test_an_answer_from_an_unbounded_set_of_solutions_is_not_huge():
    A, lower = normal(200, 16, 30), normal(200, 30)
    x = tc.lasso(A, torch.zeros(16), 0.0, lower=lower)
    assert x.abs().max() < 1e4
