"""Every penalty on tall and wide matrices with condition numbers from 1e2 to 1e12."""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import torch
from torch import Tensor

from benchmarks.stress.batch import Batch, Draw, times

PENALTIES = ("L1", "Box", "GroupL1", "Simplex", "Ball", "Max")
# On a wide matrix the weight alone picks among exact fits, so it must show in the gradient.
LEAST_WIDE_WEIGHT = 1e-9


def digits_lost(draw: Draw) -> Tensor:
    """The logarithm of each matrix's condition number. Float32 cannot hold a larger one."""
    most = 12 if draw.dtype == torch.float64 else 7
    return 2 + (most - 2) * draw.uniform(*draw.lead, 1)


def graded(draw: Draw, m: int, digits: Tensor) -> Tensor:
    """Random singular vectors, and singular values that fall evenly from 1 to ``10**-digits``."""
    rank = min(m, draw.n)
    left, right = draw.normal(*draw.lead, m, rank), draw.normal(*draw.lead, draw.n, rank)
    if m < draw.n:
        right[..., 0] = 1  # Then every null direction has a positive entry, which bounds Max.
    values = 10 ** (-digits * torch.linspace(0, 1, rank, dtype=torch.float64))
    return torch.linalg.qr(left).Q * values[..., None, :] @ torch.linalg.qr(right).Q.mT


def plant(draw: Draw, penalty: str, weight: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """A point with the structure that the penalty favours, and the penalty's parameters."""
    x = draw.rows()
    # Some points are on no kink at all, so that the whole matrix is the free block.
    kept = draw.coin(0.7, draw.count, draw.n) | draw.coin(0.3, draw.count, 1)
    kept[:, 0] = True
    if penalty == "L1":
        bounded = draw.coin(0.3, draw.count, 1)
        lower = torch.where(bounded, -1.0, -inf).double()
        return (x * kept).maximum(lower), {"mu": weight, "lower": lower}
    if penalty == "Box":
        upper = torch.where(draw.coin(0.5, draw.count, 1), 2.0, inf).double()
        lower = torch.zeros((), dtype=torch.float64)
        return ((0.5 + x.abs()) * kept).minimum(upper), {"lower": lower, "upper": upper}
    if penalty == "GroupL1":
        groups = draw.integers(0, draw.n // 3, draw.n).unique(return_inverse=True)[1]
        return x * kept[:, groups], {"mu": weight, "groups": groups}
    if penalty == "Simplex":
        x = (0.5 + x.abs()) * kept
        return x, {"total": x.sum(-1, keepdim=True)}
    if penalty == "Ball":
        radius = x.norm(dim=-1, keepdim=True) * draw.decades(-0.2, 0.2, draw.count, 1)
        return x, {"radius": radius}
    return x.where(kept, x.amax(-1, keepdim=True)), {"weight": weight}


def fit(draw: Draw, penalty: str, A: Tensor, digits: Tensor, is_noisy: bool) -> Batch:
    """A planted point's image. Weights and noise are sized to act on the flat directions."""
    m, depth = A.shape[-2], 0.3 + 0.8 * draw.uniform(draw.count, 1)
    flat = 10 ** (-digits * depth)
    if is_noisy:
        noise = draw.decades(-6, 0, draw.count, 1)
        weight = noise * flat
    else:
        noise = flat * draw.coin(0.5, draw.count, 1)
        weight = flat.square()
    x, parameters = plant(draw, penalty, weight.clamp(min=LEAST_WIDE_WEIGHT * (m < draw.n)))
    b = times(A, x) + noise * draw.rows(m) / m**0.5
    return Batch("LeastSquares", A, b, penalty, parameters)


def _graded_fit(draw: Draw, penalty: str, digits: Tensor, is_noisy: bool) -> Batch:
    m = draw.choice([draw.n // 2 + 1, draw.n, 2 * draw.n, 4 * draw.n])
    return fit(draw, penalty, graded(draw, m, digits), digits, is_noisy)


def _kind(penalty: str, is_noisy: bool) -> Callable[[Draw], Batch]:
    def kind(draw: Draw) -> Batch:
        return _graded_fit(draw, penalty, digits_lost(draw), is_noisy)

    kind.__name__ = f"{'noisy' if is_noisy else 'planted'}_{penalty.lower()}"
    return kind


def any_fit(draw: Draw, digits: Tensor) -> Batch:
    return _graded_fit(draw, draw.choice(PENALTIES), digits, draw.choice([False, True]))


def few_ill_conditioned(draw: Draw) -> Batch:
    """About one problem in eight is ill-conditioned, among easy ones."""
    draw.lead = (draw.count,)
    return any_fit(draw, digits_lost(draw).where(draw.coin(0.125, draw.count, 1), 0.5))


def graded_qp(draw: Draw) -> Batch:
    """``Q`` has the condition number. In float32 it stays definite, so every penalty is bounded."""
    digits = digits_lost(draw).clamp(max=inf if draw.dtype == torch.float64 else 6) / 2
    batch = fit(draw, draw.choice(PENALTIES), graded(draw, draw.n, digits), digits, False)
    A, b = batch.matrix, batch.vector
    return replace(batch, smooth="Quadratic", matrix=A.mT @ A, vector=-times(A.mT, b))


KINDS = (
    *(_kind(penalty, is_noisy) for is_noisy in (False, True) for penalty in PENALTIES),
    few_ill_conditioned,
    graded_qp,
)
