"""The vector-Jacobian product of one solution, from the implicit-function formula.

With ``H`` the Hessian on the face of the answer and ``w`` the cotangent, ``y = H^+ w`` gives every
gradient. In the scaled variables, with ``s`` the least eigenvalue of ``H`` that is not zero, the
error allowed is ``p |w| / s`` in ``y`` and ``p |w| / sqrt(s)`` in ``A y``. Here ``p`` is
``1000 eps cond`` plus a few roundings of the dtype, and for ``GroupL1`` and ``Ball`` also the
relative error allowed in ``x``, on which their curvature depends.
"""

from dataclasses import dataclass
from math import inf

import numpy as np
import torch

from benchmarks.stress import faces
from benchmarks.stress.accuracy import STABILITY, Accuracy, condition, rounding_of
from benchmarks.stress.factor import Factor
from benchmarks.stress.reference import Problem
from benchmarks.stress.smooth import Array, norm

# Beyond this relative allowance, a check would say nothing.
LOOSEST = 0.3
# A dense block this many roundings of its dtype from singular may be meant as singular.
AMBIGUOUS_ROUNDINGS = 10
# A force under this share of the solution's size may hold nothing back.
TIE = 1e-10


@dataclass(frozen=True)
class Expected:
    """A gradient, and the error allowed in each of its entries."""

    value: Array
    allowed: Array


@dataclass(frozen=True)
class Derivative:
    """The gradients of one problem.

    Attributes:
        vectors: Those of the inputs other than the matrix, before any sum over a broadcast.
        left: The matrix's gradient is ``left' right``.
        right: See ``left``.
        row_allowance: The error allowed in it is the outer product with ``column_allowance``.
        column_allowance: See ``row_allowance``.
        condition: That of the face.
    """

    vectors: dict[str, Expected]
    left: Array
    right: Array
    row_allowance: Array
    column_allowance: Array
    condition: float


def differentiate(
    problem: Problem, x: Array, accuracy: Accuracy, w: Array, dtype: torch.dtype, is_dense: bool
) -> Derivative | None:
    """The gradients of ``w'x``, or ``None`` if they are not well determined."""
    f, g, matrix, best = problem.f, problem.g, problem.f.matrix, accuracy.solution
    is_curved = isinstance(g, faces.GroupL1 | faces.Ball)
    face = g.face(best.x if is_curved else x, best.gradient)
    factor, scale = problem.factors(face), matrix.scale
    cond, rounding = condition(matrix, factor), rounding_of(dtype)
    relative = STABILITY * matrix.eps * cond + rounding + _face_error(g, x, accuracy, factor)
    cotangent = norm(w[face.free] / scale[face.free])
    if factor.is_singular:
        # The least norm is taken in the given units, and only a dense matrix promises which.
        relative *= (scale[face.free].max() / scale[face.free].min()) ** 2 if is_dense else inf
    is_ambiguous = not matrix.is_sparse and AMBIGUOUS_ROUNDINGS * matrix.data_eps * cond > 1
    # Rounding the whole matrix may explain an eigenvalue that rounding the block alone does not.
    is_ambiguous |= dtype != torch.float64 and factor.dropped > 2 * matrix.data_eps
    if is_ambiguous or not relative <= LOOSEST:
        return None
    if isinstance(g, faces.Separable) and _has_another_face(problem, x, accuracy, factor, dtype):
        return None
    if isinstance(g, faces.Simplex | faces.Max | faces.GroupL1) and _may_leave_tie(
        problem, x, best.gradient, factor
    ):
        return None

    y = np.zeros_like(x)
    y[face.free] = _least_norm(factor, scale[face.free], w[face.free])
    y_error = relative * cotangent / factor.lowest
    image_error = relative * cotangent / factor.lowest**0.5 if matrix.is_fit else y_error
    force = Expected(
        w - scale * matrix.curvature(scale * y),
        rounding * np.abs(w) + matrix.norm * image_error * scale,
    )
    vectors = _penalty_gradients(g, face, x, Expected(y, y_error / scale), force)
    size = norm(scale * x)
    if not matrix.is_fit:
        vectors["vector"] = Expected(-y, y_error / scale)
        left, right = np.stack([y, x]) / -2, np.stack([x, y])
        return Derivative(vectors, left, right, y_error * size / scale, 1 / scale, cond)

    image, misfit = matrix.scaled @ (scale * y), matrix.scaled @ (scale * x) + f.offset
    vectors["vector"] = Expected(image, np.full_like(image, image_error))
    vectors["l2"] = Expected(-y * x, y_error * np.abs(x) / scale)
    misfit_error = (STABILITY * matrix.eps + rounding) * (matrix.norm * size + norm(f.offset))
    error = 2 * norm(misfit) * y_error + misfit_error * norm(scale * y) + image_error * size
    left, right = -np.stack([misfit, image]), np.stack([y, x])
    return Derivative(vectors, left, right, np.full_like(image, error), 1 / scale, cond)


