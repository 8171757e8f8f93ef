"""Look for cliffs: time families of realistic problems beside the best installed peer.

Each point is a forward pass in float64 with default options. Certificates that do not use the
library judge the answers: the relative duality gap, or for "nnls" and "shared" the relative
projected gradient. This library must reach 1e-7. A peer must reach 1e-6, and runs at the loosest
of a few tolerances that does. A call is stopped after 10 s.

The ratio is the peer's time over ours. No point that takes over 20 ms should be under 0.5, and no
two neighbouring shapes should differ in time by three times more than in size. The family "shared"
is compared with one Cholesky factorisation and solve without the bounds, and its limit is 0.1.
The QPs of "constraints", "rank" and "batch" are compared with PIQP's objective, and their peak
memory is measured too.

In a point's name, "500 of 64x250" is a batch that shares one matrix, and rho is the correlation
of neighbouring features. mu is a fraction of the least weight that gives zero, except in "codes",
where it is the weight for unit signals and atoms.
"""

from __future__ import annotations

import argparse
import math
from functools import partial
from pathlib import Path

from .. import report
from ..harness import Bench, Job, Result, peak_memory
from . import plot, results
from .points import POINTS, Point
from .problems import OURS
from .results import LIMIT_SECONDS, Outcome

# Short, since the sweep looks for factors of two at many points.
REPEAT_SECONDS = 0.05
SETTLE_SECONDS = 0.1


def arguments() -> argparse.Namespace:
    parser = report.command_line(__doc__, data=False)
    parser.add_argument("--list", action="store_true", help="print the points' names and stop")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the ratios")
    parser.add_argument("--save", type=Path, metavar="FILE.json", help="store every measurement")
    parser.add_argument(
        "--peers-from", type=Path, metavar="FILE.json", help="reuse the peers' times from --save"
    )
    args = parser.parse_args()
    if args.plot and args.no_peers and not args.peers_from:
        parser.error("--plot draws ratios, so with --no-peers it needs --peers-from")
    return args


def measure(
    bench: Bench, point: Point, stored: dict[str, Result] | None, args: argparse.Namespace
) -> Outcome:
    """Time this library, and the peers unless their results are `stored`."""
    family = point.family
    job = Job(OURS, partial(point.build, args.seed), args.device, build_tiny=family.build_tiny)
    ours = bench.time(job, LIMIT_SECONDS)
    race = bench.race(() if stored or args.no_peers else family.peers, job, LIMIT_SECONDS)
    peers = stored or {peer.name: result for peer, result in race}
    return Outcome(point, ours, peers, peak_memory(job) if family.sizes else math.nan)


def main() -> None:
    args = arguments()
    names = report.select(POINTS, args.only)
    if args.list:
        print("\n".join(names))
        return
    caption = hardware = report.hardware(args.device)
    stored: dict[str, dict[str, Result]] = {}
    if args.peers_from:
        stored, theirs = results.load_peers(args.peers_from, args.seed)
        reused = sum(bool(stored.get(name)) for name in names)
        caption += (
            f"\nPeers' times at {reused} of {len(names)} points are reused from"
            f" {args.peers_from.name}" + ("." if theirs == hardware else f", measured on\n{theirs}")
        )
    print(caption)
    report.header(*results.COLUMNS)
    outcomes = []
    with Bench(REPEAT_SECONDS, SETTLE_SECONDS) as bench:
        for name in names:
            outcomes.append(measure(bench, POINTS[name], stored.get(name), args))
            results.print_row(outcomes[-1])
            if args.save:  # After each point, so that an interrupted run keeps its results.
                results.save(args.save, outcomes, args.seed, hardware)
    results.print_summary(outcomes)
    if args.plot:
        drawn = plot.draw(outcomes, caption, args.plot)
        print(f"\nSaved {args.plot}" if drawn else "\nNo point has a ratio, so nothing was drawn.")


if __name__ == "__main__":
    main()
