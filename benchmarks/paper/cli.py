"""The command line and the plots that the four experiments share."""

import argparse
from collections.abc import Iterable
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks import report


def command_line(
    description: str | None,
    cases: Iterable[object],
    methods: Iterable[str],
    *,
    cap: float,
    plots: bool = False,
) -> argparse.ArgumentParser:
    names, methods = [str(case) for case in cases], list(methods)
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="cases to run")
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument(
        "--cap",
        type=float,
        default=cap,
        metavar="SECONDS",
        help="end a run of any method but auto at its first step past this (default: %(default)s)",
    )
    parser.add_argument("--device", default="cpu", help="a torch device (default: cpu)")
    parser.add_argument("--seed", type=int, default=0, help="for the random data (default: 0)")
    if plots:
        parser.add_argument(
            "--output", type=Path, default="output", help="the plot's folder (default: output)"
        )
    return parser


def announce(options: argparse.Namespace) -> None:
    print(f"{report.hardware(options.device)}; seed {options.seed}; cap {options.cap:g} s")


def save(figure: Figure, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.png"
    figure.savefig(path, dpi=150)
    print(f"\nSaved {path}")
