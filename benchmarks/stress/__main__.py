"""Solve many hard problems, and judge each answer and gradient by an independent reference.

The run fails on any false status, wrong or non-finite gradient, or crash. With the default method
and form, it also fails unless 99.99% of the solvable problems are solved, every problem beside one
without an answer is solved, and only the ill-conditioned kinds and those with constraints take over
120 Newton steps. The allowances are in accuracy.py, derivative.py, certificate.py, constrained.py,
referee.py, losses.py, written.py and cones.py.
"""

import argparse
import math
import sys
import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from benchmarks import report
from benchmarks.stress import cases, cones, constrained, losses, referee
from benchmarks.stress.catalog import (
    DTYPES,
    ILL_CONDITIONED,
    INVALID,
    SOLVABLE,
    STEP_LIMIT,
    batch_size,
    build,
)
from benchmarks.stress.judge import Setting, Tally, judge
from benchmarks.stress.smooth import EPS, Extended
from benchmarks.stress.written import default_dtype

# The modules that build and judge the kinds with constraints, and those with other losses.
MODULES = constrained, referee, losses, cases, cones
JUDGES = {kind: module for module in MODULES for kind in module.KINDS}
ALL_SOLVABLE = SOLVABLE | {k: v for module in MODULES for k, v in module.SOLVABLE.items()}
ALL_INVALID = INVALID | {k: v for module in MODULES for k, v in module.INVALID.items()}
KINDS = ALL_SOLVABLE | ALL_INVALID
# Each batch of these is solved twice, with each dtype as torch's default.
UNDER_BOTH_DEFAULTS = [*losses.KINDS, *cases.KINDS]
LEAST_SOLVED_SHARE = 0.9999
# The failures that --verbose lists for each batch, and the batches for each kind and dtype.
LISTED_FAILURES, LISTED_BATCHES = 4, 4

COLUMNS = {
    "Solved": "solved",
    "No reference": "undecided",
    "False CONVERGED": "false_converged",
    "Other false status": "false_failures",
    "Gradients checked": "checked_gradients",
    "Bad gradients": "bad_gradients",
    "Most steps": "most_steps",
}
SOLVABLE_COLUMNS = {"Problems": "sound"} | COLUMNS
INVALID_COLUMNS = {"No answer": "invalid", "Right status": "named", "Neighbours": "sound"} | COLUMNS

