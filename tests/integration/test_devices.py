"""The same scenarios on a pretend accelerator, and on CUDA where there is one."""

import contextlib
import functools
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import device_scenarios
import fused_scenarios
import pytest
import torch
from device_scenarios import SCENARIOS, WORKLOADS, count_waits
from layer_cases import assert_same, draw
from torch.utils import backend_registration

import torch_coderiv as tc
from benchmarks.routes import route_of
from torch_coderiv import memory
from torch_coderiv.kernels.gpu.settings import VARIANTS

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
needs_python_backends = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot define a device in Python",
)
both_precisions = pytest.mark.parametrize("dtype", ["float64", "float32"])

# Set-up, the warm-up and the last checks together; and all of backward.
OUTSIDE_THE_LOOP, BACKWARD = 14, 5


@functools.cache
def pretend_report(dtype):
    """With float32, the device refuses float64 as MPS does."""
    command = [sys.executable, device_scenarios.__file__, dtype]
    run = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def assert_few_waits(counts):
    assert 0 < counts["forward"] <= OUTSIDE_THE_LOOP + 4 * counts["steps"], counts
    assert counts["backward"] <= BACKWARD, counts


@needs_python_backends
@both_precisions
@pytest.mark.parametrize("name", [name for name in SCENARIOS if name != "sparse"])
def test_on_the_pretend_device(name, dtype):
    failure = pretend_report(dtype)[name]
    assert not failure, failure


@needs_python_backends
def test_the_pretend_device_rejects_mixed_devices():
    assert "both the pretend device and the CPU" in pretend_report("float64")["mixed"]


@needs_python_backends
@both_precisions
@pytest.mark.parametrize(("kind", "batch"), WORKLOADS)
def test_waits_and_copies_on_the_pretend_device(kind, batch, dtype):
    counts = pretend_report(dtype)[f"{kind}-{batch}"]
    assert_few_waits(counts)
    assert counts["largest"] <= 16  # Fewer numbers than one vector of one problem.


@needs_python_backends
def test_launches_on_the_pretend_device():
    most = {"few boxes": 500, "few lassos": 585, "box 128x50": 670, "box 4096x10": 810}
    most |= {"codes gaussian": 1220, "constrained linear": 18_500}
    command = [sys.executable, "-m", "benchmarks.launches", "--json", "--only", *most]
    run = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    counts = json.loads(run.stdout)
    assert all(0 < counts[name][0] <= limit for name, limit in most.items()), counts


@needs_cuda
@both_precisions
@pytest.mark.parametrize("name", SCENARIOS)
def test_on_cuda(name, dtype, either_path):
    SCENARIOS[name]("cuda", getattr(torch, dtype))


@contextlib.contextmanager
def cuda_waits():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield lambda: sum("called a synchronizing" in str(w.message) for w in caught)
        finally:
            torch.cuda.set_sync_debug_mode("default")


@needs_cuda
@pytest.mark.parametrize(("kind", "batch"), WORKLOADS)
def test_waits_on_cuda(kind, batch, either_path):
    count_waits(kind, batch, "cuda", torch.float64, cuda_waits)  # A first use tests the kernels.
    assert_few_waits(count_waits(kind, batch, "cuda", torch.float64, cuda_waits))


@needs_cuda
def test_tf32_does_not_reach_the_solver_on_cuda(monkeypatch):
    matmul = torch.backends.cuda.matmul
    # The first setting came with torch 2.9.
    name, value = ("fp32_precision", "tf32") if torch.__version__ >= "2.9" else ("allow_tf32", True)
    monkeypatch.setattr(matmul, name, value)
    SCENARIOS["operator"]("cuda", torch.float32)
    assert getattr(matmul, name) == value


@needs_cuda
@pytest.mark.parametrize("name", fused_scenarios.AGREEMENTS | fused_scenarios.FALLBACKS)
def test_the_triton_kernels_on_cuda(name):
    pytest.importorskip("triton")
    fused_scenarios.SCENARIOS[name]("cuda")


@needs_cuda
@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_ill_conditioned_problems_in_each_variant_on_cuda(variant):
    """Their branches turn on the last bit, so lanes that rounded differently would part."""
    pytest.importorskip("triton")
    m, n = variant.order + 14, variant.width
    scales = torch.logspace(0, -4, variant.order, dtype=torch.float64)[:, None]
    count = min(128, memory.CHUNK_BYTES // (8 * n * n))  # No kernel takes more Gram matrices.
    A = draw(count, m, variant.order) @ (scales * draw(count, variant.order, n, seed=1))
    A, b = A.cuda(), draw(count, m, seed=2).cuda()

    def objective():
        g = tc.Box(-50, 50) if n == variant.order else tc.L1(0.5)
        return tc.solve(tc.LeastSquares(A, b), g).objective

    found = objective()
    assert route_of(objective).forward != "torch"
    with mock.patch.dict(os.environ, TORCH_CODERIV_FAST="0"):
        assert_same(found, objective())


@needs_cuda
def test_an_unknown_triton_is_refused_on_cuda():
    pytest.importorskip("triton")
    fused_scenarios.afresh(mock.patch("triton.__version__", "3.1.0"), "Triton 3.1.0", "cuda")
