"""The entries from Python for a batch of dense problems: the solve, and a Newton system.

A vector comes as an array of one row or one for each problem, and of one column or `n`.
"""

import functools

import numpy as np

from . import active_set, certificate, cholesky
from .active_set import GRADIENT, TOO_LARGE, WORK_ROWS
from .certificate import Rule
from .compiler import EPS, YES, ZERO, Array, kernel, routine
from .coordinates import Data, follow, norm, violations

# The method gives up after about the operations of the interior-point method, in units of the
# order cubed, or after the second number if that is more.
_BUDGET, _LEAST_BUDGET = 2.0, 2e6
# How many times larger than its start and `q` the answer for a wide design may be. Of its many
# solutions, a vertex can be huge.
_WIDE_REACH = 4.0


@routine
def _load(vectors: Array, i: int, first: bool, out: Array) -> None:
    """Copy problem `i`'s vector, unless all share it and this is not the `first` of them."""
    if first or len(vectors) > 1:
        row = vectors[i % len(vectors)]
        if len(row) == 1:
            out[:] = row[0]
        else:
            for j in range(len(out)):
                out[j] = row[j]


@routine
def _symmetrise(matrix: Array, probe: Array, work: Array, space: Array) -> bool:
    """Make the symmetric part of a matrix in `space`, unless the matrix and its transpose agree to
    rounding on a test vector, with a unit diagonal. Returns whether it was made."""
    n, test, left, right, scale, agree = len(matrix), work[0], work[1], work[2], work[3], True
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
def _rounded_residual(
    data: Data, x: Array, work: Array, index: Array, rule: Rule, b_norm: float, norm_of_Q: float
) -> float:
    """The residual of an answer that has been rounded, if its precision allows that."""
    gradient, slopes, q_floor = work[0], work[2], b_norm * rule.b_share + 1e-300
    follow(data, x, work[1], gradient, index, YES)
    violations(data, x, gradient, 0.0, 0.0, slopes)
    tol = max(rule.rounded_tol, 8 * rule.eps)
    found = certificate.residual(data, x, slopes, q_floor, norm_of_Q, tol, rule.eps)
    return found if found <= rule.rounded_tol else np.inf


@kernel(
    "b1(f8[:,:,::1], i8[::1], UniTuple(f8[:,:], 7), UniTuple(f8, 6), UniTuple(b1, 4), f8[:,::1], "
    "f8[:,::1], i8[::1], f8[::1], b1[:,::1], i8, i8, "
    "f8[::1], f8[:,::1], f8[:,::1], f8[:,::1], i8[:,::1])"
)
def _solve_rows(
    matrices: Array,
    owners: Array,
    vectors: tuple[Array, ...],
    numbers: tuple[float, ...],
    flags: tuple[bool, ...],
    answers: Array,
    step: Array,
    steps: Array,
    residuals: Array,
    definite: Array,
    first: int,
    stop: int,
    probe: Array,
    space: Array,
    R: Array,
    work: Array,
    sets: Array,
) -> bool:
    rule, (wide, check_convexity, single, is_fit) = Rule(*numbers), flags
    n, k, own, matrix = answers.shape[1], 0, work[WORK_ROWS:], space
    budget, norm_of_Q, convex = max(_BUDGET * n**3, _LEAST_BUDGET), 1.0, False
    for i in range(first, stop):
        for place in range(6):
            _load(vectors[place], i, i == first, own[place])
        changed = i == first or owners[i] != owners[i - 1]
        if changed:
            matrix = matrices[owners[i]]
            if not is_fit and _symmetrise(matrix, probe, work, space):
                matrix = space
        data = Data(matrix, own[0], own[1], own[2], own[3], own[4], own[6], own[7])
        x, b_norm, most = answers[i], vectors[6][i % len(vectors[6]), 0], steps[i]
        if changed or len(vectors[0]) > 1:
            for j in range(n):
                data.root[j] = np.sqrt(data.matrix[j, j] + data.ridge[j])
                data.scale[j] = 1 / data.root[j] if data.root[j] > 0 else 0.0
            norm_of_Q = certificate.lipschitz(data) if rule.accepted else 1.0
            convex = rule.strict_tol > 0
            if check_convexity and norm_of_Q < np.inf:
                convex = certificate.is_convex(data, norm_of_Q, R, sets[0], work[0])
        for j in range(n if i < len(step) else 0):
            step[i, j] = data.scale[j] ** 2 * (1 / norm_of_Q)
        steps[i], residuals[i] = 0, np.inf
        if not (_place(data, own[5], x) and norm_of_Q < np.inf and convex >= check_convexity):
            continue
        reach = norm(x, data.root) + norm(data.q, data.scale)
        steps[i], k = active_set.minimise(data, x, R, work, sets, rule.tol / 4, budget, most, wide)
        if not norm(x, data.root) <= (_WIDE_REACH if wide and is_fit else 1e-4 / EPS) * reach:
            _place(data, own[5], x)
            continue
        for j in sets[0, : max(k, 0)]:
            definite[i, j] = True
        if k >= 0 and rule.accepted:
            gradient = work[GRADIENT]
            found = certificate.certify(data, x, gradient, work[2], rule, b_norm, norm_of_Q, convex)
            if found < np.inf and rule.eps > EPS:
                for j in range(n):
                    work[3, j] = np.float32(x[j]) if single else x[j]
                found = _rounded_residual(data, work[3], work, sets[1], rule, b_norm, norm_of_Q)
            residuals[i] = found
    return k != TOO_LARGE


