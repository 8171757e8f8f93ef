"""The Cholesky factor `R' R` of a banded matrix.

Entry `(i, i + d)` is stored at `[i, LEFT + d]`, between margins of zeros that let four rows be
worked on at a time. LAPACK's routine would start threads of its own, which compete with torch's.
"""

import numpy as np

from .cholesky import subtract_four
from .compiler import Array, kernel
from .threads import for_each

__all__ = ["LEFT", "factorise", "for_each", "shape", "solve"]

LEFT, _RIGHT = 3, 6
# Under this width there is too little in four rows to be worth their margins.
_BLOCKED_WIDTH = 12


def shape(n: int, width: int) -> tuple[int, int]:
    """That of the storage for `width` entries right of the diagonal."""
    return n + 3, LEFT + width + 1 + _RIGHT * (width >= _BLOCKED_WIDTH)


@kernel("f8(f8[:,::1], i8)")
def factorise(R: Array, width: int) -> float:
    """Factorise in place, with the inverses on the diagonal. Returns the least relative pivot."""
    n, least, size = len(R) - 3, 1.0, 4 if width >= _BLOCKED_WIDTH else len(R)
    for i in range(0, n, size):
        given = R[i, LEFT], R[i + 1, LEFT], R[i + 2, LEFT], R[i + 3, LEFT]
        for a in range(max(i - width, 0) // 4 * 4, i, 4):
            at = LEFT + i - a
            stop = at + a + 4 + width - i
            sources = R[a, at:stop], R[a + 1, at - 1 :], R[a + 2, at - 2 :], R[a + 3, at - 3 :]
            targets = R[i, LEFT:], R[i + 1, LEFT - 1 :], R[i + 2, LEFT - 2 :], R[i + 3, LEFT - 3 :]
            subtract_four(targets, sources, sources)
        for a in range(i, min(i + size, n)):
            row, diagonal = R[a, LEFT:], given[a - i] if size == 4 else R[a, LEFT]
            for earlier in range(max(i, a - width), a):
                other = R[earlier, LEFT + a - earlier : LEFT + width + 1]
                share = other[0]
                for b in range(len(other)):
                    row[b] -= share * other[b]
            if not row[0] > 0:
                return -1.0
            least, inverse = min(least, row[0] / diagonal), 1 / np.sqrt(row[0])
            for b in range(width + 1):
                row[b] *= inverse
            row[0] = inverse
    return least


@kernel("void(f8[:,::1], i8, f8[::1])")
def solve(R: Array, width: int, y: Array) -> None:
    """Solve `R' R z = y` in place."""
    for a in range(len(y)):
        y[a] = z = y[a] * R[a, LEFT]
        row, later = R[a, LEFT + 1 :], y[a + 1 : a + 1 + width]
        for b in range(len(later)):
            later[b] -= z * row[b]
    for a in range(len(y) - 1, -1, -1):
        row, later, total = R[a, LEFT + 1 :], y[a + 1 : a + 1 + width], y[a]
        for b in range(len(later)):
            total -= row[b] * later[b]
        y[a] = total * R[a, LEFT]
