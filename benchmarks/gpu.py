"""Test this library on a GPU, time its Triton kernels beside its torch path, and print a report.

It needs pytest, SciPy and scikit-learn, but no network and no other solver. It fails unless some
tests ran, all of them passed, and every workload was solved on both paths in the time allowed.

Inputs are float64. Times are medians after a first call, which does any compiling, of forward
and backward together. Answers are judged in plain torch on the CPU: a Lasso by its
duality gap, a box QP by its projected gradient, and a QP with constraints by its violation and its
duality gap. This library must reach 1e-7, and a peer runs at the loosest tolerance that gives 1e-6.
"""

from __future__ import annotations

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree

import torch

import torch_coderiv as tc

from . import constrained, generators, peers_constrained, peers_qp, report
from .harness import Bench, Job, Result
from .problems import Problem
from .processes import WorkerError
from .report import duration, scientific, times
from .routes import Route
from .solvers import OURS, TORCH_PATH
from .workloads import WORKLOADS, Workload

ROOT = Path(__file__).resolve().parents[1]
SECONDS = 450  # With the start and the end, that is under eight minutes.
TESTS_SHARE = 0.6  # Tests that hang leave the rest of the time to the workloads.
REPEAT_SECONDS, LIMIT_SECONDS, PEER_LIMIT_SECONDS = 0.15, 20, 3
TAIL_LINES = 150

ON_THE_CPU = replace(OURS, name="torch_coderiv on the CPU", on_device=False)


def _tiny_qp() -> constrained.QP:
    return replace(constrained.small(1, 4, 3, 1, 4), learned=("q",))


# The first two show what any call costs.
ROWS = {
    "tiny box": Workload(partial(generators.box_layer, 1, 4), peers_qp.LAYERS, 1),
    "tiny qp": Workload(_tiny_qp, peers_constrained.LAYERS, 1),
    **{
        name: workload
        for name, workload in WORKLOADS.items()
        if name.startswith(("box", "qp ")) or name.endswith("training")
    },
}


def _build(name: str) -> Problem | constrained.QP:
    problem = ROWS[name].build()
    if isinstance(problem, constrained.QP):
        return constrained.DefiniteQP(problem.data, problem.learned)
    return problem


def run_tests(selection: list[str], seconds: float) -> list[str]:
    """Print the outcome of the tests that these arguments of pytest select, and return faults."""
    # Other people's plug-ins may warn, and a warning fails a test here.
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTHONUNBUFFERED": "1"}
    with tempfile.TemporaryDirectory() as folder:
        log, results = Path(folder, "log"), Path(folder, "results.xml")
        command = [sys.executable, "-m", "pytest", "-v", "--tb=short", "-rfEs"]
        command += [f"--junitxml={results}", *selection]
        with log.open("w") as file:
            streams = {"stdout": file, "stderr": file}
            try:
                run = subprocess.run(command, cwd=ROOT, env=environment, timeout=seconds, **streams)
                faults = ["the tests failed"] if run.returncode else []
            except subprocess.TimeoutExpired:
                faults = ["the tests ran out of time"]
        counts = _outcomes(results) if results.exists() else Counter()
        tail = log.read_text().splitlines()[-TAIL_LINES:]
    if not (faults or counts["passed"]):
        faults = ["no test ran"]
    print(", ".join(f"{counts[name]} {name}" for name in ("passed", "failed", "skipped")) + ".")
    if shown := [line for line in tail if faults or line.startswith("SKIPPED")]:
        print("\n".join(["", "```text", *shown, "```"]))
    return faults


def _outcomes(results: Path) -> Counter[str]:
    counts: Counter[str] = Counter()
    for case in ElementTree.parse(results).iter("testcase"):
        tags = {child.tag for child in case}
        failed, skipped = bool(tags & {"failure", "error"}), "skipped" in tags
        counts["failed" if failed else "skipped" if skipped else "passed"] += 1
    return counts


