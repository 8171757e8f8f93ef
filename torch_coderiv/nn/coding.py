"""Sparse coding with a learned dictionary, or with learned filters."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..functional import lasso
from ..hints import MethodName, OnFailure, Values
from ..inputs import public
from ..methods import GDNM, GRNM
from ..operators import Convolution
from ..operators.convolution import synthesise
from ..penalties.base import whole_number
from ..solution import Solution
from .arguments import check_width, chosen, describe_options, describe_values, read_values


class _SparseCoder(nn.Module):
    """What both Lasso layers have: atoms of unit norm, and `mu` kept as its logarithm."""

    log_mu: Tensor
    _atom_dims: tuple[int, ...]

    def __init__(
        self,
        shape: tuple[int, ...],
        mu: Any,
        learn_mu: bool,
        options: dict[str, Any],
        **factory: Any,
    ) -> None:
        super().__init__()
        self.options, self.learn_mu = options, bool(learn_mu)
        self.weight = nn.Parameter(torch.empty(shape, **factory))
        atoms = math.prod(size for d, size in enumerate(shape) if d not in self._atom_dims)
        start = read_values(
            "mu",
            mu,
            atoms,
            "The layer trains its own copy, log_mu." if learn_mu else "Pass learn_mu=True.",
        )
        if not (start > 0 if learn_mu else start >= 0).all():
            raise ValueError(f"mu must be {'positive' if learn_mu else 'at least 0'}, got {mu}")
        self._first_log_mu = start.log().tolist()
        log_mu = torch.empty(start.shape, **factory)
        if learn_mu:
            self.log_mu = nn.Parameter(log_mu)
        else:
            self.register_buffer("log_mu", log_mu)
        self.reset_parameters()

    @property
    def mu(self) -> Tensor:
        """The weight of the l1 penalty. A learned one is positive and finite, whatever the step."""
        if not self.learn_mu:
            return self.log_mu.exp()
        bound = -math.log(torch.finfo(self.log_mu.dtype).tiny)
        return self.log_mu.clamp(-bound, bound).exp()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw Gaussian atoms of unit norm, and return `mu` to its first value."""
        self.weight.normal_()
        self.weight.div_(torch.linalg.vector_norm(self.weight, dim=self._atom_dims, keepdim=True))
        self.log_mu.copy_(self.log_mu.new_tensor(self._first_log_mu))

    def _describe(self, sizes: str) -> str:
        mu = describe_values(self.mu)
        return f"{sizes}, mu={mu}, learn_mu={self.learn_mu}{describe_options(self.options)}"


class Lasso(_SparseCoder):
    """Sparse codes: `argmin |weight @ x - input|^2 / 2 + mu |x|_1`.

    It maps `(..., in_features)` to `(..., out_features)`. Training does not keep the atoms at
    unit norm; normalise them after each step if the loss rewards their growth.

    Args:
        in_features: The length of a signal.
        out_features: The number of atoms.
        mu: A number, or one for each atom.
        learn_mu: Whether `mu` is trained.
        device: As in `torch.nn.Linear`.
        dtype: The dtype of the parameters.
        l2: A number, as in `lasso`, and so are `lower` and `upper`.
        method: As in `solve`, and so are the keywords after it.

    Attributes:
        weight: The dictionary, `(in_features, out_features)`, with an atom in each column.
    """

    _atom_dims = (0,)

    @public
    def __init__(
        self,
        in_features: int,
        out_features: int,
        mu: Values = 0.1,
        *,
        learn_mu: bool = False,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
        l2: float = 0,
        lower: float | None = None,
        upper: float | None = None,
        method: MethodName | GDNM | GRNM = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        on_failure: OnFailure = "raise",
        smoothing: float = 0,
        callback: Callable[[Solution], object] | None = None,
    ) -> None:
        options = chosen(
            l2=l2,
            lower=lower,
            upper=upper,
            method=method,
            tol=tol,
            max_iter=max_iter,
            on_failure=on_failure,
            smoothing=smoothing,
            callback=callback,
        )
        shape = whole_number("in_features", in_features), whole_number("out_features", out_features)
        super().__init__(shape, mu, learn_mu, options, device=device, dtype=dtype)
        self.in_features, self.out_features = shape

    def forward(self, input: Tensor, x0: Tensor | None = None) -> Tensor:
        """The codes of `input`, started from `x0` if it is given."""
        check_width(input, self.in_features)
        return lasso(self.weight, input, self.mu, x0=x0, **self.options)

    def decode(self, codes: Tensor) -> Tensor:
        """The signals that `codes` stand for."""
        return nn.functional.linear(codes, self.weight)

    def extra_repr(self) -> str:
        return self._describe(f"in_features={self.in_features}, out_features={self.out_features}")


