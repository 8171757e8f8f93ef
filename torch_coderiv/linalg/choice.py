"""The one interface to the linear solvers, and the choice among them."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Protocol

from torch import Tensor

from ..operators import Gram, Hessian, Operator
from .banded import Banded, banded_flops
from .blocks import Reduced
from .cg import ConjugateGradients
from .convolution import BandedGram, convolution_flops
from .direct import dense_factor
from .qr import Orthogonal, read_off
from .sparse import SparseFactor, analysed

# The largest Newton matrix that is ever formed from sparse or matrix-free data: one chunk.
EXPLICIT_ORDER = 2048
# The cost model, in microseconds on a small CPU; only the ratios matter. The torch calls of a
# Newton step and of an iteration of conjugate gradients, and the latter's work on each entry.
_STEP, _ITERATION, _PER_ENTRY = 600.0, 40.0, 5e-3
# Dense operations in a microsecond, and how many of them it takes to gather one entry.
_FLOPS, _GATHER = 4e4, 100
# The former on another device, where calls cost much the same. It is a guess.
_DEVICE_FLOPS = 1e6


class Factor(Protocol):
    """The Newton system of each problem of a batch, ready to be solved."""

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The solutions, and each problem's least relative pivot (negative if not definite)."""


def factor(
    hessian: Hessian,
    reduced: Reduced,
    *,
    tol: Tensor | float = 0.0,
    max_products: int = 2000,
    reuse: bool = False,
) -> Factor:
    """Factorise what `factorisable` gives. Iterate on the rest, to `tol` or for `max_products`.

    With `reuse`, dense factors are kept between solves if they fit.
    """
    reduced = reduced.with_ridge(hessian.ridge)
    if hessian.matrix.dense:
        return dense_factor(hessian, reduced, reuse)
    if hessian.factoriser:
        return hessian.factoriser(reduced, tol, reuse)
    return ConjugateGradients(hessian.matrix, reduced, tol, max_products)


def is_direct(hessian: Hessian) -> bool:
    """Whether `factor` factorises, and does not iterate."""
    return hessian.matrix.dense or hessian.factoriser is not None


def factorisable(
    hessian: Hessian, like: Tensor, separable: bool, products: float = math.inf
) -> Hessian | None:
    """The Hessian in the form that `factor` factorises quickest, if a Newton step then costs no
    more than so many `products` in conjugate gradients. `like` is `(problems, n)`."""
    if is_direct(hessian):
        return hessian
    count, n = like.shape
    budget = products * (hessian.matrix.product_time(count) + _ITERATION + _PER_ENTRY * count * n)
    forms = _forms(hessian, like, separable, budget)
    time, build = min(forms, key=lambda form: form[0], default=(0, None))
    return hessian.replace(**build()) if build and time <= budget else None


def _step_time(hessian: Hessian, count: int) -> float:
    """The microseconds of a dense Newton step, if half of the coordinates are free."""
    n, rank = hessian.matrix.shape[1], hessian.rank
    order = rank // 2
    forming = order**2 * (_GATHER if rank == n else rank)
    return _STEP + count * (10 * _PER_ENTRY * n + (order**3 / 3 + forming) / _FLOPS)


def _forms(
    hessian: Hessian, like: Tensor, separable: bool, budget: float
) -> Iterator[tuple[float, Callable[[], dict[str, Any]]]]:
    """Each form that fits in memory: the microseconds of a step, and how to make its fields."""
    (count, n), matrix, design = like.shape, hessian.matrix, hessian.design
    if matrix.shared and n * hessian.rank <= EXPLICIT_ORDER**2:
        # Several steps share the cost of reading it off.
        time = _step_time(hessian, count) + matrix.product_time(hessian.rank) / 5
        if design is None or hessian.rank == n:
            yield time, lambda: {"matrix": hessian.explicit(like).matrix}
        else:
            yield time, lambda: {"matrix": Gram(read_off(design, like))}
    if not separable:
        return
    speed = _FLOPS if like.is_cpu else _DEVICE_FLOPS
    if sparse := analysed(hessian, like, budget):
        yield sparse[0], lambda: {"factoriser": partial(SparseFactor, sparse[1])}
    elif flops := banded_flops(matrix, count):
        yield 3 * _STEP + count * flops / speed, lambda: {"factoriser": Banded(matrix)}
    if flops := convolution_flops(hessian, like):
        yield 5 * _STEP + count * flops / speed, lambda: {"factoriser": BandedGram(design)}


def orthogonal(design: Operator, ridge: Tensor | None, like: Tensor) -> Hessian | None:
    """`A' A + diag(ridge)` in the form that `factor` takes QR factors of, if that fits."""
    fits = Orthogonal.fits(design, like, EXPLICIT_ORDER**2)
    return Hessian(Orthogonal.from_design(design, like), ridge) if fits else None
