"""The derivative's linear solve, for the problems whose active set gives a regular matrix.

    (Q dx + C'dy)[free] = for_x[free],    C dx - dz = for_y,    -dy[inactive] = for_z[inactive]

It is a QP with equalities only, which `face.py` solves.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....tolerances import MOST_CONDITION
from .. import arrays, cholesky
from ..compiler import FLOAT64, YES, Array, inlined, kernel, routine
from ..coordinates import norm
from ..products import add, dot
from ..threads import in_pieces
from . import basis as bases
from . import face
from . import model as models
from .basis import Basis
from .face import SHIFT, Iterate
from .model import Model, curvature

# The rows of the block of work vectors at which the problem's own begin, and how many there are.
_OWN, _VECTORS = 9, 13
# The shift may make up this share of the curvature, as refinement then gains two digits a round.
_SHIFT_SHARE, _ROUNDS = 0.01, 10
# After a round that changes less than this share, what is left is rounding.
_CONVERGED = 1e-12
_MOST_CONDITION = MOST_CONDITION[FLOAT64]


class System(NamedTuple):
    """One problem's matrix `C`, and its vectors over `(x, z, y)`."""

    C: Array
    free: Array
    step: Array
    rhs: Array


def solve(
    Q: Any,
    ridge: Tensor | None,
    C: Any,
    eps: float,
    free: Sequence[Tensor],
    steps: Sequence[Tensor],
    rhs: Sequence[Tensor | None],
    with_dy: bool,
) -> tuple[Tensor, ...]:
    """`dx`, `dz` and `dy`, and which are to be trusted.

    `free` and `steps` are for `x` and `z`, and `rhs` for `y` too. Only `with_dy` must the active
    constraints be independent, as `dx` is unique even if they are not.
    """
    (_, m, n), count = C[0].shape, len(rhs[0])  # type: ignore[arg-type]
    found = np.zeros((count, n)), np.zeros((count, m)), np.zeros((count, m))
    regular, vectors = np.zeros((count, 1), bool), arrays.vectors(ridge, *free, *steps, *rhs)
    given = *arrays.matrices(Q, count), *arrays.matrices(C, count), vectors, eps, with_dy

    def piece(first: int, stop: int) -> bool:
        _solve(*given, found, regular, first, stop, *_space(n, m, Q is not None))
        return True

    in_pieces(piece, count, n * (n + m))
    return tuple(map(torch.from_numpy, (*found, regular)))


@arrays.reused
def _space(n: int, m: int, dense: bool) -> tuple[Any, ...]:
    work = np.empty((_VECTORS, n + 2 * m)), np.empty((2, n + 2 * m), bool)
    return models.space(n, m, dense), bases.space(n, m), *work, cholesky.space(n * dense)


@routine
def _load(vectors: tuple[Array, ...], i: int, first: bool, n: int, m: int, own: Array) -> None:
    """Copy problem `i`'s ridge, free sets, steps and right-hand sides to those rows of `own`."""
    free, step, rhs, end = own[1], own[2], own[3], n + m
    places = (
        own[0, :n],
        free[:n],
        free[n:end],
        step[:n],
        step[n:end],
        rhs[:n],
        rhs[n:end],
        rhs[end:],
    )
    for place in range(len(vectors)):
        arrays.load(vectors[place], i, first, places[place])


@inlined
def _pose(model: Model, system: System, point: Iterate, active: Array) -> tuple[int, bool]:
    """Fill in the QP. Returns how many active constraints only repeat a bound, and whether any
    active one moves."""
    n, m, repeated, moves = len(point.q), len(system.C), 0, False
    point.value[:], point.multiplier[:], point.centre[:], active[:] = 0.0, 0.0, 0.0, False
    for j in range(n):
        point.q[j], point.unit[j] = -system.rhs[j], system.step[j] ** -0.5
        active[j] = not system.free[j]
    for i in range(m):
        k, for_y = model.target[i], system.rhs[n + m + i]
        if k >= n:
            point.unit[k] = system.step[n + i] ** -0.5
        if system.free[n + i]:
            add(point.q[: n * (system.rhs[n + i] != 0)], system.C[i], -system.rhs[n + i])
        else:
            repeated, moves, active[k] = repeated + active[k], moves or for_y != 0, True
            point.low[k] = point.value[k] = for_y / model.factor[i]
    return repeated, moves


