"""The proximal-point method for any penalty, with steps as long as cond(A) squared."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..auto.proximal_point import Subproblem
from ..batch import any_entry, dot, inf_norm, safe_norm
from ..methods.loop import mark
from ..methods.search import exact_search
from ..problem import Iterate
from ..solution import Status
from ..termination.certificate import is_fit_ray
from ..termination.rays import recession
from ..tolerances import precision
from .newton import Refining
from .point import Point, direction

# A subproblem should move the point by about this share of its size, and take few Newton steps.
_TRAVEL = 0.1
# The least and the most by which the step grows after a subproblem.
_GROWTH = (1.5, 100.0)
# After this many Newton steps on a subproblem, full steps are no longer trusted on a curved face.
# After the second number, the subproblem is made ten times easier.
_TRUSTED_STEPS, _MOST_STEPS = 8, 15


@dataclass(frozen=True, eq=False)
class ProximalSteps(Refining):
    """The step is `1 / shift`, and `inner` counts the Newton steps on the current `centre`."""

    centre: Tensor
    inner: Tensor

    def advance(self) -> "ProximalSteps":
        problem, fit, root = self.problem, self.fit, self.problem.scaling.root
        sub = Subproblem(problem.with_lipschitz(self.shift), self.centre)
        sizes = self.sizes()
        eps = precision(root.dtype).eps
        start = sub.iterate(self.point.z, self.point.gradient)
        d = direction(sub.problem, fit, sub.problem.jacobian(start), start.r, self.shift)
        rounding = 4 * eps * sizes.misfit  # Of the gradient, and then of the prox.
        noise = rounding / self.shift + 4 * eps * sizes.data
        point = self.point.moved(problem, fit, d, self._step_length(sub, start, d, rounding, noise))

        end, state = sub.iterate(point.z, point.gradient), self.judged(point)
        travel, sizes = safe_norm((end.v - self.centre) * root), state.sizes()
        solved = fit.norm(end.r, fit.design.mv(end.r)) <= travel * self.shift.sqrt() / 2
        solved |= (inf_norm(end.r * root) <= noise) & (self.inner >= _TRUSTED_STEPS // 2)
        growth = (
            (_TRAVEL * safe_norm(point.z * root) / travel).nan_to_num(_GROWTH[1]).clamp(*_GROWTH)
        )
        longer = (self.shift / growth).maximum(200 * eps * sizes.misfit / sizes.data)
        hard, status = self.inner + 1 >= _MOST_STEPS, None
        if not problem.has_minimum:
            ray = is_fit_ray(problem, fit, recession(problem, point.z - self.centre))
            status = mark(ray, Status.UNBOUNDED)
        return state.replace(
            centre=torch.where(solved, end.v, self.centre),
            shift=torch.where(solved, longer, torch.where(hard, 10 * self.shift, self.shift)),
            inner=(self.inner + 1).masked_fill_(solved | hard, 0),
            status=status,
        )

    def _step_length(
        self, sub: Subproblem, start: Iterate, d: Point, rounding: Tensor, noise: Tensor
    ) -> Tensor:
        point, root = self.point, self.problem.scaling.root

        def along(tau: Tensor | float) -> Iterate:
            return sub.iterate(point.z + tau * d.z, point.gradient + tau * d.gradient)

        P, full, one = sub.problem.jacobian(start), along(1.0), torch.ones_like(noise)
        accepted = inf_norm(full.r * root) <= noise
        if P.direction is not None:
            # On a curved face a search would crawl, where short full steps converge.
            same = ~any_entry((sub.problem.jacobian(full).diagonal > 0) != (P.diagonal > 0))
            short = safe_norm(d.z * root) <= _TRAVEL * safe_norm(point.z * root)
            accepted |= same & short & (self.inner < _TRUSTED_STEPS)
        if accepted.all():
            return one
        tau = exact_search(lambda tau: -dot(along(tau).r, d.gradient), -dot(start.r, d.gradient))
        # It must pass a kink by more than rounding, or the next step would meet the same one.
        return torch.where(
            accepted, one, (tau + rounding / inf_norm(d.gradient / root)).clamp(max=1)
        )
