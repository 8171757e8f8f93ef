"""The layer itself, which holds only tensors and plain values."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...batch import broadcast
from ...hints import OnFailure
from ...inputs import public, read
from ...inputs.shapes import with_batch
from ...inputs.values import common_type
from ...tolerances import widest_dtype
from ..arguments import chosen, describe_options
from .explanations import Legend, explaining
from .model import Model
from .zero_weights import has_zero_weight, solve_at_zero_weights


class CvxpySolution(NamedTuple):
    """The layer's `variables`, and for each problem the rest, as in a `Solution`."""

    variables: tuple[Tensor, ...]
    status: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor


class CvxpyLayer(nn.Module):
    """A convex problem that is written in CVXPY, called as the layer of cvxpylayers is.

    It maps a tensor for each of the `parameters` to a tuple with a tensor for each of the
    `variables`. A tensor with more dimensions than its parameter is a batch, and batches broadcast.
    Making the layer needs the extra `cvxpy`; calling or loading it does not.

    Args:
        problem: A `cvxpy.Problem` that is DPP.
        parameters: All of its parameters, in the order in which the layer takes them.
        variables: Variables of the problem, or of its constraints' `dual_variables`.
        solver: Has no effect, nor have `verbose`, `canon_backend` and `solver_args`.
        gp: Whether it is a geometric program: DGP, where it would else be DCP.
        on_failure: As in `solve`, and so are `smoothing`, `tol` and `max_iter`.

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
    # Those of `Written`.
    logged: tuple[int, ...] = ()
    exponents: tuple[bool, ...] = ()
    legend: Legend | None = None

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
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__()
        self.options = chosen(
            on_failure=on_failure, smoothing=smoothing, tol=tol, max_iter=max_iter
        )
        for name, given in (("parameters", parameters), ("variables", variables)):
            if not isinstance(given, list | tuple):
                raise TypeError(f"{name} must be a list or a tuple, got {type(given).__name__}")
        try:
            from .translation import translate
            from .written import read_problem
        except ImportError as error:
            raise ImportError("CvxpyLayer needs: pip install 'torch_coderiv[cvxpy]'") from error
        written = read_problem(problem, parameters, variables, gp)
        with torch.inference_mode(False):  # Or its constants could not be used in training.
            self.maps, self.signs, origins = translate(written)
        self.logged, self.exponents = written.logged, written.exponents
        self.legend = Legend.of(parameters, list(written.texts.values()), origins)
        self.inputs = [(p.name(), tuple(map(int, p.shape))) for p in parameters]
        self.shapes = [tuple(map(int, v.shape)) for v in variables]

    def forward(
        self,
        *values: Any,
        full_output: bool = False,
        solver_args: dict[str, Any] | None = None,
        warm_start: bool = False,
    ) -> Any:
        """The variables for these values of the parameters. With `full_output`, a named tuple of
        `variables`, `status`, `converged`, `iterations` and `residual`. The other keywords have no
        effect."""
        inputs, batch, dtype, device = self._flattened(values)
        like = torch.empty(0, dtype=widest_dtype(device), device=device)
        narrow = [v.is_floating_point() and v.dtype.itemsize < like.dtype.itemsize for v in inputs]
        inputs = [v.to(like) for v in inputs]
        inputs += [inputs[place].log() for place in self.logged]
        narrow += [narrow[place] for place in self.logged]
        model = Model(self.maps, inputs, narrow, like, batch, self.options)
        outputs = self.maps["outputs"]
        with explaining(model, self.legend):
            if has_zero_weight(model, self.signs):
                point, solution = solve_at_zero_weights(model, self.signs)
            else:
                with_duals = any(terms.place for terms in outputs.terms)  # type: ignore[union-attr]
                point, solution = model.solve(model.data(), full_output or with_duals)
        parts = outputs(point, like).split([math.prod(shape) for shape in self.shapes], -1)
        if self.exponents:
            parts = [v.exp() if log else v for v, log in zip(parts, self.exponents, strict=True)]
        each = zip(parts, self.shapes, strict=True)
        variables = tuple(v.reshape(batch + shape).to(dtype, copy=True) for v, shape in each)
        if not full_output:
            return variables
        counts = solution.status, solution.converged, solution.iterations
        return CvxpySolution(variables, *counts, solution.residual.to(dtype))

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
            batch = with_batch(batch, own, name, v.shape, "the other parameters")
            inputs.append(v.reshape(*own, math.prod(shape)))
        return inputs, tuple(batch), dtype, device

    def extra_repr(self) -> str:
        shapes = ", ".join(f"{name}: {shape}" for name, shape in self.inputs)
        return f"({shapes}) -> {self.shapes}{describe_options(self.options)}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"
