"""The derivative's linear solve in one launch."""

from typing import Any

from torch import Tensor

from .dense import each_matrix
from .launch import launch
from .settings import LARGEST_WIDTH, Constants


def solve(
    matrices: Any, ridge: Tensor | None, free: Tensor, rhs: Tensor, weak: float, most: float
) -> list[Tensor] | None:
    """Solutions with the symmetric `M + diag(ridge)` on the `free` sets, and which are regular:
    no pivot is `weak`, and the condition number seems to be at `most` this."""
    if rhs.shape[1] > LARGEST_WIDTH:
        return None
    vectors = 0.0 if ridge is None else ridge, free, rhs
    return launch(
        "backward", each_matrix(matrices), vectors, Constants(weak=weak, most_condition=most)
    )
