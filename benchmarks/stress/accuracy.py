"""Compare an answer with the reference, allowing what a backward-stable solver would leave.

Columns are scaled to unit norm, or ``Q`` to a unit diagonal; under a penalty that couples the
coordinates, all by the largest. ``x`` is the reference, ``r`` its misfit, ``u = 1000 eps`` in
float64, and ``s`` the least singular value of ``A`` (or eigenvalue of ``Q``) on the smallest face
that holds both points, with the penalty's curvature. Then the allowances are

=============  ================================  ========================================
               Error in x                        Excess of the objective
=============  ================================  ========================================
Least squares  ``u (t / s + |A| |r| / s^2)``     ``(u t)^2 / 2 + u t |r| / 10``
Quadratic      ``u t / s``                       ``u t |x| / 10``
=============  ================================  ========================================

with ``t = |A| |x| + |b|`` or ``|Q| |x| + |q|``, and to both is added the effect of rounding the
answer to its dtype. If that face is singular the solution need not be unique, and only the
objective is judged. It bounds the error in ``A x``, since the excess is at least half its square.
"""

from dataclasses import dataclass
from math import inf

import numpy as np
import torch

from benchmarks.stress import reference
from benchmarks.stress.faces import Ball, Face
from benchmarks.stress.factor import Factor
from benchmarks.stress.reference import Point, Problem
from benchmarks.stress.smooth import EPS, Array, Matrix, norm

# The backward error allowed, in float64 roundings. QR solvers need far fewer.
STABILITY = 1000
# The part of that allowed in the objective's first-order term, where errors do not pile up.
FIRST_ORDER_SHARE = 0.1
# Of many solutions, one this much larger than the shortest earns no further allowance.
LARGEST_SIZE_RATIO = 10


def rounding_of(dtype: torch.dtype) -> float:
    """The relative error that a result may have from its last sums and from its dtype."""
    return 64 * EPS + 4 * torch.finfo(dtype).eps


def condition(matrix: Matrix, factor: Factor) -> float:
    """The condition number of ``A`` or ``Q`` on a face, apart from its null space."""
    return max(1.0, matrix.norm / (factor.lowest**0.5 if matrix.is_fit else factor.lowest))


@dataclass(frozen=True)
class Accuracy:
    """How one answer compares with the reference. Errors are norms in the scaled variables."""

    solution: Point
    established: bool
    error: float
    allowed_error: float
    excess: float
    allowed_excess: float
    size: float
    condition: float

    @property
    def is_wrong(self) -> bool:
        """A better point proves an answer wrong even if it is not known to be the best."""
        is_far = self.established and not self.error <= self.allowed_error
        return is_far or not self.excess <= self.allowed_excess

    def __str__(self) -> str:
        return (
            f"error {self.error:.1e} (allowed {self.allowed_error:.1e}, |x| {self.size:.1e}), "
            f"excess {self.excess:.1e} (allowed {self.allowed_excess:.1e}), "
            f"cond {self.condition:.1e}{'' if self.established else ', no reference'}"
        )


def measure(problem: Problem, x: Array, dtype: torch.dtype) -> Accuracy:
    """Judge a feasible float64 copy of an answer that was returned in ``dtype``."""
    f, g, matrix = problem.f, problem.g, problem.f.matrix
    best, established = reference.solve(problem, x)
    face = g.common_face(best.x, best.gradient, x)
    factor = problem.factors(face)
    size = _size(problem, best.x, face, factor)
    rounding, unit = rounding_of(dtype), STABILITY * matrix.eps
    if matrix.is_fit:
        noise, misfit = unit * (matrix.norm * size + norm(f.offset)), norm(best.residual)
        allowed_error = noise / factor.lowest**0.5 + unit * matrix.norm * misfit / factor.lowest
        allowed_excess = (noise + rounding * matrix.norm * size) ** 2 / 2
        allowed_excess += FIRST_ORDER_SHARE * noise * misfit
    else:
        noise = unit * (matrix.norm * size + norm((f.offset / matrix.scale)[matrix.norms > 0]))
        allowed_error = noise / factor.lowest
        allowed_excess = FIRST_ORDER_SHARE * noise * size + matrix.norm * (rounding * size) ** 2
    return Accuracy(
        solution=best,
        established=established,
        error=norm(matrix.norms * (x - best.x)),
        allowed_error=inf if factor.is_singular else allowed_error + rounding * size,
        excess=reference.excess(problem, best, x),
        allowed_excess=allowed_excess + rounding * float(np.abs(best.gradient * best.x).sum()),
        size=size,
        condition=inf if factor.is_singular else condition(matrix, factor),
    )


def _size(problem: Problem, x: Array, face: Face, factor: Factor) -> float:
    """The norm of the solution. Along a null space, the data set it and the start does not."""
    matrix = problem.f.matrix
    size = norm(matrix.norms * x)
    if not factor.is_singular:
        return size
    if isinstance(problem.g, Ball):
        return float(matrix.norms[0] * problem.g.radius)
    scale, shortest = matrix.scale[face.free], x.copy()
    shortest[face.free] -= factor.null @ ((scale * x[face.free]) @ factor.null) / scale
    return min(size, LARGEST_SIZE_RATIO * norm(matrix.norms * problem.g.feasible(shortest)))
