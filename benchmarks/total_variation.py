"""Total-variation denoising with sparse differences, judged by its duality gap."""

from __future__ import annotations

import scipy.sparse
import torch

import torch_coderiv as tc

from . import generators as make
from . import meters

NOISE = WEIGHT = 0.1


def differences(n: int) -> scipy.sparse.sparray:
    return scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))


def signal(n: int) -> tuple[torch.Tensor, scipy.sparse.sparray]:
    """A hundred random levels, and the differences of neighbours."""
    return make.gaussian(100).repeat_interleave(n // 100), differences(n)


def image(side: int) -> tuple[torch.Tensor, scipy.sparse.sparray]:
    """A tile of a photograph, and the differences along its rows and its columns."""
    D, identity = differences(side), scipy.sparse.eye_array(side)
    both = scipy.sparse.vstack([scipy.sparse.kron(identity, D), scipy.sparse.kron(D, identity)])
    return make.photograph_tiles(1, side).flatten(), both


def time_and_gap(is_image: bool, size: int, seed: int, device: str) -> tuple[float, float]:
    """The seconds of a forward and a backward pass, and the relative duality gap."""
    clean, D = make.seeded(seed, image if is_image else signal, size)
    noisy = (clean + NOISE * torch.randn_like(clean)).to(device).requires_grad_()
    identity, D = (make.to_torch(M).to(device) for M in (scipy.sparse.eye_array(len(clean)), D))

    def denoise() -> tc.Solution:
        solution = tc.solve(tc.LeastSquares(identity, noisy), None, tc.Composed(tc.L1(WEIGHT), D))
        solution.x.square().sum().backward()
        return solution

    first, solution = meters.timed(denoise, device)
    with torch.no_grad():
        pull = D.mT @ solution.multipliers[0].clamp(-WEIGHT, WEIGHT)
        primal = (solution.x - noisy).square().sum() / 2 + WEIGHT * (D @ solution.x).abs().sum()
        gap = (1 - pull @ (noisy - pull / 2) / primal).abs().item()
    return meters.median_time(denoise, device, first, budget=1), gap
