"""A batch of dense `L1` and `Box` problems in one launch, and their derivative in another."""

from typing import Any

import torch
from torch import Tensor

from ..contract import Answer, Batch, Rule
from .launch import launch
from .settings import LARGEST_ORDER, LARGEST_WIDTH, Constants


def solve(
    batch: Batch, start: Tensor | None, steps: Tensor | int, rule: Rule, most_free: int, wide: bool
) -> Answer | None:
    """As the contract says, for symmetric matrices. Past the largest order it takes only problems
    whose solutions may be sparse: fits, and those whose `wide` matrix has a lower rank."""
    n, is_fit = batch.q.shape[1], batch.b_norm is not None
    if n > (LARGEST_WIDTH if wide or is_fit else LARGEST_ORDER):
        return None
    most, sparse = steps if isinstance(steps, int) else int(steps.min()), wide or n > LARGEST_ORDER
    given = batch.ridge, batch.q, batch.mu, batch.lower, batch.upper, start
    absent = 0.0, 0.0, 0.0, -torch.inf, torch.inf, 0.0
    vectors = [other if v is None else v for v, other in zip(given, absent, strict=True)]
    flags = map(int, (most, sparse, is_fit or wide))
    found = launch("forward", each_matrix(batch.matrices), vectors, Constants(rule.tol), *flags)
    if found is None:
        return None
    x, taken, error, step, untied = found
    return Answer(x, taken, error, step, untied=untied)


def each_matrix(matrices: tuple[Tensor, Tensor | None]) -> Tensor:
    """One matrix for all problems, or one for each."""
    data, owners = matrices
    return data if owners is None else data.index_select(0, owners)


def solve_free_blocks(
    matrices: Any, ridge: Tensor | None, free: Tensor, rhs: Tensor, weak: float, most: float
) -> list[Tensor] | None:
    """Solutions with the symmetric `M + diag(ridge)` on the `free` sets, and which are regular:
    no pivot is `weak`, and the condition number seems to be at `most` this."""
    if rhs.shape[1] > LARGEST_WIDTH:
        return None
    vectors = 0.0 if ridge is None else ridge, free, rhs
    constants = Constants(weak=weak, most_condition=most)
    return launch("backward", each_matrix(matrices.for_kernel()), vectors, constants)
