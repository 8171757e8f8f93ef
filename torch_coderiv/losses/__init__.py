"""The smooth part `f` of the objective: a file for each loss."""

from .base import Loss, QuadraticForm
from .least_squares import LeastSquares, LeastSquaresLoss
from .quadratic import Quadratic, QuadraticLoss

__all__ = [
    "LeastSquares",
    "LeastSquaresLoss",
    "Loss",
    "Quadratic",
    "QuadraticForm",
    "QuadraticLoss",
]
