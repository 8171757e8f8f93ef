"""A user's convex function, with its derivatives from autograd."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import memory
from ..batch import Shape, broadcast, inf_norm, probe
from ..operators import Dense, DiagonalMatrix, Operator
from ..operators.base import is_real, savable, vjp
from ..tolerances import precision
from .base import Loss
from .nonlinear import NonlinearLoss
from .quadratic import QuadraticLoss

# A step's model has this share more curvature, which bounds it where the function is flat.
_DAMPING = 1e-10


class Smooth:
    """`f(x) = function(x, *args)`, which must be convex and twice differentiable.

    `solve` needs an `x0` at which the function and its gradient are finite. It gives the number of
    variables. Outside its domain the function should return NaN or infinity, as `log` does.

    Args:
        function: Maps `x`, `(..., n)`, to one value for each problem, `(...)`, in differentiable
            torch operations. No problem's value may depend on another's `x`.
        args: Its further arguments. A tensor that needs a gradient must reach it through these.
    """

    def __init__(self, function: Callable[..., Tensor], args: Sequence[object] = ()) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, got {type(function).__name__}")
        self.function, self.args = function, args


class Call(NamedTuple):
    """`function(x, *tensors)` takes so many `tensors`, works in `dtype`, and has this `batch`."""

    function: Callable[..., Tensor]
    tensors: int
    dtype: torch.dtype
    batch: Shape
    n: int


class Arguments(Operator):
    """Carries the function's tensors where another loss has its matrix. Its layout is a `Call`."""

    key = "arguments"

    @classmethod
    def event_dims_of(cls, layout: Any) -> tuple[int, ...]:
        return (0,) * layout.tensors

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.n, self.layout.n

    @property
    def batch(self) -> Shape:
        return self.layout.batch

    def mv(self, x: Tensor) -> Tensor:
        raise TypeError("A function's arguments are no matrix")

    def rmv(self, y: Tensor) -> Tensor:
        return self.mv(y)


class SmoothLoss(NonlinearLoss):
    """`matrix` holds the `Arguments`. `vector` is the start: a failed problem stays there."""

    traceable = False

    @property
    def eps(self) -> float:
        return precision(self.matrix.layout.dtype).eps

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._evaluate(x, *self.matrix.leaves)
        return self.masked(value[..., None])[..., 0], gradient

    def model(self, x: Tensor, for_step: bool) -> Loss:
        x = x.expand(*broadcast([x.shape[:-1], self.matrix.batch]), self.size)
        with torch.inference_mode(False), torch.set_grad_enabled(not for_step):
            gradient, product, *_ = torch.func.vjp(self.gradient, savable(x))
            H = self._hessian(lambda v: product(v)[0], x)
        if not for_step:
            return QuadraticLoss(H, torch.zeros_like(x), valid=self.valid)
        (values,), dense = H.leaves, isinstance(H, Dense)
        diagonal = values.diagonal(dim1=-2, dim2=-1) if dense else values
        length = torch.where(inf_norm(x) > 0, inf_norm(x), 1)
        shift = max(_DAMPING, 16 * self.eps) * (diagonal.abs() + gradient.abs() / length)
        H = type(H)([values + (shift.diag_embed() if dense else shift)])
        return QuadraticLoss(H, gradient - H.mv(x))

    def vector_pullback(self, w: Tensor) -> Tensor:
        return torch.zeros_like(w)

    def matrix_pullback(self, w: Tensor, x: Tensor, needs: Sequence[bool]) -> list[Tensor | None]:
        return vjp(lambda *tensors: self._evaluate(x, *tensors)[1], self.matrix.leaves, w)

    def _hessian(self, product: Callable[[Tensor], Tensor], x: Tensor) -> Operator:
        """Two products show a separable function, which then needs no more."""
        test, diagonal = 2 + probe(1, self.size, x)[0] / 2, product(torch.ones_like(x))
        coupling = (product(test.expand_as(x)) - test * diagonal).abs()
        if not (coupling > 64 * self.eps * diagonal.abs()).any():
            return DiagonalMatrix([diagonal])
        nbytes, remedy = x.numel() * self.size * x.itemsize, "Solve fewer problems at a time."
        memory.require(2 * nbytes, x.device, "The Hessians of a function that couples x", remedy)
        units = torch.eye(self.size, dtype=x.dtype, device=x.device)
        units = units.view(self.size, *(1,) * (x.dim() - 1), self.size).expand(-1, *x.shape)
        length = memory.chunk_length(memory.VECTORS_PER_PROBLEM * x.numel() * x.itemsize)
        return Dense([torch.vmap(product, out_dims=-2, chunk_size=length)(units)])

    def _evaluate(self, x: Tensor, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        call, shape = self.matrix.layout, (*broadcast([x.shape[:-1], self.matrix.batch]), self.size)
        point = x if self.valid is None else torch.where(self.valid, x, self.vector)
        tracking = torch.is_grad_enabled()  # Leaving inference mode turns it on.
        with torch.inference_mode(False), torch.set_grad_enabled(tracking):
            args = [savable(self._cut_off(v).to(call.dtype) if is_real(v) else v) for v in tensors]
            point = savable(point.expand(shape).to(call.dtype))
            value, pullback, *_ = torch.func.vjp(lambda x: call.function(x, *args), point)
            (gradient,) = pullback(torch.ones_like(value))
        return value.to(x.dtype), self.masked(gradient.to(x.dtype))

    def _cut_off(self, v: Tensor) -> Tensor:
        """An argument with the batch's dimensions, harmless for the problems that have failed."""
        if self.valid is None or v.shape[: self.valid.dim() - 1] != self.valid.shape[:-1]:
            return v
        valid = self.valid.view(self.valid.shape[:-1] + (1,) * (v.dim() + 1 - self.valid.dim()))
        return torch.where(valid, v, v.detach().nan_to_num(1, 1, 1))
