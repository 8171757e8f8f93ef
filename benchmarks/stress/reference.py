"""The solution of one problem in extended precision, found without the library.

An active-set method takes Newton steps from float64 QR factors, and keeps the point and its
residual in ``np.longdouble``. The residual is updated and never recomputed, so its rounding acts
as a change of ``b`` far below float64's, and the gradient stays exact along flat directions.

The start affects only the time taken. A reference is *established* when it meets the optimality
conditions for data within ``ROUNDINGS`` float64 roundings of the given ones.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from benchmarks.stress import faces
from benchmarks.stress.batch import Batch
from benchmarks.stress.factor import Factors, zero_level
from benchmarks.stress.smooth import EPS, Array, Extended, Smooth, norm, smooth_parts, to_numpy

# A hundredth of what an answer is allowed.
ROUNDINGS = 10
# A right start needs a few steps, and a wrong one a few for each coordinate that must change.
MOST_STEPS = 600
# Noise along flat directions keeps Newton steps long, and their rounding leaves a gradient along
# stiff ones. An occasional step with this multiple of the identity under the matrix removes it.
DAMPING, DAMPED_EVERY = 1e-5, 5
# Each round of refinement gains four digits even at a condition number of 1e12.
MOST_BALL_STEPS = 12
MOST_SECULAR_STEPS = 100
MOST_HALVINGS = 20


@dataclass(frozen=True)
class Problem:
    f: Smooth
    g: faces.Penalty
    factors: Factors


@dataclass(frozen=True)
class Point:
    """A feasible point, with the residual and the gradient of the smooth part."""

    x: Array
    residual: Array
    gradient: Array

    @staticmethod
    def at(f: Smooth, x: Array) -> "Point":
        residual = f.residual(x)
        return Point(x, residual, f.gradient(residual))

    def moved(self, f: Smooth, x: Array, step: Array) -> "Point":
        """The point ``x``. Where only rounding keeps it from ``self.x + step``, the step counts."""
        rounded = np.abs(x - self.x - step) <= 2 * np.finfo(Extended).eps * np.abs(x)
        residual = self.residual + f.matrix.extended.dot(np.where(rounded, step, x - self.x))
        return Point(x, residual, f.gradient(residual))


def problems(batch: Batch, rows: list[int]) -> list[Problem]:
    """Some problems of a batch, each of which must have an answer."""
    n = batch.matrix.shape[-1]
    given = {name: to_numpy(value) for name, value in batch.parameters.items()}
    if batch.is_separable:
        given = {"mu": 0.0, "lower": -inf, "upper": inf} | given
    values = {name: np.broadcast_to(value, (len(batch), n)) for name, value in given.items()}

    def penalty(row: int, scale: float) -> faces.Penalty:
        if batch.is_separable:
            return faces.Separable(**{name: value[row] for name, value in values.items()})
        if batch.penalty == "GroupL1":
            same = given["groups"][:, None] == given["groups"]
            return faces.GroupL1(values["mu"][row, 0], same, scale)
        if batch.penalty == "Ball":
            return faces.Ball(values["radius"][row, 0], scale)
        if batch.penalty == "Simplex":
            return faces.Simplex(values["total"][row, 0])
        return faces.Max(values["weight"][row, 0])

    return [
        Problem(f, penalty(row, f.matrix.scale[0]), Factors(f.matrix))
        for row, f in zip(rows, smooth_parts(batch, rows), strict=True)
    ]


def solve(problem: Problem, start: Array) -> tuple[Point, bool]:
    """The last point reached from ``start``, and whether it is established as the solution."""
    point = Point.at(problem.f, problem.g.feasible(start.astype(Extended)))
    if isinstance(problem.g, faces.Ball):
        return _solve_in_ball(problem.f, problem.g, point)
    return _active_set(problem, point)


def excess(problem: Problem, point: Point, x: Array) -> float:
    """The objective at ``x`` less that at ``point``, without the cancellation of a difference."""
    d = x - point.x
    smooth = point.gradient.dot(d) + problem.f.curvature_along(d) / 2
    return float(smooth + (problem.g.value(x.astype(Extended)) - problem.g.value(point.x)))


def _active_set(problem: Problem, point: Point) -> tuple[Point, bool]:
    f, g = problem.f, problem.g
    # A release that the next Newton step undoes had a multiplier of the right sign after all.
    refused = np.zeros(len(point.x), dtype=bool)
    released, full_steps = None, 0
    for _ in range(MOST_STEPS):
        tolerance = ROUNDINGS * f.gradient_noise(point.x, point.residual)
        reduced, descent = g.optimality(point.x, point.gradient)
        if released is None and (np.abs(reduced) <= tolerance).all():
            candidates = (descent > tolerance) & ~refused
            if not candidates.any():
                return point, True
            if full_steps:
                released = int(np.where(candidates, descent / f.matrix.scale, 0).argmax())
                x = g.release(point.x, point.gradient, released)
                point = Point(x, point.residual, point.gradient)
                continue
        is_damped = released is None and full_steps % DAMPED_EVERY == DAMPED_EVERY - 1
        d, length = _direction(problem, point, reduced, tolerance, is_damped)
        x, blocked = _move(problem, point, d, length)
        if x is None:
            break
        if released is not None:
            distance = abs(x[released] - point.x[released])
            is_undone = blocked == released and distance <= EPS * abs(x[released]) + 2 * faces.NUDGE
            refused &= is_undone
            refused[released] = is_undone
        full_steps = 0 if blocked is not None else 1 if released is not None else full_steps + 1
        point, released = point.moved(f, x, d), None
    return point, False


def _move(
    problem: Problem, point: Point, d: Array, length: float
) -> tuple[Array | None, int | None]:
    """Follow ``d``. A group's norm is not quadratic, so there a harmful move is shortened."""
    g = problem.g
    x, blocked = g.move(point.x, d, length)
    if x is None or not isinstance(g, faces.GroupL1):
        return x, blocked
    noise = EPS * g.value(point.x) + faces.NUDGE
    for _ in range(MOST_HALVINGS):
        if excess(problem, point, x) <= noise:
            break
        x = (point.x + x) / 2 if blocked is None else g.approach(point.x, d, blocked)
        blocked = None
    return x, blocked