class ConvLasso2d(_SparseCoder):
    """Convolutional sparse codes: `argmin |decode(x) - input|^2 / 2 + mu |x|_1`.

    It maps `(..., in_channels, height, width)` to `(..., out_channels, height, width)`.

    Args:
        in_channels: The channels of an image.
        out_channels: The number of filters.
        kernel_size: The filters' size: one number, or rows and columns.
        mu: A number, or one for each filter.
        learn_mu: Whether `mu` is trained.
        device: As in `torch.nn.Conv2d`.
        dtype: The dtype of the parameters.
        l2: A number, as in `lasso`, and so are `lower` and `upper`.
        method: As in `solve`, and so are the keywords after it.

    Attributes:
        weight: The filters, `(out_channels, in_channels, *kernel_size)`.
    """

    _atom_dims = (1, 2, 3)

    @public
    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | tuple[int, int],
        mu: Values = 0.1,
        *,
        learn_mu: bool = False,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
        l2: float = 0,
        lower: float | None = None,
        upper: float | None = None,
        method: MethodName | GDNM | GRNM = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        on_failure: OnFailure = "raise",
        smoothing: float = 0,
        callback: Callable[[Solution], object] | None = None,
    ) -> None:
        options = chosen(
            l2=l2,
            lower=lower,
            upper=upper,
            method=method,
            tol=tol,
            max_iter=max_iter,
            on_failure=on_failure,
            smoothing=smoothing,
            callback=callback,
        )
        kernel = kernel_size if isinstance(kernel_size, tuple | list) else (kernel_size,) * 2
        if len(kernel) != 2:
            raise ValueError(f"kernel_size must be one size or two, got {kernel_size}")
        shape = whole_number("out_channels", out_channels), whole_number("in_channels", in_channels)
        self.kernel_size = tuple(whole_number("kernel_size", size) for size in kernel)
        filters = *shape, *self.kernel_size
        super().__init__(filters, mu, learn_mu, options, device=device, dtype=dtype)
        self.out_channels, self.in_channels = shape

    def forward(self, input: Tensor, x0: Tensor | None = None) -> Tensor:
        """The codes of `input`, started from `x0` if it is given."""
        if input.dim() < 3 or input.shape[-3] != self.in_channels:
            raise ValueError(
                f"input must have shape (..., {self.in_channels}, height, width), "
                f"got {tuple(input.shape)}"
            )
        size, mu = (input.shape[-2], input.shape[-1]), self.mu
        if mu.numel() > 1:
            mu = mu.repeat_interleave(size[0] * size[1])
        start = None if x0 is None else x0.flatten(-3)
        synthesis: Any = Convolution(self.weight, size)
        codes = lasso(synthesis, input.flatten(-3), mu, x0=start, **self.options)
        return codes.unflatten(-1, (self.out_channels, *size))

    def decode(self, codes: Tensor) -> Tensor:
        """The images that `codes` stand for: each filter, centred on each of its codes."""
        images = synthesise(codes.reshape(-1, *codes.shape[-3:]), self.weight)
        return images.reshape(*codes.shape[:-3], *images.shape[-3:])

    def extra_repr(self) -> str:
        sizes = f"{self.in_channels}, {self.out_channels}, kernel_size={self.kernel_size}"
        return self._describe(sizes)
