"""The smooth part `f` of the objective: its general form, and a file for each public loss."""

from .base import Loss
from .form import Fit, QuadraticForm
from .generalized import GeneralizedLinear, GeneralizedLinearLoss
from .least_squares import LeastSquares
from .logistic import Logistic, LogisticLoss
from .poisson import Poisson, PoissonLoss
from .quadratic import Quadratic
from .smooth import Smooth, SmoothLoss
