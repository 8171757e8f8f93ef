"""For lifted problems: GDNM inside the proximal method of multipliers.

It is the proximal-point method, taken in the multipliers too. With `B x = (x, C x)`, their
estimate `s` and a penalty parameter `sigma`, each subproblem minimises over `x` alone

    f(x) + |x - centre|^2 / (2 sigma) + envelope(B x + s / sigma),

where the envelope is Moreau's, of `g + h`. That is convex with a Lipschitz gradient, whatever the
problem. If there is no solution, the iterates drift along a direction that proves it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import dot, inf_norm, rows_where, take
from ..linalg import Reduced, factor
from ..methods.loop import State
from ..methods.results import OPEN
from ..methods.search import exact_search
from ..penalties.jacobian import as_jacobian
from ..problem import Problem
from ..termination.farkas import diagnosis
from ..termination.rule import residual
from ..tolerances import precision

# `sigma` grows by these factors after subproblems that took up to two steps, up to six, and more.
_GROWTH = (10.0, 5.0, 2.0)
# The gradient of a subproblem must be this share of its step, or rounding.
_INEXACTNESS = 0.1
# Multipliers lose as many digits as `sigma` has, so it may take this share of them.
_DIGITS = 0.45


@dataclass(frozen=True, eq=False)
class Multipliers(State):
    """All vectors have the layout of `(x, z, y)`, and are zero on `y`.

    Attributes:
        image: `(x, C x)` at the iterate.
        u: That plus `s / sigma`. It follows the steps, and so keeps digits that the sum would lose.
        inner: The steps on the present subproblem.
        anchor: The answer at its start.
        travel: How far the last subproblem moved.
    """

    problem: Problem
    tol: float
    sigma: Tensor
    image: Tensor
    u: Tensor
    s: Tensor
    centre: Tensor
    inner: Tensor
    anchor: Tensor
    travel: Tensor
    x: Tensor
    residual: Tensor

    @staticmethod
    def start(problem: Problem, tol: float, w: Tensor, sigma: float) -> "Multipliers":
        """The state at a feasible point, with its multipliers."""
        assert problem.kkt
        point, ones = problem.iterate(w), torch.ones_like(w[:, :1])
        s = (point.u - point.v) / problem.scaling.step
        image = _lifted(problem, problem.kkt.split(w)[0])
        u, found = image + s * problem.scaling.step / sigma, residual(problem, point, tol)
        return Multipliers(
            problem, tol, sigma * ones, image, u, s, image, 0 * ones, w, ones * torch.inf, w, found
        )

    def advance(self) -> "Multipliers":
        problem, kkt, step = self.problem, self.problem.kkt, self._step()
        assert kkt
        gradient, s = self._gradient(self.image, self.u)[:2]
        d = self._direction(gradient)
        dx, metric = kkt.split(d)[0], kkt.split(problem.scaling.metric)[0]
        first, curvature = dot(gradient, dx), dot(dx, kkt.Q(dx) + metric * dx / self.sigma)

        def slope(tau: Tensor) -> Tensor:
            u = torch.addcmul(self.u, tau, d)
            return first + tau * curvature + dot(d, (u - problem.g.prox(u, step)) / step - s)

        tau = torch.ones_like(first)
        if (overshoots := slope(tau) > -0.1 * first).any():
            tau = torch.where(overshoots, exact_search(slope, first), tau)
        moved = self.replace(image=self.image + tau * d, u=self.u + tau * d, inner=self.inner + 1)
        return moved._updated()

    def _step(self) -> Tensor:
        return self.problem.scaling.step / self.sigma

    def _gradient(self, image: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The subproblem's gradient, the new multipliers, and the prox of `u`."""
        problem, kkt, metric = self.problem, self.problem.kkt, self.problem.scaling.metric
        assert kkt
        v = problem.g.prox(u, self._step())
        s = (u - v) / self._step()
        s += problem.violation(v, -s)  # On a smooth piece it is known exactly.
        own = kkt.split(problem.f.q + s + metric * (image - self.centre) / self.sigma)[0]
        return kkt.Q(kkt.split(image)[0], own + kkt.C.rmv(kkt.split(s)[1])), s, v

    def _direction(self, gradient: Tensor) -> Tensor:
        """Newton's, from the lifted system in which all that is held gives way by `1 / sigma`."""
        problem, kkt, step = self.problem, self.problem.kkt, self._step()
        assert kkt
        P, metric = as_jacobian(problem.g.jacobian(self.u, step)), problem.scaling.metric
        reduced = Reduced.of(P, step, metric, 0.0)
        (free, slack, every), (x_metric, _, y_metric) = kkt.split(reduced.free), kkt.split(metric)
        walls = x_metric * (self.sigma * ~free + 1 / self.sigma)
        extra = torch.cat([walls, torch.zeros_like(slack), y_metric / self.sigma], 1)
        reduced = reduced.replace(free=torch.cat([free | True, slack, every], 1), extra=extra)
        rhs = torch.nn.functional.pad(-gradient, (0, 2 * slack.shape[1]))
        d = factor(problem.f.hessian, reduced, tol=1e-6).solve(rhs)[0]
        return _lifted(problem, kkt.split(d)[0].nan_to_num(0, 0, 0))

    def _updated(self) -> "Multipliers":
        """Take the new multipliers, and a larger `sigma`, wherever the subproblem is solved."""
        problem, kkt, root = self.problem, self.problem.kkt, self.problem.scaling.root
        assert kkt
        (gradient, s, v), eps = self._gradient(self.image, self.u), precision(root.dtype).eps
        travel = inf_norm((s - self.s) / root) + inf_norm((self.image - self.centre) * root)
        rounding = 8 * eps * (self.sigma * inf_norm(v * root) + inf_norm(s / root))
        solved = (
            inf_norm(gradient / kkt.split(root)[0]) <= _INEXACTNESS * travel / self.sigma + rounding
        )
        x = torch.cat([*kkt.split(v)[:2], kkt.split(s)[1]], 1)
        quick, steady, slow = _GROWTH
        growth = torch.where(self.inner <= 2, quick, torch.where(self.inner <= 6, steady, slow))
        sigma = torch.where(solved, (self.sigma * growth).clamp_(max=eps**-_DIGITS), self.sigma)
        image = _lifted(problem, kkt.split(self.image)[0])
        status = None
        if len(rows := rows_where(solved & (travel >= 0.9 * self.travel) & (travel > rounding))):
            found = diagnosis(problem.take(rows), take(x, rows), take(x - self.anchor, rows))
            status = torch.full_like(solved, OPEN, dtype=torch.int64).index_copy_(0, rows, found)
        changed = {
            "image": image,
            "u": image + s * problem.scaling.step / sigma,
            "s": s,
            "centre": image,
            "anchor": x,
            "travel": travel,
            "inner": 0 * travel,
        }
        changed = {
            name: torch.where(solved, new, getattr(self, name)) for name, new in changed.items()
        }
        found = residual(problem, problem.iterate(x), self.tol)
        return self.replace(sigma=sigma, x=x, residual=found, status=status, **changed)


def _lifted(problem: Problem, x: Tensor) -> Tensor:
    assert problem.kkt
    image = problem.kkt.C.mv(x)
    return torch.cat([x, image, torch.zeros_like(image)], 1)
