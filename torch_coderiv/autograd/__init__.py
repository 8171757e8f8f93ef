"""The `autograd.Function`s, their operators, and the implicit derivative."""

from .entry import minimize_layer, solve_layer
from .spec import Spec

__all__ = ["Spec", "minimize_layer", "solve_layer"]
