"""The order in which a regularisation path is solved.

The path is piecewise linear in the weight, so the line between two solutions is a close start
for every point between them. A few points are solved first, and the rest in ever finer levels,
each as one batch: far quicker than a hundred small solves in a row.
"""

import sys

import torch
from torch import Tensor

from ..methods.results import Results
from ..problems import Statement
from ..solution import has_answer
from .job import Job, Parts, Solve

# Each level takes the weights at these intervals that the earlier ones left.
_STRIDES = (16, 4, 1)


def solve_path(given: Statement, job: Job, solve: Solve) -> Results:
    """`solve` takes each level."""
    assert job.path is not None
    (batch, path), parts, zero = job.path, Parts(given, job, solve), torch.zeros_like(given.f.q)
    results = parts.results
    weights = given.g.mu.nan_to_num(0, 0, 0).sum(1).expand(len(zero))
    points = torch.arange(len(zero), device=zero.device).view(batch).movedim(path.axis, 0)
    points = points.reshape(len(points), -1)
    points = points.gather(0, weights[points].argsort(dim=0, descending=True, stable=True))
    last, done, coarser, x0 = len(points) - 1, {-1}, 0, given.x0
    for stride in _STRIDES:
        if places := sorted({*range(0, last, stride), last} - done):
            chosen = torch.tensor(places, device=points.device)
            problems = points[chosen].flatten()
            if coarser:
                before = chosen // coarser * coarser
                ends = (points[v].flatten() for v in (before, (before + coarser).clamp(max=last)))
                x0 = zero.index_copy(0, problems, _between(results, weights, problems, *ends))
            parts.solve(problems.sort().values, x0)
            if path.progress:
                _draw_progress(len(done) + len(places) - 1, len(points))
        done, coarser = done | set(places), stride
    return results


def _between(
    results: Results, weights: Tensor, problems: Tensor, before: Tensor, after: Tensor
) -> Tensor:
    share = (weights[before] - weights[problems]) / (weights[before] - weights[after])
    x, usable = results.best.x, has_answer(results.status)
    start = torch.lerp(x[before], x[after], share.nan_to_num_(0, 0, 0)[:, None])
    return torch.where(usable[before] & usable[after], start, 0)


def _draw_progress(done: int, total: int) -> None:
    """Redraw one line on a terminal, and add one to a log."""
    line = f"lasso_path [{'#' * (30 * done // total):.<30}] {done}/{total}"
    end = "\r" if sys.stderr.isatty() and done < total else "\n"
    print(line, end=end, file=sys.stderr, flush=True)
