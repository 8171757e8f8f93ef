"""A convex quadratic, given by its coefficients."""

from dataclasses import dataclass

from ..hints import Matrix, Values
from ..operators import LinearOperator


@dataclass(eq=False)
class Quadratic:
    """`f(x) = x'Qx / 2 + q'x`.

    Attributes:
        Q: `(..., n, n)`, dense, sparse or a `LinearOperator`. It stands for its symmetric part,
            which must be positive semidefinite. `None` or 0 stands for a matrix of zeros.
        q: Broadcasts against `(..., n)`.
    """

    Q: Matrix | LinearOperator | int | None
    q: Values
