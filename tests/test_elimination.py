"""The torch path's sparse factor."""

import pytest
import torch
from support import F64, assert_near, normal, uniform

from torch_coderiv.linalg.elimination import Elimination


def grid(k):
    nodes = torch.arange(k * k).view(k, k)
    pairs = [(nodes[:, :-1], nodes[:, 1:]), (nodes[:-1], nodes[1:])]
    return *(torch.cat([v.flatten() for v in side]) for side in zip(*pairs, strict=True)), k * k


def chain(n):
    return torch.arange(n - 1), torch.arange(1, n), n


def arrow(n):
    """The edges of its first node are listed twice."""
    return torch.zeros(2 * n - 2, dtype=torch.int64), torch.arange(1, n).repeat(2), n


def alone(n):
    return torch.arange(0), torch.arange(0), n


@pytest.mark.parametrize("pattern", [grid(30), chain(900), arrow(900), alone(900), chain(3)])
def test_it_solves_indefinite_systems(pattern):
    rows, columns, n = pattern
    above, signs, x = normal(2, len(rows)), normal(n).sign(), normal(2, n)
    M = torch.zeros(2, n * n, dtype=F64).index_add_(1, rows * n + columns, above).view(2, n, n)
    M = M + M.mT
    diagonal = signs * (M.abs().sum(2) + uniform(2, n) + 0.1)
    solve = Elimination(rows, columns, n).factor(torch.cat([above, diagonal], 1))
    assert_near(solve((M @ x[..., None])[..., 0] + diagonal * x), x)


def test_a_chain_takes_few_levels_and_little_fill():
    found = Elimination(*chain(100_000))
    assert len(found.levels) < 20 and found.size < 400_000 and len(found.rest) < 300
