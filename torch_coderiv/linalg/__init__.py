"""The Newton system on the free set, for the forward and the backward pass."""

from .blocks import Reduced
from .choice import Factor, factor, factorisable, is_direct, orthogonal
from .least_norm import Accuracy, ExactSolver
from .refinement import refined
from .saddle import SaddleSystem
