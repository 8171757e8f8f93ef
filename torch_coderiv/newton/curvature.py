"""What products with a function's generalized Hessian reveal: its scale, sign and inverse."""

from collections.abc import Callable
from typing import NamedTuple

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
# Up to this order a Newton system is cheap enough to solve to the last digits at every step.
_SMALL = 64
# The products allowed for a larger one: first unscaled, then scaled. Any iterate is a descent.
_UNSCALED_LIMIT, _SCALED_LIMIT = 400, 2000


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


class Attempt(NamedTuple):
    """`d`, the least curvature met, whether `H` curved downwards, and whether `d` is accurate."""

    d: Tensor
    pivot: Tensor
    concave: Tensor
    solved: Tensor


def solve_shifted(
    hessian: Map, weight: Tensor, shift: Tensor, rhs: Tensor, residual: Tensor
) -> Attempt:
    """Solve `(H + shift) d = rhs`, closely enough for a superlinear rate at this `residual`."""
    n, eps = rhs.shape[1], epsilon(rhs.dtype)
    # Solving for the rounding error in rhs would send d far along any flat direction.
    tolerance = (4 * eps / residual).clamp(eps**0.6, 0.1)
    if n <= _SMALL:
        return _attempt(hessian, weight, shift, rhs, tolerance, 10 * n + 20)
    tolerance = tolerance.maximum(residual.clamp(max=1e-4))
    # Scaling would spread the one repeated eigenvalue of a ridge plus a matrix of low rank.
    plain = _attempt(hessian, peak(weight), shift, rhs, tolerance, min(2 * n, _UNSCALED_LIMIT))
    enough = plain.solved & (plain.pivot > eps)
    if enough.all():
        return plain
    scaled = _attempt(hessian, weight, shift, rhs, tolerance, min(10 * n, _SCALED_LIMIT))
    better = enough | (~scaled.solved & (dot(rhs, plain.d) > dot(rhs, scaled.d)))
    return scaled._replace(
        d=torch.where(better, plain.d, scaled.d), pivot=torch.where(enough, 1, scaled.pivot)
    )


def _attempt(
    hessian: Map, weight: Tensor, shift: Tensor, rhs: Tensor, tolerance: Tensor | float, limit: int
) -> Attempt:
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

    y, pivot, solved = conjugate_gradients(
        product, rhs * inverse_root, None, tolerance, limit, floor=eps**2
    )
    return Attempt(y * inverse_root, pivot, concave, solved)


def curves_down(hessian: Map, weight: Tensor) -> Tensor:
    """Whether a short Krylov search finds negative curvature."""
    n, eps = weight.shape[1], epsilon(weight.dtype)
    shift, rhs = eps**0.5 * weight.square(), probe(1, n, weight) * weight
    return _attempt(hessian, weight, shift, rhs, eps**0.6, min(2 * n, 100)).concave
