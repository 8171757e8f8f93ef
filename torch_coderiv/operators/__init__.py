"""Products with dense, sparse, convolutional and matrix-free data."""

from .base import Operator, Stack
from .convolution import Convolution
from .dense import Dense, DenseStack
from .matrix_free import LinearOperator, MatrixFree
from .sparse import Sparse, SparseStack

__all__ = [
    "Convolution",
    "Dense",
    "DenseStack",
    "LinearOperator",
    "MatrixFree",
    "Operator",
    "Sparse",
    "SparseStack",
    "Stack",
]
