"""The Newton system on the free set, for the forward and the backward pass."""

from .cache import FactorCache
from .choice import Factor, factor, factorisable, is_direct, orthogonal
from .least_norm import ExactSolver
from .reduced import Reduced

__all__ = [
    "ExactSolver",
    "Factor",
    "FactorCache",
    "Reduced",
    "factor",
    "factorisable",
    "is_direct",
    "orthogonal",
]
