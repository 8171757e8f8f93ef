"""The smooth part `f` of the objective: a file for each loss."""

from .base import Loss, QuadraticForm
from .fit import Fit
from .least_squares import LeastSquares, LeastSquaresLoss
from .quadratic import Quadratic, QuadraticLoss

__all__ = [
    "Fit",
    "LeastSquares",
    "LeastSquaresLoss",
    "Loss",
    "Quadratic",
    "QuadraticForm",
    "QuadraticLoss",
]
