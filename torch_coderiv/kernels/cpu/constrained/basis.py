"""The factor of Goldfarb and Idnani on the free variables, and its four updates.

Let `H` be `Q + diag(shift)` on the `f` free variables, and `N` the `w` active constraints on them.
The rows of `B` satisfy `B H B' = I` and `B N' = [T; 0]`, with an upper triangular `T`. So the last
`f - w` rows span the directions that keep the constraints. A variable on a bound is not a
constraint here: it leaves the factor, which keeps that of a linear program small.
"""

from typing import NamedTuple

import numpy as np

from .. import cholesky
from ..compiler import ZERO, Array, routine
from ..products import add, add_rows, copy, dot, dot_rows, rotate
from .model import Model, curvature

# A constraint depends on the active ones if less than this share of it lies outside their span,
# or less than so many roundings of its data.
DEPENDENT, _ROUNDINGS = 1e-11, 4


class Basis(NamedTuple):
    """Each of `B` and `T` has a spare row.

    Attributes:
        free: The variable of each column of `B`.
        active: The constraint of each column of `T`.
        place: For each coordinate, its place in one of those lists, or -1.
        sizes: `f` and `w`.
        ascending: 0, 1, 2 and so on.
        key: For a copy, which coordinates were to be active.
        u: A vector's products with the rows of `B`.
        weights: Those of the rows of `B` in a step.
        v: Any other vector.
    """

    B: Array
    T: Array
    free: Array
    active: Array
    place: Array
    sizes: Array
    ascending: Array
    key: Array
    shift: Array
    u: Array
    weights: Array
    v: Array


def space(n: int, m: int) -> tuple[Array, ...]:
    """Room for a `Basis` and a copy of it."""
    factors = np.empty((2, n + 1, n | 4)), np.empty((2, min(n, m) + 1, min(n, m) | 4))
    return *factors, np.empty((2, 6, n + m + 1), np.int64), np.empty((2, 4, n + 1))


SPACE = "Tuple((f8[:,:,::1], f8[:,:,::1], i8[:,:,::1], f8[:,:,::1]))"


@routine
def named(arrays: tuple, which: int) -> Basis:
    """One of the two in this `space`."""
    B, T, lists, vectors = arrays[0][which], arrays[1][which], arrays[2][which], arrays[3][which]
    for k in range(lists.shape[1]):
        lists[4, k] = k
    free, active, place, sizes = lists[0], lists[1], lists[2], lists[3, :2]
    shift, u, weights, v = vectors[0, :-1], vectors[1], vectors[2], vectors[3]
    return Basis(B, T, free, active, place, sizes, lists[4], lists[5], shift, u, weights, v)


@routine
def assign(target: Basis, source: Basis) -> None:
    """Make `target` a copy."""
    f, w = target.sizes[0], target.sizes[1] = source.sizes[0], source.sizes[1]
    for a in range(f):
        copy(target.B[a, :f], source.B[a])
    for a in range(w):
        copy(target.T[a, :w], source.T[a])
    for k in range(len(target.place)):
        target.free[k], target.active[k] = source.free[k], source.active[k]
        target.place[k] = source.place[k]
    copy(target.shift, source.shift)


@routine
def factorise(model: Model, basis: Basis, R: Array, fixed: Array) -> bool:
    """Start with only these `fixed` variables active. Returns whether `H` is definite."""
    B, free, extra, f = basis.B, basis.free, basis.v, ZERO
    basis.place[:] = -1
    for j in range(len(basis.shift)):
        extra[j] = model.diagonal[j] + basis.shift[j]
        if not fixed[j]:
            free[f], basis.place[j] = j, f
            f += 1
    basis.sizes[0], basis.sizes[1] = f, 0
    if model.dense and not cholesky.extend(R, free, ZERO, f, model.matrix, extra, 0.0)[1] > 0:
        return False
    for a in range(f):  # B is the inverse of R'.
        inverse = 1 / R[a, a] if model.dense else 1 / np.sqrt(extra[free[a]])
        B[a, :f] = 0.0
        B[a, a] = inverse
        if model.dense:
            for b in range(a):
                basis.u[b] = -R[b, a] * inverse
            add_rows(B[a, :a], B, basis.ascending, basis.u[:a])
    return True


@routine
def dependence(model: Model) -> float:
    """The share of a constraint that is only rounding."""
    return max(DEPENDENT, _ROUNDINGS * model.eps)


