"""What was measured at each point: its table row, the summary, and the JSON file."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from .. import report
from ..harness import Result
from .points import PAIRS, PEER_LIMIT, YARDSTICK_LIMIT, Point

LIMIT_SECONDS = 10
SHORT_SECONDS = 0.02  # Below this, fixed overheads decide the ratio.
JUMP = 3

COLUMNS = (
    "Family",
    "Point",
    "Ours",
    "Residual",
    "Memory",
    "Best accurate peer",
    "Its time",
    "Ratio",
)


@dataclass(frozen=True)
class Outcome:
    point: Point
    ours: Result
    peers: dict[str, Result]
    memory: float = math.nan

    @property
    def rival(self) -> tuple[str, Result]:
        """The fastest accurate peer."""
        accurate = [(name, result) for name, result in self.peers.items() if result.accurate]
        return min(accurate, key=lambda pair: pair[1].seconds, default=("-", Result()))

    @property
    def stopped(self) -> bool:
        return self.ours.note.startswith("over")

    @property
    def seconds(self) -> float:
        """Our time, or the limit if we were stopped there."""
        return LIMIT_SECONDS if self.stopped else self.ours.seconds

    @property
    def ratio(self) -> float:
        """The peer's time over ours."""
        return self.rival[1].seconds / self.seconds

    @property
    def ratio_text(self) -> str:
        if math.isnan(self.ratio):
            return "-"
        number = f"{self.ratio:.2f}x" if self.ratio < 10 else f"{self.ratio:.0f}x"
        if self.stopped:
            return f"under {number}"
        return number if self.ours.accurate else f"{number}, inaccurate"

    def __str__(self) -> str:
        return f"{self.point.name} ({self.ratio_text})"


def print_row(outcome: Outcome) -> None:
    ours, (rival, theirs) = outcome.ours, outcome.rival
    report.row(
        outcome.point.family.name, outcome.point.label,
        ours.note or report.duration(ours.seconds), report.scientific(ours.residual),
        report.megabytes(outcome.memory),
        rival, report.duration(theirs.seconds), outcome.ratio_text,
    )  # fmt: skip


def _print_list(title: str, items: Sequence[object]) -> None:
    print(f"\n{title}: {len(items) or 'none'}")
    for item in items:
        print(f"- {item}")


def _print_ratios(outcomes: Sequence[Outcome], against: str, limit: int) -> None:
    rated = sorted((o for o in outcomes if not math.isnan(o.ratio)), key=lambda o: o.ratio)
    if not rated:
        return
    best = next((o for o in reversed(rated) if o.ours.accurate), "-")
    print(f"\nThe time of {against} over ours. Best: {best}. Worst: {rated[0]}.")
    slow = [o for o in rated if o.seconds > SHORT_SECONDS and o.ratio < 1 / limit]
    _print_list(f"Over {report.duration(SHORT_SECONDS)} and over {limit} times {against}", slow)


def _jumps(outcomes: Sequence[Outcome]) -> list[str]:
    seconds, jumps = {outcome.point.name: outcome.seconds for outcome in outcomes}, []
    for first, second, growth in PAIRS:
        ratio = seconds.get(second, math.nan) / seconds.get(first, math.nan)
        if ratio >= JUMP * growth or ratio <= 1 / JUMP:
            times = (f"{name} ({report.duration(seconds[name])})" for name in (first, second))
            jumps.append(" and ".join(times))
    return jumps


def print_summary(outcomes: Sequence[Outcome]) -> None:
    raced = [o for o in outcomes if not o.point.family.yardstick]
    gauged = [o for o in outcomes if o.point.family.yardstick]
    _print_ratios(raced, "the best peer", PEER_LIMIT)
    _print_ratios(gauged, "one unconstrained solve", YARDSTICK_LIMIT)
    _print_list(f"Neighbouring shapes whose times differ {JUMP}-fold", _jumps(outcomes))
    unsolved = [o for o in outcomes if not o.ours.accurate]
    _print_list(
        "Not solved accurately",
        [f"{o.point.name}: {o.ours.note or report.scientific(o.ours.residual)}" for o in unsolved],
    )
    alone = (o.point.name for o in outcomes if o.peers and not o.rival[1].accurate)
    report.footnote("No accurate peer", alone)
    for title, note in (("Not installed", "not installed"), ("Peers that failed", "failed")):
        results = (pair for outcome in outcomes for pair in outcome.peers.items())
        report.footnote(title, (name for name, result in results if result.note.startswith(note)))


def _to_json(result: Result) -> dict[str, object]:
    """JSON has no NaN, which is what a missing field is read back as."""
    fields = asdict(result).items()
    return {key: v for key, v in fields if not isinstance(v, float) or math.isfinite(v)}


def save(file: Path, outcomes: Sequence[Outcome], seed: int, hardware: str) -> None:
    points = {
        outcome.point.name: {
            "ours": _to_json(outcome.ours),
            "peers": {name: _to_json(result) for name, result in outcome.peers.items()},
        }
        for outcome in outcomes
    }
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(json.dumps({"seed": seed, "hardware": hardware, "points": points}, indent=1))


def load_peers(file: Path, seed: int) -> tuple[dict[str, dict[str, Result]], str]:
    """The peers' results at each saved point, and the hardware that they ran on."""
    try:
        run = json.loads(file.read_text())
        peers = {
            name: {peer: Result(**fields) for peer, fields in point["peers"].items()}
            for name, point in run["points"].items()
        }
        saved_seed, hardware = run["seed"], run["hardware"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise SystemExit(f"--peers-from needs a file written by --save: {error!r}") from None
    if saved_seed != seed:
        raise SystemExit(f"{file} holds other problems. Pass --seed {saved_seed} to use it.")
    return peers, hardware
