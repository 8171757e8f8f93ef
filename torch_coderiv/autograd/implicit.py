"""The implicit derivative of a solution, from the envelope's stationarity condition.

`grad FBE = -B r / step = 0` says that `x = prox(x - step grad f(x))`. Differentiating it, with `P`
the prox's Jacobian, `c` the prox's own change and `e` that of `grad f` at a fixed `x`, gives

    dx = h + K ((h + c) / step - Q h - e),   where h = (I - P) c

and `K` is the inverse Newton matrix. Backward is the transpose: one solve `y = K cotangent`.
"""

import functools
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..operators.base import vjp
from ..penalties import Polyhedral, ProxJacobian
from ..penalties.held import jacobian_at, sensitivities
from ..penalties.jacobian import as_jacobian
from ..smooth import Smooth
from ..solution import has_answer
from .inverse import solve_newton
from .pullbacks import Gradients, fitted, matrix_gradients, transpose
from .spec import Spec


class Derivative:
    """The derivative of the solution `x` in the leaves. It is itself differentiable."""

    def __init__(
        self, spec: Spec, leaves: Sequence[Any], x: Tensor, step: Tensor, status: Tensor
    ) -> None:
        self.spec, self.leaves, self.x, self.step = spec, leaves, x.to(step.dtype), step
        self.given, penalty = with_sound_problems(spec, leaves, status)
        self.penalty = self.given.clean_penalty(penalty._cast(step.dtype))
        if isinstance(self.penalty, Polyhedral):
            self.P = ProxJacobian(jacobian_at(self.penalty, self.x, step, spec.options.smoothing))
        else:
            self.P = as_jacobian(self.penalty.jacobian(self.x + step * self.dual, step))

    @functools.cached_property
    def smooth(self) -> Smooth:
        """The smooth part in the working dtype."""
        return self.given.cast(self.step.dtype)

    @property
    def dual(self) -> Tensor:
        """`-grad f(x)`."""
        return -self.smooth.evaluate(self.x)[1]

    def backward(self, cotangent: Tensor, needs: Sequence[bool]) -> Gradients:
        """The gradient of each leaf that `needs` one."""
        cotangent = self.given.clean(cotangent.to(self.x.dtype))
        return self._pull(cotangent, self._solve(cotangent), needs)

    def forward(self, tangents: Sequence[Tensor | None]) -> Tensor:
        """The tangent of `x`."""
        direct, force = transpose(self._pull, (self.x, self.x), tangents)
        return self.given.clean(direct) + self._solve(self.given.clean(force))

    def _solve(self, rhs: Tensor) -> Tensor:
        return solve_newton(self.spec, self.given, self.P, self.step, rhs)

    def _pull(self, cotangent: Tensor, y: Tensor, needs: Sequence[bool]) -> Gradients:
        squared, start = self.spec.squared, self.spec.matrix_start
        gradients: Gradients = [None] * len(self.leaves)
        minus_y = -y
        if needs[1]:
            gradients[1] = self.smooth.image(y) if squared else minus_y
        if needs[2]:
            gradients[2] = minus_y * self.x
        if any(needs[3:start]):
            gradients[3:start] = self._pull_penalty(cotangent, y, needs[3:start])
        if any(needs[start:]):
            misfit = self.smooth.misfit(self.x) if squared else None
            gradients[start:] = matrix_gradients(self.smooth, minus_y, self.x, misfit)
        return fitted(gradients, self.leaves, needs)

    def _pull_penalty(self, cotangent: Tensor, y: Tensor, needs: Sequence[bool]) -> Gradients:
        penalty, step, smoothing = self.penalty, self.step, self.spec.options.smoothing
        w = y / step
        polyhedral = isinstance(penalty, Polyhedral)
        if smoothing or not polyhedral or any(needs[1:]):  # mu alone moves no held coordinate.
            pressure = cotangent + w - self.smooth.curvature(y)
            w = w + (pressure - self.P(pressure))
        if isinstance(penalty, Polyhedral):
            dual = self.dual if any(needs[1:]) else None
            moves = sensitivities(penalty, self.x, dual, step, self.P.diagonal, smoothing)
            gradients = [None if move is None else move * w for move in moves]
        else:
            u = self.x + step * self.dual
            gradients = vjp(lambda *v: penalty._with(v).prox(u, step), penalty._values(), w)
        return [None if gradient is None else self.given.clean(gradient) for gradient in gradients]


def with_sound_problems(spec: Spec, leaves: Sequence[Any], status: Tensor) -> tuple[Smooth, Any]:
    """The objective's parts, with the problems that have no answer marked, if there can be any."""
    smooth, penalty = spec.build(leaves)
    if spec.options.on_failure == "raise":
        return smooth, penalty
    return smooth.replace(sound=has_answer(status).unsqueeze(-1)), penalty
