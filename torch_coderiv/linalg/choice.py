"""The one interface to the linear solvers, and the choice among them."""

from typing import Protocol

from torch import Tensor

from ..operators import Gram, Hessian, Stack
from .banded import Banded, CyclicReduction
from .cg import ConjugateGradients
from .direct import Direct, Watcher
from .qr import Orthogonal, read_off
from .reduced import Reduced

# The largest Newton matrix that is ever formed from sparse or matrix-free data: one chunk.
EXPLICIT_ORDER = 2048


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
    watcher: Watcher | None = None,
) -> Factor:
    """Factorise dense or banded data. Iterate on the rest, to `tol` or for `max_products`.

    With `reuse`, dense factors are kept between solves if they fit. A `watcher` sees each of them,
    with the rows that it is for.
    """
    reduced = reduced.with_ridge(hessian.ridge)
    if hessian.matrix.dense:
        return Direct(hessian, reduced, reuse, watcher)
    if isinstance(hessian.matrix, Banded):
        return CyclicReduction(hessian.matrix, reduced)
    return ConjugateGradients(hessian.matrix, reduced, tol, max_products)


def is_direct(hessian: Hessian) -> bool:
    """Whether `factor` factorises, and does not iterate."""
    return hessian.matrix.dense or isinstance(hessian.matrix, Banded)


def factorisable(hessian: Hessian, like: Tensor, separable: bool) -> Hessian | None:
    """The Hessian in a form that `factor` factorises, if it has a narrow band or is small.

    `like` is `(problems, n)`. A band serves only a `separable` penalty.
    """
    if is_direct(hessian):
        return hessian
    if separable and (banded := Banded.around(hessian.matrix, len(like))) is not None:
        return Hessian(banded, hessian.ridge)
    n, rank = like.shape[1], hessian.rank
    if not hessian.matrix.shared or n * rank > EXPLICIT_ORDER**2:
        return None
    if hessian.design is None or rank == n:
        return hessian.explicit(like)
    return Hessian(Gram(read_off(hessian.design, like)), hessian.ridge)


def orthogonal(design: Stack, ridge: Tensor | None, like: Tensor) -> Hessian | None:
    """`A' A + diag(ridge)` in the form that `factor` takes QR factors of, if that fits."""
    matrix = Orthogonal.of(design, like, EXPLICIT_ORDER**2)
    return None if matrix is None else Hessian(matrix, ridge)