@routine
def project(model: Model, basis: Basis, k: int) -> float:
    """Make `u` the products of `B` with the gradient of coordinate `k`. Returns the squared norm of
    the last `f - w` of them, or zero if the active constraints fix that coordinate."""
    (f, w), n, u = basis.sizes, len(basis.shift), basis.u
    if k < n:
        for a in range(f):
            u[a] = basis.B[a, basis.place[k]]
    else:
        _gather(basis, model.rows[k - n])
        dot_rows(u[:f], basis.B, basis.v[:f])
    outside = dot(u[w:f], u[w:f])
    return outside if outside > dependence(model) ** 2 * dot(u[:w], u) else 0.0


@routine
def activate(basis: Basis, k: int, outside: float) -> None:
    """Fix a variable or add a constraint, for which `project` has just given `outside`."""
    (f, w), n, B, u, v = basis.sizes, len(basis.shift), basis.B, basis.u, basis.v
    # Householder's reflection leaves row w as the only one of the last that moves the coordinate.
    pivot = -np.copysign(np.sqrt(outside), u[w])
    u[w] -= pivot
    v[:f] = 0.0
    add_rows(v[:f], B, basis.ascending[w:], u[w:f])
    weight = 1 / (pivot * u[w])
    for a in range(w, f):
        if u[a]:
            add(B[a, :f], v, weight * u[a])
    if k < n:
        _drop_column(basis, k)
        return
    u[w] = pivot
    for a in range(w + 1):
        basis.T[a, w] = u[a]
    basis.active[w], basis.place[k], basis.sizes[1] = k - n, w, w + 1


@routine
def _drop_column(basis: Basis, j: int) -> None:
    """Rotate all motion of variable `j` into row `w`, and remove that row and its column."""
    (f, w), B, T, column = basis.sizes, basis.B, basis.T, basis.place[j]
    T[w, :w] = 0.0
    for a in range(w - 1, -1, -1):
        if B[a, column]:
            _turn(basis, w, a, a, B[w, column], B[a, column])
    copy(B[w, :f], B[f - 1])
    for a in range(f - 1):
        B[a, column] = B[a, f - 1]
    basis.free[column] = basis.free[f - 1]
    basis.place[basis.free[column]] = column
    basis.place[j], basis.sizes[0] = -1, f - 1


@routine
def release_constraint(basis: Basis, k: int) -> None:
    """Delete its column from `T`, and make that triangular again."""
    w, n, T, column = basis.sizes[1] - 1, len(basis.shift), basis.T, basis.place[k]
    for a in range(w + 1):
        for b in range(max(column, a - 1), w):
            T[a, b] = T[a, b + 1]
    basis.place[k], basis.sizes[1] = -1, w
    for a in range(column, w):
        basis.active[a] = basis.active[a + 1]
        basis.place[n + basis.active[a]] = a
        _turn(basis, a, a + 1, a, T[a, a], T[a + 1, a])


@routine
def release_variable(model: Model, basis: Basis, j: int) -> None:
    """Add the row that moves variable `j`, and rotate it until it keeps the constraints."""
    (f, w), B, T, u = basis.sizes, basis.B, basis.T, basis.u
    square, row, image = curvature(model, j) + basis.shift[j], B[f, : f + 1], T[w, :w]
    row[:] = 0.0
    for a in range(w):
        image[a] = -model.columns[j, basis.active[a]]
    if model.dense:
        _gather(basis, model.matrix[j])
        dot_rows(u[:f], B, basis.v[:f])
        add_rows(row[:f], B, basis.ascending, u[:f])
        for a in range(w):
            add(image[a:], T[a, a:], u[a])
        square = max(square - dot(u[:f], u), basis.shift[j], DEPENDENT * square)
    row[f], inverse = -1.0, 1 / np.sqrt(square)
    for a in range(f):
        row[a], B[a, f] = row[a] * inverse, 0.0
    row[f] *= inverse
    for a in range(w):
        image[a] *= inverse
    for a in range(f + 1):  # Its place is w, beside its row of T.
        B[w, a], B[f, a] = B[f, a], B[w, a]
    basis.free[f], basis.place[j], basis.sizes[0] = j, f, f + 1
    for a in range(w):
        if image[a]:
            _turn(basis, a, w, a, T[a, a], image[a])


@routine
def _turn(basis: Basis, a: int, b: int, first: int, kept: float, removed: float) -> None:
    """The rotation of rows `a` and `b` that takes `(kept, removed)` to `(norm, 0)`. In `T` they
    begin at the column `first`."""
    (f, w), inverse = basis.sizes, 1 / np.sqrt(kept * kept + removed * removed)
    rotate(basis.B[a, :f], basis.B[b], kept * inverse, removed * inverse)
    rotate(basis.T[a, first:w], basis.T[b, first:], kept * inverse, removed * inverse)


@routine
def _gather(basis: Basis, vector: Array) -> None:
    for a in range(basis.sizes[0]):
        basis.v[a] = vector[np.uintp(basis.free[a])]
