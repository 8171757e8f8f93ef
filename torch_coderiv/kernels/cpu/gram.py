"""The rows of `A' A` for a wide `A`, each formed when it is first needed.

A sparse solution touches few of them, and they cost far less than the whole matrix.
"""

from typing import NamedTuple

from .cholesky import subtract_four
from .compiler import Array, inlined, routine


class Design(NamedTuple):
    """`A` has no rows if the matrix was given whole. `formed` marks the rows that are known, and
    `four` lists those that are being formed."""

    A: Array
    formed: Array
    four: Array


@routine
def column_squares(design: Design, out: Array) -> None:
    """The diagonal of `A' A`."""
    out[:] = 0.0
    for i in range(len(design.A)):
        row = design.A[i]
        for j in range(len(out)):
            out[j] += row[j] * row[j]


@routine
def form_rows(design: Design, matrix: Array, index: Array) -> None:
    """Make sure that `matrix` has these rows."""
    four, count = design.four, 0
    for j in index[: len(index) if len(design.A) else 0]:
        if not design.formed[j]:
            four[count], count = j, count + 1
        if count == 4 or (count and j == index[-1]):
            _form_four(design, matrix, count)
            count = 0


@routine
def _form_four(design: Design, matrix: Array, count: int) -> None:
    """One pass over `A` forms four rows as quickly as one, so any others fill up the list."""
    A, four, m, other = design.A, design.four, len(design.A), 0
    while count < 4:
        four[count], other = other, other + 1
        count += not _is_listed(four, count)
    for j in four:
        matrix[j, :], design.formed[j] = 0.0, True
    targets = matrix[four[0]], matrix[four[1]], matrix[four[2]], matrix[four[3]]
    for i in range(0, m, 4):
        sources = A[i], A[min(i + 1, m - 1)], A[min(i + 2, m - 1)], A[min(i + 3, m - 1)]
        shares = (
            _shares(sources[0], four, True),
            _shares(sources[1], four, i + 1 < m),
            _shares(sources[2], four, i + 2 < m),
            _shares(sources[3], four, i + 3 < m),
        )
        subtract_four(targets, sources, shares)


@inlined
def _is_listed(four: Array, place: int) -> bool:
    listed = False
    for earlier in range(place):
        listed |= four[earlier] == four[place]
    return listed


@inlined
def _shares(row: Array, four: Array, exists: bool) -> tuple[float, float, float, float]:
    sign = -1.0 * exists
    return sign * row[four[0]], sign * row[four[1]], sign * row[four[2]], sign * row[four[3]]
