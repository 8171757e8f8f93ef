"""The Hessian of a fit, held as its design."""

import functools
from dataclasses import dataclass

from torch import Tensor

from .base import Operator
from .dense import Dense, outer_square


@dataclass(frozen=True, eq=False)
class Gram(Operator):
    """`A' A`, with products through the `design` `A`. Its blocks come from `entries` if formed."""

    design: Operator
    entries: Operator | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape[1], self.design.shape[1]

    @property
    def shared(self) -> bool:
        return self.design.shared

    @property
    def dense(self) -> bool:
        return self.design.dense

    def mv(self, x: Tensor) -> Tensor:
        return self.design.rmv(self.design.mv(x))

    def diagonal(self, like: Tensor) -> Tensor:
        return self.design.column_squares(like)

    def block(self, index: Tensor | None, problems: Tensor | None) -> Tensor:
        if self.entries is not None:
            return self.entries.block(index, problems)
        return outer_square(self.design.columns(index, problems))  # type: ignore[attr-defined]

    def product_time(self, count: int) -> float:
        return 2 * self.design.product_time(count)

    @functools.cached_property
    def magnitudes(self) -> Operator:
        return Gram(self.design.magnitudes)


def gram_of(design: Operator, count: int) -> Operator:
    """`A' A`, in the form that suits `count` problems."""
    if not isinstance(design, Dense):
        return Gram(design)
    matrices, m, n = design.data.shape
    if n <= m:
        return design.multiplied_out
    # A wide design's is formed only if it is no larger than the solutions are.
    return Gram(design, None if matrices * n > count else design.multiplied_out)