def _fault(result: Result) -> str:
    return "" if result.accurate else result.note or "inaccurate"


def time_both_paths(bench: Bench, name: str, job: Job) -> tuple[Result, str]:
    """Print a workload's row. Returns the result with default options, and what went wrong."""
    ours, route = bench.time(job, LIMIT_SECONDS), Route()
    try:
        route = route if ours.note else bench.route()
    except (TimeoutError, WorkerError) as error:
        ours = Result(note=f"failed ({error!r})")
    plain = bench.time(replace(job, solver=TORCH_PATH), LIMIT_SECONDS)
    fault = _fault(ours) or _fault(plain)
    report.row(
        name, *route, duration(ours.seconds), scientific(ours.residual),
        duration(plain.seconds), scientific(plain.residual),
        times(plain.seconds / ours.seconds), fault or "ok",
    )  # fmt: skip
    return ours, fault


def time_peers(bench: Bench, jobs: dict[str, Job], ours: dict[str, Result]) -> None:
    """Print a row for each that is installed. A peer's failure is none of this library's."""
    report.header("Workload", "Peer", "Time", "Residual", "Its time over ours", "Note")
    missing = []
    for name, job in jobs.items():
        for peer in (ON_THE_CPU, *[p for p in ROWS[name].peers if p.on_device]):
            if not peer.installed:
                missing.append(peer.module)
                continue
            result = bench.time(replace(job, solver=peer), PEER_LIMIT_SECONDS)
            cells = duration(result.seconds), scientific(result.residual)
            note = _fault(result) or ("inexact baseline" if peer.inexact else "")
            report.row(name, peer.name, *cells, times(result.seconds / ours[name].seconds), note)
    report.footnote("Not installed", missing)


def _software() -> str:
    triton = import_module("triton").__version__ if find_spec("triton") else "not installed"
    return f"CUDA {torch.version.cuda}; Triton {triton}; Python {platform.python_version()}"


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--device",
        choices=("cuda", "pretend"),
        default="cuda",
        help="the pretend one tries this script without a GPU; its times mean nothing",
    )
    parser.add_argument("--only", nargs="+", metavar="SUBSTRING", help="of the workloads' names")
    parser.add_argument("--tests", nargs="+", metavar="TEST", help="in place of the device's own")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="for the whole report")
    return parser.parse_args()


def main() -> None:
    args, start = _options(), time.monotonic()
    device, names = args.device, report.select(ROWS, args.only)
    if device == "cuda" and not torch.cuda.is_available():
        raise SystemExit("torch sees no CUDA device. Install its CUDA build.")
    sys.stdout.reconfigure(line_buffering=True)
    print(f"# torch_coderiv {tc.__version__} on {device}\n")
    print(f"{report.hardware(device)}; {_software()}\n\n## Tests\n")
    own = ["tests/integration/test_devices.py", "-k", "on_cuda" if device == "cuda" else "pretend"]
    faults = run_tests(args.tests or own, TESTS_SHARE * args.seconds)

    jobs, ours = {name: Job(OURS, partial(_build, name), device) for name in names}, {}
    with Bench(REPEAT_SECONDS, deadline=start + args.seconds) as bench:
        print('\n## Speed\n\n"both" means that a kernel ran, and the torch path had to take over.')
        report.header(
            "Workload", "Forward", "Backward", "Time", "Residual",
            "Torch path", "Its residual", "Its time over ours", "Verdict",
        )  # fmt: skip
        for name, job in jobs.items():
            ours[name], fault = time_both_paths(bench, name, job)
            faults += [f"{name} has no result"] if fault else []
        print("\n## Peers")
        time_peers(bench, jobs, ours)
    verdict = f"FAILED: {'; '.join(faults)}" if faults else "Passed"
    print(f"\n{verdict}. The report took {time.monotonic() - start:.0f} s.")
    raise SystemExit(int(bool(faults)))


if __name__ == "__main__":
    main()
