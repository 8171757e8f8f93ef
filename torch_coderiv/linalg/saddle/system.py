"""Chooses a factorisation for the Newton system of a lifted problem, and others if that fails."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ... import kernels, memory
from ...batch import chirp, inf_norm, put, rows_where, take
from ...operators import KKT, Stack
from ...tolerances import MOST_MAGNIFICATION, precision
from ..reduced import Reduced
from .condensed import Condensed, Damped
from .dense import OnRows, TwoBlocks
from .dual import OnActiveSet, inverse_root
from .refinement import Refinement
from .sparse import ByBand, Eliminated, Iterated

# The damping, which is tried in this order: enough for a stable factor of a singular matrix, less
# for one that is only ill-conditioned, and more for a factor that rounding has spoilt.
_DAMPINGS = {torch.float64: (1e-10, 1e-14, 1e-7), torch.float32: (1e-4, 1e-6, 1e-2)}
# A direction with this relative error is still of use, and worth no other factorisation.
_USABLE = 1e-4
# Without a sparse factor, data with up to this many variables and rows are made dense.
_DENSE_ORDER = 6000

Form = Callable[[Condensed, float], Damped]
Attempts = list[tuple[Form, float]]


def factor_bytes(kkt: KKT, like: Tensor) -> int:
    """About what one problem's factor takes."""
    m, n = kkt.C.shape
    if kkt.C.dense or not (kernels.load("quasi_definite", like) or m + n > _DENSE_ORDER):
        return 4 * n * (m + min(n, 2 * (OnRows.order(kkt) or n))) * like.itemsize
    return 200 * (m + n) * like.itemsize


class SaddleSystem:
    """A singular matrix is no failure here: dependent rows and linear objectives are common."""

    def __init__(
        self, system: Condensed, tol: Tensor | float, attempts: Attempts, patient: bool
    ) -> None:
        (form, damping), *self.attempts = attempts
        self.system, self.tol = system, tol
        self.refinement = Refinement(system, form(system, damping), patient)
        self.fallback: tuple[Tensor, SaddleSystem] | None = None

    @staticmethod
    def of(kkt: KKT, reduced: Reduced, tol: Tensor | float = 0.0) -> "SaddleSystem":
        """The quickest form first, and then the most accurate with each damping."""
        system, quick, accurate = _forms(Condensed.of(kkt, reduced))
        dampings = _DAMPINGS[system.D.dtype][: 1 if accurate is Iterated else None]
        attempts = [(quick, dampings[0])] * (quick is not accurate)
        return SaddleSystem(system, tol, attempts + [(accurate, v) for v in dampings], False)

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """Directions to within `tol`, and for a pivot 1, or -1 where none was found."""
        v, error = self._best(self.system.condense(rhs), _USABLE, least_norm=False)
        return self.system.expand(v, rhs), error.isfinite().to(rhs.dtype) * 2 - 1

    def least_norm(self, rhs: Tensor, goal: Tensor | float) -> tuple[Tensor, Tensor]:
        """The pseudo-inverse's solutions, in units that balance the matrix, and their errors."""
        v, error = self._best(self.system.condense(rhs), goal, least_norm=True)
        return self.system.expand(v, rhs), error

    def needs_qr(self, design: Callable[[], Stack]) -> bool:
        """Whether `x` has a direction in which the design is small, and yet more than rounding."""
        system, factor, weight = self.system, self.refinement.factor, self.refinement.weight
        test = chirp(1, system.free.shape[1], system.D) * system.free * system.scale.sqrt()
        v = factor.solve(torch.cat([test, torch.zeros_like(system.S(system.D))], 1))
        flat = ~(inf_norm(system.parts(v * weight)[0]) <= MOST_MAGNIFICATION[v.dtype])
        if not flat.any():
            return False
        v = factor.solve(factor.shift * factor.solve(factor.shift * v))
        image, size = design().mv(system.parts(v)[0]), inf_norm(system.parts(v * weight)[0])
        return bool((flat & ~(inf_norm(image) <= precision(v.dtype).flat * size)).any())

    def null_part(self, w: Tensor) -> Tensor:
        """The projection of `w` on the null space."""
        system, (x, _, y) = self.system, self.system.kkt.split(w)
        v = torch.cat([x * system.free, y * (1 - system.slack)], 1)
        return system.expand(self.refinement.null_part(v, 0.0), torch.zeros_like(w))

    def _best(self, rhs: Tensor, goal: Tensor | float, least_norm: bool) -> tuple[Tensor, Tensor]:
        refinement = self.refinement
        v, error = refinement.least_norm(rhs) if least_norm else refinement.solve(rhs, self.tol)
        if not self.attempts or not len(rows := rows_where(error > goal)):
            return v, error
        if self.fallback is None or not torch.equal(rows, self.fallback[0]):
            part = self.system.take(rows)
            self.fallback = rows, SaddleSystem(part, take(self.tol, rows), self.attempts, True)
        other, its_error = self.fallback[1]._best(take(rhs, rows), take(goal, rows), least_norm)
        better = its_error < error[rows]
        v = put(v, rows, torch.where(better, other, v[rows]))
        return v, put(error, rows, torch.where(better, its_error, error[rows]))


def _forms(system: Condensed) -> tuple[Condensed, Form, Form]:
    """The system, made dense if need be; its quickest form; and its most accurate."""
    kkt, count, (m, n) = system.kkt, len(system.free), system.kkt.C.shape
    if not kkt.C.dense:
        if module := kernels.load("quasi_definite", system.D):
            eliminated = functools.partial(Eliminated, module=module)
            return system, eliminated, eliminated
        if ByBand.fits(system):
            return system, ByBand, ByBand
        if m + n > _DENSE_ORDER:
            return system, Iterated, Iterated
        kkt = kkt.analyses["dense"] = kkt.analyses.get("dense") or kkt.as_dense()
        system = system.replace(kkt=kkt)
    if kkt.by_qr:
        return system, TwoBlocks, TwoBlocks
    sizes = system.free.sum(1).amax(), system.S.diagonal.sum(1).amax(), system.reduced.extra.amax()
    free, active, barrier = torch.stack(sizes).tolist()
    # Operations, with the gathering of an entry counted as many.
    costs: list[tuple[float, Form]] = [
        (count * ((free + active) ** 3 / 3 + free * m * (2 * free + 100)), TwoBlocks)
    ]
    if order := OnRows.order(kkt):
        costs.append((count * order**2 * (order / 3 + n + 50), OnRows))
    if kkt.shared and not barrier and system.reduced.coupling is None:
        held = OnActiveSet.held(system)
        order = int((held & ~held.all(0)).sum(1).max())
        cost = count * (order**2 * (order / 3 + 100) + 20 * n * (m + n)) + 6 * n * (m + n) ** 2
        if cost < min(cost for cost, _ in costs):
            R, definite = inverse_root(kkt.Q, system.free)
            costs += [(cost, functools.partial(OnActiveSet, R=R))] * bool(definite)
    quick = min(costs, key=lambda pair: pair[0])[1]
    fits = 8 * count * free**2 <= memory.BUDGET_BYTES
    return system, quick, TwoBlocks if fits else quick
