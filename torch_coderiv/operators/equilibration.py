"""The scale of each coordinate of a symmetric matrix that is known only by its products."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..batch import probe

# Eight probes give a row's norm to about 25%. No more unit vectors than this give it exactly.
_PROBES = 8
# Each sweep halves the error in a weight's exponent, and this many cover the range of float64.
_SWEEPS = 10
# Rows whose norms are within this factor of 1 are equilibrated well enough.
_EQUILIBRATED = 4.0


def equilibrate(product: Callable[[Tensor], Tensor], guess: Tensor) -> Tensor:
    """Weights `w` that give `H / (w w')` rows of about unit norm; zero for a row of zeros.

    They stand in for the root of the diagonal, which would take `n` products to find.
    """
    n = guess.shape[-1]
    if n <= _PROBES:
        tests = torch.eye(n, dtype=guess.dtype, device=guess.device)
    else:  # Unit columns make the estimate exact for a diagonal matrix.
        tests = torch.nn.functional.normalize(probe(_PROBES, n, guess), dim=0)
    weight = guess
    for _ in range(_SWEEPS):
        weight = torch.where(weight > 0, weight, 1)
        norms = torch.zeros_like(weight)
        for test in tests:
            norms = torch.hypot(norms, product(test / weight) / weight)
        weight = weight * norms.sqrt()
        if not ((norms > _EQUILIBRATED) | ((norms > 0) & (norms < 1 / _EQUILIBRATED))).any():
            break
    return weight
