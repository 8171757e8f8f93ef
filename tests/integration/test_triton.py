"""The Triton kernels without a GPU: run by the interpreter, and compiled for a real device.

`make tritons` checks the code that other versions of Triton make.
"""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import fused_scenarios
import pytest
import torch
from test_devices import needs_python_backends

from torch_coderiv.kernels.gpu import known_problems, launch
from torch_coderiv.kernels.gpu.settings import Constants

triton = pytest.importorskip("triton")
compiler = importlib.import_module("torch_coderiv.kernels.gpu.programs.compiler")


def printed(*arguments, interpreted=True):
    environment = os.environ | {
        "TRITON_INTERPRET": str(int(interpreted)),
        "TORCH_CODERIV_FAST": "1",
    }
    root, command = Path(__file__).parents[2], [sys.executable, *arguments]
    run = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=root)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@needs_python_backends
def test_answers_gradients_fallbacks_and_launches():
    report = printed(fused_scenarios.__file__)
    assert list(report) == list(fused_scenarios.SCENARIOS)
    assert not any(report.values()), "\n".join(filter(None, report.values()))


def test_importing_the_package_does_not_import_triton():
    code = "import sys, torch; known = 'triton' in sys.modules; import torch_coderiv"
    assert printed("-c", code + "; print(int(known == ('triton' in sys.modules)))")


COMPILE = """
import json
from benchmarks import compiled

compiled.pretend_to_have(90)
variant, changes = compiled.VARIANTS[0], ({}, {"enable_fp_fusion": True}, {"maxnreg": 24})
codes = [compiled.compile_as_launched("backward", variant, **change) for change in changes]
print(json.dumps([" ".join(compiled.faults(code)) for code in codes]))
"""


def test_the_check_of_compiled_code_finds_fusion_and_spills():
    as_launched, fused, cramped = printed("-c", COMPILE, interpreted=False)
    assert not as_launched
    assert "fma.rn.f64 may round differently" in fused
    assert "spill" in cramped


@pytest.fixture
def first_launch(monkeypatch, tmp_path):
    """A process's first launch, with an empty cache and a stand-in for all that needs a GPU."""
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(known_problems, "check", mock.Mock())
    monkeypatch.setattr(launch, "_launch", mock.Mock(return_value="launched"))

    def run(version="3.6.0", backend="cuda", n=4):
        target = SimpleNamespace(backend=backend)
        driver = SimpleNamespace(active=SimpleNamespace(get_current_target=lambda: target))
        with (
            mock.patch.object(triton, "__version__", version),
            mock.patch.object(triton.runtime, "driver", driver),
            mock.patch.multiple(launch, _tested=set(), _given_up=set()),
        ):
            return launch.launch("backward", torch.eye(n)[None], (), Constants())

    return run


@pytest.mark.parametrize(
    ("version", "backend"), [("3.1.0", "cuda"), ("3.20.0", "cuda"), ("3.6.0", "hip")]
)
def test_an_unchecked_compiler_is_refused_before_any_launch(first_launch, version, backend):
    with pytest.warns(RuntimeWarning, match=f"Triton {version} for {backend} is not known"):
        assert first_launch(version, backend) is None
    assert not known_problems.check.called and not launch._launch.called


def test_only_a_wait_for_the_compiler_is_announced(first_launch, caplog):
    counts = []
    for change in ({}, {}, {"n": 20}, {"version": "3.7.1"}):
        assert first_launch(**change) == "launched"
        counts.append(caplog.text.count("is compiling its GPU kernels"))
    assert counts == [1, 1, 2, 3]


def test_every_allowed_triton_is_in_the_makefile():
    makefile = (Path(__file__).parents[2] / "Makefile").read_text()
    versions = makefile.partition("\nTRITONS ?= ")[2].partition("\n")[0].split()
    assert tuple(v.rpartition(".")[0] for v in versions) == compiler.CHECKED
