"""Compile the Triton kernels as a launch would, with no GPU, and check the code that comes out.

It must keep to the rounding on which `programs/compiler.py` rests its argument, keep all its
digits, and fit its registers. The Triton that is first on the path is the one that is checked.
"""

from __future__ import annotations

import argparse
import re
import struct
import subprocess
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import triton
from packaging.version import Version
from triton.backends.compiler import GPUTarget

from torch_coderiv.kernels.gpu import launch, programs
from torch_coderiv.kernels.gpu.settings import LARGEST_ORDER, VARIANTS, Constants, Variant

from . import report

ARCHITECTURES = (80, 90)
# These round once or not at all. Without `.rn`, the assembler would be free to fuse two of them.
EXACT = re.compile(
    r"(add|sub|mul|div|sqrt|rcp|cvt)\.rn\..*|(abs|neg|max|min|selp|setp|mov|ld|st)\..*"
)


def pretend_to_have(architecture: int) -> None:
    """Give Triton a driver that names a GPU, which is all that compiling asks of it."""
    driver = mock.Mock()
    driver.get_current_device.return_value = architecture  # Triton keeps code for each device.
    driver.get_current_target.return_value = GPUTarget("cuda", architecture, 32)
    triton.runtime.driver.set_active(driver)


def compile_as_launched(name: str, variant: Variant, **changes: object) -> dict[str, Any]:
    """The stages of a program's code, with the arguments and options that the package passes."""
    program, found = getattr(programs, name), []
    run = program.run

    def only_compile(*arguments: object, **options: object) -> None:
        found.append(run(*arguments, **options | changes | {"warmup": True}))

    Q = torch.eye(variant.width, dtype=torch.float64)[None]
    q = Q[:, 0]
    vectors, flags = ([q] * 6, (20, 0, 0)) if name == "forward" else ([q, q > 0, q], ())
    with mock.patch.object(program, "run", only_compile):
        launch._launch(name, Q, vectors, Constants(), *flags)
    return found[0].asm


def resources(binary: bytes) -> tuple[int, int]:
    """A thread's registers, and the bytes that it spills."""
    tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(binary)
        usage = subprocess.check_output([tool, "-res-usage", file.name], text=True)
    [(registers, stack)] = re.findall(r"REG:(\d+) STACK:(\d+)", usage)
    return int(registers), int(stack)


def known_spill(name: str, variant: Variant) -> int:
    """Triton 3.4 and older cannot fit the largest matrix. That costs time, and nothing else."""
    is_old = Version(triton.__version__) < Version("3.5")
    return 160 if is_old and name == "forward" and variant.order == LARGEST_ORDER else 0


def faults(code: dict[str, Any], allowed_spill: int = 0) -> list[str]:
    """What is wrong with a compiled program."""
    instructions = set(re.findall(r"^[\s{]*(?:@!?%\w+\s+)?([a-z][\w.:]+)\s", code["ptx"], re.M))
    arithmetic = {v for v in instructions if re.search(r"\.f(16|32|64)", v)}
    found = [f"{v} may round differently" for v in arithmetic if not EXACT.fullmatch(v)]
    found += [f"{v} is atomic" for v in instructions if v.startswith(("atom.", "red."))]
    shuffles = {v for v in instructions if v.startswith("shfl.")}
    found += [f"{v} is not symmetric" for v in shuffles if ".up." in v or ".down." in v]
    # A constant that had been rounded would have more digits than half precision keeps.
    constants = re.findall(r"arith.constant (?:dense<)?(-?\d\.\S+?)>? : \S*f64", code["ttir"])
    rounded = [v for v in map(float, constants) if struct.unpack("e", struct.pack("e", v))[0] != v]
    if rounded or "f32" in code["ttir"]:
        found.append("a number passes through float32")
    if not (arithmetic and shuffles and constants):
        found.append("the code is in a form that this check cannot read")
    if (spilled := resources(code["cubin"])[1]) > allowed_spill:
        found.append(f"{spilled} bytes spill")
    return sorted(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smallest", action="store_true", help="one variant, on one architecture")
    smallest, failed = parser.parse_args().smallest, False
    report.header("Triton", "Architecture", "Program", "Variant", "Registers", "Spill", "Faults")
    for architecture in ARCHITECTURES[-1:] if smallest else ARCHITECTURES:
        pretend_to_have(architecture)
        for variant in VARIANTS[:1] if smallest else VARIANTS:
            for name in ("forward", "backward"):
                code = compile_as_launched(name, variant)
                found = faults(code, known_spill(name, variant))
                size = f"{variant.order} of {variant.width}"
                cells = name, size, *resources(code["cubin"]), "; ".join(found) or "none"
                report.row(triton.__version__, f"sm_{architecture}", *cells)
                failed |= bool(found)
    raise SystemExit(int(failed))


if __name__ == "__main__":
    main()
