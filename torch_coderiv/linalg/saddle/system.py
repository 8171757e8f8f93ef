"""Chooses a factorisation for the Newton system of a problem with constraints."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ... import kernels, memory
from ...batch import indices_where, inf_norm, probe, put, take
from ...operators import Hessian, Operator
from ...tolerances import MOST_CONDITION, precision
from ..blocks import Reduced
from ..elimination import Elimination
from ..refinement import Regularized
from .condensed import Condensed, Parts, RegularizedFactor
from .dense import NormalEquations, SchurComplement
from .sparse import Iterated, KernelLDL, KernelLU, SparseLDL, analysis, fills_in

# Enough for a stable factor of a singular matrix, and little enough for refinement to take out.
# The second is for a matrix that is only ill-conditioned, whose smoothest modes the first hides.
# The third is for a factor that rounding has spoilt.
_REGULARIZATIONS = {torch.float64: (1e-10, 1e-14, 1e-7), torch.float32: (1e-4, 1e-6, 1e-2)}
# Those of a rough system. A barrier's curvatures span so many digits that little may be added.
_ROUGH_REGULARIZATIONS = _REGULARIZATIONS | {torch.float64: (1e-13, 1e-10, 1e-7)}
# A direction with a larger relative error is of no use.
_USABLE = 1e-6
# A round that gains less shows that no gap parts the null space from the rest of the spectrum.
_GAIN = 10.0
# Without a kernel, sparse data are made dense up to the first number of variables and constraints.
# Up to the second they are if their sparse factor fails.
_SMALL_ORDER, _DENSE_ORDER = 400, 3000
# A sparse factor has about this many entries for each variable and each constraint.
_SPARSE_FILL = 200
# To gather an entry of a matrix costs as much as this many operations of a factorisation.
_GATHER = 100
# So many times the quickest form's cost is far more.
_DEAR = 10

Form = Callable[[Condensed, float], RegularizedFactor]


def factor_bytes(Q: Hessian, C: Operator, like: Tensor) -> int:
    """About what one problem's factor takes."""
    m, n = C.shape
    if C.dense or not (kernels.load("quasi_definite", like) or m + n > _DENSE_ORDER):
        return 4 * n * (m + min(n, 2 * (NormalEquations.order(Q, C) or n))) * like.itemsize
    return _SPARSE_FILL * (m + n) * like.itemsize


