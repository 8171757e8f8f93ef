"""The Hessian of the smooth part, in the form that suits its size and structure."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import memory
from ..batch import Batched, Shape, flatten, take
from ..operators import DenseStack, Operator, SparseStack, Stack
from ..operators.dense import outer_square

# The largest Newton matrix that is ever formed from sparse or matrix-free data: one chunk.
EXPLICIT_ORDER = 2048


@dataclass(frozen=True, eq=False)
class Hessian(Batched):
    """`M' M + diag(ridge)` if `squared`, else `M + diag(ridge)`, for a flat batch.

    `gram` is `M' M` where it is worth having for its blocks, though products go through `M`.
    `band` holds a sparse `M`'s blocks once it is to be factorised; see `banded.py`.
    """

    matrix: Stack
    squared: bool
    ridge: Tensor | None = None
    gram: DenseStack | None = None
    band: Tensor | None = None

    @staticmethod
    def of(
        operator: Operator, squared: bool, l2: Tensor | None, batch: Shape, dtype: torch.dtype
    ) -> "Hessian":
        """The Hessian of `Quadratic`, or of `LeastSquares` if `squared`."""
        ridge = None if l2 is None else flatten(l2, batch).to(dtype)
        hessian = Hessian(operator.stack(batch, dtype, squared), squared, ridge)
        return hessian.with_gram(math.prod(batch))

    def __call__(self, x: Tensor) -> Tensor:
        product = (
            self.matrix.rmv(self.matrix.mv(x)) if self.squared else self.matrix.symmetric_mv(x)
        )
        return product if self.ridge is None else torch.addcmul(product, self.ridge, x)

    def gradient(self, x: Tensor, q: Tensor) -> Tensor:
        """`Q x + q`."""
        return self(x) + q

    def gradient_map(self, q: Tensor) -> Callable[[Tensor], Tensor]:
        """`gradient`, for many calls."""
        if self.squared or self.ridge is not None:
            return functools.partial(self.gradient, q=q)
        return self.matrix.affine(q)

    @property
    def dense(self) -> bool:
        """Whether blocks can be read off."""
        return isinstance(self.matrix, DenseStack)

    @property
    def direct(self) -> bool:
        """Whether systems are factorised, and not iterated on."""
        return self.dense or self.band is not None

    @property
    def shared(self) -> bool:
        """Whether all problems have the same Hessian."""
        return self.matrix.shared and (self.ridge is None or len(self.ridge) == 1)

    @property
    def rank(self) -> int | None:
        """The number of rows of a dense, wide `M`, which bounds the rank of `M' M`."""
        if self.squared and isinstance(self.matrix, DenseStack):
            return self.matrix.data.shape[1]
        return None

    def diagonal(self, like: Tensor) -> Tensor:
        """The diagonal, in one row if the Hessian is shared."""
        diagonal = self.matrix.diagonal(self.squared, like)
        return diagonal if self.ridge is None else diagonal + self.ridge

    def block(self, index: Tensor, n: int, like: Tensor, rows: Tensor | None) -> Tensor:
        """Rows and columns `index` of the problems `rows`, without the ridge."""
        if self.gram is not None:
            return self.gram.block(index, rows)
        if not isinstance(self.matrix, DenseStack):
            return take(self, rows)._probe_block(index, n, like)
        if self.squared:
            return outer_square(self.matrix.columns(index, rows))
        return self.matrix.block(index, rows)

    def explicit(self, like: Tensor) -> "Hessian":
        """The same Hessian as dense `n x n` matrices. `like` is `(problems, n)`."""
        if isinstance(self.matrix, DenseStack):
            return Hessian(self.matrix.gram(), False, self.ridge) if self.squared else self
        count, n = 1 if self.matrix.shared else len(like), like.shape[1]
        index = torch.arange(n, device=like.device).expand(count, n)
        data = self._probe_block(index, n, like)
        return Hessian(DenseStack(torch.lerp(data, data.mT, 0.5)), False, self.ridge)

    def densified(self, like: Tensor) -> "Hessian":
        """A shared Hessian in the smaller of its dense forms: `explicit`, or by its rows."""
        if self.matrix.height >= like.shape[1]:
            return self.explicit(like)
        identity = torch.eye(self.matrix.height, dtype=like.dtype, device=like.device)
        return Hessian(DenseStack(self.matrix.rmv(identity)[None]), True, self.ridge)

    def restrict(self, index: Tensor) -> "Hessian":
        """The Hessian of a dense or sparse design's columns `index`."""
        ridge = None if self.ridge is None else gather(self.ridge, index)
        if isinstance(self.matrix, SparseStack):
            return Hessian(self.matrix.columns(index[0]), True, ridge)
        assert isinstance(self.matrix, DenseStack)
        return Hessian(DenseStack(self.matrix.columns(index).mT), True, ridge)

    def with_ridge(self, ridge: Tensor) -> "Hessian":
        """The same with more on its diagonal."""
        return self.replace(ridge=ridge if self.ridge is None else self.ridge + ridge)

    def single(self) -> "Hessian | None":
        """The same in float32 for products alone, if the matrix allows that."""
        if (matrix := self.matrix.single()) is None:
            return None
        return Hessian(matrix, self.squared, None if self.ridge is None else self.ridge.float())

    def with_gram(self, count: int) -> "Hessian":
        """The same, with the Gram matrix of a dense design if `count` problems make it pay."""
        if not (self.squared and isinstance(self.matrix, DenseStack)):
            return self
        matrices, m, n = self.matrix.data.shape
        if n <= m:
            return Hessian(self.matrix.gram(), False, self.ridge)
        # A wide design's Gram matrix is formed only if it is no larger than the solutions are.
        return self.replace(gram=self.matrix.gram()) if matrices * n <= count else self

    def _probe_block(self, index: Tensor, n: int, like: Tensor) -> Tensor:
        """A block from products with unit vectors, as many at a time as the matrix can take."""
        count, k = index.shape
        product, parts = self.replace(ridge=None), []
        width = memory.chunk_length(4 * count * max(n, self.matrix.height) * like.element_size())
        for columns in index.split(width if self.matrix.shared else 1, dim=1):
            units = like.new_zeros(columns.numel(), n).scatter_(1, columns.reshape(-1, 1), 1)
            images = product(units).view(count, -1, n)
            parts.append(images.gather(2, index[:, None].expand(count, images.shape[1], k)))
        return torch.cat(parts, dim=1)


def gather(values: Tensor, index: Tensor) -> Tensor:
    """The coordinates `index` of each problem. Either may be one row that all share."""
    if values.shape[1] == 1:
        return values
    count = max(len(values), len(index))
    return values.expand(count, -1).gather(1, index.expand(count, -1))
