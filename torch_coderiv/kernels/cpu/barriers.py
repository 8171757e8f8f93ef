"""Mehrotra's predictor and corrector for one problem, in a few fused passes.

A *value* is a variable, or with constraints an entry of `C x`.
"""

from typing import NamedTuple

from ...tolerances import INTERIOR_CAUTION
from .compiler import Array, kernel, routine

_STATE = f"Tuple(({'f8[:,::1], ' * 7}{'f8[::1], ' * 6}i8))"


class State(NamedTuple):
    """The first seven are `(kinds, values)`: the slacks `s`, their multipliers `z`, and so on.

    The first `kinks` kinds, 0 or 2, split a value, and their `sign` is that of their multiplier's
    derivative in the subgradient. The others tend to `sign * (value - bound)`. Where the sign is
    zero there is no such inequality, and `s` and `z` stay 1.
    """

    s: Array
    z: Array
    sign: Array
    bound: Array
    wanted: Array
    ds: Array
    dz: Array
    value: Array
    gradient: Array
    rhs: Array
    curvature: Array
    kink_curvature: Array
    kink_offset: Array
    kinks: int


@routine
def _right_side(state: State) -> None:
    """Minus the gradient of the Lagrangian, once each product `s z` has changed as wanted."""
    s, z, sign, wanted = state.s, state.z, state.sign, state.wanted
    value, rhs, change = state.value, state.rhs, state.kink_offset
    for j in range(len(value)):
        rhs[j] = -state.gradient[j]
    for j in range(len(value) if state.kinks else 0):
        plus, minus = s[0, j] + wanted[0, j] / z[0, j], s[1, j] + wanted[1, j] / z[1, j]
        change[j] = (value[j] - plus + minus) * state.kink_curvature[j]
        rhs[j] -= (z[1, j] - z[0, j]) / 2 + change[j]
    for k in range(state.kinks, len(s)):
        for j in range(len(value)):
            gap = sign[k, j] * (value[j] - state.bound[k, j]) - s[k, j]
            rhs[j] += sign[k, j] * (z[k, j] + (wanted[k, j] - z[k, j] * gap) / s[k, j])


@routine
def _motion(state: State, d: Array) -> tuple[float, float]:
    """The changes of `s` and `z` that go with the values' direction `d`. Returns the lengths of the
    steps that each can take."""
    s, z, sign, wanted = state.s, state.z, state.sign, state.wanted
    ds, dz, s_rate, z_rate = state.ds, state.dz, INTERIOR_CAUTION, INTERIOR_CAUTION
    for k in range(len(s)):
        for j in range(len(d) if k < state.kinks else 0):
            dz[k, j] = sign[k, j] * (state.kink_offset[j] + state.kink_curvature[j] * d[j])
            ds[k, j] = abs(sign[k, j]) * (wanted[k, j] - s[k, j] * dz[k, j]) / z[k, j]
        for j in range(0 if k < state.kinks else len(d)):
            gap = sign[k, j] * (state.value[j] - state.bound[k, j]) - s[k, j]
            ds[k, j] = sign[k, j] * d[j] + abs(sign[k, j]) * gap
            dz[k, j] = abs(sign[k, j]) * (wanted[k, j] - z[k, j] * ds[k, j]) / s[k, j]
        for j in range(len(d)):
            if -ds[k, j] > s_rate * s[k, j]:
                s_rate = -ds[k, j] / s[k, j]
            if -dz[k, j] > z_rate * z[k, j]:
                z_rate = -dz[k, j] / z[k, j]
    return INTERIOR_CAUTION / s_rate, INTERIOR_CAUTION / z_rate


@kernel(f"f8({_STATE}, b1[::1])")
def predictor(fields: tuple, movable: Array) -> float:
    """Fill in the curvature, and the right-hand side that aims at no barrier. Returns the largest
    gradient of the Lagrangian."""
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
    violation = 0.0
    for j in range(len(curvature)):
        total = state.gradient[j]
        for k in range(len(s)):
            total += sign[k, j] * z[k, j] * (0.5 if k < state.kinks else -1.0)
        violation = max(violation, abs(total) * movable[j])
    return violation


@kernel(f"f8({_STATE}, f8[::1])")
def corrector(fields: tuple, d: Array) -> float:
    """Fill in the right-hand side that follows the predictor's `d`. Returns the mean of `s z`."""
    state = State(*fields)
    (primal, dual), gap, predicted, count = _motion(state, d), 0.0, 0.0, 0.0
    s, z, ds, dz = state.s, state.z, state.ds, state.dz
    for k in range(len(s)):
        for j in range(len(d)):
            on = abs(state.sign[k, j])
            gap, count = gap + on * s[k, j] * z[k, j], count + on
            predicted += on * (s[k, j] + primal * ds[k, j]) * (z[k, j] + dual * dz[k, j])
    target = min(max((predicted / gap) ** 3, 1e-6), 1.0) * gap / count if count else 0.0
    trust = min(primal, dual)  # After a short step, the second-order term would mislead.
    for k in range(len(s)):
        for j in range(len(d)):
            state.wanted[k, j] += target - trust * ds[k, j] * dz[k, j]
    _right_side(state)
    return gap / max(count, 1.0)


@kernel(f"f8({_STATE}, f8[::1])")
def advance(fields: tuple, d: Array) -> float:
    """Move along the corrector's `d`. Returns the length of the multipliers' step."""
    state = State(*fields)
    primal, dual = _motion(state, d)
    for j in range(len(d)):
        state.value[j] += primal * d[j]
    for k in range(len(state.s)):
        for j in range(len(d)):
            state.s[k, j] += primal * state.ds[k, j]
            state.z[k, j] += dual * state.dz[k, j]
    return dual
