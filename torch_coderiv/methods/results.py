"""What is known about each problem of a solve."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import put, select
from ..solution import Status, has_answer

# The status of a problem that is still being worked on.
OPEN = int(Status.MAX_ITER)


@dataclass(eq=False)
class Results:
    """One row for each problem. The tensors are replaced, and never changed in place.

    Attributes:
        x: The point with the least residual so far.
        residual: That residual.
        latest: The point from which the next stage starts.
        latest_residual: The residual there.
        iterations: Newton steps taken.
        status: `OPEN` or `STALLED` until the solve ends, unless a failure has been proved.
        definite: Coordinates on which a step has shown `Q` to be semidefinite, if that is needed.
        uncertainty: That of `QuadraticForm`, once a problem has had to be made convex.
        certified: For least squares, whether `x` has the certificate.
        misfit: The certificate's `rho`, or NaN where the misfit of `x` itself serves.
        u: The argument of the prox that gives the final `x`, if the derivative needs it.
        step: The step of that prox, once the solve has ended.
    """

    x: Tensor
    residual: Tensor
    latest: Tensor
    latest_residual: Tensor
    iterations: Tensor
    status: Tensor
    definite: Tensor | None = None
    uncertainty: Tensor | None = None
    certified: Tensor | None = None
    misfit: Tensor | None = None
    u: Tensor | None = None
    step: Tensor | None = None

    @staticmethod
    def starting_at(x: Tensor) -> "Results":
        """The results before any step."""
        residual = torch.full_like(x[:, :1], torch.inf)
        iterations = torch.zeros_like(residual, dtype=torch.int64)
        return Results(x, residual, x, residual, iterations, iterations + OPEN)

    def require_certificates(self) -> None:
        """From now on a small residual is not enough to have converged."""
        self.definite = torch.zeros_like(self.x, dtype=torch.bool)
        self.certified = torch.zeros_like(self.residual, dtype=torch.bool)

    def update(self, rows: Tensor, **fields: Tensor | None) -> None:
        """Replace some fields of the problems `rows`. `None` on either side is skipped."""
        for name, values in fields.items():
            if values is not None and (known := getattr(self, name)) is not None:
                setattr(self, name, put(known, rows, values))

    def fail(self, rows: Tensor, mask: Tensor | None, status: Status) -> None:
        """Give a status to those problems `rows` that `mask` selects, unless they have failed."""
        if mask is not None:
            known = select(self.status, rows)
            self.update(rows, status=known.masked_fill(mask & has_answer(known), status))

    def snapshot(self, tol: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Copies of the latest points, and of their statuses, steps and residuals."""
        status = self.status.masked_fill(self.status == Status.STALLED, OPEN)
        status.masked_fill_(self.residual <= tol, Status.CONVERGED)
        return self.latest.clone(), status, self.iterations.clone(), self.latest_residual.clone()
