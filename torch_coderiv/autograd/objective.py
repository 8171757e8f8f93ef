"""A user's scalar function, with its derivatives from autograd."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch import Shape, broadcast, inf_norm
from ..methods.unconstrained import Jet
from ..operators.base import is_real
from ..tolerances import precision
from .guards import refuse_captured


@dataclass(frozen=True)
class Objective:
    """`fn(x, *args)` maps `(*batch, n)` to `batch`, which is empty except under `vmap`.

    The solver sees `x` flattened, and the user's own functions see it in its `shape`.
    """

    fn: Callable[..., Tensor]
    direction: Callable[..., Tensor] | None
    shape: Shape
    batch: Shape = ()

    @staticmethod
    def of(
        fn: Callable[..., Tensor],
        direction: Callable[..., Tensor] | None,
        x0: Tensor,
        args: Sequence[Any],
    ) -> "Objective":
        """Try the user's function once, and wrap both for a flat `x`."""
        _check_scalar(fn(x0.detach(), *(a.detach() if is_real(a) else a for a in args)))
        shape = tuple(x0.shape)

        def flat_fn(x: Tensor, *args: Any) -> Tensor:
            return fn(x.reshape(shape), *args).reshape(())

        def flat_direction(x: Tensor, gradient: Tensor, shift: Tensor, *args: Any) -> Tensor:
            assert direction is not None
            d = direction(x.reshape(shape), gradient.reshape(shape), shift, *args)
            if not isinstance(d, Tensor) or d.shape != shape:
                raise ValueError(f"direction must return a tensor of shape {shape}, got {_kind(d)}")
            return d.reshape(-1)

        return Objective(flat_fn, None if direction is None else flat_direction, shape)

    def mapped(self, in_dims: Sequence[int | None], size: int) -> "Objective":
        """The function under `vmap`, where `in_dims` are those of its `args`."""
        direction = self.direction and torch.vmap(self.direction, (0, 0, 0, *in_dims))
        fn = torch.vmap(self.fn, (0, *in_dims))
        return Objective(fn, direction, self.shape, (size, *self.batch))

    def gradient(self, x: Tensor, *args: Any) -> Tensor:
        """The gradient in `x`, differentiable under every transform."""
        return torch.func.grad(lambda x: self.fn(x, *args).sum())(x)

    def hessian(self, v: Tensor, x: Tensor, *args: Any) -> Tensor:
        """The generalized Hessian at `x` times `v`, which may have more batch dimensions."""
        pullback = torch.func.vjp(lambda x: self.gradient(x, *args), x)[1]
        shape = broadcast([v.shape, x.shape])
        vectors = v.expand(shape).reshape(-1, *x.shape)
        (product,) = pullback(vectors[0]) if len(vectors) == 1 else torch.vmap(pullback)(vectors)
        return product.reshape(shape)

    def newton(self, args: Sequence[Any], x: Tensor, gradient: Tensor, shift: Tensor) -> Tensor:
        """The user's direction for the solver's flat batch, `(problems, n)`."""
        assert self.direction is not None
        given = x.view(*self.batch, -1), gradient.view(*self.batch, -1), shift.view(self.batch)
        return self.direction(*given, *args).reshape(x.shape)

    def jet(self, args: Sequence[Any], x: Tensor) -> Jet:
        """The solver's view at `x`, `(problems, n)`. One graph serves all of a step's products."""
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            value = self.fn(leaf.view(*self.batch, -1), *args).reshape(math.prod(self.batch), 1)
            gradient = _derivative(value, leaf, torch.ones_like(value), self.direction is None)

        def hessian(v: Tensor) -> Tensor:
            if self.direction is None:
                return _derivative(gradient, leaf, v, False)
            # A function that comes with its own direction need not be twice differentiable.
            distance = precision(x.dtype).half * torch.where(inf_norm(x) > 0, inf_norm(x), 1)
            t = distance / (inf_norm(v) + precision(x.dtype).tiny ** 0.5)
            return (self.jet(args, x + t * v).gradient - gradient) / t

        return Jet(x, value.detach().to(x.dtype), gradient.detach(), hessian)


def _check_scalar(value: Any) -> None:
    if not is_real(value):
        raise TypeError(f"fn must return a real scalar tensor, got {_kind(value)}")
    if value.numel() != 1:
        raise ValueError(
            f"fn must return a scalar, got {_kind(value)}. Use torch.vmap for a batch."
        )
    refuse_captured(value, "fn", "args")


def _kind(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"a {value.dtype} tensor of shape {tuple(value.shape)}"
    return type(value).__name__


def _derivative(output: Tensor, leaf: Tensor, cotangent: Tensor, create_graph: bool) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(leaf)
    return torch.autograd.grad(
        output,
        leaf,
        cotangent,
        retain_graph=True,
        create_graph=create_graph,
        materialize_grads=True,
    )[0]
