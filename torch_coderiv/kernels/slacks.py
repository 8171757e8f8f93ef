"""Mehrotra's predictor and corrector of `auto/slacks.py` for one problem, in a few fused passes.

The state has planes, each with a row for each kind of slack, and vectors. The first `kinks` rows,
0 or 2, split `x`, and their sign is that of their multiplier's derivative in the subgradient.
"""

import numpy as np

from ..tolerances import INTERIOR_CAUTION
from .compiler import Array, kernel, routine

_S, _Z, _SIGN, _WANTED, _DS, _DZ = range(6)
X, GRADIENT, RHS, CURVATURE, _KINK, _CHANGE = range(6)
_ARGUMENTS = "f8[:,:,::1], f8[:,::1], i8"


def state(x: Array, s: Array, z: Array, sign: Array) -> tuple[Array, Array]:
    """The planes and the vectors."""
    planes, vectors = np.zeros((6, *s.shape)), np.zeros((6, len(x)))
    planes[:3], vectors[X] = (s, z, sign), x
    return planes, vectors


@routine
def _right_side(planes: Array, vectors: Array, kinks: int) -> None:
    """Minus the imbalance of forces, once each product `s z` has changed as wanted."""
    s, z, sign, wanted = planes[_S], planes[_Z], planes[_SIGN], planes[_WANTED]
    x, rhs, change = vectors[X], vectors[RHS], vectors[_CHANGE]
    for j in range(len(x)):
        rhs[j] = -vectors[GRADIENT, j]
    for j in range(len(x) if kinks else 0):
        plus, minus = s[0, j] + wanted[0, j] / z[0, j], s[1, j] + wanted[1, j] / z[1, j]
        change[j] = (x[j] - plus + minus) * vectors[_KINK, j]
        rhs[j] -= (z[1, j] - z[0, j]) / 2 + change[j]
    for k in range(kinks, len(s)):
        for j in range(len(x)):
            rhs[j] += sign[k, j] * (z[k, j] + wanted[k, j] / s[k, j])


@routine
def _motion(planes: Array, vectors: Array, kinks: int, dx: Array) -> float:
    """The changes of `s` and `z` that go with `dx`. Returns the longest step that they allow."""
    s, z, sign, wanted = planes[_S], planes[_Z], planes[_SIGN], planes[_WANTED]
    ds, dz, fastest = planes[_DS], planes[_DZ], 1e-3
    for k in range(len(s)):
        for j in range(len(dx) if k < kinks else 0):
            dz[k, j] = sign[k, j] * (vectors[_CHANGE, j] + vectors[_KINK, j] * dx[j])
            ds[k, j] = abs(sign[k, j]) * (wanted[k, j] - s[k, j] * dz[k, j]) / z[k, j]
        for j in range(0 if k < kinks else len(dx)):
            ds[k, j] = sign[k, j] * dx[j]
            dz[k, j] = abs(sign[k, j]) * (wanted[k, j] - z[k, j] * ds[k, j]) / s[k, j]
        for j in range(len(dx)):
            if -ds[k, j] > fastest * s[k, j] or -dz[k, j] > fastest * z[k, j]:
                fastest = max(-ds[k, j] / s[k, j], -dz[k, j] / z[k, j])
    return 1 / fastest


@kernel(f"void({_ARGUMENTS})")
def predictor(planes: Array, vectors: Array, kinks: int) -> None:
    """Fill in the curvature, and the right-hand side that aims at no barrier."""
    s, z, sign, curvature = planes[_S], planes[_Z], planes[_SIGN], vectors[CURVATURE]
    for j in range(len(curvature) if kinks else 0):
        vectors[_KINK, j] = abs(sign[0, j]) / (s[0, j] / z[0, j] + s[1, j] / z[1, j])
    for j in range(len(curvature)):
        curvature[j] = vectors[_KINK, j]
    for k in range(len(s)):
        for j in range(len(curvature)):
            planes[_WANTED, k, j] = -s[k, j] * z[k, j]
            curvature[j] += (k >= kinks) * abs(sign[k, j]) * z[k, j] / s[k, j]
    _right_side(planes, vectors, kinks)


@kernel(f"void({_ARGUMENTS}, f8[::1])")
def corrector(planes: Array, vectors: Array, kinks: int, dx: Array) -> None:
    """Fill in the right-hand side that follows the predictor's `dx`."""
    t, gap, predicted, count = min(_motion(planes, vectors, kinks, dx), 1.0), 0.0, 0.0, 0.0
    s, z, ds, dz = planes[_S], planes[_Z], planes[_DS], planes[_DZ]
    for k in range(len(s)):
        for j in range(len(dx)):
            on = abs(planes[_SIGN, k, j])
            gap, count = gap + on * s[k, j] * z[k, j], count + on
            predicted += on * (s[k, j] + t * ds[k, j]) * (z[k, j] + t * dz[k, j])
    target = min(max((predicted / gap) ** 3, 1e-6), 1.0) * gap / count if count else 0.0
    for k in range(len(s)):
        for j in range(len(dx)):
            planes[_WANTED, k, j] += target - t * ds[k, j] * dz[k, j]
    _right_side(planes, vectors, kinks)


@kernel(f"f8({_ARGUMENTS}, f8[::1])")
def advance(planes: Array, vectors: Array, kinks: int, dx: Array) -> float:
    """Move along the corrector's `dx`. Returns the length of the step."""
    t = min(INTERIOR_CAUTION * _motion(planes, vectors, kinks, dx), 1.0)
    for j in range(len(dx)):
        vectors[X, j] += t * dx[j]
    for k in range(planes.shape[1]):
        for j in range(len(dx)):
            planes[_S, k, j] += t * planes[_DS, k, j]
            planes[_Z, k, j] += t * planes[_DZ, k, j]
    return t
