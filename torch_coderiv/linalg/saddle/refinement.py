"""From a damped factor to solutions of the system itself, whether that is singular or not."""

import torch
from torch import Tensor

from ...batch import dot, inf_norm, two_norm
from ...tolerances import precision
from .condensed import Condensed, Damped

_MOST_STEPS = 10


class Refinement:
    """Errors and norms are in units that balance the matrix.

    A `patient` one also recovers a few directions whose curvature is below the damping.
    """

    def __init__(self, system: Condensed, factor: Damped, patient: bool) -> None:
        self.system, self.factor, self.patient = system, factor, patient
        self.levels, self.weight = precision(system.D.dtype), system.shift(1.0).abs_().sqrt_()

    def solve(self, rhs: Tensor, tol: Tensor | float) -> tuple[Tensor, Tensor]:
        """A solution and its relative error, which is infinite if the factor is of no use."""
        size = inf_norm(rhs / self.weight) + self.levels.tiny
        v, left, error = torch.zeros_like(rhs), rhs, torch.full_like(size, torch.inf)
        correction = self.factor.solve
        for _ in range(_MOST_STEPS):
            trial = v + correction(left)
            rest = rhs - self.system.product(trial)
            found = inf_norm(rest / self.weight) / size
            better, quick = found < 0.9 * error, found < error / 3
            v, left = torch.where(better, trial, v), torch.where(better, rest, left)
            error = torch.where(better, found, error)
            excess = (error - 4 * self.levels.eps * (1 + self._norm(v) / size)).clamp_(min=0)
            unsolved, converging = (
                torch.stack([excess > tol, quick & (excess > tol)]).flatten(1).any(1).tolist()
            )
            if not converging:
                if not (unsolved and self.patient) or correction == self._by_krylov:
                    break
                correction = self._by_krylov
        return v, excess

    def least_norm(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The pseudo-inverse's solution, and its backward error."""
        v, error = self.solve(rhs, 0.0)
        if (self.factor.pivot > self.levels.half**0.75).all():
            return v, error
        size, leak = inf_norm(rhs / self.weight) + self.levels.tiny, torch.zeros_like(error)
        null = self.null_part(v, self.levels.damping)
        for round_ in range(5):
            # Only a right-hand side outside the range puts much of `v` in the null space.
            if not (outside := self._norm(null) > 1e-2 * self._norm(v - null)).any():
                break
            null = self.null_part(self.factor.solve(rhs), self.levels.damping) * outside
            if not round_:  # It may instead be a direction whose curvature the damping hides.
                leak = (
                    inf_norm(self.system.product(null) / self.weight) / self._norm(null)
                ).nan_to_num(0)
            rhs = torch.addcmul(rhs, self.factor.shift, null, value=-1)
            v, error = self.solve(rhs, 0.0)
            null = self.null_part(v, self.levels.damping)
        v = v - null
        if (self._norm(null) > self.levels.half * self._norm(v)).any():
            v = v + self.factor.solve(rhs - self.system.product(v))  # What the difference lost.
            v = v - self.null_part(v, self.levels.damping)
        left = inf_norm((rhs - self.system.product(v)) / self.weight) / (size + self._norm(v))
        error = torch.where(error.isfinite(), left.maximum(leak), error)
        return v, error.nan_to_num(torch.inf, torch.inf)

    def null_part(self, v: Tensor, negligible: float) -> Tensor:
        """Inverse iteration, until what is left of `v` stays or is `negligible`.

        It cannot lengthen `v`, unless rounding has spoilt the factor. The result is then NaN.
        """
        floor, length = 30 * negligible * self._norm(v), two_norm(v * self.weight)
        for _ in range(2 * _MOST_STEPS):
            before, v = v, self.factor.solve(self.factor.shift * v)
            size = self._norm(v)
            if not ((size > floor) & (self._norm(v - before) > 1e-2 * size)).any():
                break
        return (v * (size > floor)).masked_fill(two_norm(v * self.weight) > 2 * length, torch.nan)

    def _by_krylov(self, rhs: Tensor) -> Tensor:
        """Conjugate residuals, preconditioned by the factor. They leave the null space alone."""
        left, weight = self.factor.solve(rhs), self.weight.square()
        v, noise = torch.zeros_like(rhs), 4 * self.levels.eps / inf_norm(self.factor.shift / weight)
        basis: list[tuple[Tensor, Tensor]] = []
        for _ in range(_MOST_STEPS):
            d, image = left, self.factor.solve(self.system.product(left))
            for earlier, its_image in basis:
                share = dot(image, its_image * weight)
                d, image = d - share * earlier, image - share * its_image
            length = two_norm(image * self.weight)
            if not (regular := length > noise * two_norm(d * self.weight)).any():
                break
            d, image = (torch.where(regular, part / length, 0) for part in (d, image))
            share = dot(left, image * weight)
            v, left, basis = v + share * d, left - share * image, [*basis, (d, image)]
        return v

    def _norm(self, v: Tensor) -> Tensor:
        return inf_norm(v * self.weight)
