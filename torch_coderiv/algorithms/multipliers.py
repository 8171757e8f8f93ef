"""For problems with constraints: GDNM inside the proximal method of multipliers.

With the multipliers `s` of `g` and `h`, and a penalty parameter `sigma`, each subproblem minimises
over `x` alone

    f(x) + |x - centre|^2 / (2 sigma) + envelope of g (x + s / sigma) + that of h (C x + s / sigma)

where the envelopes are Moreau's. That is convex with a Lipschitz gradient, whatever the problem.
If there is no solution, the iterates drift along a direction that proves it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, dot, indices_where, inf_norm
from ..linalg import Reduced
from ..methods.loop import State
from ..methods.search import exact_search
from ..penalties import Penalty
from ..penalties.jacobian import as_jacobian
from ..problems import Constrained, Point
from ..solution import OPEN
from ..termination.farkas import diagnosis
from ..tolerances import precision

# `sigma` grows by these factors after subproblems that took up to so many steps, and more.
_GROWTH, _QUICK, _STEADY = (10.0, 5.0, 2.0), 2, 6
# The gradient of a subproblem must be this share of its step, or rounding.
_INEXACTNESS = 0.1
# Multipliers lose as many digits as `sigma` has, so it may take this share of them.
_DIGITS = 0.45
# A full step is taken unless the slope at its end has risen to this share of the first.
_OVERSHOOT = 0.1
# Subproblems whose steps shrink by less than this are drifting, and may show why.
_DRIFTING = 0.9
# Directions need no more accuracy than this, as the search mends their length.
_DIRECTION_TOL = 1e-6


@dataclass(frozen=True, eq=False)
class Envelope(Batched):
    """Moreau's envelope of one penalty, at the argument `u`, which is the image of `x` plus
    `s / sigma`. It follows the steps, and so keeps digits that the sum would lose."""

    penalty: Penalty
    scale: Tensor
    s: Tensor
    u: Tensor

    def step(self, sigma: Tensor) -> Tensor:
        """That of the prox."""
        return (self.scale * sigma).reciprocal()

    def at(self, sigma: Tensor, change: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """The prox of `u + change`, and the envelope's gradient there."""
        u, step = self.u + change, self.step(sigma)
        v = self.penalty.prox(u, step)
        return v, (u - v) / step

    def estimate(self, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The same at `u`. On a smooth piece the gradient is known exactly."""
        v, s = self.at(sigma)
        return v, s + self.penalty.least_subgradient(v, -s, self.scale)  # type: ignore[operator]

    def reduced(self, sigma: Tensor) -> Reduced:
        """What the penalty itself adds to the Newton matrix."""
        P = as_jacobian(self.penalty.jacobian(self.u, self.step(sigma)))
        return Reduced.of(P, self.step(sigma), self.scale)

    def restarted(self, where: Tensor, image: Tensor, s: Tensor, sigma: Tensor) -> "Envelope":
        """With new multipliers for some problems."""
        u = torch.where(where, image + s * self.step(sigma), self.u)
        return self.replace(s=torch.where(where, s, self.s), u=u)


@dataclass(frozen=True, eq=False)
class Multipliers(State):
    """The iterate `x`, with the envelopes `of_g` and `of_h`.

    Attributes:
        inner: The steps on the present subproblem.
        anchor: The proposal at its start.
        travel: How far the last subproblem moved.
    """

    problem: Constrained
    sigma: Tensor
    x: Tensor
    of_g: Envelope
    of_h: Envelope
    centre: Tensor
    inner: Tensor
    anchor: Point
    travel: Tensor
    proposal: Point

    @staticmethod
    def start(problem: Constrained, point: Point, sigma: float) -> "Multipliers":
        """The state at a feasible point, with its multipliers."""
        x, ones, envelopes = point.x, torch.ones_like(point.x[:, :1]), []
        for block, image in zip(
            problem.blocks(problem.at(point)), (x, problem.image(x)), strict=True
        ):
            iterate = block.iterate()
            s = (iterate.u - iterate.v) / block.step
            envelopes.append(
                Envelope(block.penalty, block.scale, s, image + s * block.step / sigma)
            )
        of_g, of_h = envelopes
        never = ones * torch.inf
        return Multipliers(problem, sigma * ones, x, of_g, of_h, x, 0 * ones, point, never, point)

    def advance(self) -> "Multipliers":
        problem, sigma, of_g, of_h = self.problem, self.sigma, self.of_g, self.of_h
        s, y = of_g.estimate(sigma)[1], of_h.estimate(sigma)[1]
        gradient = self._gradient(s, y)
        dx = self._direction(gradient)
        dz, first = problem.C.mv(dx), dot(gradient, dx)
        curvature = dot(dx, problem.f.hessian(dx) + of_g.scale * dx / sigma)

        def slope(t: Tensor) -> Tensor:
            of_penalties = dot(dx, of_g.at(sigma, t * dx)[1] - s) + dot(
                dz, of_h.at(sigma, t * dz)[1] - y
            )
            return first + t * curvature + of_penalties

        t = torch.ones_like(first)
        if (overshoots := slope(t) > -_OVERSHOOT * first).any():
            t = torch.where(overshoots, exact_search(slope, first), t)
        of_g, of_h = of_g.replace(u=of_g.u + t * dx), of_h.replace(u=of_h.u + t * dz)
        return self.replace(
            x=self.x + t * dx, of_g=of_g, of_h=of_h, inner=self.inner + 1
        )._updated()

    def _gradient(self, s: Tensor, y: Tensor) -> Tensor:
        """That of the subproblem, given those of the two envelopes."""
        f, proximal = self.problem.f, self.of_g.scale * (self.x - self.centre) / self.sigma
        return f.hessian(self.x, f.q + s + proximal + self.problem.C.rmv(y))

    def _direction(self, gradient: Tensor) -> Tensor:
        """Newton's. An active bound has the curvature `sigma`, and so has an active constraint."""
        sigma, scale, on_z = self.sigma, self.of_g.scale, self.of_h.reduced(self.sigma)
        free = self.of_g.reduced(sigma).free
        on_x = Reduced(torch.ones_like(free), scale * (sigma * ~free + 1 / sigma), scale)
        system, zero = self.problem.saddle_system([on_x, on_z], 1 / sigma), 0 * self.of_h.u
        return system.solve((-gradient, zero, zero), _DIRECTION_TOL)[0][0].nan_to_num(0, 0, 0)

    def _updated(self) -> "Multipliers":
        """Take the new multipliers, and a larger `sigma`, wherever the subproblem is solved."""
        problem, sigma, x = self.problem, self.sigma, self.x
        (v, s), (z, y) = self.of_g.estimate(sigma), self.of_h.estimate(sigma)
        root, z_root, eps = problem.scaling.root, problem.z_scale.sqrt(), precision(x.dtype).eps

        def primal_norm(x: Tensor, z: Tensor) -> Tensor:
            return inf_norm(x * root).maximum(inf_norm(z * z_root))

        def dual_norm(s: Tensor, y: Tensor) -> Tensor:
            return inf_norm(s / root).maximum(inf_norm(y / z_root))

        travel = primal_norm(x - self.centre, problem.C.mv(x - self.centre))
        travel = travel + dual_norm(s - self.of_g.s, y - self.of_h.s)
        rounding = 8 * eps * (sigma * primal_norm(v, z) + dual_norm(s, y))
        solved = inf_norm(self._gradient(s, y) / root) <= _INEXACTNESS * travel / sigma + rounding
        proposal, (quick, steady, slow) = Point(v, z, y), _GROWTH
        growth = torch.full_like(sigma, slow).masked_fill_(self.inner <= _STEADY, steady)
        growth.masked_fill_(self.inner <= _QUICK, quick)
        sigma = torch.where(solved, (sigma * growth).clamp_(max=eps**-_DIGITS), sigma)
        drifting = solved & (travel >= _DRIFTING * self.travel) & (travel > rounding)
        return self.replace(
            sigma=sigma,
            of_g=self.of_g.restarted(solved, x, s, sigma),
            of_h=self.of_h.restarted(solved, problem.image(x), y, sigma),
            centre=torch.where(solved, x, self.centre),
            inner=self.inner.masked_fill(solved, 0),
            anchor=proposal.where(solved, self.anchor),
            travel=torch.where(solved, travel, self.travel),
            proposal=proposal,
            status=self._diagnosis(proposal, drifting),
        )

    def _diagnosis(self, point: Point, drifting: Tensor) -> Tensor | None:
        if not len(problems := indices_where(drifting)):
            return None
        drift = point.combined(self.anchor, torch.sub).take(problems)
        found = diagnosis(self.problem.take(problems), point.take(problems), drift)
        return torch.full_like(drifting, OPEN, dtype=torch.int64).index_copy_(0, problems, found)