@inlined
def _is_curved(model: Model, basis: Basis) -> bool:
    """Whether `Q` is safely definite along the directions that keep the constraints."""
    (f, w), flatness = basis.sizes, 0.0
    for b in range(f):
        j = basis.free[b]
        basis.v[b] = max(curvature(model, j) / _MOST_CONDITION, basis.shift[j] / _SHIFT_SHARE)
    for a in range(w, f):
        for b in range(f):
            flatness += basis.v[b] * basis.B[a, b] ** 2
    return flatness <= 1


@inlined
def _refine(model: Model, basis: Basis, point: Iterate) -> bool:
    """Solve the QP. Returns whether that has converged, to multipliers of a moderate size."""
    n, unit, given, error, size = len(point.q), point.unit, 0.0, np.inf, 0.0
    for k in range(len(unit)):
        given = max(given, abs(point.value[k]) * unit[k], abs(point.q[k]) / unit[k] if k < n else 0)
    for _ in range(_ROUNDS):
        face.newton_step(model, basis, point)
        face.recentre(point)
        error, size = norm(point.step[:n], unit), given
        for k in range(n, len(unit)):
            error = max(error, abs(point.change[k]) / unit[k])
            size = max(size, abs(point.multiplier[k]) / unit[k])
        if error <= _CONVERGED * max(size, norm(point.value[:n], unit)):
            return size <= _MOST_CONDITION * given
    return False


@inlined
def _write(model: Model, system: System, point: Iterate, dx: Array, dz: Array, dy: Array) -> None:
    n, m = len(dx), len(dz)
    for j in range(n):
        dx[j] = point.value[j]
    for i in range(m):
        if system.free[n + i]:
            dz[i] = dot(system.C[i], point.value) - system.rhs[n + m + i]
            dy[i] = -system.rhs[n + i]
        else:
            dy[i] = point.multiplier[model.target[i]] / model.factor[i]


@kernel(
    "void(f8[:,:,::1], i8[::1], f8[:,:,::1], i8[::1], UniTuple(f8[:,:], 8), f8, b1, "
    f"UniTuple(f8[:,::1], 3), b1[:,::1], i8, i8, {models.SPACE}, {bases.SPACE}, "
    "f8[:,::1], b1[:,::1], f8[:,::1])"
)
def _solve(
    Qs: Array,
    Q_owners: Array,
    Cs: Array,
    C_owners: Array,
    vectors: tuple[Array, ...],
    eps: float,
    with_dy: bool,
    found: tuple[Array, ...],
    regular: Array,
    first: int,
    stop: int,
    model_space: tuple,
    basis_space: tuple,
    floats: Array,
    masks: Array,
    R: Array,
) -> None:
    """Solve the problems `first:stop`."""
    n, m, dense, own, active, always = Cs.shape[2], 0, False, floats[_OWN:], masks[0], masks[1]
    basis, saved = bases.named(basis_space, 0), bases.named(basis_space, 1)
    for i in range(first, stop):
        _load(vectors, i, i == first, n, Cs.shape[1], own)
        system = System(Cs[C_owners[i]], own[1], own[2], own[3])
        model = models.named(model_space, m, dense, eps)
        if i == first or len(vectors[0]) > 1 or models.differs(Qs, Q_owners, i):
            dense, saved.sizes[0] = models.read_hessian(model, Qs[Q_owners[i]], own[0]), -1
        if i == first or models.differs(Cs, C_owners, i):
            m, saved.sizes[0] = models.read_constraints(model, system.C, YES), -1
        model, point = models.named(model_space, m, dense, eps), face.named(floats, n, m)
        dependent, moves = _pose(model, system, point, active)
        for k in range(n + m):
            always[k] = active[k] and (always[k] or saved.sizes[0] < 0)
        for j in range(n):
            least = SHIFT * point.unit[j] ** 2
            basis.shift[j] = least if dense or curvature(model, j) < least else 0.0
        left_out = face.start_basis(model, basis, saved, R, active, always)
        if left_out < 0 or (dependent + left_out and (with_dy or moves)):
            continue
        regular[i, 0] = _is_curved(model, basis) and _refine(model, basis, point)
        _write(model, system, point, found[0][i], found[1][i], found[2][i])