Results = dict[tuple[str, str], Tally]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.stress",
        description=__doc__,
        epilog=f"Kinds: {', '.join(KINDS)}.",
    )
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS), metavar="KIND")
    kinds.add_argument(
        "--as-written",
        action="store_const",
        const=list(cases.KINDS),
        dest="only",
        help="only fits with terms, smooth losses on awkward data, and CVXPY models",
    )
    parser.add_argument("--dtype", nargs="+", choices=DTYPES, default=list(DTYPES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--count",
        type=int,
        default=20_000,
        help="the least number of solvable problems in a full run; --only and --dtype keep their "
        "share of it (default: %(default)s)",
    )
    parser.add_argument("--method", choices=("auto", "gdnm", "grnm"), default="auto")
    parser.add_argument(
        "--form",
        choices=("built", "operator"),
        default="built",
        help="pass each matrix as it was built, or wrapped in a LinearOperator",
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--verbose", action="store_true", help="list the first failures of a kind")
    options = parser.parse_args()
    if options.count < 1:
        parser.error(f"--count must be positive, got {options.count}")
    if np.finfo(Extended).eps >= EPS:
        parser.error("the reference needs a numpy.longdouble wider than float64, as on Linux")
    options.setting = Setting(options.method, options.form)
    return options


def run_kind(kind: str, dtype: str, options: argparse.Namespace) -> Tally:
    is_limited = options.setting.is_default and kind not in ILL_CONDITIONED
    total, listings = Tally(), []
    batches = math.ceil(options.count / (len(DTYPES) * sum(map(batch_size, SOLVABLE))))
    for index in range(batches * (2 if kind in cases.KINDS else 1)):  # Their batches are small.
        if module := JUDGES.get(kind):
            call = f"{module.__name__.split('.')[-1]}.build({kind!r}, {index}, {options.seed})"
            built, tally, name = module.build(kind, index, options.seed), Tally(), dtype
            for default in DTYPES if kind in UNDER_BOTH_DEFAULTS else ["float32"]:
                with default_dtype(DTYPES[default]):
                    found = module.judge(built, DTYPES[dtype], options.device)
                note = f", with {default} as the default" * (kind in UNDER_BOTH_DEFAULTS)
                tally += replace(found, failures=[line + note for line in found.failures])
        else:
            call = f"build({kind!r}, {dtype!r}, index={index}, seed={options.seed})"
            batch = build(kind, dtype, index, options.seed, options.device)
            tally = judge(batch, options.setting, STEP_LIMIT if is_limited else None)
            name = str(batch)
        if tally.failures:
            lines = [f"- `{call}`: {name}, {len(tally.failures)} failures"]
            lines += [f"  - {failure}" for failure in tally.failures[:LISTED_FAILURES]]
            listings.append("\n".join(lines))
        total += tally
    if (unlisted := len(listings) - LISTED_BATCHES) > 0:
        listings[LISTED_BATCHES:] = [f"- {unlisted} more batches of {kind} in {dtype}"]
    return replace(total, failures=listings)


def run_table(
    kinds: Iterable[str], columns: dict[str, str], options: argparse.Namespace
) -> Results:
    kinds = [kind for kind in kinds if kind in options.only]
    if not options.setting.is_default:  # Constraints take only the default method and form.
        kinds = [kind for kind in kinds if kind not in JUDGES]
    if not kinds:
        return {}

    def print_row(kind: str, dtype: str, tally: Tally, seconds: str) -> None:
        # Layers do not tell their steps, so the kinds of `cases.py` count none.
        counts = vars(replace(tally, most_steps=tally.most_steps or ""))
        report.row(kind, dtype, *(counts[name] for name in columns.values()), seconds)

    report.header("Kind", "dtype", *columns, "Seconds")
    results: Results = {}
    for kind in kinds:
        for dtype in options.dtype:
            start = time.perf_counter()
            tally = results[kind, dtype] = run_kind(kind, dtype, options)
            print_row(kind, dtype, tally, f"{time.perf_counter() - start:.1f}")
    for dtype in options.dtype:
        print_row("**all**", dtype, total_of(results, dtype), "")
    return results


def total_of(results: Results, dtype: str | None = None) -> Tally:
    return sum((tally for (_, d), tally in results.items() if dtype in (d, None)), Tally())


def unmet_requirements(solvable: Results, invalid: Results, setting: Setting) -> list[str]:
    total = total_of(solvable | invalid)
    neighbours = total_of(invalid)
    counts = {
        "false CONVERGED": total.false_converged,
        "with another false status": total.false_failures,
        "with a wrong or non-finite gradient": total.bad_gradients,
        "in batches that raised an exception": total.crashed,
        f"solved in over {STEP_LIMIT} steps": total.slow,
    }
    if setting.is_default:
        unsolved = neighbours.sound - neighbours.solved - neighbours.undecided
        counts["unsolved beside a problem without an answer"] = unsolved
    unmet = [f"{count} {what}" for what, count in counts.items() if count]
    if setting.is_default and total.solved + total.undecided < LEAST_SOLVED_SHARE * total.sound:
        unmet.append(f"only {(total.solved + total.undecided) / total.sound:.3%} solved")
    return unmet


def main() -> int:
    options, start = parse(), time.perf_counter()
    print(
        f"{report.hardware(options.device)}; seed {options.seed}; "
        f"method {options.method}; form {options.form}"
    )
    solvable = run_table(ALL_SOLVABLE, SOLVABLE_COLUMNS, options)
    invalid = run_table(ALL_INVALID, INVALID_COLUMNS, options)
    total = total_of(solvable | invalid)
    if options.verbose and total.failures:
        print("\nEach line shows the call in `benchmarks.stress` that rebuilds its batch.\n")
        print(*total.failures, sep="\n")
    judging = time.perf_counter() - start - total.library_seconds
    print(f"\nThe library took {total.library_seconds:.0f} s, and the judge {judging:.0f} s.")
    unmet = unmet_requirements(solvable, invalid, options.setting)
    print(f"Failed: {'; '.join(unmet)}." if unmet else "Passed.")
    return int(bool(unmet))


if __name__ == "__main__":
    sys.exit(main())
