"""The Newton system of sparse data by a sparse factorisation, on the CPU with the extra `fast`."""

import weakref
from typing import Any

import torch
from torch import Tensor

from .. import kernels, memory
from ..operators import Compressed, Dense, Hessian, Operator, Weighted
from .blocks import Reduced

# Microseconds for each multiplication in forming A'A, each entry in the analysis and in a
# factor, and each operation in a factorisation; and for each problem, whatever its size.
_PER_PRODUCT, _PER_ANALYSED, _PER_ENTRY, _PER_FLOP, _PER_PROBLEM = 4e-3, 4e-2, 4e-3, 7e-4, 60.0
# A sparse factor's entries, their indices and their work space.
_BYTES_PER_ENTRY = 24

_ANALYSES: weakref.WeakKeyDictionary[Operator, Any] = weakref.WeakKeyDictionary()


def analysed(hessian: Hessian, like: Tensor, budget: float) -> tuple[float, Any] | None:
    """The microseconds of a Newton step, and the matrix's analysis; `None` if that cannot be had,
    or if the analysis alone would take five times the `budget` of a step."""
    stack, module = hessian.design or hessian.matrix, None
    if not isinstance(stack, Compressed) or not (module := kernels.load("quasi_definite", like)):
        return None
    if stack not in _ANALYSES:
        starts, columns, values = (v.numpy(force=True) for v in stack.compressed())
        lengths = torch.diff(stack.compressed()[0]).double()
        products = 0.0 if hessian.design is None else float(lengths @ lengths)
        nbytes = min(products, like.shape[1] ** 2) * _BYTES_PER_ENTRY
        time = _PER_PRODUCT * products + _PER_ANALYSED * len(values)
        if nbytes > memory.BUDGET_BYTES or time > 5 * budget:
            return None
        matrix = module.from_parts(starts, columns, values, stack.shape)
        symmetric = matrix if hessian.design is None else (matrix.T @ matrix).tocsr()
        _ANALYSES[stack] = module.SparseCholesky(symmetric)
    analysis = _ANALYSES[stack]
    if analysis.entries * _BYTES_PER_ENTRY > 4 * memory.BUDGET_BYTES:
        return None
    cost = len(like) * (_PER_PROBLEM + _PER_ENTRY * analysis.entries + _PER_FLOP * analysis.flops)
    return cost, analysis


def gram_entries(design: Operator, like: Tensor) -> Dense | None:
    """`A' A` as dense matrices, if `A` is sparse and they fit."""
    plain = design.matrix if isinstance(design, Weighted) else design
    if not isinstance(plain, Compressed) or not (module := kernels.load("quasi_definite", like)):
        return None
    A = module.from_parts(*(v.numpy(force=True) for v in plain.compressed()), plain.shape)
    n = plain.shape[1]
    if not isinstance(design, Weighted):
        return Dense(torch.from_numpy((A.T @ A).toarray(order="C"))[None])
    if len(design.factors) * n * n * like.itemsize > memory.BUDGET_BYTES:
        return None
    grams, transposed = like.new_empty(len(design.factors), n, n), A.T.tocsr()
    squares = design.factors.square().numpy(force=True)
    for gram, weights in zip(grams.numpy(force=True), squares, strict=True):
        (transposed @ A.multiply(weights[:, None])).toarray(out=gram)
    return Dense(grams)


class SparseFactor:
    """One factor for each problem. With `reuse`, they are kept between solves if they fit."""

    def __init__(self, analysis: Any, reduced: Reduced, tol: Tensor | float, reuse: bool) -> None:
        self.analysis = analysis
        self.free, self.diagonal_shift = (
            v.expand_as(reduced.free).numpy(force=True)
            for v in (reduced.free, reduced.diagonal_shift)
        )
        self.kept: list[Any] = []
        fits = len(self.free) * analysis.entries * _BYTES_PER_ENTRY <= memory.BUDGET_BYTES
        if len(self.free) == 1 or (reuse and fits):
            self.kept = [
                analysis.factor(*pair, i)
                for i, pair in enumerate(zip(self.free, self.diagonal_shift, strict=True))
            ]

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The solutions, and each problem's least relative pivot."""
        y, pivot, given = torch.empty_like(rhs), rhs.new_empty(len(rhs), 1), rhs.numpy(force=True)
        for i, pair in enumerate(zip(self.free, self.diagonal_shift, strict=True)):
            solve, pivot[i] = self.kept[i] if self.kept else self.analysis.factor(*pair, 0)
            y[i] = torch.from_numpy(solve(given[i]))
        return y, pivot
