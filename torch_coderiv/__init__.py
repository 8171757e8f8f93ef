"""Exact, differentiable Lasso and QP layers for PyTorch, by generalized Newton methods."""

from . import distributed, nn, stored  # noqa: F401
from .functional import box_qp, lasso, lasso_path, minimize, nnls, qp, solve
from .losses import LeastSquares, Logistic, Poisson, Quadratic, Smooth
from .methods import GDNM, GRNM
from .operators import LinearOperator
from .penalties import L1, Ball, Box, Composed, GroupL1, Max, Penalty, ProxJacobian, Simplex
from .penalties.cones import ExponentialCone, PowerCone, SecondOrderCone, SemidefiniteCone
from .solution import ConstrainedSolution, ConvergenceWarning, Solution, SolveError, Status

__version__ = "0.1.0"

__all__ = [
    "GDNM",
    "GRNM",
    "L1",
    "Ball",
    "Box",
    "Composed",
    "ConstrainedSolution",
    "ConvergenceWarning",
    "ExponentialCone",
    "GroupL1",
    "LeastSquares",
    "LinearOperator",
    "Logistic",
    "Max",
    "Penalty",
    "Poisson",
    "PowerCone",
    "ProxJacobian",
    "Quadratic",
    "SecondOrderCone",
    "SemidefiniteCone",
    "Simplex",
    "Smooth",
    "Solution",
    "SolveError",
    "Status",
    "box_qp",
    "distributed",
    "lasso",
    "lasso_path",
    "minimize",
    "nn",
    "nnls",
    "qp",
    "solve",
]
