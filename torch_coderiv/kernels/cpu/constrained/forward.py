"""The solve of a batch, from its data to a certified answer."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...contract import Answer, Batch, Constraints, Rule
from .. import arrays, cholesky
from ..certificate import after_rounding
from ..compiler import Array, kernel, routine
from ..threads import in_pieces
from . import basis as bases
from . import certificate, dual_active_set, face, presolve, proximal
from . import model as models
from .certificate import Given, Sums
from .proximal import Outcome

# The rows of the block of work vectors at which each group begins, and how many there are.
_PENALTY, _GIVEN, _OTHERS, _VECTORS = 9, 16, 21, 27
# With a least pivot above this, no coordinate can leave its bound at no cost.
_DEFINITE = 1e-6


def solve(
    batch: Batch, constraints: Constraints, start: Tensor | None, steps: Tensor | int, rule: Rule
) -> Answer:
    """As the contract says."""
    (count, n), m = batch.q.shape, constraints.matrices[0].shape[1]
    bounds = batch.lower, constraints.lower, batch.upper, constraints.upper
    others = batch.q, batch.ridge, start, batch.mu, constraints.mu
    vectors = arrays.vectors(*bounds, *others, absent=(-np.inf, -np.inf, np.inf, np.inf))
    found = (
        np.zeros((count, n)),
        np.zeros((count, m)),
        np.zeros((count, m)),
        np.ones((count, n)),
        np.ones((count, m)),
        np.full((count, 1), np.inf),
    )
    counts = np.full((count, 1), steps if isinstance(steps, int) else steps.numpy(force=True))
    flags = np.zeros((2, count, 1), bool)
    matrices = (
        *arrays.matrices(batch.matrices, count),
        *arrays.matrices(constraints.matrices, count),
    )
    as_bounds, dense = batch.mu is None and constraints.mu is None, batch.matrices is not None
    given = *matrices, vectors, tuple(rule), as_bounds, constraints.eps, found, counts, flags

    def piece(first: int, stop: int) -> bool:
        _solve(*given, first, stop, *_space(n, m, dense))
        return True

    in_pieces(piece, count, n * (n + m))
    x, z, y, step, z_step, error = map(torch.from_numpy, found)
    untied, infeasible = map(torch.from_numpy, flags)
    return Answer(x, torch.from_numpy(counts), error, step, None, untied, z, y, z_step, infeasible)


@arrays.reused
def _space(n: int, m: int, dense: bool) -> tuple[Any, ...]:
    work = np.empty((_VECTORS, n + m)), np.empty((2, n + m), bool), cholesky.space(n * dense)
    return models.space(n, m, dense), bases.space(n, m), *work


@routine
def _load(vectors: tuple[Array, ...], i: int, first: bool, given: Given, others: Array) -> None:
    """Copy problem `i`'s vectors. The ridge and the start are the first two `others`."""
    n = len(given.q)
    of_x = given.q, others[0, :n], others[1, :n]
    lower, upper, mu = given.lower, given.upper, given.mu
    places = (lower[:n], lower[n:], upper[:n], upper[n:], *of_x, mu[:n], mu[n:])
    for place in range(len(vectors)):
        arrays.load(vectors[place], i, first, places[place])


@kernel(
    "void(f8[:,:,::1], i8[::1], f8[:,:,::1], i8[::1], UniTuple(f8[:,:], 9), "
    "Tuple((f8, f8, f8, f8, f8, b1)), b1, f8, UniTuple(f8[:,::1], 6), i8[:,::1], "
    f"b1[:,:,::1], i8, i8, {models.SPACE}, {bases.SPACE}, f8[:,::1], b1[:,::1], f8[:,::1])"
)
def _solve(
    Qs: Array,
    Q_owners: Array,
    Cs: Array,
    C_owners: Array,
    vectors: tuple[Array, ...],
    fields: tuple,
    as_bounds: bool,
    eps: float,
    found: tuple[Array, ...],
    steps: Array,
    flags: Array,
    first: int,
    stop: int,
    model_space: tuple,
    basis_space: tuple,
    floats: Array,
    masks: Array,
    R: Array,
) -> None:
    """Solve the problems `first:stop`. What depends on the matrices alone is kept while they do
    not change."""
    rule, n, own, others = Rule(*fields), Cs.shape[2], floats[_GIVEN:], floats[_OTHERS:]
    xs, zs, ys, x_steps, z_steps, errors = found
    basis, saved = bases.named(basis_space, 0), bases.named(basis_space, 1)
    sums, columns = Sums(others[2, :n], others[3, :n], others[4, :n]), others[5, :n]
    m, dense, pivot, curvature, q = 0, False, 0.0, 0.0, face.named(floats, n, 0).q
    for i in range(first, stop):
        given = Given(Cs[C_owners[i]], q, own[0], own[1], own[2], own[3])
        _load(vectors, i, i == first, given, others)
        new_Q = i == first or len(vectors[5]) > 1 or models.differs(Qs, Q_owners, i)
        new_C = i == first or models.differs(Cs, C_owners, i)
        model = models.named(model_space, m, dense, eps)
        dense = models.read_hessian(model, Qs[Q_owners[i]], others[0]) if new_Q else dense
        m = models.read_constraints(model, given.C, as_bounds) if new_C else m
        model, most = models.named(model_space, m, dense, eps), steps[i, 0]
        pivot = proximal.least_pivot(model, basis, R) if new_Q else pivot
        if new_Q or new_C:
            curvature, saved.sizes[0] = presolve.column_scales(model, columns, own[4]), -1
        point, g = face.named(floats, n, m), dual_active_set.named(floats[_PENALTY:], n + m)
        steps[i, 0], out = 0, Outcome(xs[i], zs[i], ys[i])
        if not (pivot > 0 and most > 0 and presolve.presolve(model, given, g, others[1, :n])):
            continue
        presolve.set_units(model, point, g, columns, curvature)
        presolve.restore_units(model, point.unit, given.unit)
        if not proximal.start(model, basis, saved, R, point, g, others[1, :n], pivot, masks):
            continue
        steps[i, 0], error, flags[1, i, 0] = proximal.solve(
            model, given, basis, point, g, out, sums, rule.tol, most
        )
        for k in range(len(given.unit)):
            (x_steps if k < n else z_steps)[i, k if k < n else k - n] = given.unit[k] ** -2
        if error <= rule.accepted:
            definite = pivot > _DEFINITE and not basis.shift.any()
            flags[0, i, 0] = definite or certificate.is_untied(given, out.x, out.z, out.y, sums)
            errors[i, 0] = after_rounding(out.x, error, rule)
