"""A user's convex function, with its derivatives from autograd."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import memory
from ..batch import Shape, broadcast, inf_norm, probe
from ..operators import Dense, Diagonal, Operator
from ..operators.base import is_real, savable, vjp
from ..operators.matrix_free import Parametrised
from ..tolerances import precision
from .base import Loss, NonlinearLoss

# A step's model has this share more curvature, which bounds it where the function is flat.
_DAMPING = 1e-10
# A point is moved off a singularity by this power of the rounding unit, times its own size. A sum
# with a large offset swallows that, and then the others are added in turn.
_HAIR, _WIDER_HAIRS = 0.75, (0.5, 0.25, None)
# By this share the point and the arguments are changed, to see if they are separable by chance.
_STIR = 0.01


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


class FunctionLayout(NamedTuple):
    """`function(x, *tensors)` works in `dtype`. `shape` is that of its Hessians."""

    function: Callable[..., Tensor]
    dtype: torch.dtype
    batch: Shape
    shape: tuple[int, int]


class Arguments(Parametrised):
    """Carries the function's tensors where another loss has its matrix."""

    def mv(self, x: Tensor) -> Tensor:
        raise TypeError("A function's arguments are no matrix")


class SmoothLoss(NonlinearLoss):
    """`A` holds the `Arguments`. `b` is the start."""

    traceable = False

    @property
    def eps(self) -> float:
        return precision(self.A.layout.dtype).eps

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = exact = self._evaluate(x, *self.A.leaves)
        tracked = x.requires_grad or forward_ad.unpack_dual(x).tangent is not None
        if tracked and ((moved := self._off_singularities(x)) != x).any():
            # The same values, with the derivatives that hold beside the point.
            pairs = zip(exact, self._evaluate(moved, *self.A.leaves), strict=True)
            value, gradient = (v.detach() + (w - w.detach()).to(v.dtype) for v, w in pairs)
        return self.masked(value[..., None])[..., 0], gradient

    def model(self, x: Tensor, for_step: bool) -> Loss:
        x = x.expand(*broadcast([x.shape[:-1], self.A.batch]), self.size)
        with torch.inference_mode(False), torch.set_grad_enabled(not for_step):
            if not for_step:
                H = self._hessian(self._off_singularities(x), or_nearby=True)
                eps = precision(x.dtype).eps
                return Loss(Q=H, q=torch.zeros_like(x), valid=self.valid, data_eps=eps)
            H, gradient = self._hessian(x), self.gradient(x)
            sizes = H.mv(_uneven(x)).abs()
            suspect = not ((sizes > 0) & sizes.isfinite()).all()
            if suspect and ((moved := self._off_singularities(x)) != x).any():
                H = self._hessian(moved)
        (values,), dense = H.leaves, isinstance(H, Dense)
        diagonal = values.diagonal(dim1=-2, dim2=-1) if dense else values
        length = torch.where(inf_norm(x) > 0, inf_norm(x), 1)
        shift = max(_DAMPING, 16 * self.eps) * (diagonal.abs() + gradient.abs() / length)
        # A model that is flat altogether would let a point that is already right drift away.
        shift = torch.where(inf_norm(shift) == 0, self.eps**4, shift)
        H = Dense(values + shift.diag_embed()) if dense else Diagonal(values + shift)
        return Loss(Q=H, q=gradient - H.mv(x))

    def gradient(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        return self.evaluate(x)[1]

    def pullback(self, w: Tensor, x: Tensor, wanted: Any) -> dict[str, Any]:
        x = self._off_singularities(x)
        return {"A": vjp(lambda *tensors: self._evaluate(x, *tensors)[1], self.A.leaves, -w)}

    def _products(self, x: Tensor, tensors: Sequence[Tensor]) -> Callable[[Tensor], Tensor]:
        """Autograd's Hessian at `x`, as a function."""
        pullback = torch.func.vjp(lambda x: self._evaluate(x, *tensors)[1], savable(x))[1]
        return lambda v: pullback(v.expand_as(x))[0]

    def _off_singularities(self, x: Tensor) -> Tensor:
        """`x`, moved a hair wherever autograd's Hessian there is not the limit of those around.

        At zero it makes that of `abs(x) ** 2` zero, and that of `x ** 1.5` infinite.
        """
        x = x.to(torch.promote_types(x.dtype, self.A.layout.dtype))
        at, tensors = x.detach(), [v.detach() for v in self.A.leaves]
        test = _uneven(at.new_empty(self.size))
        own = self._products(at, tensors)(test)
        hair = test * self.eps**_HAIR * torch.where(at == 0, 1, at.abs())
        for power in _WIDER_HAIRS:
            ahead = self._products(at + hair, tensors)(test)
            if not (lost := (own == 0) & (ahead == 0)).any() or power is None:
                break
            hair = hair + lost * test * self.eps**power
        behind = self._products(at - hair, tensors)(test)
        doubt = 16 * (ahead - behind).abs() + self.eps**0.5 * ahead.abs()
        jumps = (doubt < ahead.abs()) & (doubt < (own - ahead).abs())
        return x + torch.where(ahead.isfinite(), hair, -hair).where(jumps | ~own.isfinite(), 0)

    def _hessian(self, x: Tensor, or_nearby: bool = False) -> Operator:
        """A diagonal, unless the function couples coordinates at `x`, `or_nearby`."""
        product = self._products(x, self.A.leaves)
        diagonal = product(torch.ones_like(x))
        if not (self._couples(product, diagonal) or (or_nearby and self._couples_nearby(x))):
            return Diagonal(diagonal)
        nbytes, remedy = x.numel() * self.size * x.itemsize, "Solve fewer problems at a time."
        memory.require(2 * nbytes, x.device, "The Hessians of a function that couples x", remedy)
        units = torch.eye(self.size, dtype=x.dtype, device=x.device)
        units = units.view(self.size, *(1,) * (x.dim() - 1), self.size).expand(-1, *x.shape)
        length = memory.chunk_length(memory.VECTORS_PER_PROBLEM * x.numel() * x.itemsize)
        return Dense(torch.vmap(product, out_dims=-2, chunk_size=length)(units))

    def _couples(self, product: Callable[[Tensor], Tensor], row_sums: Tensor) -> bool:
        test = _uneven(row_sums.new_empty(self.size))
        coupling = (product(test) - test * row_sums).abs()
        return bool((coupling > 64 * self.eps * row_sums.abs()).any())

    def _couples_nearby(self, x: Tensor) -> bool:
        """Entries that are zero only by chance, as at an identity, still have derivatives."""
        x, *tensors = (_stirred(v.detach()) if is_real(v) else v for v in (x, *self.A.leaves))
        with contextlib.suppress(RuntimeError, ValueError):  # The function may check its arguments.
            product = self._products(x, tensors)
            return self._couples(product, product(torch.ones_like(x)))
        return True

    def _evaluate(self, x: Tensor, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        call, shape = self.A.layout, (*broadcast([x.shape[:-1], self.A.batch]), self.size)
        tracking = torch.is_grad_enabled()  # Leaving inference mode turns it on.
        with torch.inference_mode(False), torch.set_grad_enabled(tracking):
            args = [savable(v.to(call.dtype) if is_real(v) else v) for v in tensors]
            point = savable(x.expand(shape).to(call.dtype))
            if self.valid is not None and not self.valid.all():
                point, args = self._with_stand_ins(point, args, savable(self.valid[..., 0]))
            value, pullback, *_ = torch.func.vjp(lambda x: call.function(x, *args), point)
            (gradient,) = pullback(torch.ones_like(value))
        return value.to(x.dtype), self.masked(gradient.to(x.dtype))

    def _with_stand_ins(self, x: Tensor, args: list[Tensor], valid: Tensor) -> tuple[Tensor, Any]:
        """A solved problem's point and data for each failed one, as zero times its NaN is NaN."""
        if not valid.any():
            return x, [v.where(valid.any(), v.detach()) if is_real(v) else v for v in args]
        function, x = self.A.layout.function, _filled(x, valid.dim(), valid)
        values = function(x, *args)[valid]
        # Nothing says how many of an argument's dimensions are the batch's. If a guess is right, no
        # valid problem notices other values, or NaNs, in the failed ones' entries.
        for place, v in enumerate(args):
            for rank in range(min(v.dim(), valid.dim()), 0, -1):
                with contextlib.suppress(RuntimeError, ValueError, IndexError):
                    filled = _filled(v, rank, valid)
                    marked = _filled(v, rank, valid, torch.nan if is_real(v) else 0)
                    trials = ([*args[:place], w, *args[place + 1 :]] for w in (filled, marked))
                    if all(function(x, *trial)[valid].allclose(values) for trial in trials):
                        args[place] = filled
                        break
        # Data that the function captures stay, and may not admit another problem's point.
        return x.where(function(x, *args).isfinite()[..., None], self.b.to(x)), args


def _filled(v: Tensor, rank: int, valid: Tensor, fill: float | None = None) -> Tensor:
    """`v`, of `rank` batch dimensions, with `fill` or a valid problem's entries for the others."""
    whole = v.expand(*valid.shape, *v.shape[rank:])
    other = whole.detach()[valid][0] if fill is None else v.new_full((), fill)
    return torch.where(valid.view(*valid.shape, *(1,) * (v.dim() - rank)), whole, other)


def _uneven(like: Tensor) -> Tensor:
    """Fixed numbers between one and two, with no pattern that a function is likely to share."""
    return 1.5 + probe(1, like.numel(), like).view_as(like).sin() / 2


def _stirred(v: Tensor) -> Tensor:
    """A little nearer to zero, and off it, which keeps a probability or a scale what it is."""
    return torch.where(v == 0, _STIR * _uneven(v), v * (1 - _STIR * _uneven(v)))
