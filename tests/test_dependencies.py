"""Where torch, Numba, qdldl and ctypes promise less than one would think."""

import functools
import gc
import importlib
import signal
import sys
import time

import numpy as np
import pytest
import scipy.sparse
import torch
from support import F64, assert_near, definite, normal, tracked

import torch_coderiv as tc
from torch_coderiv.linalg import qr


def chain(n):
    return scipy.sparse.diags([-1.0, 4.0, -1.0], [-1, 0, 1], (n, n)).tocsr()


def csr(starts, columns, values, n):
    return torch.sparse_csr_tensor(
        *map(torch.tensor, (starts, columns, values)), (n, n), check_invariants=False
    )


def test_duplicate_entries_are_summed(either_path):
    M, (q,) = chain(300), tracked(normal(300))
    twice = csr(2 * M.indptr, M.indices.repeat(2), M.data.repeat(2) / 2, 300)
    assert_near(*(torch.autograd.grad(tc.box_qp(Q, q, -1, 1).sum(), q)[0] for Q in (twice, M)))
    assert_near(*(torch.autograd.grad(tc.lasso(A, q, 1).sum(), q)[0] for A in (twice, M)))


@pytest.mark.parametrize("column", [-1, 3])
def test_an_index_out_of_range_is_refused(column):
    M = chain(3)
    M.indices[-1] = column
    index = torch.tensor([[0, 1], [0, column]])
    coo = torch.sparse_coo_tensor(index, [1.0, 1.0], (3, 3), check_invariants=False)
    for Q in (M, csr(M.indptr, M.indices, M.data, 3), coo):
        with pytest.raises(ValueError, match=r"ind(ex|ices)"):
            tc.box_qp(Q, normal(3), -1, 1)


@pytest.mark.parametrize("starts", [[0, 2, 1, 3], [1, 1, 2, 3], [0, 1, 2, 9]])
def test_row_starts_that_do_not_rise_to_the_count_are_refused(starts):
    with pytest.raises(ValueError, match="must rise from 0"):
        tc.box_qp(csr(starts, [0, 1, 2], [1.0, 1.0, 1.0], 3), normal(3), -1, 1)


def test_sparse_data_ignore_the_default_device(either_path):
    M, q = chain(300), normal(300)
    Q, h = csr(M.indptr, M.indices, M.data, 300), q.abs()
    solves = (
        lambda: tc.box_qp(Q, q, -1, 1),
        lambda: tc.qp(Q, q, Q, h),
        lambda: tc.solve(tc.LeastSquares(Q, q), None, tc.Composed(tc.L1(0.1), Q)).x,
    )
    for solve in solves:
        expected = solve()
        with torch.device("meta"):
            found = solve()
        assert torch.equal(found, expected)


def test_a_tensor_with_the_negative_bit_is_read_by_its_values():
    q, M = normal(2, 300), chain(300)
    negated = torch.complex(q, -q).conj().imag
    assert negated.is_neg()
    for Q in (definite(300), M):
        assert_near(tc.box_qp(Q, negated, -1, 1), tc.box_qp(Q, q, -1, 1))


def test_a_tall_matrix_in_pieces_has_the_same_triangle(monkeypatch):
    C = normal(3, 1000, 100)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)
    R = qr.triangle(C)
    monkeypatch.undo()
    assert R.dtype == F64 and not R.tril(-1).any()
    assert_near(R.mT @ R, C.mT @ C, 1e-10)


def test_a_zero_pivot_in_an_update_is_a_failure():
    module = pytest.importorskip("torch_coderiv.kernels.cpu.quasi_definite")
    matrix = module.QuasiDefinite(np.array([0]), np.array([1]), 2)
    assert matrix.factor(np.array([0.0, 2.0, 2.0]), 0)(np.ones(2)).tolist() == [0.5, 0.5]
    assert np.isnan(matrix.factor(np.ones(3), 0)(np.ones(2))).all()
    assert matrix.least_pivot(np.ones(2), 0) == -1
    assert matrix.factor(np.array([1.0, 2.0, 1.0]), 0)(np.ones(2)).tolist() == [0, 1]


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
def test_an_interrupt_at_any_moment_reaches_the_caller(monkeypatch):
    threads = importlib.import_module("torch_coderiv.kernels.cpu.threads")
    monkeypatch.setattr(threads, "_THREAD_SECONDS", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    before, caught = signal.signal(signal.SIGALRM, signal.default_int_handler), 0
    gc.disable()  # Python drops an interrupt that strikes in one of the collector's callbacks.
    try:
        for delay in np.linspace(1e-5, 1e-3, 300):
            try:
                signal.setitimer(signal.ITIMER_REAL, delay)
                while signal.getitimer(signal.ITIMER_REAL)[0]:
                    threads.in_pieces(lambda first, stop: True, 8)
                time.sleep(1e-3)  # The signal may still be on its way.
            except KeyboardInterrupt:
                caught += 1
    finally:
        signal.signal(signal.SIGALRM, before)
        gc.enable()
    assert caught >= 295


@pytest.fixture
def compile_kernel(tmp_path, monkeypatch):
    """Compiles a small kernel as a new process would, and returns its result and cache hits."""
    compiler = pytest.importorskip("torch_coderiv.kernels.cpu.compiler")
    (tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def run(digest):
        monkeypatch.setenv("TORCH_CODERIV_FAST", "1")
        monkeypatch.setattr(compiler, "_digest", functools.partial(str, digest))
        sys.modules.pop("doubling", None)
        kernel = compiler.kernel("f8(f8)")(importlib.import_module("doubling").double)
        return kernel(2.0), sum(kernel.stats.cache_hits.values())

    return run


def test_a_change_in_any_source_compiles_a_kernel_afresh(compile_kernel):
    assert [compile_kernel(digest) for digest in "aab"] == [(4, 0), (4, 1), (4, 0)]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_rebuilt(suffix, compile_kernel, tmp_path):
    compile_kernel("a")
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(b"")
    assert [compile_kernel("a") for _ in range(2)] == [(4, 0), (4, 1)]


def test_kernels_are_not_interpreted(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    monkeypatch.delitem(sys.modules, "torch_coderiv.kernels.cpu.compiler", raising=False)
    with pytest.raises(ImportError, match="slower than the torch path"):
        importlib.import_module("torch_coderiv.kernels.cpu.compiler")


def test_a_wait_for_the_compiler_is_explained_once(compile_kernel, caplog):
    importlib.import_module("torch_coderiv.kernels.background").say.cache_clear()
    compile_kernel("c"), compile_kernel("d")
    assert caplog.text.count("is compiling its CPU kernels") == 1
