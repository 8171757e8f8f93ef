"""Solve many hard problems with default options, and judge each by an independent certificate.

The run fails unless there is no false CONVERGED, no non-finite gradient, no crash and no solve of
over 120 Newton steps, every problem without an answer gets its status, and at least 99.9% of the
float64 problems are solved. The thresholds are in benchmarks/stress/certificate.py.
"""

import argparse
import math
import sys
import time
from collections.abc import Iterable

from benchmarks import report
from benchmarks.stress.catalog import BATCH_SIZE, DTYPES, INVALID, KINDS, SOLVABLE, build
from benchmarks.stress.judge import STEP_LIMIT, Tally, judge

LEAST_SOLVED_SHARE = 0.999

Results = dict[tuple[str, str], Tally]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.stress",
        description=__doc__,
        epilog=f"Kinds: {', '.join(KINDS)}.",
    )
    parser.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS), metavar="KIND")
    parser.add_argument("--dtype", nargs="+", choices=DTYPES, default=list(DTYPES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--count",
        type=int,
        default=20_000,
        help="the least number of solvable problems in a full run; --only and --dtype keep their "
        "share of it (default: %(default)s)",
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--verbose", action="store_true", help="list the failures")
    options = parser.parse_args()
    if options.count < 1:
        parser.error(f"--count must be positive, got {options.count}")
    return options


def run_kind(kind: str, dtype: str, options: argparse.Namespace) -> Tally:
    total = Tally()
    for index in range(math.ceil(options.count / (len(SOLVABLE) * len(DTYPES) * BATCH_SIZE))):
        batch = build(kind, dtype, index, options.seed, options.device)
        tally = judge(batch)
        if tally.failures:
            call = f"build({kind!r}, {dtype!r}, index={index}, seed={options.seed})"
            tally.failures[:] = [f"- `{call}`: {batch}", *(f"  - {f}" for f in tally.failures)]
        total += tally
    return total


def print_row(kind: str, dtype: str, tally: Tally, with_invalid: bool, seconds: str) -> None:
    invalid = (tally.invalid, tally.named) if with_invalid else ()
    faults = tally.false_converged, tally.bad_gradients
    report.row(kind, dtype, *invalid, tally.sound, tally.solved, *faults, tally.most_steps, seconds)


def run_table(kinds: Iterable[str], with_invalid: bool, options: argparse.Namespace) -> Results:
    kinds = [kind for kind in kinds if kind in options.only]
    if not kinds:
        return {}
    counts = ("No answer", "Right status", "Sound neighbours") if with_invalid else ("Problems",)
    faults = "False CONVERGED", "Non-finite gradients"
    report.header("Kind", "dtype", *counts, "Solved", *faults, "Most steps", "Seconds")
    results: Results = {}
    for kind in kinds:
        for dtype in options.dtype:
            start = time.perf_counter()
            tally = results[kind, dtype] = run_kind(kind, dtype, options)
            print_row(kind, dtype, tally, with_invalid, f"{time.perf_counter() - start:.1f}")
    for dtype in options.dtype:
        print_row("**all**", dtype, total_of(results, dtype), with_invalid, "")
    return results


def total_of(results: Results, dtype: str | None = None) -> Tally:
    return sum((tally for (_, d), tally in results.items() if dtype in (d, None)), Tally())


def unmet_requirements(solvable: Results, invalid: Results) -> list[str]:
    total, double = total_of(solvable | invalid), total_of(solvable, "float64")
    neighbours = total_of(invalid)
    counts = {
        "false CONVERGED": total.false_converged,
        "with a non-finite gradient": total.bad_gradients,
        "in batches that raised an exception": total.crashed,
        f"solved in over {STEP_LIMIT} steps": total.slow,
        "without an answer and without the right status": total.invalid - total.named,
        "unsolved beside a problem without an answer": neighbours.sound - neighbours.solved,
    }
    unmet = [f"{count} {what}" for what, count in counts.items() if count]
    if double.solved < LEAST_SOLVED_SHARE * double.sound:
        unmet.append(f"only {double.solved / double.sound:.2%} solved in float64")
    return unmet


def main() -> int:
    options = parse()
    print(f"{report.hardware(options.device)}; seed {options.seed}")
    solvable, invalid = run_table(SOLVABLE, False, options), run_table(INVALID, True, options)
    failures = total_of(solvable | invalid).failures
    if options.verbose and failures:
        print("\nRebuild a batch with `benchmarks.stress.build`, then call its `solve()`.\n")
        print(*failures, sep="\n")
    unmet = unmet_requirements(solvable, invalid)
    print(f"\nFailed: {'; '.join(unmet)}." if unmet else "\nPassed.")
    return int(bool(unmet))


if __name__ == "__main__":
    sys.exit(main())