class SaddleSystem:
    """A singular matrix is no failure here: dependent constraints and linear objectives are common.

    The quickest form is factorised first, and the most accurate for the problems that it fails.
    A `rough` system, which is solved to a tolerance, does without that where it costs far more.
    """

    def __init__(
        self,
        Q: Hessian,
        C: Operator,
        on_x: Reduced,
        on_z: Reduced,
        dual_regularization: Tensor,
        by_qr: bool = False,
        rough: bool = False,
    ) -> None:
        condensed = Condensed.of(Q, C, on_x, on_z, dual_regularization, by_qr)
        self.frame, (self.system, quick, accurate) = condensed.frame, _forms(condensed, rough)
        usual, *others = (_ROUGH_REGULARIZATIONS if rough else _REGULARIZATIONS)[condensed.D.dtype]
        self.quick, self.accurate = (quick, usual), (accurate, usual)
        self.fallbacks = [] if accurate is Iterated else [(accurate, v) for v in others]
        if accurate is not quick:  # For a sparse factor, more regularization often serves as well.
            sooner = [(quick, others[-1])] if quick in (SparseLDL, KernelLDL) else []
            self.fallbacks = [*sooner, self.accurate, *self.fallbacks]
        # Each is factorised once, for the problems that first need it.
        self.seconds: dict[Any, tuple[Tensor, tuple[Regularized, Tensor]]] = {}

    @functools.cached_property
    def first(self) -> tuple[Regularized, Tensor]:
        """The matrix with its quickest factor, and that one's least pivots."""
        return _factorised(self.system, *self.quick)

    @property
    def is_regular(self) -> bool:
        """Whether no problem's matrix is singular."""
        return bool(_is_regular(self.first[1]).all())

    def solve(
        self, rhs: Parts, tol: float | None, data_eps: float = 0.0, thorough: bool = False
    ) -> tuple[Parts, Tensor]:
        """Solutions to within `tol`, or without one those of least norm; and their errors.

        A matrix that is singular but for a rounding to `data_eps` counts as singular. Unless the
        solve is `thorough`, as a derivative's must be, so may one that is only ill-conditioned.
        """
        rhs = rhs[0], self.frame.into(rhs[1]), self.frame.into(rhs[2])
        right, levels = self.system.condense(rhs), precision(rhs[0].dtype)
        rounding = 8 * data_eps if thorough else None
        v, error = _solve(*self.first, right, tol, rounding)
        # A direction with half the digits that were asked for is worth no other factorisation.
        goal = levels.flat if tol is None else max(tol, min(tol**0.5, _USABLE))
        if tol is None and 8 * data_eps > goal and not self.is_regular:
            goal = 8 * data_eps
        for form, regularization in list(self.fallbacks):
            if not len(problems := indices_where(error > goal)):
                break
            if (form, regularization) not in self.seconds:
                own = _factorised(self.system.take(problems), form, regularization)
                self.seconds[form, regularization] = problems, own
            problems, second = self.seconds[form, regularization]
            other, its_error = _solve(*second, take(right, problems), tol, rounding)
            if not (its_error < error[problems] / 2).any():  # Nor will it help the next solve.
                self.fallbacks.remove((form, regularization))
            better = its_error < error[problems]
            v = put(v, problems, torch.where(better, other, v[problems]))
            error = put(error, problems, torch.where(better, its_error, error[problems]))
        dx, dz, dy = self.system.expand(v, rhs)
        return (dx, self.frame.out_of(dz), self.frame.out_of(dy)), error

    def null_part(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The projection of `(x, y)` on the null space."""
        system, (matrix, _) = self.system, _factorised(self.system, *self.accurate)
        v = matrix.null_part(torch.cat([x * system.free, y * ~system.on_z.free], 1))
        dx, t = system.parts(matrix.null_part(v))  # Once may leave more than rounding.
        return dx, system.S * t

    def needs_qr(self, design: Operator) -> bool:
        """Whether `x` has a direction in which the design is small, and yet more than rounding."""
        system, first = self.system, self.first[0]
        test = probe(1, system.free.shape[1], system.D) * system.free * system.scale.sqrt()
        v = first.inverse(torch.cat([test, torch.zeros_like(system.D)], 1))
        flat = ~(inf_norm(system.parts(v * first.weight)[0]) <= MOST_CONDITION[v.dtype])
        if not flat.any():
            return False
        v = first.inverse(first.shift * first.inverse(first.shift * v))
        image, size = design.mv(system.parts(v)[0]), inf_norm(system.parts(v * first.weight)[0])
        return bool((flat & ~(inf_norm(image) <= precision(v.dtype).flat * size)).any())


def _factorised(system: Condensed, form: Form, regularization: float) -> tuple[Regularized, Tensor]:
    factor, weight = form(system, regularization), system.shift(1.0).abs().sqrt()
    primal = (torch.arange(weight.shape[1], device=weight.device) < system.C.shape[1]).to(weight)
    return Regularized(system.product, factor.solve, factor.shift, weight, primal), factor.pivot


def _is_regular(pivot: Tensor) -> Tensor:
    """A pivot far above the regularization shows that there is no null space."""
    return pivot > precision(pivot.dtype).half ** 0.75


def _solve(
    matrix: Regularized, pivot: Tensor, rhs: Tensor, tol: float | None, rounding: float | None
) -> tuple[Tensor, Tensor]:
    if tol is not None or (regular := _is_regular(pivot)).all():
        return matrix.least_residual(rhs, tol or 0.0)
    if rounding is None:
        return matrix.least_norm(rhs, _GAIN)
    regular = regular | matrix.lacks_null_space(rounding)
    v, error = matrix.least_residual(rhs * regular, 0.0)
    if (solved := regular & (error <= precision(rhs.dtype).half)).all():
        return v, error
    other, its_error = matrix.least_norm(rhs)
    return v.where(solved, other), error.where(solved, its_error)


def _forms(system: Condensed, rough: bool) -> tuple[Condensed, Form, Form]:
    """The system, made dense if need be; its quickest form; and its most accurate."""
    if not (system.C.dense or fills_in(system)):
        if kernels.load("quasi_definite", system.D):
            return system, KernelLDL, KernelLU
        if (order := sum(system.C.shape)) > _SMALL_ORDER:
            if not analysis(system, Elimination).fits:
                return system, Iterated, Iterated
            return system, SparseLDL, _densely if order <= _DENSE_ORDER else SparseLDL
    system, has_cones = system.densified(), bool(system.frame.rows)
    if system.by_qr:
        return system, SchurComplement, SchurComplement
    return system, *_dense_forms(system, rough, has_cones)


def _densely(system: Condensed, regularization: float) -> RegularizedFactor:
    return SchurComplement(system.densified(), regularization)


def _dense_forms(system: Condensed, rough: bool, has_cones: bool) -> tuple[Form, Form]:
    """By a count of the operations of each."""
    Q, C, count, (m, n) = system.Q, system.C, len(system.free), system.C.shape
    free, active = torch.stack([system.free.sum(1), system.S.sum(1)]).amax(1).tolist()
    cost = count * ((free + active) ** 3 / 3 + free * m * (2 * free + _GATHER))
    costs: list[tuple[float, Form]] = [(cost, SchurComplement)]
    if order := NormalEquations.order(Q, C):
        own = count * order**2 * (order / 3 + n + _GATHER / 2)
        # Cones leave variables without curvature, whose solves then need many corrections.
        costs.append((own * (_DEAR if has_cones else 1), NormalEquations))
    least, quick = min(costs, key=lambda pair: pair[0])
    dear = 8 * count * free**2 > memory.BUDGET_BYTES or (rough and costs[0][0] > _DEAR * least)
    return quick, quick if dear else SchurComplement
