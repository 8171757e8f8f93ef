"""What becomes of the user's start."""

import torch
from torch import Tensor

from ..problems import Constrained, Point, Problem
from ..tolerances import precision

# A start whose objective is this many times the problem's own scale above the origin's is dropped.
_FAR_WORSE = 1e3
# A constraint that a start meets to this share of its size is taken to be active.
_NEAR = 1e-6


def starting_point(problem: Problem, x0: Tensor, origin: Point, as_given: bool) -> Point:
    """`x0`, or the `origin` wherever that is far better: a huge start would pass for accuracy."""
    if as_given:
        return Point(x0)
    if isinstance(problem, Constrained):  # There a start on the wrong face is soon dropped.
        return _on_nearby_face(problem, Point(x0, problem.image(x0), origin.y))
    feasible = problem.g.prox(x0, problem.scaling.step * precision(x0.dtype).eps)
    given, cold = (problem.f.value(x) + problem.g.value(x)[:, None] for x in (feasible, origin.x))
    scale = cold.abs() + problem.scaling.q_size.square().sum(1, keepdim=True)
    return Point(torch.where((given <= cold + _FAR_WORSE * scale) & (scale > 0), x0, origin.x))


def _on_nearby_face(problem: Constrained, point: Point) -> Point:
    size, values = _NEAR * problem.norm(point), []
    for block in problem.blocks(point):
        g = block.penalty
        value, near = block.value, size * block.scale.rsqrt()
        for target in (None if g.mu is None else 0 / g.mu, g.lower, g.upper):
            if target is not None:
                value = torch.where((value - target).abs() <= near, target, value)
        values.append(g.prox(value, block.step * precision(value.dtype).tiny ** 0.5))
    return problem.tidied(Point(values[0], values[1], point.y))
