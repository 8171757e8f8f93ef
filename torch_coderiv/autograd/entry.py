"""The way into the `Function`s, from eager code and from code that Dynamo is tracing."""

from typing import Any

import torch
from torch import Tensor

from .function import solve_leaves
from .minimizer import minimize_leaves
from .spec import Spec


def solve_layer(spec: Spec, complete: bool, leaves: list[Any]) -> tuple[Tensor, ...]:
    """The fields of the `Solution` if `complete`, and else only `x`."""
    if not torch.compiler.is_dynamo_compiling():
        if not spec.opaque:
            _refuse_export(
                "A LinearOperator, a Smooth loss, a callback or a penalty with other attributes"
            )
        return solve_leaves(spec, complete, *leaves)
    from . import tracing

    if spec.opaque:
        return tracing.solve_in_graph(tracing.constant(spec.plain()), complete, *leaves)
    return tracing.outside_graph(solve_leaves, spec, complete, *leaves)


def minimize_layer(*arguments: Any) -> tuple[Tensor, ...]:
    """The fields of `minimize`'s `Solution`."""
    if not torch.compiler.is_dynamo_compiling():
        _refuse_export("minimize")
        return minimize_leaves(*arguments)
    from . import tracing

    return tracing.outside_graph(minimize_leaves, *arguments)


def _refuse_export(what: str) -> None:
    if torch.compiler.is_compiling() and torch.compiler.is_exporting():
        raise RuntimeError(
            f"{what} cannot be exported: the solver would have to call back into Python objects "
            "that a saved program does not hold. Use torch.compile without fullgraph."
        )
