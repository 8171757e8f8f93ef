"""The penalty of one problem as the reference solver sees it: smooth on each of its faces.

Points are in extended precision. A point determines its face, so a held coordinate is released by
moving it a negligible distance. Bounds, zeros and ties are exact.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from benchmarks.stress.smooth import EPS, Array, Extended, norm

# A distance that changes no objective, and whose square float64 can still hold.
NUDGE = Extended(1e-100)


@dataclass(frozen=True)
class Face:
    """Where a point can move without meeting a kink, in the variables ``scale * x``.

    Attributes:
        free: The indices of the coordinates that move.
        basis: Columns that span their moves, if those are restricted.
        root: ``root' root`` is the penalty's curvature in that basis, if it has any.
    """

    free: Array
    basis: Array | None = None
    root: Array | None = None

    def damped(self, weight: float) -> "Face":
        """The same face with ``weight**2`` more curvature in every direction."""
        rows = weight * np.eye(len(self.free) if self.basis is None else self.basis.shape[1])
        return replace(self, root=rows if self.root is None else np.vstack([self.root, rows]))

    def has_hessian_of(self, other: "Face") -> bool:
        pairs = (self.free, other.free), (self.basis, other.basis), (self.root, other.root)
        return all(a is b or np.array_equal(a, b) for a, b in pairs)


class Penalty(ABC):
    """What the judge needs of any penalty. ``gradient`` is that of the smooth part."""

    def value(self, x: Array) -> float:
        return 0.0

    def feasible(self, x: Array) -> Array:
        """A feasible point near ``x``."""
        return x

    @abstractmethod
    def face(self, x: Array, gradient: Array) -> Face:
        """The face on which ``x`` lies."""

    def common_face(self, x: Array, gradient: Array, other: Array) -> Face:
        """A face that holds both the solution ``x`` and another point."""
        return self.face((x + other) / 2, gradient)

    @abstractmethod
    def optimality(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The objective's gradient on the face, and the rate of descent from each release."""


class Kinked(Penalty):
    """A penalty whose solution the active-set method finds by going from face to face."""

    @abstractmethod
    def release(self, x: Array, gradient: Array, index: int) -> Array:
        """``x``, nudged off the kink that ``optimality`` lists at ``index``."""

    @abstractmethod
    def move(self, x: Array, d: Array, length: float) -> tuple[Array | None, int | None]:
        """Go to ``x + length d`` or to the first kink, and name the coordinate that met one.

        The point is ``None`` if the move never ends.
        """


def _first_kink(gaps: Array, rates: Array, length: float) -> tuple[float, int | None]:
    """When the first of some gaps closes, and which, unless ``length`` comes sooner."""
    times = np.divide(gaps, rates, out=np.full_like(gaps, inf), where=rates > 0)
    index = int(times.argmin())
    return (times[index], index) if times[index] < length else (length, None)


def _complement(normal: Array) -> Array:
    """An orthonormal basis of the vectors orthogonal to ``normal``, by a reflection."""
    v = normal.astype(float) / norm(normal)
    v[0] += np.copysign(1, v[0])
    return (np.eye(len(v)) - np.outer(v, v / abs(v[0])))[:, 1:]


