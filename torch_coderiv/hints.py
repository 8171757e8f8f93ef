"""The types in the public signatures."""

from collections.abc import Sequence
from typing import Literal, Protocol

from numpy import ndarray
from torch import Tensor


class Array(Protocol):
    """A NumPy array, a pandas series or frame, or anything else that converts to an array."""

    def __array__(self) -> ndarray: ...


class SparseArray(Protocol):
    """A SciPy sparse matrix or array."""

    def tocsr(self) -> object: ...


Values = Tensor | Array | Sequence | float
Matrix = Tensor | Array | SparseArray | Sequence
MethodName = Literal["auto", "gdnm", "grnm"]
OnFailure = Literal["raise", "warn", "ignore"]
