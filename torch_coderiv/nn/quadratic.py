"""A box QP with a learned matrix."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..autograd.guards import beyond_autocast, without_autocast
from ..functional import box_qp
from ..hints import MethodName, OnFailure, Values
from ..inputs import public
from ..methods import GDNM, GRNM
from ..methods.options import check_range
from ..penalties.base import whole_number
from ..solution import Solution
from .arguments import check_width, chosen, describe_options, describe_values, read_values

# BoxQP raises its diagonal by this share, more than float32 rounding can take from an eigenvalue.
_RELATIVE_RIDGE = 1e-4


class BoxQP(nn.Module):
    """`argmin x'Qx / 2 + input . x` on `lower <= x <= upper`, with a learned `Q`.

    It maps `(..., features)` to the same shape. `Q` starts near the identity, and is positive
    definite for any value of the parameter `weight`: it is `weight @ weight.T` with its diagonal
    raised by a ten-thousandth of itself and by `ridge`.

    Args:
        features: The number of variables.
        lower: A number, one for each variable, or `None` for no bound.
        upper: The upper bounds, in the same way.
        ridge: A lower bound on the eigenvalues of `Q`.
        device: As in `torch.nn.Linear`.
        dtype: The dtype of the parameters.
        method: As in `solve`, and so are the keywords after it.
    """

    lower: Tensor | None
    upper: Tensor | None

    @public
    def __init__(
        self,
        features: int,
        lower: Values | None = None,
        upper: Values | None = None,
        *,
        ridge: float = 1e-3,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
        method: MethodName | GDNM | GRNM = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        on_failure: OnFailure = "raise",
        smoothing: float = 0,
        callback: Callable[[Solution], object] | None = None,
    ) -> None:
        super().__init__()
        options = chosen(
            method=method,
            tol=tol,
            max_iter=max_iter,
            on_failure=on_failure,
            smoothing=smoothing,
            callback=callback,
        )
        check_range("ridge", ridge, 0, math.inf)
        self.features = whole_number("features", features)
        self.ridge, self.options = float(ridge), options
        self.weight = nn.Parameter(torch.empty(features, features, device=device, dtype=dtype))
        given = {"lower": lower, "upper": upper}
        bounds = {
            k: read_values(k, v, features, "To learn a bound, call box_qp with it.").view(-1)
            for k, v in given.items()
            if v is not None
        }
        if len(bounds) == 2 and not (bounds["lower"] <= bounds["upper"]).all():
            raise ValueError(f"lower must not exceed upper, got {lower} and {upper}")
        self._first_bounds = {name: values.tolist() for name, values in bounds.items()}
        for name in given:
            empty = self.weight.new_empty(bounds[name].shape) if name in bounds else None
            self.register_buffer(name, empty)
        self.reset_parameters()

    @property
    def Q(self) -> Tensor:
        """The learned matrix, in at least float32."""
        dtype = torch.promote_types(self.weight.dtype, torch.float32)
        root = beyond_autocast(self.weight.to(dtype))
        with without_autocast(root.device):
            gram = root @ root.mT
        ridge = _RELATIVE_RIDGE * root.square().sum(-1) + self.ridge
        return (gram + torch.diag_embed(ridge)).to(dtype)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return `weight` to the identity, and the bounds to their first values."""
        nn.init.eye_(self.weight)
        for name, values in self._first_bounds.items():
            getattr(self, name).copy_(self.weight.new_tensor(values))

    def forward(self, input: Tensor, x0: Tensor | None = None) -> Tensor:
        """The minimiser for the linear term `input`, started from `x0` if it is given."""
        check_width(input, self.features)
        x = box_qp(self.Q, input, self.lower, self.upper, x0=x0, **self.options)
        return x.to(torch.promote_types(input.dtype, self.weight.dtype))

    def extra_repr(self) -> str:
        bounds = "".join(
            f", {name}={describe_values(getattr(self, name))}" for name in self._first_bounds
        )
        return (
            f"features={self.features}{bounds}, ridge={self.ridge}{describe_options(self.options)}"
        )
