"""The same scenarios on a pretend accelerator, and on CUDA where there is one."""

import contextlib
import functools
import json
import subprocess
import sys
import warnings
from pathlib import Path

import device_scenarios
import fused_scenarios
import pytest
import torch
from device_scenarios import SCENARIOS, WORKLOADS, count_waits
from layer_cases import precision
from torch.utils import backend_registration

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
    most = {"few boxes": 270, "few lassos": 480, "box 128x50": 380, "box 4096x10": 560}
    most |= {"codes gaussian": 980}
    command = [sys.executable, "-m", "benchmarks.launches", "--json", "--only", *most]
    run = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    counts = json.loads(run.stdout)
    assert all(0 < counts[name][0] <= limit for name, limit in most.items()), counts


@needs_cuda
@both_precisions
@pytest.mark.parametrize("name", SCENARIOS)
def test_on_cuda(name, dtype):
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
def test_waits_on_cuda(kind, batch):
    assert_few_waits(count_waits(kind, batch, "cuda", torch.float64, cuda_waits))


@needs_cuda
def test_tf32_does_not_reach_the_solver_on_cuda():
    with precision(torch.backends.cuda.matmul, "tf32"):
        SCENARIOS["operator"]("cuda", torch.float32)
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"


@needs_cuda
@pytest.mark.parametrize("name", fused_scenarios.AGREEMENTS)
def test_the_triton_kernels_on_cuda(name):
    pytest.importorskip("triton")
    fused_scenarios.AGREEMENTS[name]("cuda")
