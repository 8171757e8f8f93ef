"""Takes a sparse tensor apart in a way that every kind of differentiation can follow or refuse."""

import torch
from torch import Tensor

from ..operators.sparse import coordinates
from .internals import outside_transforms


def tracked_coordinates(name: str, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The values, rows and columns of a sparse tensor."""
    with outside_transforms(matrix):  # `torch.func` fails on the parts of a compressed tensor.
        # Copies, because Dynamo fails on a view of a sparse tensor.
        values, rows, columns = [part.clone() for part in coordinates(name, matrix)]
    if values.requires_grad and matrix.layout != torch.sparse_coo:
        values.register_hook(_refuse_second_derivative)
    return values, rows, columns


def _refuse_second_derivative(gradient: Tensor | None) -> None:
    if gradient is not None and gradient.requires_grad:
        raise RuntimeError(
            "torch would detach the gradient of a CSR or CSC matrix, and its second derivative "
            "would be lost. Use a COO matrix or a LinearOperator, or drop create_graph."
        )
