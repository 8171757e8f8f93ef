"""Ill-conditioning as it arises in real data. Each problem has a solution."""

from math import inf

import torch
from torch import Tensor

from benchmarks.stress.batch import Batch, Draw, lasso, times
from benchmarks.stress.conditioned import PENALTIES, digits_lost, fit

UNIX_TIME = 1_700_000_000


def _range(length: int) -> Tensor:
    return torch.arange(length, dtype=torch.float64)


def _box_fit(A: Tensor, b: Tensor, lower: float, upper: float = inf) -> Batch:
    bounds = torch.tensor([lower, upper], dtype=torch.float64)
    return Batch("LeastSquares", A, b, "Box", {"lower": bounds[0], "upper": bounds[1]})


def unix_time(draw: Draw) -> Batch:
    """A rising trend in seconds since 1970, a free intercept, and some penalised features."""
    m, n = 2 * draw.n + 20, max(2, draw.n // 3)
    seconds = _range(m) * draw.decades(0, 4, *draw.lead, 1)
    A = draw.normal(*draw.lead, m, n)
    A[..., 0], A[..., 1] = UNIX_TIME + seconds, 1
    trend = (1 + draw.rows(1)) * seconds / seconds[..., -1:]
    b = 5 + 3 * trend + times(A[..., 2:], draw.rows(n - 2)) + 0.01 * draw.rows(m)
    mu = draw.decades(-2, 1, draw.count, 1) * (_range(n) >= 2)
    return lasso(A, b, mu, lower=torch.where(_range(n) == 0, 0, -inf).double())


def common_level(draw: Draw) -> Batch:
    """Simplex weights of series that share a level of up to 1e8, which should not matter."""
    m = draw.choice([draw.n // 2 + 1, 3 * draw.n])
    series = draw.normal(*draw.lead, m, 3).cumsum(-2) @ draw.design(3) + draw.design(m) * m**0.5
    level = draw.decades(2, 8 if draw.dtype == torch.float64 else 5, *draw.lead, 1)
    b = times(series, (3 * draw.rows()).softmax(-1)) + draw.rows(m) + level
    total = torch.ones(draw.count, 1, dtype=torch.float64)
    return Batch("LeastSquares", series + level[..., None], b, "Simplex", {"total": total})


def raw_powers(draw: Draw) -> Batch:
    """A polynomial of degree two to four in calendar years, with no weight or a small one."""
    m, powers = draw.n + 25, _range(draw.choice([3, 4, 5]))
    years = draw.integers(1900, 1990, *draw.lead, 1) + _range(m)
    centred = torch.linspace(-1, 1, m, dtype=torch.float64)[:, None] ** powers
    b = times(centred, draw.rows(len(powers))) + 0.01 * draw.rows(m)
    mu = draw.decades(-10, -2, draw.count, 1) * draw.coin(0.5, draw.count, 1)
    return lasso(years[..., None] ** powers, b, mu)


def heavy_row(draw: Draw) -> Batch:
    """Unmixing, with a row of weight up to 1e7 that makes the fractions sum to one."""
    m, n = 2 * draw.n + 20, draw.n // 3 + 2
    grid, k = _range(m)[:, None] / m, 1 + _range(n)
    spectra = 0.3 + 0.2 * (3 * grid * k + 6 * draw.uniform(*draw.lead, 1, n)).sin() + 0.1 * grid
    pixels = times(spectra, (2 * draw.rows(n)).softmax(-1)) + 0.005 * draw.rows(m)
    weight = draw.decades(3, 7, *draw.lead, 1)
    A = torch.cat([spectra, weight[..., None].expand(*draw.lead, 1, n)], -2)
    return _box_fit(A, torch.cat([pixels, weight.expand(draw.count, 1)], -1), 0)


def near_duplicate_rows(draw: Draw) -> Batch:
    """A few measurements, each repeated with tiny changes, on which the rank depends."""
    m, digits = draw.choice([draw.n, 3 * draw.n]), digits_lost(draw).clamp(max=10)
    distinct = draw.n // 2 + 1
    A = draw.design(distinct)[..., torch.arange(m) % distinct, :]
    A = A + 10 ** -digits[..., None] * draw.design(m)
    return fit(draw, draw.choice(PENALTIES), A, digits, draw.choice([False, True]))


def near_duplicate_columns(draw: Draw) -> Batch:
    m, digits = 2 * draw.n + 2, digits_lost(draw).clamp(max=11)
    A = draw.design(m)[..., draw.integers(0, draw.n // 2, draw.n)]
    A = A + 10 ** -digits[..., None] * draw.design(m)
    return fit(draw, draw.choice(PENALTIES), A, digits, draw.choice([False, True]))


def unstable_control(draw: Draw) -> Batch:
    """Bounded inputs to a plant that grows by up to 1e8 over the horizon. Some starts are lost."""
    steps = _range(draw.n + 10)
    rate = draw.decades(1, 8, *draw.lead, 1) ** (1 / len(steps))
    response = (rate[..., None] ** (steps[:, None] - steps)).tril()
    effort = 0.3 * torch.eye(len(steps), dtype=torch.float64).expand_as(response)
    start = 1.2 * (2 * draw.uniform(draw.count, 1) - 1) / (rate - 1)
    drift = start * rate ** (steps + 1)
    b = torch.cat([drift, torch.zeros_like(drift)], -1)
    return _box_fit(torch.cat([response, effort], -2), b, -1, 1)


KINDS = (
    unix_time,
    common_level,
    raw_powers,
    heavy_row,
    near_duplicate_rows,
    near_duplicate_columns,
    unstable_control,
)
