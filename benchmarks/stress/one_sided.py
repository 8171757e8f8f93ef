"""Judges derivatives at degenerate points by one-sided differences, along one random direction.

1. Equalities hold in the derivative.
2. The optimal value is convex in the right-hand sides and the bounds, so its derivative lies
   between the two one-sided differences.
3. `Q x` is unique. Where its two one-sided differences agree, its derivative agrees with them.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

import torch_coderiv as tc

STEP, ALLOWED = 1e-5, 1e-4
Leaves = dict[str, Tensor]


def apply(M: Tensor, x: Tensor) -> Tensor:
    return (M @ x[..., None])[..., 0]


def solved(v: Leaves) -> tc.ConstrainedSolution:
    return tc.qp(**{"Q": None} | v, on_failure="ignore", full_output=True)


def slope(function: Callable[[tc.Solution], Tensor], v: Leaves, direction: Leaves) -> Tensor:
    """That of a number for each problem, in reverse mode."""
    t = torch.zeros_like(v["q"][:, :1], requires_grad=True)
    found = solved(v | {k: v[k] + t * d for k, d in direction.items()})
    return torch.autograd.grad(function(found)[found.converged].sum(), t)[0][:, 0]


def differences(
    function: Callable[[tc.Solution], Tensor], v: Leaves, direction: Leaves
) -> tuple[Tensor, Tensor]:
    """From the left and from the right; NaN where that problem has no answer."""
    left, middle, right = (
        function(solved(v | {k: v[k] + t * d for k, d in direction.items()}))
        for t in (-STEP, 0, STEP)
    )
    return (middle - left) / STEP, (right - middle) / STEP


def faults(v: Leaves) -> list[str | None]:
    """For each problem of a batch in float64, the property that its derivative breaks, if any."""
    generator, count = torch.Generator().manual_seed(0), len(v["q"])

    def draw(like: Tensor) -> Tensor:
        return torch.randn(count, like.shape[-1], generator=generator).to(like)

    # It moves the feasible set, and widens it, so that one side at least has a solution.
    move, weights = draw(v["q"]), draw(v["q"])
    sides = {"h": apply(v["G"], move) + draw(v["h"]).abs()} if "G" in v else {}
    sides |= {"b": apply(v["A"], move)} if "A" in v else {}
    sides |= {k: move + s * draw(move).abs() for k, s in (("lower", -1), ("upper", 1)) if k in v}
    left, right = differences(lambda s: s.objective, v, sides)
    found = slope(lambda s: s.objective, v, sides)
    allowed = ALLOWED * (1 + found.abs())
    broken = {"the value's slope is wrong": (found < left - allowed) | (found > right + allowed)}
    if "A" in v:
        mix = draw(v["b"])
        found = slope(lambda s: (mix * apply(v["A"], s.x)).sum(1), v, sides)
        broken["an equality is broken"] = (found - (mix * sides["b"]).sum(1)).abs() > ALLOWED
    if "Q" in v:

        def image(s: tc.Solution) -> Tensor:
            return (weights * apply(v["Q"], s.x)).sum(1)

        cost = {"q": apply(v["Q"], move)}
        (left, right), found = differences(image, v, cost), slope(image, v, cost)
        smooth = (left - right).abs() < ALLOWED**2 * 100 * (1 + right.abs())
        broken["the slope of Q x is wrong"] = smooth & (
            (found - right).abs() > ALLOWED * (1 + right.abs())
        )
    return [next((name for name, mask in broken.items() if mask[i]), None) for i in range(count)]
