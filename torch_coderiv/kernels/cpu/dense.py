"""The solve of a batch of dense `L1` and `Box` problems, from their data to a certified answer."""

import functools

import numpy as np
import torch
from torch import Tensor

from ..contract import Answer, Batch, Rule
from . import active_set, arrays, certificate, cholesky
from .active_set import TOO_LARGE
from .compiler import EPS, Array, kernel, routine
from .coordinates import FLOATS, Data, Work, named, norm
from .threads import in_pieces

# How many times larger than its start and `q` the answer for a wide design may be. Of its many
# solutions, a vertex can be huge. For any other, the limit is where rounding swamps `q`.
_WIDE_REACH, _REACH = 4.0, 1e-4 / EPS
# It aims this far below the tolerance, which the certificate measures in its own way.
_AIM = 0.25


def solve(
    batch: Batch, start: Tensor | None, steps: Tensor | int, rule: Rule, most_free: int, wide: bool
) -> Answer | None:
    """As the contract says, unless the first problem has over `most_free` free coordinates.

    A `wide` matrix has a rank below its order.
    """
    (count, n), (data, _) = batch.q.shape, batch.matrices
    others = batch.ridge, batch.q, batch.mu, start, batch.b_norm
    vectors = arrays.vectors(batch.lower, batch.upper, *others, absent=(-np.inf, np.inf))
    shared = len(data) == len(vectors[2]) == 1
    found = (
        np.zeros((count, n)),
        np.full((count, 1), steps if isinstance(steps, int) else steps.numpy(force=True)),
        np.empty((count, 1)),
        np.empty((1 if shared else count, n)),
        np.zeros((count, n), bool),
        np.zeros((count, 1), bool),
    )
    is_fit = batch.b_norm is not None
    given = *arrays.matrices(batch.matrices, count), vectors, tuple(rule), wide, is_fit

    def piece(first: int, stop: int) -> bool:
        own, floats = np.empty((len(Data._fields), n)), np.empty((FLOATS, n))
        work = floats, np.empty((2, n + 1), np.int64), cholesky.space(min(n, most_free))
        return _solve(*given, found, first, stop, _probe(n), np.empty((n, n)), own, *work)

    return Answer(*map(torch.from_numpy, found)) if in_pieces(piece, count) else None


@functools.lru_cache(maxsize=64)
def _probe(n: int) -> Array:
    """A fixed test vector, with no entry small enough to hide a column."""
    draws = np.random.default_rng(n).standard_normal(n)
    return draws + np.sign(draws)


@routine
def _symmetrise(matrix: Array, probe: Array, work: Work, space: Array) -> bool:
    """Make the symmetric part of a matrix in `space`, unless the matrix and its transpose agree to
    rounding on a test vector, with a unit diagonal. Returns whether it was made."""
    n, test, left, right, scale, agree = len(matrix), work.z, work.y, work.low, work.high, True
    for j in range(n):
        scale[j] = 1 / np.sqrt(matrix[j, j])
        test[j], right[j] = probe[j] * scale[j], 0.0
    for i in range(n):
        row, weight, total = matrix[i], test[i], 0.0
        for j in range(n):
            total += row[j] * test[j]
            right[j] += row[j] * weight
        left[i] = total
    allowed = 16 * EPS * norm(left, scale)
    for j in range(n):
        agree &= abs(left[j] - right[j]) * scale[j] <= allowed
    for first in range(0, 0 if agree else n, 16):  # A strip of columns stays in the cache.
        for i in range(n):
            for j in range(first, min(first + 16, n)):
                space[i, j] = matrix[i, j] / 2 + matrix[j, i] / 2
    return not agree


@routine
def _place(data: Data, start: Array, x: Array) -> bool:
    """Make `x` the feasible point nearest to `start`. Returns whether the data are valid."""
    finite = True
    for j in range(len(x)):
        finite &= abs(start[j]) < np.inf
        x[j] = min(max(start[j] if data.mu[j] < np.inf else 0.0, data.lower[j]), data.upper[j])
    return finite and certificate.is_valid(data, x)


