"""The tolerances of the certificate, and those that several modules share.

All are relative, and apply to a problem that is scaled to a unit diagonal.
`termination/optimality.py` defines the residual that `Tolerances` bound.
"""

import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import torch


class Precision(NamedTuple):
    """What the arithmetic of one dtype can resolve.

    Attributes:
        eps: The gap between 1 and the next number.
        tiny: The smallest normal number, which keeps 0 / 0 out of a quotient.
        noise: The rounding error of a sum. A pivot or a change below it means nothing.
        half: Half the digits. A pivot above it is safe: without pivoting, the last pivot of a
            singular matrix can be far above `noise`.
        regularization: A shift of the diagonal that leaves a singular solve a third of the digits.
        flat: An iterative solve cannot tell a curvature below this from none.
        finest: The smallest residual that an iteration reliably reaches.
        growth: How many times larger than `q` a point can be while `Q x + q` keeps four digits
            of `q`. Beyond that, nothing can be told about it.
        negligible: Terms that are this share of a problem's typical ones count as zero, as their
            squares are near the end of the dtype's range.
    """

    eps: float
    tiny: float
    noise: float
    half: float
    regularization: float
    flat: float
    finest: float
    growth: float
    negligible: float


@functools.cache
def precision(dtype: torch.dtype) -> Precision:
    """The thresholds for arithmetic in `dtype`."""
    eps, tiny = torch.finfo(dtype).eps, torch.finfo(dtype).tiny
    finest = 2e-14 if dtype == torch.float64 else 1e-6
    return Precision(
        eps, tiny, 16 * eps, eps**0.5, eps ** (2 / 3), eps**0.8, finest, 1e-4 / eps, tiny**0.4
    )


class Tolerances(NamedTuple):
    """The residuals at which a solve may stop.

    Attributes:
        tol: Stop as soon as the residual is this small.
        acceptable_tol: A problem that makes no more progress has converged if it is this small.
        stall_tol: Below this, a few steps without progress mean that rounding has the last word.
        chosen: Whether the user chose `tol`.
        eps: The rounding unit of the arithmetic.
        conic: Whether a point that is right in norm is acceptable.
    """

    tol: float
    acceptable_tol: float
    stall_tol: float
    chosen: bool
    eps: float
    conic: bool = False

    @staticmethod
    def of(tol: float | None, work: torch.dtype, result: torch.dtype) -> "Tolerances":
        """The defaults for arithmetic in `work` and an answer in `result`, or the user's `tol`."""
        default, stall_tol = precision(work).finest, 1e-10 if work == torch.float64 else 3e-5
        if work == torch.float64 and result != work:
            # Three digits past float32, so that ill-conditioned data lose none of theirs.
            default, stall_tol = 1e-11, 1e-8
        eps = precision(work).eps
        if tol is None:
            return Tolerances(default, stall_tol, stall_tol, False, eps)
        # Rounding the answer to a narrower dtype takes up part of the tolerance.
        return Tolerances(tol if result == work else tol / 2, tol, stall_tol, True, eps)

    @property
    def enough(self) -> float:
        """A default tolerance that is missed by a hair is not worth another stage."""
        return min(self.acceptable_tol, 2 * self.tol)

    @property
    def unresolved(self) -> float:
        """The rank of a point that is right in norm, but not yet entry by entry."""
        if self.conic:
            return min(self.acceptable_tol, max(5 * self.tol, CONIC_NEAR_MISS / 1000))
        return 2 * self.acceptable_tol

    @property
    def for_cones(self) -> "Tolerances":
        """With cones or groups, a point that cannot be made exact is accepted sooner."""
        own = self.for_constraints
        accepted = own.acceptable_tol if own.chosen else max(own.acceptable_tol, CONIC_NEAR_MISS)
        stall_tol = max(accepted, own.stall_tol)
        return own._replace(acceptable_tol=accepted, stall_tol=stall_tol, conic=True)

    def level(self, residual: float) -> float:
        """The residual that has the same share of the digits here as this one has in float64."""
        return residual ** (math.log(self.eps) / math.log(precision(torch.float64).eps))

    @property
    def b_share(self) -> float:
        """`q = -A'b` is no more accurate than `b` is large, so this much of `|b|` counts in it."""
        return self.eps / max(self.acceptable_tol, self.stall_tol)

    @property
    def for_quadratic(self) -> "Tolerances":
        """Where no certificate follows, a problem must come a hundred times closer, if it can."""
        if self.chosen or self.eps > 1e-10:
            return self
        tol, stall_tol = max(self.tol / 100, precision(torch.float64).finest), self.stall_tol / 100
        return self._replace(tol=tol, acceptable_tol=stall_tol, stall_tol=stall_tol)

    @property
    def for_constraints(self) -> "Tolerances":
        """Those of a problem with constraints, whose rule is harder: it judges each equation
        alone."""
        own = self.for_quadratic
        if own.chosen:
            return own._replace(stall_tol=max(own.stall_tol, min(own.tol, NEAR_MISS)))
        accepted = max(own.acceptable_tol, NEAR_MISS)
        tol = CONSTRAINED_SLACK * own.tol
        return own._replace(tol=tol, acceptable_tol=accepted, stall_tol=accepted)

    @property
    def strict(self) -> "Tolerances":
        """Those of the certificate of least squares, which float32 data need in full too."""
        tol = max(self.tol * self.chosen, 96 * self.eps)
        return Tolerances(tol, max(tol, 480 * self.eps), 480 * self.eps, self.chosen, self.eps)

    def after_rounding(self, eps: float) -> float:
        """The residual that an answer may have once it is rounded to a unit of `eps`."""
        return self.acceptable_tol if self.chosen else max(1e-5, 4 * eps)


