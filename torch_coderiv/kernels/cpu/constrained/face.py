"""A point with its multipliers, and Newton's step to the minimiser on its face.

Each coordinate has a multiplier: `s` for the variables and `y` for the constraints, with
`Q x + q + s + C'y = 0` at a solution.
"""

from typing import NamedTuple

from .. import cholesky
from ..compiler import Array, inlined, routine
from ..products import add_rows, copy, dot_rows
from . import basis as updates
from .basis import Basis
from .model import Model, add_images

# The shift's share of the scale. A round then gains about eight digits, and loses as many to the
# size of its steps.
SHIFT = 1e-8


class Iterate(NamedTuple):
    """Each has an entry for each coordinate.

    Attributes:
        low: With `high`, the range of the `value` on this face. They are equal if it is active.
        step: A direction for the `value`. `change` is that for the `multiplier`.
        unit: The root of the scale. A value times this, or a multiplier over it, has no unit.
        q: For the variables, the linear term.
        centre: For the variables, the point to which the basis's `shift` pulls them.
    """

    value: Array
    multiplier: Array
    low: Array
    high: Array
    step: Array
    change: Array
    unit: Array
    q: Array
    centre: Array


@routine
def named(floats: Array, n: int, m: int) -> Iterate:
    """The iterate in the first rows of this block."""
    f, k = floats, n + m
    return Iterate(
        f[0, :k], f[1, :k], f[2, :k], f[3, :k], f[4, :k], f[5, :k], f[6, :k], f[7, :n], f[8, :n]
    )


@routine
def is_active(basis: Basis, k: int) -> bool:
    """Whether the basis holds coordinate `k` in place."""
    return (basis.place[k] >= 0) == (k >= len(basis.shift))


@inlined
def start_basis(
    model: Model, basis: Basis, saved: Basis, R: Array, wanted: Array, first: Array
) -> int:
    """Make the basis in which the `wanted` coordinates are active. Returns how many of them depend
    on the others, and so were left out; or -1 if `H` is not definite.

    The basis of the variables and the `first` constraints is `saved`, for a next problem that has
    the same. Its `sizes` must be made negative when the matrices change.
    """
    n, same, left_out = len(basis.shift), saved.sizes[0] >= 0, 0
    for k in range(n + model.m):
        mark = wanted[k] & (k < n or first[k])
        same &= saved.key[k] == mark and (k >= n or saved.shift[k] == basis.shift[k])
    if same:
        updates.assign(basis, saved)
    elif not updates.factorise(model, basis, R, wanted):
        return -1
    for k in range(n, n if same else n + model.m):
        if wanted[k] and first[k]:
            _activate_if_independent(model, basis, k)
    if not same:
        updates.assign(saved, basis)
        for k in range(n + model.m):
            saved.key[k] = wanted[k] & (k < n or first[k])
    for k in range(n, n + model.m):
        if wanted[k] and not first[k]:
            _activate_if_independent(model, basis, k)
        left_out += wanted[k] and basis.place[k] < 0
    return left_out


@inlined
def _activate_if_independent(model: Model, basis: Basis, k: int) -> None:
    outside = updates.project(model, basis, k)
    if outside:
        updates.activate(basis, k, outside)


@routine
def direction(model: Model, basis: Basis, point: Iterate) -> None:
    """Fill in `step`, and add to `change`, for the step `B' weights` and the change
    `-inverse(T) v` of the active constraints' multipliers. Those of the active variables take up
    what is left."""
    (f, w), n, step, change = basis.sizes, len(point.q), point.step, point.change
    weights, v = basis.weights, basis.v
    cholesky.backward(basis.T, w, v, v)
    for a in range(w):
        change[n + basis.active[a]] = -v[a]
    if f < n:
        add_rows(change[:n], model.rows, basis.active, v[:w])
    first = 0
    while first < f and not weights[first]:
        first += 1
    step[:], v[:f] = 0.0, 0.0
    add_rows(v[:f], basis.B, basis.ascending[first:], weights[first:f])
    add_rows(step[n:], model.columns, basis.free, v[: f * (first < f)])
    for a in range(f):
        step[basis.free[a]], v[a] = v[a], -v[a]
    if model.dense and first < f < n:
        add_rows(change[:n], model.matrix, basis.free, v[:f])
    for j in basis.free[:f]:
        change[j] = 0.0


@routine
def newton_step(model: Model, basis: Basis, point: Iterate) -> None:
    """Go to the minimiser on the face. The residuals are made afresh, so it also mends rounding."""
    (f, w), n, u, v = basis.sizes, len(point.q), basis.weights, basis.v
    x, z, gradient = point.value[:n], point.value[n:], point.step[:n]
    z[:] = 0.0
    for j in range(n):
        gradient[j] = point.q[j] + basis.shift[j] * (x[j] - point.centre[j])
    add_images(model, x, point.multiplier[n:], gradient, z)
    point.change[:] = 0.0
    for j in range(n):
        if basis.place[j] < 0:
            point.multiplier[j] = -gradient[j]
        else:
            v[basis.place[j]] = -gradient[j] - point.multiplier[j]
    dot_rows(u[:f], basis.B, v[:f])
    for a in range(w):
        v[a] = point.low[n + basis.active[a]] - z[basis.active[a]]
    cholesky.forward(basis.T, w, v)
    for a in range(w):
        u[a], v[a] = v[a], v[a] - u[a]
    direction(model, basis, point)
    move(point, 1.0)


@routine
def move(point: Iterate, t: float) -> None:
    """By `t` times the direction."""
    for k in range(len(point.value)):
        point.value[k] += t * point.step[k]
        point.multiplier[k] += t * point.change[k]


@inlined
def recentre(point: Iterate) -> None:
    """The next proximal problem is centred at the point."""
    copy(point.centre, point.value)
