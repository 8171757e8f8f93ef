"""The rule for a problem with cones or groups whose point Newton's step cannot make exact.

Without strict complementarity, a point inside the cones is far from any on their boundary that
meets the equations as well. It is judged as it is: by its equations in norm, and by the share of
the objective that its duality gap is.
"""

import torch
from torch import Tensor

from ..batch import any_entry
from ..problems import Constrained, Point
from ..tolerances import CANCELLATION
from .optimality import cancellation, duality_gap, equations, largest_error


def interior_error(problem: Constrained, point: Point) -> tuple[Point, Tensor]:
    """For a point whose `z` and `y` are within their cones: that point, tidied elsewhere."""
    h, curved = problem.h, problem.h.curved()
    flat = problem.replace(h=h.flat()).tidied(point)
    z, y = torch.where(curved, point.z, flat.z), torch.where(curved, point.y, flat.y)
    found = equations(problem, point := problem.at(Point(point.x, z, y)))
    error = largest_error(problem, found, 1.0).maximum(duality_gap(problem, point, found))
    # Without a linear term, all slopes may vanish together, and leave none to measure by.
    q, scaling = problem.f.q, problem.scaling
    f = problem.f.replace(q=torch.where(any_entry(q != 0), q, scaling.typical * scaling.root))
    lost_slopes = cancellation(problem.replace(f=f), point, found[0])
    return point, torch.where(lost_slopes > CANCELLATION, error.maximum(lost_slopes), error)


def within_cones(problem: Constrained, point: Point) -> Point:
    """The nearest point that `interior_error` takes."""
    h, step = problem.h, problem.z_scale.reciprocal()
    z = h.prox(point.z, 0 * step + torch.finfo(step.dtype).tiny)
    y = point.y - h.prox(step * point.y, step) / step
    return point.replace(z=z, y=torch.where(h.curved(), y, point.y))
