"""The Newton system on the free set, for the forward and the backward pass."""

from .cache import FactorCache
from .choice import factor, factorisable, is_direct
from .least_norm import solve_least_norm
from .reduced import Reduced

__all__ = ["FactorCache", "Reduced", "factor", "factorisable", "is_direct", "solve_least_norm"]
