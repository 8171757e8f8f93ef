"""`python -m benchmarks.gpu` on the pretend accelerator, on a machine with no other solver."""

import os
import subprocess
import sys

import pytest
import torch
from test_devices import needs_python_backends

import torch_coderiv as tc
from benchmarks import constrained, gpu

HIDE_PEERS = """
import sys
sys.modules.update(dict.fromkeys(["piqp", "qpth", "moreau", "numba"]))
"""
PASSING = "def test_it(): assert 1 + 1 == 2"


def written(path, text):
    path.write_text(text)
    return str(path)


@pytest.fixture
def start_report(tmp_path):
    def start(*arguments, at_start=""):
        written(tmp_path / "sitecustomize.py", HIDE_PEERS + at_start)
        tests = written(tmp_path / "test_it.py", PASSING)
        command = [sys.executable, "-m", "benchmarks.gpu", "--device", "pretend", "--tests", tests]
        paths = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
        settings = {"TRITON_INTERPRET": "1", "TORCH_CODERIV_FAST": "1", "PYTHONPATH": paths}
        environment = os.environ | settings | {"PYTHONUNBUFFERED": ""}
        return subprocess.Popen(
            [*command, *arguments], cwd=gpu.ROOT, env=environment, stdout=subprocess.PIPE, text=True
        )

    return start


def row(text, name):
    line = next(line for line in text.splitlines() if line.startswith(f"| {name} |"))
    return [cell.strip() for cell in line.split("|")[2:-1]]


@needs_python_backends
def test_a_report_needs_no_peer_and_is_written_as_it_goes(start_report):
    pytest.importorskip("triton")
    with start_report("--only", "tiny box") as run:
        first = os.read(run.stdout.fileno(), 1 << 16).decode()
        text = first + run.stdout.read()
    assert run.returncode == 0, text
    assert "# torch_coderiv" in first and "## Peers" not in first
    assert "1 passed, 0 failed" in text
    forward, backward, ours, residual, plain, its_residual, _, verdict = row(text, "tiny box")
    assert (forward, backward, verdict) == ("kernel", "kernel", "ok")
    assert ours.endswith("s") and plain.endswith("s")
    assert max(float(residual), float(its_residual)) < 1e-12
    assert "Not installed: moreau, qpth." in text


@needs_python_backends
def test_a_kernel_that_cannot_be_used_fails_its_row(start_report):
    pytest.importorskip("triton")
    broken = 'sys.modules["torch_coderiv.kernels.gpu.programs"] = None'
    with start_report("--only", "tiny", at_start=broken) as run:
        text = run.stdout.read()
    assert run.returncode == 1
    assert "cannot use its Triton kernels" in row(text, "tiny box")[-1]
    assert row(text, "tiny qp")[:2] == ["torch", "torch"]
    assert "FAILED: tiny box has no result." in text


def test_a_report_that_runs_out_of_time_ends_and_fails(start_report):
    with start_report("--only", "tiny box", "--seconds", "0") as run:
        text = run.stdout.read()
    assert run.returncode == 1
    assert row(text, "tiny box")[-1] == "out of time"
    assert "FAILED: the tests ran out of time; tiny box has no result." in text


@pytest.mark.parametrize(
    ("body", "fault"), [("pytest.skip()", "no test ran"), ("assert 1 + 1 == 3", "the tests failed")]
)
def test_tests_that_skip_or_fail_are_no_pass(body, fault, tmp_path):
    tests = written(tmp_path / "test_it.py", f"import pytest\ndef test_it(): {body}")
    assert gpu.run_tests([tests], 300) == [fault]


def test_the_judge_of_a_qp_cannot_be_fooled():
    given = constrained.small(8, 6, 5, 2, 6)
    problem = constrained.DefiniteQP(given.data, ())
    best = problem.run(tc.qp)
    feasible = tc.qp(**problem.data | {"q": -problem.data["q"]})
    assert problem.residual(best) < 1e-12
    assert problem.residual(best.lerp(feasible, 1e-3)) > 1e-5
    assert problem.residual(best + 1e-3) > 1e-5
    for size in (1e-3, 1.0):
        found = tc.qp(**problem.data, full_output=True)
        wrong = [v + size * torch.randn_like(v) for v in (found.x, *found.multipliers)]
        assert (problem.lower_bound(*wrong) < problem.objective(best)).all()
