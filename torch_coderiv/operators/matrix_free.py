"""Matrices known only by their products."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..batch import Shape, broadcast, probe
from ..tolerances import precision
from .base import Operator

Product = Callable[..., Tensor]


class LinearOperator:
    """A matrix given by its products, for use as `A` or `Q`.

    Args:
        matvec: `matvec(x, *params)` maps `(..., n)` to `(..., m)`, linearly in `x`.
        rmatvec: `rmatvec(y, *params)`, the transpose. For a symmetric `Q`, pass `matvec` again.
        shape: `(m, n)`.
        params: The tensors that the products depend on. Gradients reach these, and only these.

    For float32 data the products are given float64 `x` and `params` if they accept them, which
    makes the answer to an ill-conditioned problem far more accurate.

    Example:
        ```python
        import torch
        import torch_coderiv as tc

        scale = torch.tensor([1.0, 2.0], requires_grad=True)
        A = tc.LinearOperator(torch.mul, torch.mul, shape=(2, 2), params=(scale,))
        tc.lasso(A, torch.tensor([3.0, 1.0]), 1.0).sum().backward()
        ```
    """

    def __init__(
        self, matvec: Product, rmatvec: Product, shape: Sequence[int], params: Sequence[Tensor] = ()
    ) -> None:
        for name, product in (("matvec", matvec), ("rmatvec", rmatvec)):
            if not callable(product):
                raise TypeError(f"{name} must be callable, got {type(product).__name__}")
        sizes = list(shape) if isinstance(shape, Sequence) else []
        if len(sizes) != 2 or not all(hasattr(s, "__index__") and s >= 0 for s in sizes):
            raise ValueError(f"shape must be two sizes (m, n), got {shape!r}")
        many = isinstance(params, Iterable) and not isinstance(params, Tensor)
        params = tuple(params) if many else (params,)  # type: ignore[assignment]
        for param in params:
            if not isinstance(param, Tensor):
                raise TypeError(f"params must hold tensors, got {type(param).__name__}")
        self.matvec, self.rmatvec, self.params = matvec, rmatvec, params
        self.shape = int(sizes[0]), int(sizes[1])


@dataclass(frozen=True)
class Products:
    """The layout of a `MatrixFree` operator.

    Attributes:
        batch: What the parameters broadcast to.
        wide: Whether the products are known to work in float64, though the data are narrower.
    """

    matvec: Product
    rmatvec: Product
    shape: tuple[int, int]
    batch: Shape = ()
    wide: bool = False

    def mapped(self, in_dims: Sequence[int | None], size: int, rank: int) -> "Products":
        """The products under `vmap`: a new batch dimension, before `rank` others."""
        batch = (size, *(1,) * (rank - len(self.batch)), *self.batch)
        axis = -rank - 2

        def lift(product: Product) -> Product:
            def lifted(v: Tensor, *params: Any) -> Tensor:
                v = v.expand(*broadcast([v.shape[:-1], batch]), -1)
                return torch.vmap(product, (axis, *in_dims), axis)(v, *params)

            return lifted

        matvec = lift(self.matvec)
        rmatvec = matvec if self.rmatvec is self.matvec else lift(self.rmatvec)
        return Products(matvec, rmatvec, self.shape, batch, self.wide)


@dataclass(frozen=True, eq=False)
class Parametrised(Operator):
    """The `params` of the user's functions, which the `layout` holds with the shapes."""

    params: tuple[Any, ...]
    layout: Any

    @classmethod
    def of(cls, leaves: Sequence[Any], layout: Any) -> Operator:
        return cls(tuple(leaves), layout)

    @property
    def leaves(self) -> tuple[Any, ...]:
        return self.params

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.shape

    @property
    def batch(self) -> Shape:
        return self.layout.batch


class MatrixFree(Parametrised):
    """Its layout is the `Products`."""

    layout: Products

    def mv(self, x: Tensor) -> Tensor:
        return self._apply(self.layout.matvec, x)

    def rmv(self, y: Tensor) -> Tensor:
        return self._apply(self.layout.rmatvec, y)

    def mean_mv(self, x: Tensor) -> Tensor:
        return self.mv(x) if self.layout.matvec is self.layout.rmatvec else super().mean_mv(x)

    def scale_rows(self, factors: Tensor) -> "MatrixFree":
        batch = broadcast([self.batch, factors.shape[:-1]])
        scaled = replace(
            self.layout,
            matvec=lambda x: factors * self.mv(x),
            rmatvec=lambda y: self.rmv(factors * y),
            batch=batch,
        )
        return MatrixFree((), scaled)

    def check_transpose(self, like: Tensor) -> None:
        """Raise unless `y . matvec(x)` equals `rmatvec(y) . x` for a few test vectors."""
        (m, n), ones = self.shape, (1,) * len(self.batch)
        tests = probe(2, m + n, like).reshape(2, *ones, m + n)
        x, y = tests[..., :n].contiguous(), tests[..., n:].contiguous()
        left, right = y * self.mv(x), x * self.rmv(y)
        unit = torch.cat([left, right], -1).abs().amax(-1, keepdim=True) if m + n else 1
        left, right = left / unit, right / unit  # Their squares might leave the dtype's range.
        gap = (left.sum(-1) - right.sum(-1)).abs()
        scale = sum(torch.linalg.vector_norm(terms, dim=-1) for terms in (left, right))
        # Constants inside the products are rounded for the narrower data.
        tol = precision(torch.float32 if self.layout.wide else like.dtype).half
        if (gap > tol * scale).any():
            raise ValueError(
                "rmatvec is not the transpose of matvec, or one of them is not linear: "
                f"y . matvec(x) and rmatvec(y) . x differ by {float((gap / scale).max()):.1e} of "
                "their size"
            )

    def working_dtype(self, data: Tensor) -> torch.dtype:
        if self.layout.wide:
            return super().working_dtype(data)
        return torch.promote_types(data.dtype, torch.float32)

    def _apply(self, product: Product, v: Tensor) -> Tensor:
        """A shared operator only ever sees two dimensions, which most functions can take."""
        if self.batch:
            return product(v.expand(*broadcast([v.shape[:-1], self.batch]), -1), *self.params)
        image = product(v.reshape(math.prod(v.shape[:-1]), v.shape[-1]), *self.params)
        return image.reshape(*v.shape[:-1], image.shape[-1])
