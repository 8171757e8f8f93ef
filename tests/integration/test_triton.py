"""The Triton kernels without a GPU: run by the interpreter, and compiled for real devices."""

import importlib.util
import json
import os
import re
import struct
import subprocess
import sys
from pathlib import Path

import fused_scenarios
import pytest
import torch

from torch_coderiv.kernels.gpu.settings import VARIANTS

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("triton") is None or torch.__version__ < "2.13",
    reason="needs Triton and torch 2.13",
)
POINTERS = {
    **dict.fromkeys(("matrix", "vectors", "ridges", "rhs", "constants"), "*fp64"),
    **dict.fromkeys(("x_out", "y_out", "error_out", "step_out"), "*fp64"),
    **dict.fromkeys(("masks", "untied_out", "regular_out"), "*i1"),
    **dict.fromkeys("NW", "constexpr"),
    "steps_out": "*i64",
}


def interpreted(*arguments):
    environment = os.environ | {"TRITON_INTERPRET": "1", "TORCH_CODERIV_FAST": "1"}
    root, command = Path(__file__).parents[2], [sys.executable, *arguments]
    run = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=root)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_answers_gradients_fallbacks_and_launches():
    report = interpreted(fused_scenarios.__file__)
    assert list(report) == list(fused_scenarios.SCENARIOS)
    assert not any(report.values()), "\n".join(filter(None, report.values()))


def test_importing_the_package_does_not_import_triton():
    code = "import sys, torch; known = 'triton' in sys.modules; import torch_coderiv"
    assert interpreted("-c", code + "; print(int(known == ('triton' in sys.modules)))")


@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize("variant", VARIANTS, ids=str)
@pytest.mark.parametrize("name", ["forward", "backward"])
def test_each_variant_fits_its_registers_and_keeps_its_digits(
    name, variant, architecture, tmp_path
):
    import triton
    from triton.backends.compiler import GPUTarget

    program = getattr(importlib.import_module("torch_coderiv.kernels.gpu.programs"), name)
    signature = {argument: POINTERS.get(argument, "i32") for argument in program.arg_names}
    source = triton.compiler.ASTSource(program, signature, {"N": variant.order, "W": variant.width})
    options = {"num_warps": variant.warps, "enable_fp_fusion": True}
    code = triton.compile(source, GPUTarget("cuda", architecture, 32), options).asm

    (binary := tmp_path / "program.cubin").write_bytes(code["cubin"])
    usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary])
    assert re.findall(rb"STACK:(\d+)", usage) == [b"0"], usage
    assert "f32" not in code["ttir"]
    # A constant that had been rounded would have more digits than these.
    constants = re.findall(r"arith.constant (?:dense<)?(-?\d\.\S+?)>? : \S*f64", code["ttir"])
    assert constants
    assert all(struct.unpack("e", struct.pack("e", float(c)))[0] == float(c) for c in constants)
