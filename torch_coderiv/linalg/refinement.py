"""Iterative refinement, and with it the least-norm solution of a singular system.

Every back end that factorises something other than the matrix itself comes here for the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch import dot, inf_norm, probe, ratio, two_norm
from ..tolerances import NEAR_MISS, precision

# Two steps that leave more than this share of the error have met rounding, or the null space. One
# alone proves nothing: with an ill-conditioned factor the error falls by fits and starts.
_CONTRACTION = 0.5
# A factor that is of any use gains a digit or more in a step.
_MOST_STEPS = 10
# A Krylov method takes about a step for each direction that the factor has wrong, and may gain
# little until it has them all. So it gets this many steps, and this many to show progress.
_KRYLOV_STEPS, _KRYLOV_PATIENCE = 20, 6
# A right-hand side is outside the range if this share of its solution lies in the null space.
# Each round takes out all of that part but its rounding.
_OUTSIDE, _MOST_ROUNDS = 1e-2, 5
# Where constraints hold the variables, their residual moves the multipliers by the square of the
# condition number. So an exact solve measures it by its own terms, down to this share of the rest.
_CONSTRAINT_SHARE = 1e-6
# Inverse iteration has settled once a step changes this share of its vector.
_SETTLED = 1e-2
# Constraints this near to dependence count as dependent, as an answer may miss them by as much.
_DEPENDENT = {torch.float64: NEAR_MISS, torch.float32: 3e-4}


def refined(
    solution: Any,
    corrected: Callable[[Any, Tensor], Any],
    residual: Callable[[Any], tuple[Tensor, Tensor]],
    tol: Tensor | float,
    most_steps: int = _MOST_STEPS,
    patience: int = 2,
) -> tuple[Any, Tensor]:
    """Correct a solution, a tensor or a `Point`, until its error is `tol` or falls no more.

    `residual` gives what is left of the right-hand side, and the error. Returns the best solution
    and its error, which is infinite if the factor is of no use.
    """
    left, error = residual(solution)
    best, least = solution, error.nan_to_num(torch.inf, torch.inf)
    going, errors = least > tol, [least + torch.inf] * (patience - 1) + [error]
    for _ in range(most_steps):
        if not going.any():
            break
        left, error = residual(solution := corrected(solution, left))
        errors.append(error)
        best, least = solution.where(error < least, best), torch.fmin(error, least)
        going = (error < _CONTRACTION * errors.pop(0)) & (least > tol)
    return best, least


@dataclass(frozen=True)
class Regularized:
    """A symmetric matrix `M`, given by its `product`, and the `inverse` of `M + diag(shift)`.

    Errors and norms are in the units `weight`, in which `M` has entries of about one. The powers
    of `inverse(shift v)` tend to the projection on the null space of `M`. For a saddle point,
    `primal` is 1 on the variables and 0 on the multipliers.
    """

    product: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    shift: Tensor
    weight: Tensor
    primal: Tensor | float = 1.0

    def solve(self, rhs: Tensor, tol: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """A solution of `M v = rhs`, and its relative error beyond rounding."""
        first, residual = self.inverse(rhs), self._residual(rhs)
        return refined(first, lambda v, left: v + self.inverse(left), residual, tol)

    def least_residual(self, rhs: Tensor, tol: float) -> tuple[Tensor, Tensor]:
        """The same by generalized conjugate residuals. They also reach the directions that the
        shift hides, and mend a factor that is unstable, but may stray into a null space."""
        earlier: list[tuple[Tensor, Tensor]] = []
        first, share = self.inverse(rhs), rhs.new_ones(())
        if not tol:
            own = self.norm(first * self.primal) + inf_norm(rhs * (1 - self.primal) / self.weight)
            share = ratio(own, inf_norm(rhs / self.weight)).clamp(_CONSTRAINT_SHARE, 1)
            share = share + (1 - share) * self.primal
        unit = self.weight * share

        def corrected(v: Tensor, left: Tensor) -> Tensor:
            image = self.product(step := self.inverse(left)) / unit
            for other, its_image in earlier:
                overlap = dot(image, its_image)
                step, image = step - overlap * other, image - overlap * its_image
            length = two_norm(image)
            earlier.append((step / length, image / length))
            left = left / unit
            # Rounding in a long step leaves a residual along the earlier directions too.
            for step, image in earlier:
                v = v.addcmul(dot(image, left), step)
            return v

        residual = self._residual(rhs, share)
        return refined(first, corrected, residual, tol, _KRYLOV_STEPS, _KRYLOV_PATIENCE)

    def _residual(
        self, rhs: Tensor, share: Tensor | float = 1.0
    ) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        levels = precision(rhs.dtype)
        size = share * inf_norm(rhs / self.weight) + levels.tiny

        def residual(v: Tensor) -> tuple[Tensor, Tensor]:
            # Multipliers can be huge, and are no terms of the constraints.
            terms = size + self.norm(v * self.primal).maximum(self.norm(v) * self.primal)
            left = rhs - self.product(v)
            beyond = (left / self.weight).abs().sub_(terms, alpha=4 * levels.eps)
            return left, beyond.div_(size).amax(1, keepdim=True).clamp_(min=0)

        return residual

    def least_norm(self, rhs: Tensor, gain: float = 0.0) -> tuple[Tensor, Tensor]:
        """The pseudo-inverse's solution, and its backward error. It gives up once a round does not
        shrink the part in the null space by the factor `gain`."""
        levels, (v, error) = precision(rhs.dtype), self.solve(rhs)
        size, leak = inf_norm(rhs / self.weight) + levels.tiny, torch.zeros_like(error)
        null, before = self.null_part(v, levels.noise), leak + torch.inf
        for round_ in range(_MOST_ROUNDS):
            outside = (length := self.norm(null)) > _OUTSIDE * self.norm(v - null)
            if not (outside & (gain * length <= before)).any():
                break
            before = length
            null = self.null_part(self.inverse(rhs), levels.noise) * outside
            if not round_:  # It may instead be a direction whose curvature the shift hides.
                leak = self._leak(null)
            rhs = rhs - self.shift * self._purified(null)
            rhs = rhs * (inf_norm(rhs / self.weight) > levels.eps * size)
            v, error = self.solve(rhs)
            null = self.null_part(v, levels.noise)
        v = v - null
        if (self.norm(null) > levels.half * self.norm(v)).any():
            v = v + self.inverse(rhs - self.product(v))  # What the difference lost.
            for _ in range(_MOST_ROUNDS):
                before, null = self.norm(null), self.null_part(v, levels.noise)
                v, length = v - null, self.norm(null)
                if not ((gain * length <= before) & (length > levels.half * self.norm(v))).any():
                    break
        left = inf_norm((rhs - self.product(v)) / self.weight) / (size + self.norm(v))
        error = torch.where(error.isfinite(), left.maximum(leak), error)
        return v, error.nan_to_num(torch.inf, torch.inf)

    def null_part(self, v: Tensor, negligible: float = 0.0) -> Tensor:
        """Inverse iteration, until what is left of `v` stays or is a `negligible` share of it.

        It cannot lengthen `v`, unless rounding has spoilt the factor. The result is then NaN.
        """
        floor, length = negligible * self.norm(v), two_norm(v * self.weight)
        for _ in range(2 * _MOST_STEPS):
            before, v = v, self.inverse(self.shift * v)
            size = self.norm(v)
            if not ((size > floor) & (self.norm(v - before) > _SETTLED * size)).any():
                break
        return (v * (size > floor)).masked_fill(two_norm(v * self.weight) > 2 * length, torch.nan)

    def lacks_null_space(self, rounding: float) -> Tensor:
        """Where nothing looks like one, or what does is further from it than this `rounding`."""
        test, levels = probe(1, self.weight.shape[1], self.weight), precision(self.weight.dtype)
        null = self._purified(self.null_part(self.null_part(test / self.weight, levels.noise)))
        return (self.norm(null) == 0) | (self._leak(null) > max(rounding, _DEPENDENT[null.dtype]))

    def _leak(self, null: Tensor) -> Tensor:
        """How far a vector is from the null space. For constraints that are only nearly dependent
        that is the square of what their multipliers alone show."""
        whole, of_multipliers = (
            (inf_norm(self.product(v) / self.weight) / self.norm(null)).nan_to_num(0)
            for v in (null, null * (1 - self.primal))
        )
        return whole.maximum(of_multipliers * (of_multipliers > _DEPENDENT[null.dtype]))

    def _purified(self, null: Tensor) -> Tensor:
        """Refined as a solution of `M v = 0`. It can be so long that what `null_part` leaves of the
        range is a good share of the true solution."""

        def residual(v: Tensor) -> tuple[Tensor, Tensor]:
            image = self.product(v)
            return image, inf_norm(image / self.weight)

        rounding = precision(null.dtype).eps * self.norm(null)
        return refined(null, lambda v, image: v - self.inverse(image), residual, rounding)[0]

    def norm(self, v: Tensor) -> Tensor:
        """The largest entry of a solution."""
        return inf_norm(v * self.weight)