@dataclass(frozen=True)
class Separable(Kinked):
    mu: Array
    lower: Array
    upper: Array

    def value(self, x: Array) -> float:
        return np.abs(x).dot(np.where(x != 0, self.mu, 0))

    def feasible(self, x: Array) -> Array:
        return np.where(self.mu < inf, x, 0).clip(self.lower, self.upper)

    def is_free(self, x: Array) -> Array:
        return (x > self.lower) & (x < self.upper) & ((x != 0) | (self.mu == 0))

    def face(self, x: Array, gradient: Array) -> Face:
        return Face(self.is_free(x).nonzero()[0])

    def _slopes(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The objective's derivatives from the left and from the right."""
        left = np.where(x > self.lower, gradient + np.where(x > 0, self.mu, -self.mu), -inf)
        right = np.where(x < self.upper, gradient + np.where(x < 0, -self.mu, self.mu), inf)
        return left, right

    def optimality(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        free, (left, right) = self.is_free(x), self._slopes(x, gradient)
        return np.where(free, left, 0), np.where(free, 0, np.maximum(left, -right))

    def release(self, x: Array, gradient: Array, index: int) -> Array:
        sign = 1 if self._slopes(x, gradient)[1][index] < 0 else -1
        x = x.copy()
        x[index] = np.nextafter(x[index], sign * inf) if x[index] else sign * NUDGE
        return x

    def move(self, x: Array, d: Array, length: float) -> tuple[Array | None, int | None]:
        kinked = self.mu > 0
        low = np.where(kinked & (x > 0), np.maximum(self.lower, 0), self.lower)
        high = np.where(kinked & (x < 0), np.minimum(self.upper, 0), self.upper)
        ends = np.where(d > 0, high, low)
        length, index = _first_kink(np.abs(ends - x), np.abs(d), length)
        if length == inf:
            return None, None
        x = np.minimum(np.maximum(x + length * d, low), high)
        if index is not None:
            x[index] = ends[index]
        return x, index


@dataclass(frozen=True)
class Simplex(Kinked):
    total: float

    def feasible(self, x: Array) -> Array:
        x = np.maximum(x, 0) if x.max() > 0 else np.ones_like(x)
        return x * (self.total / x.sum())

    def face(self, x: Array, gradient: Array) -> Face:
        free = x.nonzero()[0]
        return Face(free, _complement(np.ones(len(free))))

    def held(self, x: Array) -> Array:
        return x == 0

    def optimality(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        reduced = gradient - gradient[x > 0].mean()
        return np.where(x > 0, reduced, 0), np.where(x > 0, 0, -reduced)

    def release(self, x: Array, gradient: Array, index: int) -> Array:
        return np.where(np.arange(len(x)) == index, NUDGE, x)

    def move(self, x: Array, d: Array, length: float) -> tuple[Array | None, int | None]:
        length, index = _first_kink(x, -d, length)
        if length == inf:
            return None, None
        x = np.maximum(x + length * d, 0)
        if index is not None:
            x[index] = 0
        return x, index


@dataclass(frozen=True)
class Max(Kinked):
    weight: float

    def value(self, x: Array) -> float:
        return self.weight * x.max()

    def face(self, x: Array, gradient: Array) -> Face:
        top = x == x.max()
        basis = np.column_stack([np.eye(len(x))[:, ~top], top / np.sqrt(top.sum())])
        return Face(np.arange(len(x)), basis)

    def held(self, x: Array) -> Array:
        return (x == x.max()) & ((x == x.max()).sum() > 1)

    def optimality(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        top = x == x.max()
        shared = (gradient[top].sum() + self.weight) / top.sum()
        return np.where(top, shared, gradient), np.where(top, gradient - shared, 0)

    def release(self, x: Array, gradient: Array, index: int) -> Array:
        below = np.nextafter(x[index], -inf) if x[index] else -NUDGE
        return np.where(np.arange(len(x)) == index, below, x)

    def move(self, x: Array, d: Array, length: float) -> tuple[Array | None, int | None]:
        leader = x.argmax()
        top = x == x[leader]
        length, index = _first_kink(x[leader] - x, np.where(top, 0, d - d[leader]), length)
        if length == inf:
            return None, None
        if index is not None:
            top[index] = True
        x = x + length * d
        return np.where(top, x[leader], np.minimum(x, x[leader])), index


@dataclass(frozen=True)
class GroupL1(Kinked):
    """``same`` tells which pairs of coordinates share a group. ``scale`` is the columns' norm."""

    mu: float
    same: Array
    scale: float

    def norms(self, x: Array) -> Array:
        """The norm of each entry's group."""
        return np.sqrt(self.same.dot(x * x))

    def held(self, x: Array) -> Array:
        return (self.norms(x) == 0) & (self.same.argmax(1) == np.arange(len(x)))

    def directions(self, x: Array) -> Array:
        norms = self.norms(x)
        return x / np.where(norms > 0, norms, 1)

    def value(self, x: Array) -> float:
        return self.mu * self.directions(x).dot(x)

    def face(self, x: Array, gradient: Array) -> Face:
        norms = self.norms(x).astype(float)
        free = norms.nonzero()[0]
        u = x[free].astype(float) / norms[free]
        along = np.outer(u, u) * self.same[free][:, free]
        across = np.eye(len(free)) - along
        # A tiny group is very stiff across its direction, so the basis shrinks those moves.
        stiffness = self.mu / norms[free] / self.scale**2
        shrink = (1 + stiffness) ** -0.5
        return Face(free, along + across * shrink, across * (shrink * stiffness**0.5))

    def optimality(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        free = self.norms(x) > 0
        reduced = np.where(free, gradient + self.mu * self.directions(x), 0)
        leads = self.same.argmax(1) == np.arange(len(x))
        return reduced, np.where(leads & ~free, self.norms(gradient) - self.mu, 0)

    def release(self, x: Array, gradient: Array, index: int) -> Array:
        return np.where(self.same[index], -NUDGE * self.directions(gradient), x)

    def move(self, x: Array, d: Array, length: float) -> tuple[Array | None, int | None]:
        norms, u = self.norms(x), self.directions(x)
        radial = self.same.dot(u * d)
        length, index = _first_kink(norms, -radial, length)
        # The quadratic model of a norm holds only while its group turns by a modest angle.
        turning = self.norms(d - radial * u) - np.maximum(radial, 0)
        turned, limiting = _first_kink(norms, turning, length)
        if turned == inf:
            return None, None
        if limiting is not None or index is None:
            return x + turned * d, None
        return np.where(self.same[index], 0, x + length * d), index

    def approach(self, x: Array, d: Array, index: int) -> Array:
        """Go most of the way to where the group of ``index`` would vanish."""
        group = self.same[index]
        return x - 0.9 * x[group].dot(x[group]) / x[group].dot(d[group]) * d


@dataclass(frozen=True)
class Ball(Penalty):
    """Solved through its secular equation, so it needs no moves between faces."""

    radius: float
    scale: float

    def feasible(self, x: Array) -> Array:
        return x * min(1, self.radius / (norm(x) or 1))

    def multiplier(self, x: Array, gradient: Array) -> float:
        if norm(x) < self.radius * (1 - 16 * EPS):
            return 0.0
        return max(0.0, -gradient.dot(x) / x.dot(x))

    def face(self, x: Array, gradient: Array) -> Face:
        root = float(self.multiplier(x, gradient)) ** 0.5 / self.scale
        if root == 0:
            return Face(np.arange(len(x)))
        return Face(np.arange(len(x)), _complement(x), root * np.eye(len(x) - 1))

    def common_face(self, x: Array, gradient: Array, other: Array) -> Face:
        root = float(self.multiplier(x, gradient)) ** 0.5 / self.scale
        return Face(np.arange(len(x)), None, root * np.eye(len(x)) if root else None)

    def optimality(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        return gradient + self.multiplier(x, gradient) * x, np.zeros_like(x)
