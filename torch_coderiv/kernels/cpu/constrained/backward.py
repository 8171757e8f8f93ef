"""The derivative's linear solve, for the problems whose active set gives a regular matrix.

    (Q dx + C'dy)[free] = for_x[free],    C dx - dz = for_y,    -dy[inactive] = for_z[inactive]

It is a QP with equalities only, which `face.py` solves.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....tolerances import MOST_CONDITION
from .. import arrays, cholesky
from ..compiler import FLOAT64, YES, Array, inlined, kernel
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
    solution: Array


def solve(
    Q: Any,
    ridge: Tensor | None,
    C: Any,
    eps: float,
    free: Tensor,
    step: Tensor,
    rhs: Tensor,
    with_dy: bool,
) -> tuple[Tensor, Tensor]:
    """The solutions, and which are to be trusted. The vectors run over `(x, z, y)`.

    Only `with_dy` must the active constraints be independent, as `dx` is unique even if they are
    not.
    """
    (count, size), (_, m, n) = rhs.shape, C[0].shape
    solutions, regular = np.zeros((count, size)), np.zeros((count, 1), bool)
    vectors = tuple(map(arrays.vectors, (ridge, free, step, rhs)))
    given = *arrays.matrices(Q, count), *arrays.matrices(C, count), vectors, eps, with_dy

    def piece(first: int, stop: int) -> bool:
        spaces = models.space(n, m, Q is not None), bases.space(n, m), np.empty((_VECTORS, size))
        work = np.empty((2, size), bool), cholesky.space(n * (Q is not None))
        _solve(*given, solutions, regular, first, stop, *spaces, *work)
        return True

    in_pieces(piece, count)
    return torch.from_numpy(solutions), torch.from_numpy(regular)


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
def _write(model: Model, system: System, point: Iterate) -> None:
    n, m, out = len(point.q), len(system.C), system.solution
    for j in range(n):
        out[j] = point.value[j]
    for i in range(m):
        if system.free[n + i]:
            out[n + i] = dot(system.C[i], point.value) - system.rhs[n + m + i]
            out[n + m + i] = -system.rhs[n + i]
        else:
            out[n + m + i] = point.multiplier[model.target[i]] / model.factor[i]


@kernel(
    "void(f8[:,:,::1], i8[::1], f8[:,:,::1], i8[::1], UniTuple(f8[:,:], 4), f8, b1, f8[:,::1], "
    f"b1[:,::1], i8, i8, {models.SPACE}, {bases.SPACE}, f8[:,::1], b1[:,::1], f8[:,::1])"
)
def _solve(
    Qs: Array,
    Q_owners: Array,
    Cs: Array,
    C_owners: Array,
    vectors: tuple[Array, ...],
    eps: float,
    with_dy: bool,
    solutions: Array,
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
        for place in range(len(vectors)):
            arrays.load(
                vectors[place], i, i == first, own[place, : n if place == 0 else len(active)]
            )
        system = System(Cs[C_owners[i]], own[1], own[2], own[3], solutions[i])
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
        _write(model, system, point)
