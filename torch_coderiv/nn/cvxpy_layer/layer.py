"""The layer itself, which holds only tensors and plain values."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...batch import broadcast
from ...hints import OnFailure
from ...inputs import public, read
from ...inputs.shapes import joined
from ...inputs.values import common_type
from ...tolerances import widest_dtype
from ..arguments import chosen, describe_options
from .model import Model
from .zero_weights import has_zero_weight, solve_at_zero_weights


class CvxpyLayer(nn.Module):
    """A QP or an LP that is written in CVXPY, called as the layer of cvxpylayers is.

    It maps a tensor for each of the `parameters` to a tuple with a tensor for each of the
    `variables`. A tensor with more dimensions than its parameter is a batch, and batches broadcast.
    Making the layer needs the extra `cvxpy`; calling or loading it does not.

    Args:
        problem: A `cvxpy.Problem` that is DPP, and needs no cone.
        parameters: All of its parameters, in the order in which the layer takes them.
        variables: Variables of the problem, or a constraint's `dual_variables[0]`.
        solver: Has no effect, nor have `verbose`, `canon_backend` and `solver_args`.
        gp: Must be false.
        on_failure: As in `solve`, and so is `smoothing`.

    Example:
        ```python
        import cvxpy as cp
        import torch
        import torch_coderiv as tc

        x, y = cp.Variable(2), cp.Parameter(2)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= 0])
        (found,) = tc.nn.CvxpyLayer(problem, [y], [x])(torch.tensor([2.0, -1.0]))
        assert found.tolist() == [2.0, 0.0]
        ```
    """

    # The sign of each parameter that may weight a cost with variables of its own, by its place.
    signs: dict[int, int] = {}  # noqa: RUF012

    @public
    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: dict[str, Any] | None = None,
        *,
        on_failure: OnFailure = "raise",
        smoothing: float = 0,
    ) -> None:
        super().__init__()
        self.options = chosen(on_failure=on_failure, smoothing=smoothing)
        if gp:
            raise ValueError("A geometric program needs exponential cones: use cvxpylayers.")
        for name, given in (("parameters", parameters), ("variables", variables)):
            if not isinstance(given, list | tuple):
                raise TypeError(f"{name} must be a list or a tuple, got {type(given).__name__}")
        try:
            from .translation import translate
        except ImportError as error:
            raise ImportError("CvxpyLayer needs: pip install 'torch_coderiv[cvxpy]'") from error
        with torch.inference_mode(False):  # Or its constants could not be used in training.
            self.maps, self.signs = translate(problem, parameters, variables)
        self.inputs = [(p.name(), tuple(map(int, p.shape))) for p in parameters]
        self.shapes = [tuple(map(int, v.shape)) for v in variables]

    def forward(
        self, *values: Any, solver_args: dict[str, Any] | None = None, warm_start: bool = False
    ) -> tuple[Tensor, ...]:
        """The solution for these values of the parameters. The keywords have no effect."""
        inputs, batch, dtype, device = self._flattened(values)
        like = torch.empty(0, dtype=widest_dtype(device), device=device)
        narrow = [v.is_floating_point() and v.dtype.itemsize < like.dtype.itemsize for v in inputs]
        model = Model(self.maps, [v.to(like) for v in inputs], narrow, like, batch, self.options)
        outputs: Any = self.maps["outputs"]
        if has_zero_weight(model, self.signs):
            point = solve_at_zero_weights(model, self.signs)
        else:
            point = model.solve(model.data(), any(terms.place for terms in outputs.terms))
        found = outputs(point, like).to(dtype)
        parts = found.split([math.prod(shape) for shape in self.shapes], -1)
        return tuple(
            v.reshape(batch + shape).clone() for v, shape in zip(parts, self.shapes, strict=True)
        )

    def _flattened(
        self, values: Sequence[Any]
    ) -> tuple[list[Tensor], tuple[int, ...], torch.dtype, torch.device]:
        if len(values) != len(self.inputs):
            names = [name for name, _ in self.inputs]
            raise ValueError(f"The layer takes a value for each of {names}, got {len(values)}")
        given = [(name, read(name, v)) for (name, _), v in zip(self.inputs, values, strict=True)]
        dtype, device = (
            common_type(given) if given else (torch.get_default_dtype(), torch.empty(0).device)
        )
        inputs, batch = [], broadcast([])
        for (name, shape), (_, (v, _, _)) in zip(self.inputs, given, strict=True):
            if not isinstance(v, Tensor):
                v = torch.full((), v, dtype=widest_dtype(device), device=device)
            v = v if v.layout == torch.strided else v.to_dense()
            own = v.shape[: v.dim() - len(shape)]
            if (*own, *shape) != tuple(v.shape):
                raise ValueError(f"{name} must have shape (..., *{shape}), got {tuple(v.shape)}")
            batch = joined(batch, own, name, v.shape, "the other parameters")
            inputs.append(v.reshape(*own, math.prod(shape)))
        return inputs, tuple(batch), dtype, device

    def extra_repr(self) -> str:
        shapes = ", ".join(f"{name}: {shape}" for name, shape in self.inputs)
        return f"({shapes}) -> {self.shapes}{describe_options(self.options)}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"
