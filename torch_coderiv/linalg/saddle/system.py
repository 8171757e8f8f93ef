"""Solves the Newton system of a lifted problem, by damped factors and refinement."""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ... import kernels, memory
from ...batch import dot, inf_norm, two_norm
from ...operators import KKT
from ...tolerances import precision
from ..reduced import Reduced
from .condensed import Condensed, Damped
from .dense import OnActiveSet, OnRows, TwoBlocks, dual_matrix
from .sparse import ByBand, Eliminated, Iterated

# The damping, which is tried in this order: enough for a stable factor of a singular matrix, less
# for one that is only ill-conditioned, and more for a factor that rounding has spoilt.
_DAMPINGS = {torch.float64: (1e-10, 1e-14, 1e-7), torch.float32: (1e-4, 1e-6, 1e-2)}
_MOST_REFINEMENTS = 10
# A direction with this relative error is still of use, and worth no other factorisation.
_USABLE = 1e-4
# Without a sparse factor, data with up to this many variables and rows are made dense.
_DENSE_ORDER = 6000

Form = Callable[[Condensed, float], Damped]


def factor_bytes(kkt: KKT, like: Tensor) -> int:
    """About what one problem's factor takes."""
    m, n = kkt.C.shape
    if kkt.C.dense or not (kernels.load("quasi_definite", like) or m + n > _DENSE_ORDER):
        return 4 * n * (m + min(n, 2 * (OnRows.order(kkt) or n))) * like.itemsize
    return 200 * (m + n) * like.itemsize


