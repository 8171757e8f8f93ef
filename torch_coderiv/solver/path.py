"""The order in which a regularisation path is solved.

The path is piecewise linear in the weight, so the line between two solutions is a close start
for every point between them. A few points are solved first, and the rest in ever finer levels,
each as one batch: far quicker than a hundred small solves in a row.
"""

import sys
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import Shape
from ..methods.results import Results
from ..problems import Point, Problem
from ..solution import has_answer

# Each level takes the weights at these intervals that the earlier ones left.
_STRIDES = (16, 4, 1)


class Path(NamedTuple):
    """The batch dimension, counted from the last, that holds a path; and whether to draw a bar."""

    axis: int
    progress: bool


def levels(
    problem: Problem, results: Results, batch: Shape, path: Path
) -> Iterator[tuple[Tensor, bool]]:
    """Yield the problems of each level, and whether they have been given starts."""
    points = problem.index.view(batch).movedim(path.axis, 0).reshape(batch[path.axis], -1)
    weights = problem.g.mu.nan_to_num(0, 0, 0).sum(1).expand(len(problem.index))
    points = points.gather(0, weights[points].argsort(dim=0, descending=True, stable=True))
    last, done, coarser = len(points) - 1, {-1}, None
    for stride in _STRIDES:
        places = sorted({*range(0, last, stride), last} - done)
        if places:
            chosen = torch.tensor(places, device=points.device)
            problems = points[chosen].flatten()
            if coarser is not None:
                before = chosen // coarser * coarser
                ends = (points[v].flatten() for v in (before, (before + coarser).clamp(max=last)))
                _interpolate(results, weights, problems, *ends)
            yield problems.sort().values, coarser is not None
        done, coarser = done | set(places), stride
        if path.progress and places:
            _draw_progress(len(done) - 1, len(points))


def _interpolate(
    results: Results, weights: Tensor, problems: Tensor, before: Tensor, after: Tensor
) -> None:
    share = (weights[before] - weights[problems]) / (weights[before] - weights[after])
    start = torch.lerp(
        results.best.x[before], results.best.x[after], share.nan_to_num_(0, 0, 0)[:, None]
    )
    usable = has_answer(results.status[before]) & has_answer(results.status[after])
    start = torch.where(usable, start, results.latest.x[problems])
    results.latest = Point(results.latest.x.index_copy(0, problems, start))


def _draw_progress(done: int, total: int) -> None:
    """Redraw one line on a terminal, and add one to a log."""
    line = f"lasso_path [{'#' * (30 * done // total):.<30}] {done}/{total}"
    end = "\r" if sys.stderr.isatty() and done < total else "\n"
    print(line, end=end, file=sys.stderr, flush=True)
