"""The forward-backward envelope (FBE), which turns Algorithms 1 and 2 into 3 and 4.

With `B = I - gamma Q`, `u = x - gamma grad f(x)`, `v = prox(u)` and `r = v - x`,

    FBE(x) = f(x) + grad f(x) . r + |r|^2 / (2 gamma) + g(v).

Its gradient is `-B r / gamma`. If `P` is a Jacobian of the prox at `u`, then `B (I - P B) / gamma`
is a generalized Hessian.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, take
from ..linalg import factor
from ..linalg.blocks import Cholesky
from ..linalg.cg import conjugate_gradients
from ..linalg.direct import chunks
from ..linalg.reduced import by_rows
from ..operators import Dense
from ..problems import Iterate, Problem
from ..tolerances import precision


@dataclass(frozen=True, eq=False)
class Envelope(Batched):
    """The envelope of `problem`, whose step is `gamma`.

    Attributes:
        scale: The scale of `Q`'s diagonal, against which pivots are judged.
        tol: How closely conjugate gradients, where they are used, solve for a direction.
    """

    problem: Problem
    scale: Tensor
    tol: Tensor | float = 0.0

    def gradient(self, point: Iterate) -> Tensor:
        """`-B r / gamma`."""
        return self.problem.f.hessian(point.r) - point.r / self.problem.scaling.step

    def newton_direction(self, point: Iterate, gradient: Tensor, mu: Tensor | None) -> Tensor:
        """Step 3 of Algorithm 3, or with `mu` steps 3 and 4 of Algorithm 4."""
        d, pivot = (
            self._damped(point, gradient) if mu is None else self._regularized(point, gradient, mu)
        )
        return d.masked_fill(~(pivot > 0), torch.nan)

    def change(self, point: Iterate, d: Tensor) -> Callable[[Tensor], Tensor]:
        """How far the envelope rises beyond what rounding explains. Only `Q d` takes a product."""
        problem, Qd = self.problem, self.problem.f.hessian(d)
        before = self._less_f(point)
        terms = before.abs() + (point.gradient * point.v).abs_().sum(1, keepdim=True)
        before = before + precision(d.dtype).noise * terms

        def change(tau: Tensor) -> Tensor:
            end = problem.iterate(point.x + tau * d, point.gradient + tau * Qd)
            # f is quadratic, so the mean of two gradients gives its change without cancellation.
            of_f = ((point.gradient + end.gradient) * (end.x - point.x)).sum(1, keepdim=True) / 2
            return of_f + (self._less_f(end) - before)

        return change

    def _less_f(self, point: Iterate) -> Tensor:
        """`FBE(x) - f(x)`."""
        slope = torch.addcdiv(point.gradient, point.r, self.problem.scaling.step, value=0.5)
        return ((slope * point.r).sum(1) + self.problem.g.value(point.v))[:, None]

    def _damped(self, point: Iterate, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """GDNM: `B` cancels, and what remains is a system on the free set alone."""
        problem = self.problem
        if problem.scaling.diagonal is not None:  # The same on the free set, with all its digits.
            least = problem.unpooled_violation(point.v, problem.f.gradient(point.v))
            gradient = gradient if least is None else least
        reduced = problem.reduced(point).replace(scale=self.scale)
        y, pivot = factor(problem.f.hessian, reduced, tol=self.tol).solve(-gradient)
        return point.r + y, pivot - precision(y.dtype).noise * y.shape[1] ** 0.5

    def _regularized(self, point: Iterate, gradient: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        """GRNM: `(B (I - P B) + gamma mu I) d = -gamma gradient`, a system of order `n`."""
        f, gamma, n = self.problem.f, self.problem.scaling.step[:, :1], gradient.shape[1]
        P = self.problem.jacobian(point)
        shift, rhs = (gamma * mu).clamp(min=(16 + n) * f.data_eps), -gamma * gradient
        if not isinstance(f.hessian.matrix, Dense):

            def product(v: Tensor) -> Tensor:
                w = v - P(v - gamma * f.hessian(v))
                return w - gamma * f.hessian(w) + shift * v

            return conjugate_gradients(product, rhs, None, self.tol, min(4 * n + 100, 10_000))[:2]
        parts = []
        for problems in chunks(None, rhs, 4 * n * n * rhs.itemsize):
            step = take(gamma, problems)
            ridge = take(f.hessian.ridge, problems)
            right = take(rhs, problems)
            B = f.hessian.block(None, problems, right).expand(len(right), n, n) * -step[:, :, None]
            B.diagonal(dim1=1, dim2=2).add_(1 if ridge is None else 1 - step * ridge)
            matrix = torch.baddbmm(B, by_rows(take(P, problems), B), B, alpha=-1)
            matrix.diagonal(dim1=1, dim2=2).add_(take(shift, problems))
            cholesky = Cholesky(matrix)
            parts.append((cholesky.solve(right), cholesky.pivot))
        return torch.cat([d for d, _ in parts]), torch.cat([pivot for _, pivot in parts])
