"""The sweep as one picture: a row for each family and a dot for each point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .points import PEER_LIMIT
from .results import SHORT_SECONDS, Outcome

WITHIN, BEYOND = "tab:blue", "tab:red"


def _style(outcome: Outcome) -> dict[str, str]:
    short = outcome.seconds <= SHORT_SECONDS
    slow = not short and outcome.ratio < 1 / outcome.point.family.limit
    missed = slow or not outcome.ours.accurate
    colour = BEYOND if missed else WITHIN
    marker = "<" if outcome.stopped else "o" if outcome.ours.accurate else "X"
    return {"marker": marker, "color": colour, "markerfacecolor": "none" if short else colour}


def _panel(axes: Any, rows: list[list[Outcome]]) -> None:
    family = rows[0][0].point.family
    for y, row in enumerate(rows):
        for k, outcome in enumerate(row):
            offset = 0.08 * (k - (len(row) - 1) / 2)  # So that equal ratios do not hide each other.
            axes.plot(outcome.ratio, y + offset, markersize=7, **_style(outcome))
    axes.axvline(1, color="black", linewidth=1)
    axes.axvline(1 / family.limit, color=BEYOND, linewidth=1, linestyle="--")
    axes.set_yticks(range(len(rows)), [row[0].point.family.name for row in rows])
    against = "one unconstrained solve" if family.yardstick else "the best accurate peer"
    label = f"The time of {against} over ours: we are faster to the right of 1x"
    axes.set(xscale="log", ylim=(len(rows) - 0.5, -0.5), xlabel=label)
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.tick_params(which="minor", labelbottom=False)
    axes.tick_params(labelbottom=True)
    axes.grid(alpha=0.25)


def _legend(figure: Any, outcomes: Sequence[Outcome]) -> None:
    from matplotlib.lines import Line2D

    entries = [
        ("right of the dashed line", "o", WITHIN, WITHIN),
        (f"under {1e3 * SHORT_SECONDS:g} ms", "o", WITHIN, "none"),
        ("left of it: a cliff", "o", BEYOND, BEYOND),
        ("stopped", "<", BEYOND, BEYOND),
        ("inaccurate", "X", BEYOND, BEYOND),
    ]
    used = {tuple(_style(outcome).values()) for outcome in outcomes}
    handles = [
        Line2D([], [], linestyle="", label=label, marker=marker, color=colour, mfc=face)
        for label, marker, colour, face in entries
        if (marker, colour, face) in used
    ]
    figure.legend(handles=handles, loc="outside upper center", ncols=5, frameon=False)


def draw(outcomes: Sequence[Outcome], caption: str, file: Path) -> bool:
    """Draw the points that have a ratio, and return whether there were any."""
    from matplotlib.figure import Figure

    rated = [outcome for outcome in outcomes if not math.isnan(outcome.ratio)]
    if not rated:
        return False
    rows: dict[bool, dict[str, list[Outcome]]] = {}
    for outcome in rated:
        family = outcome.point.family
        rows.setdefault(family.yardstick, {}).setdefault(family.name, []).append(outcome)
    heights = [len(panel) for panel in rows.values()]
    size = (9, 0.8 + 0.6 * len(heights) + 0.38 * sum(heights))
    figure = Figure(figsize=size, layout="constrained")
    column = figure.subplots(len(rows), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, panel in zip(column, rows.values(), strict=True):
        _panel(axes, list(panel.values()))
    ratios = [1 / PEER_LIMIT, 10, *(outcome.ratio for outcome in rated)]
    column[0].set_xlim(min(ratios) / 2.5, max(ratios) * 1.5)
    _legend(figure, rated)
    if missing := len(outcomes) - len(rated):
        caption += f"\nNot drawn, for lack of our time or an accurate peer's: {missing}."
    figure.supxlabel(caption, fontsize="small")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=130)
    return True
