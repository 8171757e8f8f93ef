"""The loss of logistic regression."""

from torch import Tensor
from torch.nn.functional import logsigmoid

from .generalized import GeneralizedLinear, GeneralizedLinearLoss


class LogisticLoss(GeneralizedLinearLoss):
    """Each label has a term of its own, so that nothing cancels or overflows."""

    largest, requirement = 1.0, "lie in [0, 1]"

    def advice(self) -> str:
        labels = self.b[self.b.isfinite()].unique()
        if labels.tolist() in ([-1], [-1, 1]):
            return " For labels of -1 and 1, pass (y + 1) / 2."
        if len(labels) <= 2:
            return f" For two classes, pass y == {labels[-1].item():g}."
        return (
            " For several classes, fit each against the rest in one batch, with y == "
            "y.unique()[:, None] as the labels, or give the softmax loss to Smooth."
        )

    @staticmethod
    def value(u: Tensor, y: Tensor) -> Tensor:
        return -y * logsigmoid(u) - (1 - y) * logsigmoid(-u)

    @staticmethod
    def slope(u: Tensor, y: Tensor) -> Tensor:
        return (1 - y) * u.sigmoid() - y * (-u).sigmoid()

    @staticmethod
    def curvature(u: Tensor) -> Tensor:
        return u.sigmoid() * (-u).sigmoid()


class Logistic(GeneralizedLinear):
    """`f(x) = sum(weights * (log(1 + exp(u)) - y * u)) + sum(l2 * x^2) / 2`, for `u = Ax + offset`.

    Separable classes have no minimiser unless there is a penalty or a ridge, and fail.

    Args:
        A: `(..., m, n)`, dense, sparse or a `LinearOperator`.
        y: `(..., m)`: labels of 0 and 1, or probabilities.
        l2: As in `LeastSquares`, and so are `weights` and `intercept`.
        offset: Broadcasts against `(..., m)`: known log-odds.
    """

    checked = LogisticLoss
