"""A loss as the solver sees it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch import Batched, dot, safe_norm
from ..operators import Dense, Hessian, Operator, gram_of


@dataclass(frozen=True, eq=False)
class Fit(Batched):
    """`|A x - b|^2 / 2 + sum(ridge x^2) / 2` for a flat batch. `A x - b` is the misfit."""

    design: Operator
    b: Tensor
    ridge: Tensor | None

    def select(self, problems: Tensor) -> "Fit":
        """These `problems`, which ascend, so that all of them need no copy."""
        return self if len(problems) == len(self.b) else self.take(problems)

    def misfit(self, x: Tensor) -> Tensor:
        """`A x - b`."""
        return self.design.mv(x) - self.b

    def gradient(self, x: Tensor, misfit: Tensor) -> Tensor:
        """`A' misfit + ridge x`. With `A x` for the misfit, the Hessian times `x`."""
        product = self.design.rmv(misfit)
        return product if self.ridge is None else torch.addcmul(product, self.ridge, x)

    def norm(self, x: Tensor, misfit: Tensor) -> Tensor:
        """The norm of the misfit, with the ridge's terms as further rows."""
        norm = safe_norm(misfit)
        return norm if self.ridge is None else torch.hypot(norm, safe_norm(self.ridge.sqrt() * x))


@dataclass(frozen=True, eq=False)
class QuadraticForm(Batched):
    """`x'Qx / 2 + q'x` for a flat batch.

    Attributes:
        hessian: `Q`.
        q: `(problems, n)`.
        data_eps: How far the rounding of the data may have moved a zero eigenvalue of `Q`.
        convex: Whether `Q` is known to be positive semidefinite.
        uncertainty: How far off a zero eigenvalue may be: by the arithmetic's rounding, or for a
            problem that was not convex as it was given, by `data_eps`.
        b_norm: If the loss is `|A x - b|^2 / 2 + cost'x`, the norm of `b`. Its rounding is in `q`.
        fit: In that case, maps some problems' places to their `Fit`. Few problems need it.
        cost: The part of `q` that is not the fit's, if there is one.
        by_products: Whether `Q` was given by its products, whatever form it has taken since.
        autocast_eps: That of autocast, if it is on. A sum in float32 hides that a term came from
            it.
    """

    hessian: Hessian
    q: Tensor
    data_eps: float
    convex: bool
    uncertainty: Tensor | float
    b_norm: Tensor | float = 0.0
    fit: Any = None
    cost: Tensor | None = None
    by_products: bool = False
    autocast_eps: float = 0.0

    @property
    def making_eps(self) -> float:
        """The rounding with which `Q` may have been made. It excuses an indefinite one."""
        return max(self.data_eps, self.autocast_eps)

    def whole_fit(self) -> Fit:
        """That of all the problems."""
        return self.fit(torch.arange(len(self.q), device=self.q.device))

    def symmetrised(self) -> "QuadraticForm":
        """A dense `Q` comes as it was given, for a kernel to make symmetric in its cache."""
        if self.fit is None and isinstance(self.hessian.matrix, Dense):
            matrix = self.hessian.matrix.symmetric_part
            return self.replace(hessian=Hessian(matrix, self.hessian.ridge))
        return self

    def formed(self) -> "QuadraticForm":
        """Least squares comes with its design alone. This multiplies `A' A` out, if that pays."""
        if (design := self.hessian.design) is None:
            return self
        return self.replace(hessian=Hessian(gram_of(design, len(self.q)), self.hessian.ridge))

    def without_fit(self) -> "QuadraticForm":
        """The same coefficients, with no record of a fit that they came from."""
        return self.replace(b_norm=0.0, fit=None, cost=None)

    def value(self, x: Tensor) -> Tensor:
        """The loss, less any constant."""
        return dot(x, self.hessian(x) / 2 + self.q)

    def gradient(self, x: Tensor, misfit: Tensor | None = None) -> Tensor:
        """`Q x + q`. A fit's is more accurate from its `misfit`, which is NaN where not known."""
        if misfit is None:
            return self.hessian(x, self.q)
        fit = self.whole_fit()
        gradient = fit.gradient(x, torch.where(misfit.isnan(), fit.misfit(x), misfit))
        return gradient if self.cost is None else gradient + self.cost
