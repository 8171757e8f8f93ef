"""A sum of squared misfits, with an optional ridge."""

from ..hints import Matrix, Values
from ..operators import LinearOperator


def checked_intercept(intercept: bool) -> bool:
    """The argument of that name, which must be a truth value."""
    if intercept not in (True, False):
        raise TypeError(f"intercept must be True or False, got {intercept!r}")
    return bool(intercept)


class LeastSquares:
    """`f(x) = sum(weights * (Ax - b)^2) / 2 + sum(l2 * x^2) / 2`.

    Args:
        A: `(..., m, n)`, dense, sparse or a `LinearOperator`.
        b: `(..., m)`.
        l2: Ridge weight, a number or a tensor that broadcasts against `(..., n)`.
        weights: Broadcast against `(..., m)`. A zero drops its sample, even if that holds a NaN.
        intercept: Whether a constant is added to `Ax`. It is the last of `n + 1` entries of `x`
            and of `x0`, and no penalty, bound or term touches it.
    """

    # Instances that an earlier release pickled have neither.
    weights: Values | None = None
    intercept: bool = False

    def __init__(
        self,
        A: Matrix | LinearOperator,
        b: Values,
        l2: Values | None = 0,
        *,
        weights: Values | None = None,
        intercept: bool = False,
    ) -> None:
        self.intercept = checked_intercept(intercept)
        self.A, self.b, self.l2, self.weights = A, b, l2, weights
