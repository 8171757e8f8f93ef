"""Judges any layer on its data as they were written, by a reference and its differences.

The reference sees the inputs with the digits that the library got, and nothing that the library
made of them. It may solve a tamer statement with the same answer.
"""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

import torch_coderiv as tc
from benchmarks.stress.constrained import verdict
from benchmarks.stress.judge import Tally

# A problem costs its reference a dozen solves, so batches are small. This one fails, if any does.
BATCH_SIZE, FAILED = 3, 1
# In each entry, relative to one more than its size. For float64 Clarabel's accuracy sets the limit.
ALLOWED = {torch.float64: 1e-6, torch.float32: 1e-5}
# The same for a slope, which is judged only where two differences agree that well.
ALLOWED_IN_SLOPES = 1e-3


@dataclass(frozen=True)
class Input:
    """One tensor that the library gets.

    Attributes:
        batched: Whether the first dimension runs over the problems.
        moves: Whether its gradient is judged, along a random direction in proportion to it.
        weight: Whether it cannot be negative, so that a zero moves too, but only upwards.
    """

    name: str
    value: np.ndarray
    batched: bool = False
    moves: bool = True
    weight: bool = False


@dataclass(frozen=True)
class Case:
    """A batch, and two ways to solve it.

    Attributes:
        solve: The library's `x` and statuses, for a tensor of each input.
        reference: `units * x` for one problem's arrays, or `None` if it cannot tell.
        step: That of the differences, which suits the reference's accuracy.
        expected: The status of problem `FAILED`, if it has no answer.
        roughness: How many times larger the reference's errors are than the allowances assume.
    """

    inputs: Sequence[Input]
    solve: Callable[..., tuple[Tensor, Tensor]]
    reference: Callable[..., np.ndarray | None]
    units: np.ndarray | float = 1.0
    step: float = 1e-6
    expected: str | None = None
    roughness: float = 1.0
    known: dict[bytes, np.ndarray | None] = field(default_factory=dict, repr=False)

    def answer(self, values: Sequence[np.ndarray], row: int) -> np.ndarray | None:
        """The reference's, for one problem of a batch with these values of the inputs."""
        own = [v[row] if i.batched else v for i, v in zip(self.inputs, values, strict=True)]
        if (key := b"".join(v.tobytes() for v in own)) not in self.known:
            self.known[key] = self.reference(*own)
        return self.known[key]


@contextlib.contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def solved(f: object, *penalties: object, **options: object) -> tuple[Tensor, Tensor]:
    """What `Case.solve` returns, from `tc.solve`."""
    solution = tc.solve(f, *penalties, on_failure="ignore", **options)
    return solution.x, solution.status


def judge(case: Case, dtype: torch.dtype, device: str = "cpu") -> Tally:
    """Solve a batch, and run its backward pass from the problems that were solved rightly."""
    leaves = [
        torch.tensor(i.value, dtype=dtype, device=device, requires_grad=i.moves)
        for i in case.inputs
    ]
    values, start = [_array(v) for v in leaves], time.perf_counter()
    try:
        x, status = case.solve(*leaves)
        total = Tally(library_seconds=time.perf_counter() - start)
        if x.dtype != dtype:
            raise TypeError(f"the result is {x.dtype}")
    except Exception as error:
        return Tally(sound=BATCH_SIZE, crashed=BATCH_SIZE, failures=[f"raised {error!r}"])
    cotangents = {}
    for row, found in enumerate(_array(x) * case.units):
        name, expected = tc.Status(int(status[row])).name, case.expected if row == FAILED else None
        right = None if expected else case.answer(values, row)
        error = np.inf if right is None else (np.abs(found - right) / (1 + np.abs(right))).max()
        counts, fault = verdict(
            name, expected, error <= max(ALLOWED[dtype], case.roughness * ALLOWED[torch.float64])
        )
        if right is None and not expected:
            counts, fault = {"sound": 1, "undecided": 1}, ""
        if "solved" in counts:
            cotangents[row] = np.cos(np.arange(len(right)) + row) / (1 + np.abs(right))
        line = f"problem {row}: {fault} ({name}, error {error:.1e})"
        total += Tally(failures=[line] * bool(fault), **counts)
    return total + _judge_gradients(case, leaves, x, cotangents) if cotangents else total


def _judge_gradients(
    case: Case, leaves: list[Tensor], x: Tensor, cotangents: dict[int, np.ndarray]
) -> Tally:
    places, start = [i for i, v in enumerate(leaves) if v.requires_grad], time.perf_counter()
    weights = x.new_tensor(np.stack(list(cotangents.values())) * case.units)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", tc.ConvergenceWarning)
            loss, moving = (x[list(cotangents)] * weights).sum(), [leaves[i] for i in places]
            gradients = torch.autograd.grad(loss, moving, materialize_grads=True)
    except Exception as error:
        return Tally(crashed=BATCH_SIZE, failures=[f"backward raised {error!r}"])
    total, values = Tally(library_seconds=time.perf_counter() - start), [*map(_array, leaves)]
    for place, gradient in zip(places, map(_array, gradients), strict=True):
        d = direction(case.inputs[place], values[place], place)
        first, second = _differences(case, values, place, d, cotangents)
        found, right = (gradient * d).sum(), (first + second) / 2
        allowed = ALLOWED_IN_SLOPES * case.roughness**0.5 * (1 + abs(right))
        is_smooth = bool(abs(first - second) <= allowed)
        is_wrong = not np.isfinite(found) or (is_smooth and abs(found - right) > 2 * allowed)
        line = f"the slope in {case.inputs[place].name} is {found:.6g} for {right:.6g}"
        counts = {"checked_gradients": int(is_smooth), "bad_gradients": int(is_wrong)}
        total += Tally(failures=[line] * bool(is_wrong), **counts)
    return total


def direction(given: Input, value: np.ndarray, seed: int) -> np.ndarray:
    """The one along which the gradient in an input with this `value` is judged."""
    own = np.random.default_rng(seed).normal(size=value.shape) * np.nan_to_num(value, nan=0)
    return np.where((value == 0) & given.weight, 1, own)


def _differences(
    case: Case, values: list[np.ndarray], place: int, d: np.ndarray, cotangents: dict
) -> np.ndarray:
    """The reference's slopes over two adjacent steps along `d`, which keep a weight's sign."""

    def loss(steps: int) -> float:
        moved = list(values)
        moved[place] = np.asarray(values[place] + steps * case.step * d)
        answers = [(case.answer(moved, row), w) for row, w in cotangents.items()]
        return sum(np.nan if x is None else x @ w for x, w in answers)

    one_sided = case.inputs[place].weight and not values[place].all()
    return np.diff([loss(steps + one_sided) for steps in (-1, 0, 1)]) / case.step


def _array(v: Tensor) -> np.ndarray:
    return v.detach().cpu().double().numpy()
