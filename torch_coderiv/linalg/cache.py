"""Factors that the forward pass leaves for the backward pass, up to a fixed size."""

import torch
from torch import Tensor

from .. import memory
from ..batch import any_entry, take
from .blocks import Block, FreeBlock
from .shared import SchurBlock


class FactorCache:
    """Factors, each with its problems' rows in the batch, their free sets, and which are usable."""

    def __init__(self) -> None:
        self.entries: list[tuple[Tensor, Tensor, Tensor, Block]] = []
        self.bytes_left = memory.FACTOR_CACHE_BYTES

    def offer(
        self, rows: Tensor, free: Tensor, undamped: Tensor, chunk: Tensor | None, block: Block
    ) -> None:
        """Keep the factor of the problems `chunk` of `rows`, if there is room for it."""
        if not isinstance(block, FreeBlock | SchurBlock):
            return
        size = block.nbytes + len(block.pivot) * free.shape[1]
        if size <= self.bytes_left:
            rows, free, undamped = (take(v, chunk) for v in (rows, free, undamped))
            self.entries.append((rows, free, undamped, block))
            self.bytes_left -= size

    def solve(self, free: Tensor, rhs: Tensor, safe_pivot: float) -> tuple[Tensor, Tensor]:
        """The solutions where a safe factor has the free set `free`, and where none has."""
        y, missing = torch.zeros_like(rhs), any_entry(free)
        for rows, known, undamped, block in self.entries:
            usable = undamped & (block.pivot > safe_pivot) & ~any_entry(known != take(free, rows))
            y.index_copy_(0, rows, torch.where(usable, block.solve(take(rhs, rows)), take(y, rows)))
            missing.index_copy_(0, rows, take(missing, rows) & ~usable)
        return y, missing
