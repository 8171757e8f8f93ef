"""Dense, sparse, convolutional and matrix-free data, behind one interface."""

from .base import Operator
from .convolution import Convolution
from .dense import Dense
from .diagonal import Diagonal
from .gram import Gram, gram_of
from .hessian import Hessian
from .matrix_free import LinearOperator, MatrixFree
from .sparse import Compressed, Sparse
from .weighted import Weighted

__all__ = [
    "Compressed",
    "Convolution",
    "Dense",
    "Diagonal",
    "Gram",
    "Hessian",
    "LinearOperator",
    "MatrixFree",
    "Operator",
    "Sparse",
    "Weighted",
    "gram_of",
]
