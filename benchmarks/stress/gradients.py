"""Run the library's backward pass on a batch, and compare it with the expected gradients."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from benchmarks.stress.batch import Batch
from benchmarks.stress.derivative import Derivative

Gradients = dict[str, Tensor]


def cotangents(batch: Batch) -> Tensor:
    """Float64 weights of a loss of order one, which the batch's dtype holds exactly."""
    shape = len(batch), batch.matrix.shape[-1]
    weights = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return (weights if batch.unit is None else weights / batch.unit).to(batch.dtype).double()


def backward(batch: Batch, x: Tensor, weights: Tensor) -> Gradients:
    inputs = batch.inputs()
    gradients = torch.autograd.grad(x, list(inputs.values()), weights.to(x), retain_graph=True)
    return {name: gradient.cpu() for name, gradient in zip(inputs, gradients, strict=True)}


def _is_shared(name: str, gradient: Tensor) -> bool:
    return gradient.dim() < (3 if name == "matrix" else 2)


def finite_rows(gradients: Gradients, count: int) -> Tensor:
    """Whether each problem's gradients are finite. A shared input counts for all of them."""
    finite = torch.ones(count, dtype=torch.bool)
    for name, gradient in gradients.items():
        if gradient.layout != torch.strided:
            gradient = gradient.to_sparse_coo().coalesce().values()
        entries = gradient.isfinite()
        finite &= entries.all() if _is_shared(name, gradient) else entries.flatten(1).all(1)
    return finite


def mismatches(
    batch: Batch, gradients: Gradients, expected: dict[int, Derivative]
) -> Iterator[tuple[int, str]]:
    """The problems with a wrong gradient, each with the figures of its worst entry.

    Problems that are not ``expected`` must have had a cotangent of zero. A wrong sum over the batch
    is laid to the problem with the worst condition number.
    """
    rows, derivatives = list(expected), list(expected.values())
    suspect = max(rows, key=lambda row: expected[row].condition)
    for name, gradient in gradients.items():
        is_shared = _is_shared(name, gradient)
        gradient = gradient if is_shared else gradient[rows]
        if name == "matrix":
            found, value, allowed = _matrix_entries(batch, gradient, derivatives)
        else:
            found = gradient
            value, allowed = _vector_entries(name, gradient, derivatives)
        error, allowed = (found - value).abs(), allowed + torch.finfo(batch.dtype).tiny
        ratios = (
            (error / allowed).nan_to_num(nan=torch.inf).reshape(1 if is_shared else len(rows), -1)
        )
        if not ratios.numel():
            continue
        worst, places = ratios.max(1)
        for k in (worst > 1).nonzero().flatten().tolist():
            row, place = suspect if is_shared else rows[k], k * ratios.shape[1] + int(places[k])
            figures = [float(v.flatten()[place]) for v in (error, allowed, value)]
            yield (
                row,
                (
                    f"{'shared ' if is_shared else ''}{name}: error {figures[0]:.1e} "
                    f"(allowed {figures[1]:.1e}, value {figures[2]:.1e}), "
                    f"cond {expected[row].condition:.1e}"
                ),
            )


def _stack(arrays: list[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.stack(arrays).astype(float, copy=False))


def _vector_entries(
    name: str, gradient: Tensor, derivatives: list[Derivative]
) -> tuple[Tensor, Tensor]:
    value = _stack([d.vectors[name].value for d in derivatives])
    allowed = _stack([d.vectors[name].allowed for d in derivatives])
    if name == "vector":  # Without the rows that stand for a ridge.
        value, allowed = value[:, : gradient.shape[-1]], allowed[:, : gradient.shape[-1]]
    return value.sum_to_size(gradient.shape), allowed.sum_to_size(gradient.shape)


def _matrix_entries(
    batch: Batch, gradient: Tensor, derivatives: list[Derivative]
) -> tuple[Tensor, Tensor, Tensor]:
    """The entries found, expected and allowed: for a sparse matrix, those of its pattern."""
    m = gradient.shape[-2]
    left = _stack([d.left[:, :m] for d in derivatives])
    right = _stack([d.right for d in derivatives])
    by_row = _stack([d.row_allowance[:m] for d in derivatives])
    by_column = _stack([d.column_allowance for d in derivatives])
    if gradient.dim() == 3:
        return gradient, left.mT @ right, by_row[:, :, None] * by_column[:, None, :]
    left, right = left.flatten(0, 1), right.flatten(0, 1)
    if not batch.is_sparse:
        return gradient, left.mT @ right, by_row.mT @ by_column
    pattern = batch.matrix.detach().cpu().to_sparse_coo().coalesce()
    i, j = pattern.indices()
    found = gradient.to_sparse_coo().coalesce().sparse_mask(pattern).values()
    return found, (left[:, i] * right[:, j]).sum(0), (by_row[:, i] * by_column[:, j]).sum(0)
