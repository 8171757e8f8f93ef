"""Lets `backward()` reach a CSC leaf, whose gradient torch can compute but fails to store."""

from typing import Any

from torch import Tensor


def accumulate_csc_gradient(matrix: Tensor, values: Tensor) -> None:
    """Take over the node that adds to `matrix.grad`. `torch.autograd.grad` never runs it."""
    node: Any = values.grad_fn
    while node is not None and getattr(node, "variable", None) is not matrix:
        node = node.next_functions[0][0] if node.next_functions else None

    def store(gradients: tuple[Tensor | None, ...]) -> tuple[None]:
        if (gradient := gradients[0]) is not None:
            if matrix.grad is None:
                matrix.grad = gradient.clone()
            else:  # The transposes are CSR, which torch can add.
                matrix.grad = (matrix.grad.t() + gradient.t()).t()
        return (None,)

    # In a training loop the node outlives each graph, and must not gain a hook at every step.
    if node is not None and __name__ not in node.metadata:
        node.metadata[__name__] = node.register_prehook(store)