def _direction(
    problem: Problem, point: Point, reduced: Array, tolerance: Array, is_damped: bool
) -> tuple[Array, float]:
    """The Newton step on the face or, once that has done its part, a ray without curvature."""
    face = problem.g.face(point.x, point.gradient)
    face = face.damped(DAMPING) if is_damped else face
    factor, scale = problem.factors(face), problem.f.matrix.scale[face.free]
    slope, d = reduced[face.free].astype(float) / scale, np.zeros_like(point.x)
    if factor.is_singular:
        flat = factor.null @ (slope @ factor.null)
        is_steep = (np.abs(flat) * scale > tolerance[face.free] / 2).any()
        if is_steep and norm(flat) > norm(slope) / 1000:
            d[face.free] = -flat / scale
            curvature = problem.f.curvature_along(d)
            if curvature <= 0:
                return d, inf
            return d * (-reduced.dot(d) / curvature), 1.0
    d[face.free] = -factor.solve(slope) / scale
    return d, 1.0


def _solve_in_ball(f: Smooth, g: faces.Ball, point: Point) -> tuple[Point, bool]:
    values, vectors = f.matrix.spectrum
    null = values <= zero_level(f.matrix)
    values = np.where(null, 0, values) * g.scale**2
    for _ in range(MOST_BALL_STEPS):
        tolerance = ROUNDINGS * f.gradient_noise(point.x, point.residual)
        z, slope = point.x.astype(float) @ vectors, point.gradient.astype(float) @ vectors
        if (np.abs(vectors[:, null] @ slope[null]) <= tolerance / 2).all():
            slope[null] = 0
        multiplier = _secular_root(values, values * z - slope, g.radius)
        shifted = values + multiplier
        step = np.divide(slope + multiplier * z, shifted, out=z.copy(), where=shifted > 0)
        d = -(vectors @ step).astype(Extended)
        point = point.moved(f, point.x + d, d)
        tolerance = ROUNDINGS * f.gradient_noise(point.x, point.residual)
        is_stationary = (np.abs(g.optimality(point.x, point.gradient)[0]) <= tolerance).all()
        if is_stationary and norm(point.x) <= g.radius * (1 + ROUNDINGS * EPS):
            return point, True
    return Point.at(f, g.feasible(point.x)), False


def _secular_root(values: Array, weights: Array, radius: float) -> float:
    """The least ``t >= 0`` with ``|weights / (values + t)| <= radius``, by Newton's method."""
    values, weights = values[weights != 0], weights[weights != 0]
    t = float((np.abs(weights) / radius - values).max(initial=0))
    for _ in range(MOST_SECULAR_STEPS):
        z = weights / (values + t)
        length = norm(z)
        if length <= radius * (1 + 2 * EPS):
            break
        t += (length / radius - 1) * length**2 / z.dot(z / (values + t))
    return t
