"""Run the device tests on a GPU, time the Triton kernels beside the torch path, qpth and Moreau,
and print a report to paste."""

from __future__ import annotations

import argparse
import platform
import subprocess
import sys
from pathlib import Path

import torch

import torch_coderiv as tc

from . import report

ROOT = Path(__file__).resolve().parents[1]
TAIL_LINES = 40


def _run(*arguments: str) -> subprocess.CompletedProcess[str]:
    print(f"Running python {' '.join(arguments)}", file=sys.stderr, flush=True)
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def _tail(run: subprocess.CompletedProcess[str]) -> str:
    lines = (run.stdout + run.stderr).strip().splitlines()
    return "\n".join(["```text", *lines[-TAIL_LINES if run.returncode else -1 :], "```"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="a torch device (default: cuda)")
    parser.add_argument(
        "--only", nargs="+", default=["box", "codes", "qp "], help="workloads to time"
    )
    args = parser.parse_args()
    if torch.device(args.device).type == "cuda" and not torch.cuda.is_available():
        raise SystemExit("torch sees no CUDA device. Install its CUDA build, or pass --device.")
    tests = _run("-m", "pytest", "-q", "--tb=line", "tests/integration", "-k", "cuda")
    options = "--device", args.device, "--peers", "qpth", "Moreau", "FISTA", "--only", *args.only
    speed = _run("-m", "benchmarks.speed", *options)
    print(f"# torch_coderiv {tc.__version__} on {args.device}\n")
    print(f"{report.hardware(args.device)}; CUDA {torch.version.cuda}; {platform.platform()}")
    print(f"\n## Device tests\n\n{_tail(tests)}")
    print(f"\n## Speed\n\n{_tail(speed) if speed.returncode else speed.stdout}")
    raise SystemExit(tests.returncode or speed.returncode)


if __name__ == "__main__":
    main()
