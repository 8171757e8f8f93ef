"""The Newton system solved exactly, with the least-norm solution where it is singular."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import gather, indices_where, inf_norm, probe, take, two_norm
from ..operators import Compressed, Hessian, Operator, Weighted
from ..tolerances import MOST_CONDITION, precision
from .blocks import Reduced
from .cg import ConjugateGradients, conjugate_gradients
from .choice import EXPLICIT_ORDER, factor, factorisable, is_direct, orthogonal
from .refinement import Regularized
from .spectral import solve_singular

# Products that conjugate gradients may spend: enough for a chain of any length up to the cap.
_PRODUCTS_PER_VARIABLE, _MOST_PRODUCTS = 4, 50_000
# A factorisation that costs as much as the first number of products is made at once, and any
# other after the second.
_PRODUCTS_AT_ONCE, _PRODUCTS_BEFORE_FACTORISING = 100, 1000
# One spectral decomposition of this order costs as much as the torch calls of the solves
# with a regularized factor.
_SPECTRAL_ORDER = 64


class Accuracy(NamedTuple):
    """What a derivative asks of its solve.

    Attributes:
        data_eps: Eigenvalues that rounding `Q` to this could have made count as zero.
        tol: The relative error that is good enough, if that is above the rounding level.
        safe_pivot: A dense factor with no smaller pivot is that of a regular matrix.
        most_condition: Nor may it magnify by more, which is the error in roundings.
    """

    data_eps: float
    tol: float
    safe_pivot: float
    most_condition: float

    @staticmethod
    def of(
        data_eps: float, result: torch.dtype, tol: float | None, work: torch.dtype
    ) -> "Accuracy":
        """For a solution to `tol` that is rounded to `result`. Its derivative need not be much
        better."""
        tol, levels = 0.01 * (tol or 0), precision(work)
        if data_eps:  # Pivots can miss that `Q` is singular but for its rounding.
            most = 1e-3 / data_eps
        else:
            most = max(max(tol, precision(result).eps / 8) / levels.eps, MOST_CONDITION[work])
        return Accuracy(data_eps, tol, max(levels.half, 1000 * data_eps), most)


@dataclass(frozen=True)
class ExactSolver:
    """Tries ever dearer ways, each on the problems for which the last one cannot be trusted."""

    accuracy: Accuracy

    def solve(
        self, hessian: Hessian, design: Operator | None, reduced: Reduced, rhs: Tensor
    ) -> tuple[Tensor, int]:
        """The pseudo-inverse's solution, and the number of problems for which it was not found.

        `design` is `A`, if `Q` is `A' A`.
        """
        if isinstance(hessian.design, Weighted) and hessian.design.apart:
            return self._one_by_one(hessian, reduced, rhs)
        if isinstance(hessian.design, Compressed | Weighted):
            index = indices_where(reduced.free.any(0))[None]
            if 0 < 2 * index.numel() < rhs.shape[1]:  # Most columns are free in no problem.
                narrow, columns = hessian.restrict(index, len(rhs))
                own = reduced.gathered(index), gather(rhs, index)
                y, failures = self.solve(narrow, columns, *own)
                return torch.zeros_like(rhs).index_copy_(1, index[0], y), failures
        # Sparse data with sound pivots are regular, even if they are made dense to be factorised.
        may_hide_null_space = hessian.matrix.dense and not design
        hessian, y, solved = self._as_if_regular(hessian, reduced, rhs)
        if not len(problems := indices_where(~solved | self._is_magnified(reduced, rhs, y))):
            return y, 0
        if _regularization_pays(hessian, reduced, problems):
            own = reduced.take(problems), take(rhs, problems)
            found, holds = _by_regularization(hessian.take(problems), take(design, problems), *own)
            holds &= ~self._is_magnified(*own, found)
            y.index_copy_(0, problems, torch.where(holds, found, y[problems]))
            if not len(problems := problems[indices_where(~holds)]):
                return y, 0
        regular = solved[problems] & (not may_hide_null_space)
        part = hessian.take(problems), take(design, problems), reduced.take(problems)
        found, failures = self._orthogonally(*part, take(rhs, problems), y[problems], regular)
        return y.index_copy_(0, problems, found), failures

    def _one_by_one(self, hessian: Hessian, reduced: Reduced, rhs: Tensor) -> tuple[Tensor, int]:
        """For weighted sparse designs, which each need a factor of their own."""
        parts = []
        for one in torch.arange(len(rhs), device=rhs.device).split(1):
            own = hessian.take(one)
            parts.append(self.solve(own, own.design, reduced.take(one), rhs[one]))
        ys, counts = zip(*parts, strict=True)
        return torch.cat(ys), sum(counts)

    def _orthogonally(
        self,
        hessian: Hessian,
        A: Operator | None,
        reduced: Reduced,
        rhs: Tensor,
        y: Tensor,
        regular: Tensor,
    ) -> tuple[Tensor, int]:
        """By QR of `A` where that fits, and else `y` stands for the `regular` problems. Those that
        are singular get the least-norm solution."""
        if by_qr := A and orthogonal(A, hessian.ridge, rhs):
            y, pivot = factor(by_qr, reduced).solve(rhs)
            least = (32 * precision(rhs.dtype).noise) ** 2
            regular = (pivot > least) & ~(_condition_estimate(reduced, rhs, y) >= 1 / least)
        if not len(singular := indices_where(~regular)):
            return y, 0
        part = (by_qr or hessian).take(singular), reduced.take(singular), rhs[singular]
        found, failures = self._least_norm(*part)
        return y.index_copy(0, singular, found), failures

    def _as_if_regular(
        self, hessian: Hessian, reduced: Reduced, rhs: Tensor
    ) -> tuple[Hessian, Tensor, Tensor]:
        """The Hessian in the form that was used, the solutions, and which of them hold."""
        separable = reduced.coupling is None
        hessian = factorisable(hessian, rhs, separable, _PRODUCTS_AT_ONCE) or hessian
        if not is_direct(hessian):
            y, solved = self._iterate(hessian, reduced, rhs, _PRODUCTS_BEFORE_FACTORISING)
            if solved.all():
                return hessian, y, solved
            hessian = factorisable(hessian, rhs, separable) or hessian
        if not is_direct(hessian):
            return hessian, *self._iterate(hessian, reduced, rhs, _MOST_PRODUCTS)
        y, pivot = factor(hessian, reduced, tol=self.accuracy.tol).solve(rhs)
        # A long chain is regular with far smaller pivots than a dense matrix has.
        return hessian, y, pivot > self.accuracy.safe_pivot ** (1 if hessian.matrix.dense else 1.5)

    def _least_norm(self, hessian: Hessian, reduced: Reduced, rhs: Tensor) -> tuple[Tensor, int]:
        k = max(1, int(reduced.free.sum(1).max()))
        if k <= EXPLICIT_ORDER or hessian.matrix.dense:
            return solve_singular(hessian, reduced, rhs, k, self.accuracy.data_eps), 0
        y, solved = self._iterate(hessian, reduced, rhs, _MOST_PRODUCTS, least_norm=True)
        return y, int((~solved).sum())

    def _is_magnified(self, reduced: Reduced, rhs: Tensor, y: Tensor) -> Tensor:
        return _condition_estimate(reduced, rhs, y) > self.accuracy.most_condition

    def _iterate(
        self, hessian: Hessian, reduced: Reduced, rhs: Tensor, limit: int, least_norm: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Conjugate gradients, and whether the true residual bears their answer out.

        Without a preconditioner they never leave the matrix's range. So for the `least_norm`
        solution, one run projects `rhs` on the range, and a second solves.
        """
        system = ConjugateGradients(hessian.matrix, reduced.with_ridge(hessian.ridge), 0, 0)
        levels, rhs = precision(rhs.dtype), system.root(rhs)
        limit = min(_PRODUCTS_PER_VARIABLE * rhs.shape[1] + 100, limit)
        weights = None if least_norm else 1 / system.diagonal
        projected = torch.ones_like(rhs[:, :1], dtype=torch.bool)
        if least_norm:
            image = system.product(rhs)
            rhs, _, projected = conjugate_gradients(
                system.product, image, None, levels.finest, limit
            )
        tol = max(self.accuracy.tol, levels.regularization if least_norm else levels.flat)
        z, pivot, _ = conjugate_gradients(system.product, rhs, weights, tol, limit, levels.flat)
        scale = system.diagonal.rsqrt()
        error = inf_norm((system.product(z) - rhs) * scale)
        solved = error <= max(4 * levels.half, 100 * tol) * inf_norm(rhs * scale) + levels.tiny
        trivial = (inf_norm(rhs) == 0) | ~inf_norm(rhs).isfinite()  # These pass straight through.
        return system.root(z), (solved & projected & (pivot > 0)) | trivial


