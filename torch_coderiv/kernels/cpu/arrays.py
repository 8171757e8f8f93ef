"""The contract's tensors as the arrays that compiled code takes."""

import functools
import itertools
from collections.abc import Callable, Sequence
from threading import get_ident
from typing import Any

import numpy as np
from torch import Tensor

from .compiler import Array, routine

# Matrices with more entries take far longer to factorise than their work arrays to allocate.
_KEPT = 2**12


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


def vectors(*given: Tensor | None, absent: Sequence[float] = ()) -> tuple[Array, ...]:
    """Each as float64 values, for all problems or for each. The first few have these values if they
    are `absent`, and the others zero."""
    found = []
    for v, value in zip(given, itertools.chain(absent, itertools.repeat(0.0)), strict=False):
        found.append(_constant(value) if v is None else np.asarray(v.numpy(force=True), float))
    return tuple(found)


def reused(space: Callable[[int, int, bool], Any]) -> Callable[[int, int, bool], Any]:
    """Each thread keeps its work arrays for `n` variables and `m` constraints, if small."""
    kept = functools.lru_cache(maxsize=64)(lambda thread, *sizes: space(*sizes))

    def own(n: int, m: int, dense: bool) -> Any:
        return kept(get_ident(), n, m, dense) if n * (n + m) <= _KEPT else space(n, m, dense)

    return own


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
