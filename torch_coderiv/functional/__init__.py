"""The public functions."""

from .fits import lasso, lasso_path, nnls
from .general import minimize, solve
from .programs import box_qp, qp

__all__ = ["box_qp", "lasso", "lasso_path", "minimize", "nnls", "qp", "solve"]