@routine
def _scale(data: Data, work: Work, rule: Rule) -> tuple[float, bool]:
    """Fill in the units of a new matrix. Returns its norm in those, and whether it is convex."""
    for j in range(len(data.q)):
        data.root[j] = np.sqrt(data.matrix[j, j] + data.ridge[j])
        data.inverse_root[j] = 1 / data.root[j] if data.root[j] > 0 else 0.0
    norm_of_Q = certificate.lipschitz(data) if rule.accepted else 1.0
    if rule.check_convexity and norm_of_Q < np.inf:
        return norm_of_Q, certificate.is_convex(data, work, norm_of_Q)
    return norm_of_Q, rule.strict_tol > 0


@routine
def _minimise(
    data: Data, work: Work, start: Array, x: Array, tol: float, most: int, wide: bool, is_fit: bool
) -> tuple[int, int]:
    """As `active_set.minimise`, but a point that has run away is given back its start."""
    reach = norm(x, data.root) + norm(data.q, data.inverse_root)
    steps, k = active_set.minimise(data, work, x, _AIM * tol, most, wide)
    if not norm(x, data.root) <= (_WIDE_REACH if wide and is_fit else _REACH) * reach:
        _place(data, start, x)
        k = min(k, active_set.UNSOLVED)
    return steps, k


@kernel(
    "b1(f8[:,:,::1], i8[::1], UniTuple(f8[:,:], 7), Tuple((f8, f8, f8, f8, f8, b1)), "
    "b1, b1, Tuple((f8[:,::1], i8[:,::1], f8[:,::1], f8[:,::1], b1[:,::1], b1[:,::1])), "
    "i8, i8, f8[::1], f8[:,::1], f8[:,::1], f8[:,::1], i8[:,::1], f8[:,::1])"
)
def _solve(
    matrices: Array,
    owners: Array,
    vectors: tuple[Array, ...],
    fields: tuple,
    wide: bool,
    is_fit: bool,
    found: tuple[Array, ...],
    first: int,
    stop: int,
    probe: Array,
    space: Array,
    own: Array,
    floats: Array,
    integers: Array,
    R: Array,
) -> bool:
    """Solve the problems `first:stop`. Returns whether the last one's free set fitted."""
    rule, work = Rule(*fields), named(floats, integers, R)
    answers, steps, errors, step, definite, untied = found
    lower, upper, ridge, q, mu, start = own[0], own[1], own[2], own[3], own[4], own[5]
    k, matrix, norm_of_Q, convex, ridges, b_norms = 0, space, 1.0, False, vectors[2], vectors[6]
    for i in range(first, stop):
        for place in range(len(vectors) - 1):
            arrays.load(vectors[place], i, i == first, own[place])
        changed = i == first or owners[i] != owners[i - 1]
        given = matrices[owners[i]]
        if changed:
            matrix = space if not is_fit and _symmetrise(given, probe, work, space) else given
        data = Data(matrix, ridge, q, mu, lower, upper, own[6], own[7])
        x = answers[i]
        most = steps[i, 0]
        if changed or len(ridges) > 1:
            norm_of_Q, convex = _scale(data, work, rule)
        for j in range(len(x) if i < len(step) else 0):
            step[i, j] = data.inverse_root[j] ** 2 * (1 / norm_of_Q)
        steps[i, 0], errors[i, 0] = 0, np.inf
        if not (_place(data, start, x) and norm_of_Q < np.inf and convex >= rule.check_convexity):
            continue
        steps[i, 0], k = _minimise(data, work, start, x, rule.tol, most, wide, is_fit)
        for j in work.free[: max(k, 0)]:
            definite[i, j] = True
        if k >= 0 and rule.accepted:
            b_norm, held = b_norms[i % len(b_norms), 0], certificate.is_untied(data, work, x)
            errors[i, 0] = certificate.certify(data, work, x, k, rule, b_norm, norm_of_Q, convex)
            untied[i, 0] = held and errors[i, 0] < np.inf
    return k != TOO_LARGE