def _has_another_face(
    problem: Problem, x: Array, accuracy: Accuracy, factor: Factor, dtype: torch.dtype
) -> bool:
    """Whether a coordinate is held only by the rounding of ``x``, or may be able to leave at no
    cost. The derivative then takes it to be free, and ``one_sided.py`` is the judge of that."""
    g, best, scale = problem.g, accuracy.solution, problem.f.matrix.scale
    held = ~g.is_free(x)
    rounded = held & g.is_free(best.x) & (np.abs(best.x - x) <= torch.finfo(dtype).eps * np.abs(x))
    up = np.where(x < g.upper, best.gradient + np.where(x >= 0, g.mu, -g.mu), inf)
    down = np.where(x > g.lower, np.where(x <= 0, g.mu, -g.mu) - best.gradient, inf)
    tied = held & (np.minimum(up, down) <= TIE * (scale * norm(scale * x) + np.abs(best.gradient)))
    if (dtype != torch.float64 and rounded.any()) or not tied.any():
        return bool(dtype != torch.float64 and rounded.any())
    return _is_flatter(problem, faces.Face(np.flatnonzero(tied | ~held)), factor)


def _may_leave_tie(problem: Problem, x: Array, gradient: Array, factor: Factor) -> bool:
    """The same under a penalty that couples coordinates."""
    g, matrix, released = problem.g, problem.f.matrix, x
    level = TIE * (matrix.scale * norm(matrix.scale * x) + np.abs(gradient))
    rates = g.optimality(x, gradient)[1]
    for index in np.flatnonzero(g.held(x) & (rates >= -level)):
        released = g.release(released, gradient, index)
    return released is not x and _is_flatter(problem, g.face(released, gradient), factor)


def _is_flatter(problem: Problem, face: faces.Face, factor: Factor) -> bool:
    """Whether this wider face has, or may have, a flat direction that the `factor`'s has not."""
    matrix, wider = problem.f.matrix, problem.factors(face)
    nullities = [v.null.shape[1] if v.is_singular else 0 for v in (factor, wider)]
    nearly = AMBIGUOUS_ROUNDINGS * matrix.data_eps * condition(matrix, wider) > 1
    return nullities[1] > nullities[0] or nearly


def _least_norm(factor: Factor, scale: Array, w: Array) -> Array:
    """The pseudo-inverse of the unscaled Hessian, applied to ``w``."""
    if not factor.is_singular:
        return factor.solve(w / scale) / scale
    null = np.linalg.qr(factor.null / scale[:, None])[0]
    y = factor.solve((w - null @ (w @ null)) / scale) / scale
    return y - null @ (y @ null)


def _face_error(g: faces.Penalty, x: Array, accuracy: Accuracy, factor: Factor) -> float:
    """The relative error that the allowance in ``x`` leaves in the Hessian on the face."""
    best = accuracy.solution
    if isinstance(g, faces.GroupL1):
        norms = g.norms(best.x)
        if not accuracy.established or ((norms > 0) != (g.norms(x) > 0)).any():
            return inf
        return accuracy.allowed_error / g.scale / float(norms[norms > 0].min(initial=inf))
    if isinstance(g, faces.Max) and accuracy.established:
        # Rounding to float32 can tie coordinates that the solution keeps apart.
        return inf if (x == x.max()).sum() > (best.x == best.x.max()).sum() else 0.0
    if isinstance(g, faces.Ball):
        if not accuracy.established:
            return inf
        if factor.is_singular:
            return 0.0 if max(norm(x), norm(best.x)) < 0.99 * g.radius else inf
        error = accuracy.allowed_error / g.scale / g.radius
        multiplier = float(g.multiplier(best.x, best.gradient)) / g.scale**2
        if multiplier == 0:
            return 0.0 if norm(best.x) < (1 - error) * g.radius else inf
        return error if len(x) == 1 or multiplier > error * factor.lowest else inf
    return 0.0


def _penalty_gradients(
    g: faces.Penalty, face: faces.Face, x: Array, y: Expected, force: Expected
) -> dict[str, Expected]:
    """``y`` answers a change of slope, and ``force = w - H y`` a move of the face."""

    def times(factor: Array, given: Expected, undetermined: Array | bool = False) -> Expected:
        allowed = np.where(undetermined, inf, np.abs(factor) * given.allowed)
        return Expected(factor * given.value, allowed)

    if isinstance(g, faces.Separable):
        free = g.is_free(x)
        # Where a bound meets the other bound or the kink, the derivative is one-sided.
        tied = (g.lower == g.upper) | ((x == 0) & (g.mu > 0))
        return {
            "mu": times(-np.sign(x) * free, y, free & (x == 0)),
            "lower": times(1.0 * (x == g.lower), force, tied & (x == g.lower)),
            "upper": times(1.0 * (x == g.upper), force, tied & (x == g.upper)),
        }
    if isinstance(g, faces.GroupL1):
        return {"mu": times(-g.directions(x), y)}
    if isinstance(g, faces.Simplex):
        return {"total": times((x > 0) / (x > 0).sum(), force)}
    if isinstance(g, faces.Max):
        return {"weight": times((x == x.max()) / -(x == x.max()).sum(), y)}
    return {"radius": times(np.zeros_like(x) if face.basis is None else x / norm(x), force)}
