"""The command line and the Markdown that the benchmarks share."""

from __future__ import annotations

import argparse
import math
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch

from .generators import DATA_HELP


def command_line(description: str | None, *, data: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description,
        epilog=DATA_HELP if data else None,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--device", default="cpu", help="a torch device (default: cpu)")
    parser.add_argument("--seed", type=int, default=0, help="for the random inputs (default: 0)")
    parser.add_argument("--no-peers", action="store_true", help="measure only this library")
    parser.add_argument(
        "--only", nargs="+", metavar="SUBSTRING", help="run the cases whose names contain one"
    )
    if data:
        parser.add_argument("--data", type=Path, metavar="FOLDER", help="outside data; see below")
    return parser


def select(names: Iterable[str], substrings: Sequence[str] | None) -> list[str]:
    names = list(names)
    for substring in substrings or ():
        if not any(substring.lower() in name.lower() for name in names):
            raise SystemExit(f"--only {substring!r} matches none of: {', '.join(names)}")
    return [name for name in names if any(s.lower() in name.lower() for s in substrings or [""])]


def hardware(device: str) -> str:
    processor, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.exists():
        models = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        processor = next(models, processor).split(": ")[-1]
    if device.startswith("cuda"):
        device = torch.cuda.get_device_name(device)
    threads = torch.get_num_threads()
    return f"{processor}; threads: {threads}; device: {device}; torch {torch.__version__}"


def row(*cells: object) -> None:
    print("| " + " | ".join(str(cell).replace("|", "\\|") for cell in cells) + " |", flush=True)


def header(*titles: str) -> None:
    print()
    row(*titles)
    print("|---" * len(titles) + "|", flush=True)


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return "-"
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.2f} s"


def times(ratio: float) -> str:
    return "-" if math.isnan(ratio) else f"{ratio:.2f}x" if ratio < 10 else f"{ratio:.0f}x"


def megabytes(size: float) -> str:
    if size < 1e5:
        return "under 0.1 MB"
    return "-" if math.isnan(size) else f"{size / 1e6:,.{1 if size < 1e8 else 0}f} MB"


def scientific(value: float | None) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.1e}"


def footnote(title: str, items: Iterable[str]) -> None:
    """List the distinct items, if there are any."""
    if text := ", ".join(dict.fromkeys(items)):
        print(f"\n{title}: {text}.")
