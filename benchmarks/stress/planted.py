"""Problems with rows, built around a known solution and its multipliers.

All numbers are small integers times powers of two, so the solution is exact in either dtype.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

BATCH_SIZE = 16


@dataclass(frozen=True)
class Planted:
    """Minimise `|Ax|^2 / 2 + q'x + sum(mu |w|)` within the bounds on `w = (x, Cx)`.

    Attributes:
        A: Like `C`, shared or with a batch dimension.
        w: The solution, and `force` the subgradient there. Its rows' part holds the multipliers.
        groups: Whether `mu` weighs the norms of pairs of rows.
        b: If given, the problem is stated as least squares, and `q` is `-A'b`.
        units: Of each entry of `w`, by which the problem is rescaled before it is solved.
        expected: For each problem, the status that it must get, if it has no answer.
    """

    A: np.ndarray
    q: np.ndarray
    C: np.ndarray
    mu: np.ndarray | None
    lower: np.ndarray
    upper: np.ndarray
    w: np.ndarray
    force: np.ndarray
    groups: bool = False
    sparse: bool = False
    b: np.ndarray | None = None
    units: np.ndarray | float = 1.0
    expected: tuple[str | None, ...] = (None,) * BATCH_SIZE


def times(M: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (M @ x[..., None])[..., 0]


def transposed(M: np.ndarray) -> np.ndarray:
    return np.swapaxes(M, -1, -2)


def integers(rng: np.random.Generator, *shape: int, density: float = 1.0) -> np.ndarray:
    return rng.integers(-3, 4, shape) * (rng.random(shape) < density) * 1.0


def matrix(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    """Shared by the batch or not, at random."""
    return integers(rng, *(BATCH_SIZE,) * rng.integers(2), m, n)


def definite(rng: np.random.Generator, n: int) -> np.ndarray:
    A = matrix(rng, n, n)
    return np.concatenate([A, np.broadcast_to(np.eye(n), A.shape)], -2)


def plant(
    rng: np.random.Generator,
    A: np.ndarray,
    C: np.ndarray,
    active: float = 0.3,
    equal: float = 0.1,
    ties: float = 0.0,
    kinks: bool = False,
    x: np.ndarray | None = None,
) -> Planted:
    """A share `active` of the entries of `w` is on a bound, and a share `ties` of those bears no
    force. With `kinks` each entry has a weight in place of its bounds, but for the equalities."""
    n = C.shape[-1]
    x = integers(rng, BATCH_SIZE, n) if x is None else x
    w = np.concatenate([x, times(C, x)], 1)
    side = rng.choice([-1, 1], w.shape) * (rng.random(w.shape) < active)
    fixed = (rng.random(w.shape[1]) < equal) & (np.arange(w.shape[1]) >= n)
    size = rng.integers(1, 5, w.shape) * (rng.random(w.shape) >= ties)
    below, above = (rng.choice([1, 2, 8, np.inf], w.shape) for _ in range(2))
    lower, upper, force, mu = w - below * 1.0, w + above * 1.0, side * size * 1.0, None
    lower, upper = np.where(side < 0, w, lower), np.where(side > 0, w, upper)
    if kinks:
        mu = np.where(fixed, 0.0, rng.integers(1, 4, w.shape[1]))
        inside = np.where(size > 0, rng.integers(-3, 4, w.shape) / 4, 1)
        force, lower, upper = mu * np.where(w == 0, inside, np.sign(w)), w - np.inf, w + np.inf
    force = np.where(fixed, integers(rng, *w.shape), force)
    lower, upper = np.where(fixed, w, lower), np.where(fixed, w, upper)
    return Planted(A, _linear_term(A, C, x, force), C, mu, lower, upper, w, force)


def _linear_term(A: np.ndarray, C: np.ndarray, x: np.ndarray, force: np.ndarray) -> np.ndarray:
    n = x.shape[1]
    return -times(transposed(A), times(A, x)) - force[:, :n] - times(transposed(C), force[:, n:])


def rows(rng: np.random.Generator, n: int) -> Planted:
    return plant(rng, definite(rng, n), matrix(rng, n // 2 + 1, n))


def many_rows(rng: np.random.Generator, n: int) -> Planted:
    """More active rows than variables."""
    return plant(rng, definite(rng, n), matrix(rng, 6 * n, n), equal=0.0)


def linear_program(rng: np.random.Generator, n: int) -> Planted:
    return plant(rng, np.zeros((1, n)), matrix(rng, n + 1, n), active=rng.uniform(0.3, 0.8))


def semidefinite_rows(rng: np.random.Generator, n: int) -> Planted:
    return plant(rng, matrix(rng, n // 3 + 1, n), matrix(rng, n, n), ties=0.3)


def dependent_rows(rng: np.random.Generator, n: int) -> Planted:
    """Repeated, opposed, summed and zero rows, which often leave no interior."""
    C = matrix(rng, n // 2 + 1, n)
    C = np.concatenate([C, C, -3 * C, C + np.roll(C, 1, -2), 0 * C[..., :1, :]], -2)
    return plant(rng, definite(rng, n), C, active=0.4, equal=0.2, ties=0.2)


def rows_in_any_units(rng: np.random.Generator, n: int) -> Planted:
    problem = [rows, linear_program, dependent_rows][rng.integers(3)](rng, n)
    return replace(problem, units=2.0 ** rng.integers(-15, 16, problem.w.shape[1]))


def sparse_rows(rng: np.random.Generator, n: int) -> Planted:
    n = 3 * n + 120
    A, C = (np.triu(np.tril(integers(rng, n, n), 2)) for _ in range(2))
    return replace(plant(rng, A, C[::2], ties=0.1), sparse=True)


def total_variation(rng: np.random.Generator, n: int) -> Planted:
    """A fused Lasso on a ring, as least squares with a design of any shape."""
    x = np.cumsum(integers(rng, BATCH_SIZE, n, density=0.2), 1) * (
        rng.random((BATCH_SIZE, 1)) < 0.8
    )
    A = np.concatenate([integers(rng, rng.integers(n + 1), n), np.eye(n)])
    problem = plant(rng, A, np.eye(n) - np.roll(np.eye(n), 1, 1), kinks=True, ties=0.1, x=x)
    return replace(problem, b=np.concatenate([np.zeros((BATCH_SIZE, len(A) - n)), -problem.q], 1))


def clusters(rng: np.random.Generator, n: int) -> Planted:
    """Convex clustering in the plane, with the points on a line of slope 4/3."""
    count = n // 3 + 2
    ends = np.array([(i, j) for i in range(count) for j in range(i) if j > i - 5])
    C = np.kron(np.eye(count)[ends[:, 0]] - np.eye(count)[ends[:, 1]], np.eye(2))
    x = (rng.integers(3, size=(BATCH_SIZE, count, 1)) * np.array([3.0, 4.0])).reshape(
        BATCH_SIZE, -1
    )
    z = times(C, x)
    pull = np.where(z == 0, integers(rng, *z.shape), np.sign(z) * np.tile([3, 4], len(ends)))
    w, force = np.concatenate([x, z], 1), np.concatenate([0 * x, pull], 1)
    A, mu = np.eye(2 * count), np.r_[np.zeros(2 * count), np.full(len(C), 5.0)]
    return Planted(A, _linear_term(A, C, x, force), C, mu, w - np.inf, w + np.inf, w, force, True)


def conflicting_rows(rng: np.random.Generator, n: int) -> Planted:
    """In every other problem, a sum of rows must exceed the sum of their upper bounds."""
    C = matrix(rng, n + 2, n)
    C[..., 0, :] = C[..., 1:4, :].sum(-2)
    problem = plant(rng, definite(rng, n) * rng.integers(2), C, equal=0.0)
    lower, upper, w, odd = problem.lower, problem.upper, problem.w, slice(1, None, 2)
    upper[odd, n + 1 : n + 4] = w[odd, n + 1 : n + 4] + 1
    excess = 2.0 ** -rng.integers(8, size=BATCH_SIZE // 2)
    lower[odd, n], upper[odd, n] = upper[odd, n + 1 : n + 4].sum(1) + excess, np.inf
    return replace(problem, expected=(None, "INFEASIBLE") * (BATCH_SIZE // 2))


def open_rows(rng: np.random.Generator, n: int) -> Planted:
    """In every other problem, nothing stops a direction without curvature."""
    ray, A = np.r_[1.0, integers(rng, n - 1)], matrix(rng, n // 2 + 1, n)
    A[..., 0] -= A @ ray
    problem, odd = plant(rng, A, matrix(rng, n + 1, n), equal=0.0), slice(1, None, 2)
    rays = np.broadcast_to(ray, (BATCH_SIZE, n))
    d = np.concatenate([rays, times(problem.C, rays)], 1)[odd]
    problem.lower[odd] = np.where(d < 0, -np.inf, problem.lower[odd])
    problem.upper[odd] = np.where(d > 0, np.inf, problem.upper[odd])
    problem.q[odd, 0] -= problem.q[odd] @ ray + 2.0 ** -rng.integers(5, size=BATCH_SIZE // 2)
    return replace(problem, expected=(None, "UNBOUNDED") * (BATCH_SIZE // 2))


SOLVABLE = (
    rows, many_rows, linear_program, semidefinite_rows, dependent_rows, rows_in_any_units,
    sparse_rows, total_variation, clusters,
)  # fmt: skip
INVALID = (conflicting_rows, open_rows)
