"""Takes a sparse tensor apart in a way that every kind of differentiation can follow or refuse."""

from typing import Any

import torch
from torch import Tensor

from ..operators.sparse import check_indices, expand_starts
from .internals import are_plain, coo_indices, outside_transforms


def tracked_coordinates(name: str, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The values, rows and columns of a sparse tensor."""
    with outside_transforms(matrix):  # `torch.func` fails on the parts of a compressed tensor.
        # Copies, because Dynamo fails on a view of a sparse tensor.
        values, rows, columns = [part.clone() for part in _coordinates(name, matrix)]
    if values.requires_grad and matrix.layout != torch.sparse_coo:
        values.register_hook(_refuse_second_derivative)
    return values, rows, columns


def _coordinates(name: str, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A sparse tensor's values, rows and columns. The values' gradient keeps its pattern."""
    layouts = (torch.sparse_csr, torch.sparse_csc, torch.sparse_coo)
    if matrix.layout not in layouts or matrix.dense_dim():
        raise TypeError(f"A sparse {name} must be CSR, CSC or COO, got layout {matrix.layout}")
    # A graph cannot look at the indices here. Its solve checks them before it uses them.
    inspected = not torch.compiler.is_compiling() and are_plain((matrix,))
    if matrix.layout == torch.sparse_coo:
        if matrix.dim() != 2:
            raise ValueError(
                f"A COO {name} must have two dimensions (a batch can be CSR), got shape "
                f"{tuple(matrix.shape)}"
            )
        if inspected:
            check_indices(name, list(coo_indices(matrix)), matrix.shape)
        matrix = matrix.coalesce()
        return matrix.values(), matrix.indices()[0], matrix.indices()[1]
    values, by_rows = matrix.values(), matrix.layout == torch.sparse_csr
    starts = (matrix.crow_indices() if by_rows else matrix.ccol_indices()).clone()
    inner = (matrix.col_indices() if by_rows else matrix.row_indices()).to(torch.int64, copy=True)
    if inspected:
        _check_compressed(name, starts, inner, values.shape, matrix.shape[-2 if by_rows else -1])
    outer = expand_starts(starts, values.shape[-1])
    rows, columns = (outer, inner) if by_rows else (inner, outer)
    if inspected:
        check_indices(name, (rows, columns), matrix.shape[-2:])
    return values, rows, columns


def _check_compressed(
    name: str, starts: Tensor, inner: Tensor, shape: torch.Size, count: int
) -> None:
    fits = starts.shape[-1] == count + 1 and inner.shape == shape
    if fits:
        spans = (starts[..., 0] == 0) & (starts[..., -1] == shape[-1])
        fits = bool((spans & (starts.diff() >= 0).all(-1)).all())
    if not fits:
        raise ValueError(
            f"The {count + 1} compressed indices of {name} must rise from 0 to its "
            f"{shape[-1]} entries, and each entry must have an index"
        )


def _refuse_second_derivative(gradient: Tensor | None) -> None:
    if gradient is not None and gradient.requires_grad:
        raise RuntimeError(
            "torch would detach the gradient of a CSR or CSC matrix, and its second derivative "
            "would be lost. Use a COO matrix or a LinearOperator, or drop create_graph."
        )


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
