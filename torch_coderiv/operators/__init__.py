"""Dense, sparse, convolutional and matrix-free data, behind one interface."""

from .base import Operator
from .convolution import Convolution
from .dense import Dense, Diagonal
from .hessian import Gram, Hessian, gram_of
from .matrix_free import LinearOperator, MatrixFree
from .sparse import Compressed, Sparse
from .weighted import Weighted
