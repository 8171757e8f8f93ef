"""The Newton system on the free set, for the forward and the backward pass."""

from .choice import Factor, factor, factorisable, is_direct, orthogonal
from .least_norm import Accuracy, ExactSolver
from .reduced import Reduced
from .refinement import refined
from .saddle import SaddleSystem
