"""Layers. Each calls a function of the package, and keeps no state between calls."""

from .coding import ConvLasso2d, Lasso
from .cvxpy_layer import CvxpyLayer
from .quadratic import BoxQP

__all__ = ["BoxQP", "ConvLasso2d", "CvxpyLayer", "Lasso"]
