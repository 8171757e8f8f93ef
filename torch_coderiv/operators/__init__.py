"""Products with dense, sparse, convolutional and matrix-free data."""

from .base import Operator
from .convolution import Convolution
from .dense import Dense, DenseStack
from .diagonal import DiagonalMatrix
from .hessian import Hessian
from .matrix_free import LinearOperator, MatrixFree
from .sparse import Sparse, SparseStack
from .stack import Diagonal, Gram, Stack
from .stacked import Stacked
from .weighted import WeightedSparse, WeightedStack, with_scaled_rows

__all__ = [
    "Convolution",
    "Dense",
    "DenseStack",
    "Diagonal",
    "DiagonalMatrix",
    "Gram",
    "Hessian",
    "LinearOperator",
    "MatrixFree",
    "Operator",
    "Sparse",
    "SparseStack",
    "Stack",
    "Stacked",
    "WeightedSparse",
    "WeightedStack",
    "with_scaled_rows",
]
