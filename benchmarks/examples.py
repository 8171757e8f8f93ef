"""Run each example with several seeds, and print the mean and spread of its held-out figures.

The examples were designed with seed 0, so the default seeds are others.
"""

from __future__ import annotations

import argparse
import os
import re
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from . import report

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
TABLE = re.compile(r"^(.+) \(\w+ is better\)\n((?:  .*\n)+)", re.MULTILINE)
ROW = re.compile(r"^  (.+?) {2,}(\S+)(  <- best)?$", re.MULTILINE)


def printed(name: str, seed: int) -> str:
    with tempfile.TemporaryDirectory() as output:
        flags = "--seed", str(seed), "--output", output
        command = sys.executable, str(EXAMPLES / f"{name}.py"), *flags
        one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
        return subprocess.check_output(command, env=one_thread, text=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103, 104, 105])
    parser.add_argument("--only", nargs="+", metavar="SUBSTRING")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="how many run at once")
    args = parser.parse_args()
    names = sorted({path.stem for path in EXAMPLES.glob("*.py")} - {"common"})
    report.header("Example", "Figure", "Method", "Mean", "Standard deviation", "Times best")
    with ThreadPoolExecutor(args.jobs) as pool:
        runs = {
            n: pool.map(partial(printed, n), args.seeds) for n in report.select(names, args.only)
        }
        for name, outputs in runs.items():
            found = defaultdict(list)
            for title, rows in TABLE.findall("\n".join(outputs)):
                for method, value, best in ROW.findall(rows):
                    found[title, method].append((float(value), bool(best)))
            for key, results in found.items():
                values, wins = zip(*results, strict=True)
                spread = statistics.stdev(values) if len(values) > 1 else 0
                report.row(name, *key, f"{statistics.mean(values):.5g}", f"{spread:.2g}", sum(wins))


if __name__ == "__main__":
    main()