@functools.lru_cache(maxsize=64)
def _probe(n: int) -> Array:
    """A fixed test vector, with no entry small enough to hide a column."""
    draws = np.random.default_rng(n).standard_normal(n)
    return draws + np.sign(draws)


def solve_rows(given: tuple, n: int, most_free: int, first: int, stop: int) -> bool:
    """Solve the problems `first:stop`. Returns whether the last one's free set fitted.

    `given` holds the inputs:
        the matrices, and which of them each problem has;
        the vectors ridge, `q`, `mu`, `lower`, `upper`, the start and the norm of `b`;
        the fields of a `Rule`, which judges nothing if it accepts nothing;
        whether the rank is below the order, `Q` is to be proved convex, the answer will be
        rounded to float32, and this is least squares;
    and then the outputs:
        the points, and a step for each coordinate;
        the most Newton steps, which become those taken;
        the residuals, which are infinite unless certified;
        a mask, which receives each free set that ends with a sound factor.
    """
    work, sets = np.empty((WORK_ROWS + 8, n)), np.empty((2, n + 1), np.int64)
    spaces = _probe(n), np.empty((n, n)), cholesky.space(min(n, most_free)), work, sets
    return _solve_rows(*given, first, stop, *spaces)


@kernel(
    "void(f8[:,:,::1], i8[::1], b1[:,:], UniTuple(f8[:,:], 3), f8[:,::1], f8[:,::1], "
    "i8, i8, f8[:,::1], f8[:,::1], f8[:,::1], i8[:,::1])"
)
def _newton_rows(
    matrices: Array,
    owners: Array,
    masks: Array,
    vectors: tuple[Array, ...],
    solutions: Array,
    quality: Array,
    first: int,
    stop: int,
    block: Array,
    R: Array,
    work: Array,
    sets: Array,
) -> None:
    extra, step, rhs, y, ridge = work[0], work[1], work[2], work[3], work[4]
    free, places = sets[0], sets[1]
    for i in range(first, stop):
        for place in range(3):
            _load(vectors[place], i, i == first, work[place])
        matrix, mask, k = matrices[owners[i]], masks[i % len(masks)], ZERO
        for j in range(len(rhs)):
            free[k], y[k], ridge[k], solutions[i, j] = j, rhs[j], extra[j], 0 * rhs[j]
            k += mask[j]
        for a in range(k):  # The upper triangle of the symmetric part.
            own, row, columns, places[a] = np.uintp(free[a]), block[a, a:k], free[a:k], a
            for b in range(len(row)):
                other = np.uintp(columns[b])
                row[b] = matrix[own, other] / 2 + matrix[other, own] / 2
        pivot = cholesky.extend(R, places, ZERO, k, block, ridge, -np.inf)[1]
        cholesky.forward(R, k, y)
        cholesky.backward(R, k, y, y)
        before = after = 0.0
        for a in range(k):
            solutions[i, free[a]], root = y[a], np.sqrt(step[free[a]])
            before, after = max(before, abs(rhs[free[a]]) * root), max(after, abs(y[a]) / root)
        quality[i, 0], quality[i, 1] = pivot if pivot > 0 else -1.0, after and after / before


def newton_rows(given: tuple, n: int, order: int, first: int, stop: int) -> bool:
    """Solve on the free sets of the problems `first:stop`, none of which is larger than `order`.

    `given` holds the inputs: the matrices, and which of them each problem has; the free sets; and
    as vectors, what is added to the diagonal, the inverse of its scale, and the right-hand side.
    Then the outputs: the solutions, and each problem's least relative pivot and magnification.
    """
    factors = cholesky.space(order), cholesky.space(order)
    _newton_rows(*given, first, stop, *factors, np.empty((5, n)), np.empty((2, n), np.int64))
    return True
