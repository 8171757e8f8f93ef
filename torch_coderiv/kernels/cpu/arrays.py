"""The contract's tensors as the arrays that compiled code takes."""

import functools

import numpy as np
from torch import Tensor

from .compiler import Array, routine


def matrices(given: tuple[Tensor, Tensor | None] | None, count: int) -> tuple[Array, Array]:
    """The matrices, and which of them each of `count` problems has. `None` is an empty one."""
    if given is None:
        return np.empty((1, 0, 0)), np.zeros(count, np.int64)
    data, owners = given
    if owners is not None:
        places = owners.numpy(force=True)
    else:
        places = np.zeros(count, np.int64) if len(data) == 1 else np.arange(count)
    return np.ascontiguousarray(data.numpy(force=True)), places


def vectors(values: Tensor | None, absent: float = 0.0) -> Array:
    """float64 values, for all problems or for each."""
    return (
        _constant(absent)
        if values is None
        else values.numpy(force=True).astype(np.float64, copy=False)
    )


@functools.cache
def _constant(value: float) -> Array:
    return np.full((1, 1), value)


@routine
def load(vectors: Array, i: int, first: bool, out: Array) -> None:
    """Copy problem `i`'s vector, unless all share it and this is not the `first` of them."""
    if first or len(vectors) > 1:
        own = vectors[i % len(vectors)]
        if len(own) == 1:
            out[:] = own[0]
        else:
            for j in range(len(out)):
                out[j] = own[j]
