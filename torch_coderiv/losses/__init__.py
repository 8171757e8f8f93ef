"""The smooth part `f` of the objective: a file for each loss."""

from .base import Loss, QuadraticForm
from .fit import Fit
from .lagrangian import Lagrangian, LeastSquaresLagrangian, QuadraticLagrangian
from .least_squares import LeastSquares, LeastSquaresLoss
from .quadratic import Quadratic, QuadraticLoss

__all__ = [
    "Fit",
    "Lagrangian",
    "LeastSquares",
    "LeastSquaresLagrangian",
    "LeastSquaresLoss",
    "Loss",
    "Quadratic",
    "QuadraticForm",
    "QuadraticLagrangian",
    "QuadraticLoss",
]
