"""A batch without terms that is solved a few problems at a time."""

from dataclasses import replace

import torch
from torch import Tensor

from ..methods.results import Results
from ..penalties import Polyhedral
from ..problems import Point, Statement
from .job import Job, Solve


class Parts:
    """A callback sees the `results` of the whole batch, whose points are zero until their turn."""

    def __init__(self, given: Statement, job: Job, solve: Solve) -> None:
        self.given, self.job, self.solve_batch = given, replace(job, path=None), solve
        zero = torch.zeros_like(given.f.q)
        u = None if isinstance(given.g, Polyhedral) else Point(zero)
        self.results = replace(Results.starting_at(Point(zero)), step=Point(zero + 1), u=u)

    def solve(self, problems: Tensor, x0: Tensor | None) -> None:
        """These `problems`, which ascend. `x0` is for the whole batch."""
        job, results = self.job, self.results

        def show(found: Results) -> None:
            names = "latest", "latest_residual", "residual", "iterations", "status"
            results.update(problems, **{name: getattr(found, name) for name in names})
            job.show(results)  # type: ignore[misc]

        own = job.after(job.options.step_limit) if results.stopped else job
        part = self.given.replace(x0=x0).select(problems)
        found = self.solve_batch(part, replace(own, show=job.show and show))
        results.merge(problems, found)
        results.stopped |= found.stopped
