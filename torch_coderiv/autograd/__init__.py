"""The `autograd.Function`s, their operators, and the implicit derivative."""

from .function import solve_layer
from .minimizer import minimize_layer
from .spec import Spec