def _by_regularization(
    hessian: Hessian, design: Operator | None, reduced: Reduced, rhs: Tensor
) -> tuple[Tensor, Tensor]:
    """The least-norm solutions from one regularized factor, and which of them hold.

    That is far cheaper than a spectral decomposition, but right only if no curvature is near the
    shift, as where columns are copies or sums of others. A test vector shows whether it is so.
    """
    reduced, levels = reduced.with_ridge(hessian.ridge), precision(rhs.dtype)
    root, P = reduced.scale.sqrt(), reduced.coupling
    largest = inf_norm(reduced.scale * reduced.free).clamp_(min=levels.tiny**0.5)
    shift = levels.regularization * largest
    system = factor(hessian.replace(ridge=None), reduced.with_ridge(shift), reuse=True)
    on_face = reduced.root() if P is None else P.map_eigenvalues(torch.sign)

    def product(v: Tensor) -> Tensor:
        image = design.rmv(design.mv(v)) if design else hessian.matrix.symmetric_mv(v)
        return on_face(image + reduced.penalty_product(v))

    matrix = Regularized(product, lambda v: on_face(system.solve(v)[0]), shift, largest.sqrt())
    null = matrix.null_part(on_face(probe(1, rhs.shape[1], rhs) / root))
    null = null - matrix.inverse(product(null))  # This keeps the factor's rounding out of it.
    curvature = two_norm(product(null) / root)
    if design:  # It shows curvature that is below the rounding of `A' A`.
        curvature += two_norm(design.mv(null)) + two_norm(reduced.diagonal_shift.sqrt() * null)
    if not (flat := curvature <= 4 * levels.noise * two_norm(null * root)).any():
        return torch.zeros_like(rhs), flat
    y, error = matrix.least_norm(on_face(rhs))
    return y, flat & (error <= levels.flat)


def _regularization_pays(hessian: Hessian, reduced: Reduced, problems: Tensor) -> bool:
    def pays(k: int) -> bool:
        return len(problems) * k * min(hessian.rank, k) ** 2 > _SPECTRAL_ORDER**3

    free = reduced.free  # Counting costs a wait, which small problems are spared.
    may_pay = is_direct(hessian) and pays(free.shape[1])
    return may_pay and pays(int(take(free, problems).sum(1).max()))


def _condition_estimate(reduced: Reduced, rhs: Tensor, y: Tensor) -> Tensor:
    """How many times larger `y` is than `rhs`, with a unit diagonal: at most cond(Q), or NaN."""
    root = reduced.scale.sqrt()
    return inf_norm(y * root) / inf_norm(rhs * reduced.free / root)
