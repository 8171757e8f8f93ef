"""The loss of Poisson regression."""

import math

import torch
from torch import Tensor

from .generalized import GeneralizedLinear, GeneralizedLinearLoss


class PoissonLoss(GeneralizedLinearLoss):
    """A mean stays finite, however far a trial step goes."""

    largest, requirement, exponential = math.inf, "not be negative", True

    @staticmethod
    def value(u: Tensor, y: Tensor) -> Tensor:
        return PoissonLoss.curvature(u) - y * u

    @staticmethod
    def slope(u: Tensor, y: Tensor) -> Tensor:
        return PoissonLoss.curvature(u) - y

    @staticmethod
    def curvature(u: Tensor) -> Tensor:
        return u.clamp(max=math.log(torch.finfo(u.dtype).max) - 1).exp()


class Poisson(GeneralizedLinear):
    """`f(x) = sum(weights * (exp(u) - y * u)) + sum(l2 * x^2) / 2`, for `u = Ax + offset`.

    Args:
        A: `(..., m, n)`, dense, sparse or a `LinearOperator`.
        y: `(..., m)`: counts, or any numbers that are not negative.
        l2: As in `LeastSquares`, and so are `weights` and `intercept`.
        offset: Broadcasts against `(..., m)`: the logarithm of each sample's exposure.
    """

    checked = PoissonLoss
