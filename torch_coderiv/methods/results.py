"""What is known about each problem of a solve."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch import indices_where, put, select, take
from ..problems import Point
from ..solution import OPEN, Status, has_answer


@dataclass(eq=False)
class Results:
    """The tensors, which have a line for each problem, are replaced and never changed in place.

    Attributes:
        best: The point with the least residual so far. Its `misfit` is the certificate's `rho`, or
            NaN where the misfit of `x` itself serves.
        residual: That residual.
        latest: The point from which the next stage starts.
        latest_residual: The residual there.
        iterations: Newton steps taken.
        status: `OPEN` or `STALLED` until the solve ends, unless a failure has been proved.
        definite: Coordinates on which a step has shown `Q` to be semidefinite, if that is needed.
        uncertainty: That of `QuadraticForm`, once a problem has had to be made convex.
        certified: For least squares, whether `best` has the certificate.
        u: The argument of the prox that gives the final point, if the derivative needs it.
        step: The step of that prox, once the solve has ended.
        untied: Whether a kernel has found a force on each active coordinate of the final point.
        stopped: Whether the callback has asked for the solve to end.
        converged: Whether a kernel has passed every problem, which spares a look at the statuses.
    """

    best: Point
    residual: Tensor
    latest: Point
    latest_residual: Tensor
    iterations: Tensor
    status: Tensor
    definite: Tensor | None = None
    uncertainty: Tensor | None = None
    certified: Any = None
    u: Any = None
    step: Any = None
    untied: Any = None
    stopped: bool = False
    converged: bool = False

    @staticmethod
    def starting_at(point: Point, status: Tensor | None = None) -> "Results":
        """The results before any step."""
        residual = torch.full_like(point.x[:, :1], torch.inf)
        iterations = torch.zeros_like(residual, dtype=torch.int64)
        status = iterations + OPEN if status is None else status
        return Results(point, residual, point, residual, iterations, status)

    def keep_misfits(self, samples: int) -> None:
        """From now on `best` has a misfit."""
        if self.best.misfit is None:
            unknown = self.best.x.new_full((len(self.best.x), samples), torch.nan)
            self.best = self.best.replace(misfit=unknown)

    def update(self, problems: Tensor, **fields: Tensor | Point | None) -> None:
        """Replace some fields of these `problems`. `None` on either side is skipped."""
        self.converged = False
        for name, values in fields.items():
            if values is None or (known := getattr(self, name)) is None:
                continue
            if isinstance(values, Point):
                setattr(self, name, known.combined(values, lambda a, b: put(a, problems, b)))
            else:
                setattr(self, name, put(known, problems, values))

    def select(self, problems: Tensor) -> "Results":
        """Those of these `problems`, as a batch of their own."""
        return Results(**{name: take(value, problems) for name, value in vars(self).items()})

    def merge(self, problems: Tensor, part: "Results") -> None:
        """Take over the final results of these `problems`, which were solved as a batch."""
        self.step, step = (v.step.combined(v.best, Tensor.expand_as) for v in (self, part))
        self.update(problems, best=part.best, residual=part.residual, step=step, u=part.u)
        self.update(problems, latest=part.latest, iterations=part.iterations, status=part.status)
        self.update(problems, untied=part.untied)

    def adopt(self, problems: Tensor, found: "Results", failures_too: Tensor) -> None:
        """The same for a further attempt, where that has converged or else with `failures_too`."""
        found.iterations = found.iterations + self.iterations[problems]
        self.update(problems, iterations=found.iterations)
        found.untied = torch.zeros_like(found.status, dtype=torch.bool)
        if len(chosen := indices_where((found.status == Status.CONVERGED) | failures_too)):
            self.merge(problems[chosen], found.select(chosen))

    def having(self, *statuses: Status) -> Tensor:
        """The indices of the problems that have one of these."""
        return indices_where(torch.stack([self.status == status for status in statuses]).any(0))

    def fail(self, problems: Tensor, mask: Tensor | None, status: Status) -> None:
        """Give a status to those `problems` that `mask` selects, unless they have failed."""
        if mask is not None:
            known = select(self.status, problems)
            self.update(problems, status=known.masked_fill(mask & has_answer(known), status))

    def snapshot(self, tol: float) -> tuple[Point, Tensor, Tensor, Tensor]:
        """Copies of the latest points, and of their statuses, steps and residuals."""
        status = self.status.masked_fill(self.status == Status.STALLED, OPEN)
        status.masked_fill_(self.residual <= tol, Status.CONVERGED)
        latest = self.latest.combined(self.latest, lambda part, _: part.clone())
        return latest, status, self.iterations.clone(), self.latest_residual.clone()
