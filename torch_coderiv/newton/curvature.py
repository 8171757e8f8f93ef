"""What products with a function's generalized Hessian reveal: its scale, sign and inverse."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..batch import dot, peak, probe
from ..linear import conjugate_gradients
from ..precision import epsilon

Map = Callable[[Tensor], Tensor]

# Eight probes give a row's norm to about 25%. No more unit vectors than this give it exactly.
_PROBES = 8
# Each sweep halves the error in a weight's exponent, and this many cover the range of float64.
_SWEEPS = 10
# Rows whose norms are within this factor of 1 are balanced well enough.
_BALANCED = 4.0


def balance(hessian: Map, guess: Tensor) -> Tensor:
    """Weights `w` that give `H / (w w')` rows of about unit norm; zero for a row of zeros.

    They stand in for the root of the diagonal, which would take `n` products to find.
    """
    n = guess.shape[1]
    if n <= _PROBES:
        tests = torch.eye(n, dtype=guess.dtype, device=guess.device)
    else:  # Unit columns make the estimate exact for a diagonal Hessian.
        tests = torch.nn.functional.normalize(probe(_PROBES, n, guess), dim=0)
    weight = guess
    for _ in range(_SWEEPS):
        weight = torch.where(weight > 0, weight, 1)
        norms = torch.zeros_like(weight)
        for test in tests:
            norms = torch.hypot(norms, hessian(test / weight) / weight)
        weight = weight * norms.sqrt()
        if not ((norms > _BALANCED) | ((norms > 0) & (norms < 1 / _BALANCED))).any():
            break
    return weight


def uniform_weight(hessian: Map, like: Tensor) -> Tensor:
    """One weight for all coordinates, from one product."""
    signs = probe(1, like.shape[1], like).sign().expand_as(like)
    return peak(hessian(signs)).sqrt().expand_as(like)


def solve_shifted(
    hessian: Map, weight: Tensor, shift: Tensor, rhs: Tensor, tolerance: Tensor | float, limit: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve `(H + shift) d = rhs`. Returns `d`, the pivot, and whether `H` curved downwards."""
    eps = epsilon(rhs.dtype)
    concave = torch.zeros_like(rhs[:, :1], dtype=torch.bool)
    diagonal = weight.square() + shift
    inverse_root = torch.where(diagonal > 0, diagonal, 1).rsqrt()

    # The system is scaled on both sides, so that no product leaves the range of the dtype.
    def product(y: Tensor) -> Tensor:
        v = y * inverse_root
        image, scaled = hessian(v), weight * v
        concave.logical_or_(dot(v, image) < -(eps**0.5) * dot(scaled, scaled))
        return torch.addcmul(image, shift, v).mul_(inverse_root)

    y, pivot, _ = conjugate_gradients(
        product, rhs * inverse_root, None, tolerance, limit, floor=eps**2
    )
    return y * inverse_root, pivot, concave


def curves_down(hessian: Map, weight: Tensor) -> Tensor:
    """Whether a short Krylov search finds negative curvature."""
    n, eps = weight.shape[1], epsilon(weight.dtype)
    shift, rhs = eps**0.5 * weight.square(), probe(1, n, weight) * weight
    return solve_shifted(hessian, weight, shift, rhs, eps**0.6, min(2 * n, 100))[2]
