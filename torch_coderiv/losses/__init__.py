"""The smooth part `f` of the objective: a file for each loss."""

from .base import Loss, QuadraticForm
from .fit import Fit
from .generalized import GeneralizedLinear, GeneralizedLinearLoss
from .least_squares import LeastSquares, LeastSquaresLoss
from .logistic import Logistic, LogisticLoss
from .nonlinear import NonlinearLoss
from .poisson import Poisson, PoissonLoss
from .quadratic import Quadratic, QuadraticLoss
from .smooth import Smooth, SmoothLoss

__all__ = [
    "Fit",
    "GeneralizedLinear",
    "GeneralizedLinearLoss",
    "LeastSquares",
    "LeastSquaresLoss",
    "Logistic",
    "LogisticLoss",
    "Loss",
    "NonlinearLoss",
    "Poisson",
    "PoissonLoss",
    "Quadratic",
    "QuadraticForm",
    "QuadraticLoss",
    "Smooth",
    "SmoothLoss",
]