def indefiniteness(data_eps: float) -> float:
    """How far below zero an eigenvalue may be in a product `L L'` that was made with `data_eps`."""
    return max(4 * data_eps, min(1e5 * data_eps, 1e-5))


# A prox with one step for all coordinates leaves small columns two digits short of the others.
POOLED_SLACK = 100.0
# A diagonal with a wider spread than the first is not fairly represented by its pooled value. At
# the second, without and with the certificate of least squares, a user's prox leaves the smallest
# column's coordinate about six good digits.
UNEVEN_DIAGONAL, WIDEST_DIAGONAL = 100.0, (1e10, 1e14)
# The weights of the certificate's two errors. The dual one is magnified by cond(A) squared, so at
# the default tolerance it may be 12 roundings, and the primal one 64.
PRIMAL_WEIGHT, DUAL_WEIGHT = 1.5, 8.0
# Where the free block has a Cholesky factor, cond(A) is under 1e8 and the dual one may be larger.
DEFINITE_SLACK = 32.0
# Least squares that stalls under this residual is ill-conditioned, and better finished on A itself.
REFINABLE = 1e-8
# The relative error in the objective beyond which no answer counts, whatever its residual.
OBJECTIVE_TOL = 1e-3
# With constraints, a tie may be off its bound by so many times the rounding of the largest
# coordinate. That is about the stopping rule's tolerance.
CONSTRAINED_ROUNDINGS = 256
# A solve with A'A that magnifies by no more than this is as accurate as one by QR need be.
MOST_CONDITION = {torch.float64: 1e5, torch.float32: 1e3}
# At the default tolerance a constrained problem's residual may be this many times larger.
CONSTRAINED_SLACK = 5.0
# With constraints, the residual that is accepted where rounding stops progress. The share of the
# objective that the violations may then be worth is that over the second number.
NEAR_MISS, OBJECTIVE_WEIGHT = 1e-9, 0.1
# With cones or groups, that of a point which is judged in norm and by its duality gap.
CONIC_NEAR_MISS = 1e-8
# The share of the objective's slopes that may be lost where large terms cancel.
CANCELLATION = 1e-4
# Constraints that conflict by float32's rounding are widened by this share of their terms.
WIDENING = 2.0**-22
# A right-hand side within so many roundings of a typical one may be what is left of a zero.
NOISE_OF_ZERO = 1e4
# In a typical size, an entry's weight falls by a factor of e for each two digits that it is from
# 1. With a steeper fall, costs in other units would be measured by their extremes.
FALL_OF_WEIGHT = 2 * math.log(10)
# A multiplier that is within this share of the problem's size of its limit holds nothing back.
TIE = {torch.float64: 1e-11, torch.float32: 1e-7}
# A solve for a narrower dtype stops early, and may leave a tie this share of itself off its bound.
SOLVER_ERROR = 1e-9
# A cost this many times the typical one is first taken to keep its variable on a bound.
PROHIBITIVE = 1e4
# A point this many times larger than q is examined for lying on a ray.
FAR_OUT = 100.0
# The slope along a ray must be this many times what rounding could explain.
RAY_MARGIN = 100.0


def widest_dtype(device: torch.device) -> torch.dtype:
    """float64 where the device has it, else float32."""
    return torch.float64 if device.type in ("cpu", "cuda") else _asked_of(device)


@functools.cache
def _asked_of(device: torch.device) -> torch.dtype:
    """It asks in a new thread, where no mode of fake tensors answers in the device's place."""
    with ThreadPoolExecutor(1) as thread:
        error = thread.submit(
            lambda: torch.empty(0, dtype=torch.float64, device=device)
        ).exception()
    if error is None:
        return torch.float64
    if isinstance(error, torch.OutOfMemoryError) or not isinstance(error, TypeError | RuntimeError):
        raise error
    return torch.float32
