"""A problem's matrices in the form that the algorithm needs, and the cheap part of presolve.

Variables and constraints are both *coordinates*: `k < n` is `x[k]`, and `n + i` is `(C x)[i]`.
"""

from typing import NamedTuple

import numpy as np

from ..compiler import Array, routine
from ..products import add, copy


class Model(NamedTuple):
    """`Q` is `diag(diagonal)`, plus `matrix` if it is `dense`.

    Attributes:
        rows: The `m` constraints that are not bounds. `columns` is their transpose.
        target: For each of the user's constraints, its coordinate. That is a variable if it has one
            entry, and `factor` is then that entry.
        eps: The rounding unit of the constraints, if they came in a narrower dtype, and else 0.
    """

    matrix: Array
    diagonal: Array
    rows: Array
    columns: Array
    target: Array
    factor: Array
    m: int
    dense: bool
    eps: float


def space(n: int, m: int, has_matrix: bool) -> tuple[Array, ...]:
    """Room for the arrays of a `Model`."""
    matrices = np.empty((n * has_matrix, n)), np.empty(n), np.empty((m, n)), np.empty((n, m))
    return *matrices, np.empty(m, np.int64), np.empty(m)


SPACE = "Tuple((f8[:,::1], f8[::1], f8[:,::1], f8[:,::1], i8[::1], f8[::1]))"


@routine
def named(arrays: tuple, m: int, dense: bool, eps: float) -> Model:
    """The model in this `space`."""
    return Model(arrays[0], arrays[1], arrays[2], arrays[3], arrays[4], arrays[5], m, dense, eps)


@routine
def differs(matrices: Array, owners: Array, i: int) -> bool:
    """Whether problem `i` has another matrix than the one before it. Copies are common."""
    own, other = matrices[owners[i]], matrices[owners[i - 1]]
    for a in range(0 if owners[i] == owners[i - 1] else len(own)):
        row, earlier, changes = own[a], other[a], 0
        for b in range(len(row)):
            changes += row[b] != earlier[b]
        if changes:
            return True
    return False


@routine
def _count_nonzero(row: Array) -> int:
    count = 0
    for b in range(len(row)):
        count += row[b] != 0
    return count


@routine
def read_hessian(model: Model, Q: Array, ridge: Array) -> bool:
    """Store the symmetric part of `Q`, which may be empty, and the ridge. Returns `dense`."""
    dense = False
    for j in range(len(Q)):
        dense = dense or _count_nonzero(Q[j]) > (Q[j, j] != 0)
    copy(model.diagonal, ridge)
    for j in range(len(Q)):
        model.diagonal[j] += 0.0 if dense else Q[j, j]
        for i in range(len(Q) if dense else 0):
            model.matrix[j, i] = Q[j, i] / 2 + Q[i, j] / 2
    return dense


@routine
def read_constraints(model: Model, C: Array, as_bounds: bool) -> int:
    """With `as_bounds`, a constraint with one entry is a bound. Returns how many are left."""
    n, m = len(model.diagonal), 0
    for i in range(len(C)):
        row = C[i]
        if as_bounds and _count_nonzero(row) == 1:
            j = 0
            while row[j] == 0:
                j += 1
            model.target[i], model.factor[i] = j, row[j]
            continue
        model.target[i], model.factor[i] = n + m, 1.0
        for j in range(n):
            model.rows[m, j] = model.columns[j, m] = row[j]
        m += 1
    return m


@routine
def curvature(model: Model, j: int) -> float:
    """`Q[j, j]`."""
    return model.diagonal[j] + (model.matrix[j, j] if model.dense else 0.0)


@routine
def row_squares(model: Model, scale: Array, out: Array) -> None:
    """The squared norms of the constraints, with column `j` divided by the root of `scale[j]`."""
    out[:] = 0.0
    for j in range(len(scale)):
        column, inverse = model.columns[j], 1 / scale[j]
        for i in range(len(out)):
            out[i] += column[i] * column[i] * inverse


@routine
def add_images(model: Model, x: Array, y: Array, gradient: Array, image: Array) -> None:
    """`gradient += Q x + C'y` and `image += C x`."""
    for j in range(len(x)):
        if x[j]:
            gradient[j] += model.diagonal[j] * x[j]
            add(image, model.columns[j], x[j])
            if model.dense:
                add(gradient, model.matrix[j], x[j])
    for i in range(len(y)):
        if y[i]:
            add(gradient, model.rows[i], y[i])
