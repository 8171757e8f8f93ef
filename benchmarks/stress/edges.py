"""Extreme units and edge values of the parameters. Each problem has a solution."""

from dataclasses import replace
from math import inf

import torch
from torch import Tensor

from benchmarks.stress.batch import Batch, Draw, box_qp, lasso, mu_max, times

# The decades that the entries of a matrix span.
SMALLEST, LARGEST = -20, 15


def _data_units(draw: Draw, *shape: int) -> Tensor:
    """Units of ``b``, narrow enough in float32 that solutions and gradients are representable."""
    low, high = (SMALLEST, LARGEST) if draw.dtype == torch.float64 else (-8, 8)
    return draw.decades(low, high, *shape)


def _scaled_lasso(draw: Draw, columns: Tensor, data: Tensor) -> Batch:
    m = draw.choice([draw.n // 2 + 1, 2 * draw.n])
    A, b = draw.design(m), draw.rows(m)
    batch = lasso(A * columns[..., None, :], b * data, draw.weight(A, b, -2) * columns * data)
    return replace(batch, unit=data / columns)


def _scaled_qp(draw: Draw, diagonal: Tensor, data: Tensor) -> Batch:
    columns = diagonal.sqrt()
    Q = draw.gram(draw.n + 2) * columns[..., :, None] * columns[..., None, :]
    unit = data / columns
    return replace(box_qp(Q, draw.rows() * columns * data, -unit, unit), unit=unit)


def uniform_units(draw: Draw) -> Batch:
    """One extreme unit for the whole batch."""
    scaled = draw.choice([_scaled_lasso, _scaled_qp])
    unit = 10.0 ** draw.choice([SMALLEST, -12, 8, LARGEST])
    return scaled(draw, torch.tensor([unit], dtype=torch.float64), _data_units(draw, 1))


def mixed_units(draw: Draw) -> Batch:
    """Each problem of the batch in its own units."""
    scaled = draw.choice([_scaled_lasso, _scaled_qp])
    units = draw.decades(SMALLEST, LARGEST, *draw.lead, 1)
    return scaled(draw, units, _data_units(draw, draw.count, 1))


def column_units(draw: Draw) -> Batch:
    """Each variable in its own units, with weights and bounds to match."""
    scaled = draw.choice([_scaled_lasso, _scaled_qp])
    units = draw.decades(SMALLEST, LARGEST, *draw.lead, draw.n)
    return scaled(draw, units, _data_units(draw, draw.count, 1))


def raw_features(draw: Draw) -> Batch:
    """Uncentred columns over eight decades, under one weight."""
    m = draw.choice([draw.n // 2 + 1, 2 * draw.n])
    means = draw.decades(-1, 1.5, *draw.lead, 1, draw.n) / m**0.5
    A = (draw.design(m) + means) * draw.decades(-4, 4, *draw.lead, 1, draw.n)
    b = 10 + draw.rows(m)
    return lasso(A, b, draw.weight(A, b, -6))


def edge_weights(draw: Draw) -> Batch:
    """Weights of zero, 1e-12 and infinity among ordinary ones."""
    m = draw.choice([draw.n // 2 + 1, 2 * draw.n])
    A, b = draw.design(m), draw.rows(m)
    values = torch.tensor([0, 1e-12, 0.01, 0.3, 0.3, 1, inf], dtype=torch.float64)
    return lasso(A, b, values[draw.integers(0, len(values) - 1, draw.count, draw.n)])


def zero_data(draw: Draw) -> Batch:
    """``b = 0``, at times with no weight, or with bounds that exclude the origin."""
    m = draw.choice([draw.n // 2 + 1, 2 * draw.n])
    b = torch.zeros(draw.count, m, dtype=torch.float64)
    mu = draw.uniform(draw.count, 1) * draw.coin(0.7, draw.count, 1)
    lower = draw.rows().where(draw.coin(0.5, draw.count, 1), -inf)
    return lasso(draw.design(m), b, mu, lower=lower)


def edge_bounds(draw: Draw) -> Batch:
    """Missing, equal, nearly equal and very distant bounds."""
    shape = draw.count, draw.n
    widths = torch.tensor([0, 0, 1e-9, 1, 1, 1e12, inf], dtype=torch.float64)
    centre = draw.rows()
    below, above = (widths[draw.integers(0, len(widths) - 1, *shape)] for _ in range(2))
    return box_qp(draw.gram(2 * draw.n + 2), draw.rows(), centre - below, centre + above)


def lasso_ties(draw: Draw) -> Batch:
    """Small integers, with weights exactly at the largest correlation or a simple part of it."""
    m = draw.n // 2 + 2
    A = draw.integers(-1, 1, *draw.lead, m, draw.n).double()
    b = draw.integers(-2, 2, draw.count, m).double()
    return lasso(A, b, mu_max(A, b) / 2 ** draw.integers(0, 3, draw.count, 1))


def bound_ties(draw: Draw) -> Batch:
    """An integer solution, at which many active bounds have a multiplier of exactly zero."""
    rank = draw.choice([draw.n // 2 + 1, 2 * draw.n])
    root = draw.integers(-1, 1, *draw.lead, rank, draw.n).double()
    Q, x = root.mT @ root, draw.integers(-1, 1, draw.count, draw.n).double()
    return box_qp(Q, -times(Q, x) - x * draw.coin(0.3, draw.count, draw.n), -1.0, 1.0)


def non_symmetric(draw: Draw) -> Batch:
    noise = draw.design(draw.n)
    return box_qp(draw.gram(draw.n + 2) + noise - noise.mT, draw.rows(), -1.0, 1.0)


KINDS = (
    uniform_units,
    mixed_units,
    column_units,
    raw_features,
    edge_weights,
    zero_data,
    edge_bounds,
    lasso_ties,
    bound_ties,
    non_symmetric,
)
