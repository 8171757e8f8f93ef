"""The face on which a solution lies, as the multipliers see it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import Batched


@dataclass(frozen=True, eq=False)
class Subgradients(Batched):
    """For each coordinate of `x` or of `z`: its `value`, and its `multiplier`, which may lie
    anywhere from `least` to `most`.

    Attributes:
        unit: A change of the value that counts as 1. Its inverse does so for the multiplier.
    """

    value: Tensor
    multiplier: Tensor
    least: Tensor
    most: Tensor
    unit: Tensor

    @property
    def active(self) -> Tensor:
        """Which coordinates are on a bound or a kink."""
        return self.least < self.most

    def without(self, mask: Tensor) -> "Subgradients":
        """With these coordinates no longer active."""
        least, most = (torch.where(mask, self.multiplier, v) for v in (self.least, self.most))
        return self.replace(least=least, most=most)