class SaddleSystem:
    """A singular matrix is no failure here: dependent rows and linear objectives are common."""

    def __init__(self, kkt: KKT, reduced: Reduced, tol: Tensor | float = 0.0) -> None:
        self.system, self.levels = Condensed.of(kkt, reduced), precision(reduced.metric.dtype)
        self.tol, self.weight = tol, self.system.shift(1.0).abs_().sqrt_()
        self.factors = self._factors()
        self.factor = next(self.factors)

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """Directions to within `tol`, and for a pivot 1, or -1 where none was found."""
        given = self.system.condense(rhs)
        v, error = self._refined(given, self.tol)
        while (error > _USABLE).any() and self._factorise_again():
            other, other_error = self._refined(given, self.tol)
            v, error = torch.where(other_error < error, other, v), error.minimum(other_error)
        return self.system.expand(v, rhs), torch.where(error.isfinite(), 1.0, -1.0).to(rhs.dtype)

    def least_norm(self, rhs: Tensor, goal: float) -> tuple[Tensor, Tensor]:
        """The pseudo-inverse's solutions, in units that balance the matrix, and their errors."""
        given = self.system.condense(rhs)
        v, error = self._least_norm(given)
        while (error > goal).any() and self._factorise_again():
            other, other_error = self._least_norm(given)
            v, error = torch.where(other_error < error, other, v), error.minimum(other_error)
        return self.system.expand(v, rhs), error

    def null_part(self, w: Tensor) -> Tensor:
        """The projection of `w` on the null space."""
        system, (x, _, y) = self.system, self.system.kkt.split(w)
        v = torch.cat([x * system.free, y * (1 - system.slack)], 1)
        return system.expand(self._null_part(v, self.levels.eps), torch.zeros_like(w))

    def _refined(self, rhs: Tensor, tol: Tensor | float) -> tuple[Tensor, Tensor]:
        """A solution and its backward error, which is infinite if the factor is of no use."""
        v, size = torch.zeros_like(rhs), inf_norm(rhs / self.weight) + self.levels.tiny
        left, error = rhs, torch.full_like(size, torch.inf)
        for _ in range(_MOST_REFINEMENTS):
            trial = v + self.factor.solve(left)
            rest = rhs - self.system.product(trial)
            found = inf_norm(rest / self.weight) / size
            better, quick = found < 0.9 * error, found < error / 3
            v, left = torch.where(better, trial, v), torch.where(better, rest, left)
            error = torch.where(better, found, error)
            rounding = self.levels.eps * (1 + self._norm(v) / size)
            if not (quick & (error > tol + 4 * rounding)).any():
                break
        for _ in range(3):
            if not ((error > tol + self.levels.noise + 4 * rounding) & error.isfinite()).any():
                break
            trial = v + self._by_krylov(left)
            rest = rhs - self.system.product(trial)
            found = inf_norm(rest / self.weight) / size
            if not (better := found < error / 2).any():
                break
            v, left = torch.where(better, trial, v), torch.where(better, rest, left)
            error = torch.where(better, found, error)
            rounding = self.levels.eps * (1 + self._norm(v) / size)
        return v, (error - 4 * rounding).clamp_(min=0)

    def _by_krylov(self, rhs: Tensor) -> Tensor:
        """Conjugate residuals, for the few directions whose curvature is near the damping."""
        left, weight, basis = self.factor.solve(rhs), self.weight.square(), []
        v, noise = torch.zeros_like(rhs), 4 * self.levels.eps / inf_norm(self.factor.shift / weight)
        for _ in range(_MOST_REFINEMENTS):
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

    def _least_norm(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        noise, (v, error) = self.levels.noise, self._refined(rhs, 0.0)
        size, leak = inf_norm(rhs / self.weight) + self.levels.tiny, torch.zeros_like(error)
        for round_ in range(5):
            null = self._null_part(v, self.levels.damping)
            # Only a right-hand side outside the range leaves a force on the null space.
            if not (outside := self._norm(null) > 1e-3 * self._norm(v)).any():
                break
            null = self._null_part(self.factor.solve(rhs), self.levels.damping) * outside
            rhs = torch.addcmul(rhs, self.factor.shift, null, value=-1)
            if not round_:  # It may instead be a direction whose curvature the damping hides.
                leak = (
                    inf_norm(self.system.product(null) / self.weight) / self._norm(null)
                ).nan_to_num(0)
            v, error = self._refined(rhs, 0.0)
        v = v - null
        if (self._norm(null) > self.levels.half * self._norm(v)).any():
            v = v - self._null_part(v, self.levels.damping)
        left = inf_norm((rhs - self.system.product(v)) / self.weight) / (size + self._norm(v))
        return v, torch.where(error.isfinite(), left.maximum(leak), error).nan_to_num(
            torch.inf, torch.inf
        )

    def _null_part(self, v: Tensor, negligible: float) -> Tensor:
        """Inverse iteration, until what is left of `v` stays or is `negligible`."""
        floor = negligible * self._norm(v)
        for _ in range(2 * _MOST_REFINEMENTS):
            before, v = v, self.factor.solve(self.factor.shift * v)
            size = self._norm(v)
            if not ((size > 30 * floor) & (self._norm(v - before) > 1e-2 * size)).any():
                break
        return v * (size > 30 * floor)

    def _norm(self, v: Tensor) -> Tensor:
        return inf_norm(v * self.weight)

    def _factorise_again(self) -> bool:
        if (factor := next(self.factors, None)) is not None:
            self.factor = factor
        return factor is not None

    def _factors(self) -> Iterator[Damped]:
        """The quickest form first, and then the most accurate, with each damping."""
        quick, accurate = self._forms()
        dampings = _DAMPINGS[self.system.D.dtype]
        if quick is not accurate:
            yield quick(self.system, dampings[0])
        for damping in dampings[: 1 if accurate is Iterated else None]:
            yield accurate(self.system, damping)

    def _forms(self) -> tuple[Form, Form]:
        system, kkt = self.system, self.system.kkt
        (m, n), count = kkt.C.shape, len(system.free)
        if not kkt.C.dense:
            if module := kernels.load("quasi_definite", system.D):
                return (functools.partial(Eliminated, module=module),) * 2
            if ByBand.fits(system):
                return ByBand, ByBand
            if m + n > _DENSE_ORDER:
                return Iterated, Iterated
            kkt = kkt.analyses["dense"] = kkt.analyses.get("dense") or kkt.as_dense()
            self.system = system = system.replace(kkt=kkt)
        order, plain = OnRows.order(kkt), system.reduced.coupling is None
        sizes = [system.free.sum(1).amax(), system.S.diagonal.sum(1).amax()]
        free, active, barrier = torch.stack([*sizes, system.reduced.extra.amax()]).tolist()
        if order is not None and order <= free:
            fits = count * free**2 * system.D.itemsize <= memory.BUDGET_BYTES
            return OnRows, TwoBlocks if fits else OnRows
        dual = active + n - free
        few = (
            count * (dual**3 + 50 * n * (m + n)) + 6 * n * (m + n) ** 2
            < count * (free + active) ** 3
        )
        if plain and few and kkt.shared and not barrier:
            if "dual" not in kkt.analyses:
                kkt.analyses["dual"] = dual_matrix(
                    kkt, torch.arange(n, device=system.D.device), system.free
                )
            if kkt.analyses["dual"].definite:
                return functools.partial(OnActiveSet, dual=kkt.analyses["dual"]), TwoBlocks
        return TwoBlocks, TwoBlocks
