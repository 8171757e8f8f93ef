"""Least squares on `A` itself, which keeps the digits that `A' A` loses."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched, safe_norm
from ..operators import Operator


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
