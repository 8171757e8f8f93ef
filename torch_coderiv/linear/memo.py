"""Factors that the forward pass leaves for the backward pass, up to a fixed size."""

import torch
from torch import Tensor

from .. import memory
from ..batch import put, some, take
from .blocks import Factor, FreeBlock, MaskedBlock, Woodbury


class Memo:
    """Factors, each with its problems' rows in the batch, their free sets, and which are usable."""

    def __init__(self) -> None:
        self.entries: list[tuple[Tensor, Tensor, Tensor, FreeBlock | MaskedBlock]] = []
        self.room = memory.MEMO_BYTES

    def offer(
        self, rows: Tensor, free: Tensor, undamped: Tensor, chunk: Tensor | None, block: Factor
    ) -> None:
        """Keep the factor of the problems `chunk` of `rows`, if there is room for it."""
        if isinstance(block, Woodbury):
            return
        if (size := block.cholesky.factor.nbytes + len(block.pivot) * free.shape[1]) <= self.room:
            self.entries.append(
                (take(rows, chunk), take(free, chunk), take(undamped, chunk), block)
            )
            self.room -= size

    def solve(self, free: Tensor, rhs: Tensor, safe_pivot: float) -> tuple[Tensor, Tensor]:
        """The solutions where a sound factor has the free set `free`, and where none has."""
        y, missing = torch.zeros_like(rhs), some(free)
        for rows, known, undamped, block in self.entries:
            chosen = None if rows.shape[0] == rhs.shape[0] else rows  # A whole batch is in order.
            usable = undamped & (block.pivot > safe_pivot) & ~some(known != take(free, chosen))
            y = put(y, chosen, torch.where(usable, block.solve(take(rhs, chosen)), take(y, chosen)))
            missing = put(missing, chosen, take(missing, chosen) & ~usable)
        return y, missing
