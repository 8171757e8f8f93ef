"""The smooth part `f` of the objective: its general form, and a file for each public loss."""

from .base import Loss
from .fit import Fit
from .form import QuadraticForm
from .generalized import GeneralizedLinear, GeneralizedLinearLoss
from .least_squares import LeastSquares
from .logistic import Logistic, LogisticLoss
from .poisson import Poisson, PoissonLoss
from .quadratic import Quadratic
from .smooth import Smooth, SmoothLoss

__all__ = [
    "Fit",
    "GeneralizedLinear",
    "GeneralizedLinearLoss",
    "LeastSquares",
    "Logistic",
    "LogisticLoss",
    "Loss",
    "Poisson",
    "PoissonLoss",
    "Quadratic",
    "QuadraticForm",
    "Smooth",
    "SmoothLoss",
]
