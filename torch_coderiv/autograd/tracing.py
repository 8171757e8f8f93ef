"""What Dynamo sees. Importing Dynamo takes over a second, so this is loaded only when it runs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import guard_scalar

from .function import solve_leaves
from .spec import Spec


def constant(value: Any) -> Any:
    """Nested tuples with every number fixed: the graph is compiled again if one changes."""
    if isinstance(value, tuple):
        return tuple([constant(part) for part in value])
    return guard_scalar(value) if isinstance(value, (int, float)) else value


@torch.compiler.allow_in_graph
def solve_in_graph(plain: tuple[Any, ...], complete: bool, *leaves: Any) -> tuple[Tensor, ...]:
    """One call in the graph: Dynamo would reject the `Function` for having a `jvp`."""
    return solve_leaves(Spec.from_plain(plain), complete, *leaves)


@torch.compiler.disable(reason="torch_coderiv calls the user's Python functions eagerly")
def outside_graph(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run eagerly, at the price of a graph break."""
    return function(*arguments)
