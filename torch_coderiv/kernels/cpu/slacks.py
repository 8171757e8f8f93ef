"""Mehrotra's predictor and corrector of `algorithms/interior_point.py` for one problem, in a few
fused passes."""

from typing import Any, NamedTuple

import numpy as np

from ...tolerances import INTERIOR_CAUTION
from .compiler import Array, kernel, routine

_STATE = f"Tuple(({'f8[:,::1], ' * 6}{'f8[::1], ' * 6}i8))"


class State(NamedTuple):
    """The first six are `(kinds, n)`: the slacks `s`, their multipliers `z`, and their changes.

    The first `kinks` kinds, 0 or 2, split `x`, and their `sign` is that of their multiplier's
    derivative in the subgradient. For a bound it is that of the slack's derivative in `x`.
    """

    s: Array
    z: Array
    sign: Array
    wanted: Array
    ds: Array
    dz: Array
    x: Array
    gradient: Array
    rhs: Array
    curvature: Array
    kink_curvature: Array
    kink_offset: Array
    kinks: int

    @staticmethod
    def of(x: Array, barriers: list[Any], i: int) -> "State":
        """From problem `i` of the torch path's barriers, of which any for kinks comes first."""
        kinks = 0 if hasattr(barriers[0], "sign") else 2
        signs = [v.sign[i].numpy(force=True) for v in barriers[kinks // 2 :]]
        signs = [barriers[0].exists[i].numpy(force=True) * [[-1], [1]], *signs] if kinks else signs
        s, z = (
            np.concatenate([getattr(v, k)[i] for v in barriers]) for k in ("slack", "multiplier")
        )
        planes, vectors = np.zeros((3, *s.shape)), np.zeros((5, len(x)))
        return State(s, z, np.concatenate(signs), *planes, x.copy(), *vectors, kinks)  # type: ignore[call-arg]


@routine
def _right_side(state: State) -> None:
    """Minus the gradient of the Lagrangian, once each product `s z` has changed as wanted."""
    s, z, sign, wanted = state.s, state.z, state.sign, state.wanted
    x, rhs, change = state.x, state.rhs, state.kink_offset
    for j in range(len(x)):
        rhs[j] = -state.gradient[j]
    for j in range(len(x) if state.kinks else 0):
        plus, minus = s[0, j] + wanted[0, j] / z[0, j], s[1, j] + wanted[1, j] / z[1, j]
        change[j] = (x[j] - plus + minus) * state.kink_curvature[j]
        rhs[j] -= (z[1, j] - z[0, j]) / 2 + change[j]
    for k in range(state.kinks, len(s)):
        for j in range(len(x)):
            rhs[j] += sign[k, j] * (z[k, j] + wanted[k, j] / s[k, j])


@routine
def _motion(state: State, dx: Array) -> float:
    """The changes of `s` and `z` that go with `dx`. Returns the longest step that they allow."""
    s, z, sign, wanted = state.s, state.z, state.sign, state.wanted
    ds, dz, fastest = state.ds, state.dz, 1e-3
    for k in range(len(s)):
        for j in range(len(dx) if k < state.kinks else 0):
            dz[k, j] = sign[k, j] * (state.kink_offset[j] + state.kink_curvature[j] * dx[j])
            ds[k, j] = abs(sign[k, j]) * (wanted[k, j] - s[k, j] * dz[k, j]) / z[k, j]
        for j in range(0 if k < state.kinks else len(dx)):
            ds[k, j] = sign[k, j] * dx[j]
            dz[k, j] = abs(sign[k, j]) * (wanted[k, j] - z[k, j] * ds[k, j]) / s[k, j]
        for j in range(len(dx)):
            if -ds[k, j] > fastest * s[k, j] or -dz[k, j] > fastest * z[k, j]:
                fastest = max(-ds[k, j] / s[k, j], -dz[k, j] / z[k, j])
    return 1 / fastest


@kernel(f"void({_STATE})")
def predictor(fields: tuple) -> None:
    """Fill in the curvature, and the right-hand side that aims at no barrier."""
    state = State(*fields)
    s, z, sign, curvature = state.s, state.z, state.sign, state.curvature
    for j in range(len(curvature) if state.kinks else 0):
        state.kink_curvature[j] = abs(sign[0, j]) / (s[0, j] / z[0, j] + s[1, j] / z[1, j])
    for j in range(len(curvature)):
        curvature[j] = state.kink_curvature[j]
    for k in range(len(s)):
        for j in range(len(curvature)):
            state.wanted[k, j] = -s[k, j] * z[k, j]
            curvature[j] += (k >= state.kinks) * abs(sign[k, j]) * z[k, j] / s[k, j]
    _right_side(state)


@kernel(f"void({_STATE}, f8[::1])")
def corrector(fields: tuple, dx: Array) -> None:
    """Fill in the right-hand side that follows the predictor's `dx`."""
    state = State(*fields)
    t, gap, predicted, count = min(_motion(state, dx), 1.0), 0.0, 0.0, 0.0
    s, z, ds, dz = state.s, state.z, state.ds, state.dz
    for k in range(len(s)):
        for j in range(len(dx)):
            on = abs(state.sign[k, j])
            gap, count = gap + on * s[k, j] * z[k, j], count + on
            predicted += on * (s[k, j] + t * ds[k, j]) * (z[k, j] + t * dz[k, j])
    target = min(max((predicted / gap) ** 3, 1e-6), 1.0) * gap / count if count else 0.0
    for k in range(len(s)):
        for j in range(len(dx)):
            state.wanted[k, j] += target - t * ds[k, j] * dz[k, j]
    _right_side(state)


@kernel(f"f8({_STATE}, f8[::1])")
def advance(fields: tuple, dx: Array) -> float:
    """Move along the corrector's `dx`. Returns the length of the step."""
    state = State(*fields)
    t = min(INTERIOR_CAUTION * _motion(state, dx), 1.0)
    for j in range(len(dx)):
        state.x[j] += t * dx[j]
    for k in range(len(state.s)):
        for j in range(len(dx)):
            state.s[k, j] += t * state.ds[k, j]
            state.z[k, j] += t * state.dz[k, j]
    return t
