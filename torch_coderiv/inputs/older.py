"""What the Dynamo of an older torch sees. It is imported only there, as that imports Dynamo."""

from collections.abc import Callable
from typing import Any

import torch


@torch.compiler.disable
def compiling_a_solve_needs_torch_2_13(
    function: Callable[..., Any], *args: Any, **kwargs: Any
) -> Any:
    """Run eagerly, behind a graph break. Under `fullgraph`, torch's error quotes this name."""
    return function(*args, **kwargs)
