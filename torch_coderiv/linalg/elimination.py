"""A sparse `L D L'` in torch, for symmetric matrices of one pattern that need no pivoting.

Nodes that are not neighbours can be eliminated together, in a few gathers and scatters for the
whole batch. Each level takes such a set from among those with the fewest neighbours. What is left
when that no longer pays is factorised as a dense matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# In operations of a dense factor: the cost of one update, and that of a level's calls.
_UPDATE, _LEVEL = 100, 2e6
# Past so many updates, or with a larger dense rest, a factor is given up.
_MOST_UPDATES, _LARGEST_REST = 2**25, 5000
# Each round adds to a level the nodes that are not next to those of the rounds before.
_ROUNDS = 3


class Level(NamedTuple):
    """The `entries` that link each of the `pivots` to one of its `neighbours`. For each pair of one
    pivot's entries, `left` and `right`, there is an update of the entry `target`."""

    entries: Tensor
    pivots: Tensor
    neighbours: Tensor
    left: Tensor
    right: Tensor
    target: Tensor


class Elimination:
    """The pattern has these entries above the diagonal, and then the whole diagonal.

    The factor holds the diagonal, and then each edge of the graph, as `i * order + j` for `i < j`
    names it. It `fits` unless it would take too much memory.
    """

    def __init__(self, rows: Tensor, columns: Tensor, order: int) -> None:
        nodes = torch.arange(order, device=rows.device)
        edges, places = (rows * order + columns).unique(return_inverse=True)
        self.places, self.order = torch.cat([order + places, nodes]), order
        self.size, self.levels, self.updates = order + len(edges), list[Level](), 0
        entries, alive = order + torch.arange(len(edges), device=rows.device), nodes >= 0
        while self.updates < _MOST_UPDATES:
            chosen, degree = _independent(edges // order, edges % order, alive)
            saved = int(chosen.sum()) * int(alive.sum()) ** 2
            updates = int((degree * (degree + 1))[chosen].sum()) // 2
            if saved < _UPDATE * updates + _LEVEL or updates > _MOST_UPDATES:
                break
            edges, entries = self._eliminate(chosen, edges, entries)
            alive, self.updates = alive & ~chosen, self.updates + updates
        self.rest, rank = nodes[alive], alive.cumsum(0) - 1
        self.fits, ends = len(self.rest) <= _LARGEST_REST, (edges // order, edges % order)
        below = rank[torch.cat([ends[1], self.rest])], rank[torch.cat([ends[0], self.rest])]
        self.dense = torch.cat([entries, self.rest]), *below

    def _eliminate(self, chosen: Tensor, edges: Tensor, entries: Tensor) -> tuple[Tensor, Tensor]:
        """Add a level. Returns the edges that are left or made, and their entries."""
        i, j = edges // self.order, edges % self.order
        gone = chosen[i] | chosen[j]
        links, order = torch.where(chosen[i], edges, j * self.order + i)[gone].sort()
        pivots, neighbours = links // self.order, links % self.order
        every = torch.arange(len(links), device=links.device)
        later = torch.searchsorted(pivots, pivots, right=True) - every
        left = torch.repeat_interleave(later)
        offsets = every + later - later.cumsum(0)
        right = torch.arange(len(left), device=left.device) + offsets[left]

        apart, kept = left != right, entries[~gone]
        filled = (neighbours[left] * self.order + neighbours[right])[apart]
        edges, places = torch.cat([edges[~gone], filled]).unique(return_inverse=True)
        numbers = torch.full_like(edges, -1).index_copy_(0, places[: len(kept)], kept)
        new = numbers < 0
        numbers = torch.where(new, self.size + new.cumsum(0) - 1, numbers)
        self.size += int(new.sum())
        target = neighbours[left].masked_scatter_(apart, numbers[places[len(kept) :]])
        self.levels.append(Level(entries[gone][order], pivots, neighbours, left, right, target))
        return edges, numbers

    def factor(self, values: Tensor) -> Callable[[Tensor], Tensor]:
        """The solver for each problem's entries. Its answer is not finite if a pivot is zero."""
        values, columns = _added(values.new_zeros(len(values), self.size), self.places, values), []
        for level in self.levels:
            column = _taken(values, level.entries)
            columns.append(L := -column / _taken(values, level.pivots))
            _added(values, level.target, _taken(L, level.left) * _taken(column, level.right))
        (entries, i, j), pivots = self.dense, values[:, : self.order].index_fill(1, self.rest, 1)
        rest = values.new_zeros(len(values), *self.rest.shape * 2)
        rest[:, i, j] = _taken(values, entries)
        root = torch.maximum(rest.abs().amax(1), rest.abs().amax(2)).rsqrt()
        factor = torch.linalg.ldl_factor_ex((rest * root[:, None] * root[..., None]).nan_to_num())

        def solve(rhs: Tensor) -> Tensor:
            v = rhs.clone()
            for level, L in zip(self.levels, columns, strict=True):
                _added(v, level.neighbours, L * _taken(v, level.pivots))
            dense = torch.linalg.ldl_solve(*factor[:2], (root * _taken(v, self.rest))[..., None])
            v = (v / pivots).index_copy_(1, self.rest, root * dense[..., 0])
            for level, L in zip(self.levels[::-1], columns[::-1], strict=True):
                _added(v, level.pivots, L * _taken(v, level.neighbours))
            return v

        return solve


def _independent(i: Tensor, j: Tensor, alive: Tensor) -> tuple[Tensor, Tensor]:
    """Luby's method, with the nodes of least degree first. Also returns the degrees."""
    order = len(alive)
    degree = torch.bincount(torch.cat([i, j]), minlength=order)
    shuffled = torch.arange(order, device=i.device) * 2654435761 % 2**32
    worse = torch.where((rank := degree * 2**32 + shuffled)[i] > rank[j], i, j)
    living = degree[alive]
    open_ = alive & (degree <= 2 + 1.5 * living.kthvalue(1 + len(living) // 10).values)
    chosen, open_[-1] = torch.zeros_like(alive), False  # So the rest is never empty.
    for _ in range(_ROUNDS):
        chosen |= open_.index_fill(0, worse[open_[i] & open_[j]], False)
        open_ = (open_ & ~chosen).index_fill_(0, torch.cat([j[chosen[i]], i[chosen[j]]]), False)
    return chosen, degree


def _taken(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(1, index.expand(len(values), -1))


def _added(total: Tensor, index: Tensor, values: Tensor) -> Tensor:
    return total.scatter_add_(1, index.expand_as(values), values)
