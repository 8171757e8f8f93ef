"""The face of an `L1` or `Box` penalty on which a point lies."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch import Batched
from ..penalties import Polyhedral


@dataclass(frozen=True, eq=False)
class Face(Batched):
    """The free coordinates at `x`, the sign that each keeps, and steepest descent along them."""

    g: Polyhedral
    x: Tensor
    free: Tensor
    sign: Tensor | None
    descent: Tensor

    @staticmethod
    def at(g: Any, x: Tensor, gradient: Tensor, released: Tensor | None) -> "Face":
        """The face of `x`, widened by the coordinates that the step `released` would move."""
        free = g.free_at(x)
        if released is not None:
            free |= released.bool()
        if g.mu is None:
            return Face(g, x, free, None, -gradient)
        sign = x.sign()
        if released is not None:
            sign = sign.mul_(2).add_(released.sign()).clamp_(-1, 1)
        mu = g.mu.nan_to_num(posinf=0.0)
        descent = torch.addcmul(gradient, mu, sign).neg_()
        return Face(g, x, free, sign.mul_(mu.sign()), descent)

    def project(self, z: Tensor) -> Tensor:
        """The nearest point of the face."""
        if self.sign is not None:
            z = torch.addcmul(z, self.sign, (z * self.sign).clamp_(max=0), value=-1)
        return self.g.clip(z)

    def cut(self, y: Tensor, projected: Tensor) -> tuple[Tensor, Tensor]:
        """The share of the step `y` that reaches the first kink, and the point there."""
        ratios = torch.where(projected != self.x + y, (projected - self.x) / y, 1)
        t = ratios.amin(1, keepdim=True)
        return t, torch.where(ratios <= t, projected, self.project(torch.addcmul(self.x, t, y)))
