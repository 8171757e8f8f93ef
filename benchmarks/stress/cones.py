"""Problems with cones, whose solutions are planted along a path.

Each block's point `z` and multiplier `y` are written down from the geometry of its cone, with no
projection, and the data follow from them and from `x`. All move with one parameter `t` for each
problem, so the derivative of the library's answer in `t` must be that of the planted `x`.
"""

from __future__ import annotations

import time
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_coderiv as tc
from benchmarks.stress.batch import Draw, times
from benchmarks.stress.judge import Tally

BATCH_SIZE = 8
SIZES = (2, 3, 1, 4, 2, 6, 3)
# The errors that are allowed in `x`, for float64 and float32. Where a solution is not regular, it
# moves with the root of the data's rounding, or of the duality gap.
EXACT, ROOT = (1e-9, 1e-3), (1e-3, 2e-2)
# A derivative may be this many times less accurate.
OF_DERIVATIVE = 30

# Whether a block has a share of its ray, its normal, the cone's axis and the polar cone's.
ON_BOUNDARY, INSIDE, AT_APEX = (1, 1, 0, 0), (1, 0, 1, 0), (0, 1, 0, 1)
STRICT = [ON_BOUNDARY, ON_BOUNDARY, INSIDE, AT_APEX]
TIED = [ON_BOUNDARY, (1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 0, 0)]


class Path(Draw):
    """Random numbers that move with `t`. The blocks are in some of the `states`."""

    def __init__(self, seed: int, size: int) -> None:
        super().__init__(seed, BATCH_SIZE, size, torch.float64)
        self.t = torch.zeros(BATCH_SIZE, dtype=torch.float64, requires_grad=True)
        self.states, self.spread = STRICT, 1.0

    def moving(self, *shape: int, shared: bool = False) -> Tensor:
        t = self.t.mean() if shared else self.t.view(-1, *[1] * len(shape))
        shape = shape if shared else (BATCH_SIZE, *shape)
        return self.normal(*shape) + t * self.normal(*shape)

    def positive(self, *shape: int) -> Tensor:
        return 0.5 + self.moving(*shape).sigmoid()

    def shares(self, *shape: int) -> list[Tensor]:
        """Those of a state, for each block."""
        chosen = self.integers(0, len(self.states) - 1, BATCH_SIZE, *shape)
        masks = torch.tensor(self.states)[chosen]
        return [mask * self.positive(*shape) for mask in masks.unbind(-1)]


class Planted(NamedTuple):
    """The blocks of one term, side by side.

    Attributes:
        penalty: Makes it from a function that converts tensors, and the unit of `z` and of `y`.
        inward: A direction from any `z` to the interior.
        polar: A `y` in the interior of the polar cone.
        held: How many directions of `z` the objective cannot leave at no cost, for each problem.
    """

    penalty: Callable[..., Any]
    z: Tensor
    y: Tensor
    inward: Tensor
    polar: Tensor
    held: Tensor


def _ruled(path: Path, penalty: Any, ray: Tensor, normal: Tensor, axes: list[list[float]]):
    (blocks, size), (inward, polar) = ray.shape[1:], ray.new_tensor(axes)
    a, b, c, d = path.shares(blocks, 1)
    ray, normal = (v / v.norm(dim=-1, keepdim=True) for v in (ray, normal))
    z, y, held = a * ray + c * inward, b * normal + d * polar, (size - 1) * (b > 0) + (d > 0)
    axes = inward.repeat(blocks), polar.repeat(blocks)
    return Planted(penalty, z.flatten(1), y.flatten(1), *axes, held.sum((1, 2)))


def second_order(path: Path, blocks: int) -> Planted:
    size = path.choice([2, 3, 3, 4, 7])
    v = path.moving(blocks, size - 1)
    ray, normal = (torch.cat([sign * v.norm(dim=-1, keepdim=True), v], -1) for sign in (1, -1))
    axes = [[sign] + [0] * (size - 1) for sign in (1, -1)]
    return _ruled(path, lambda *_: tc.SecondOrderCone(size), ray, normal, axes)


def exponential(path: Path, blocks: int) -> Planted:
    rho = path.spread * path.moving(blocks, 1)
    ray = torch.cat([rho, 1 + 0 * rho, rho.exp()], -1)
    normal = torch.cat([1 + 0 * rho, 1 - rho, -(-rho).exp()], -1)
    axes = [[-0.5, 0.5, 1], [0.5, -0.5, -1]]
    return _ruled(path, lambda *_: tc.ExponentialCone(), ray, normal, axes)


def power(path: Path, blocks: int) -> Planted:
    alpha = 0.1 + 0.8 * path.moving(blocks, 1).sigmoid()
    weights = torch.cat([alpha, 1 - alpha], -1)
    logs = path.spread * path.moving(blocks, 2)
    mean = path.normal(BATCH_SIZE, blocks, 1).sign() * (weights * logs).sum(-1, True).exp()
    ray = torch.cat([logs.exp(), mean], -1)
    normal = torch.cat([-weights / logs.exp(), 1 / mean], -1)
    axes = [[1, 1, 0], [-1, -1, 0]]
    return _ruled(path, lambda cast, *_: tc.PowerCone(cast(alpha[..., 0])), ray, normal, axes)


def semidefinite(path: Path, blocks: int) -> Planted:
    """Half of the time, all eigenvalues of one sign are equal."""
    order = path.choice([1, 2, 3, 4])
    V, skew = torch.linalg.qr(path.moving(blocks, order, order))[0], path.moving(1, order, order)
    a, b, _, d = path.shares(blocks, order)
    b = torch.where(a > 0, 0, b + d)
    if path.choice([True, False]):
        a, b = (v / v.detach().clamp(min=0.1) for v in (a, b))
    z, y = (V * v[..., None, :] @ V.mT for v in (a, -b))
    z, free = z + path.choice([0, 1]) * (skew - skew.mT), (b == 0).sum(-1)
    identity = torch.eye(order, dtype=z.dtype).flatten().repeat(blocks)
    held = (order * (order + 1) - free * (free + 1)).sum(1) // 2
    cone = tc.SemidefiniteCone(order)
    return Planted(lambda *_: cone, z.flatten(1), y.flatten(1), identity, -identity, held)


def half_spaces(path: Path, rows: int) -> Planted:
    a, b, _, _ = path.shares(rows)
    y, one = torch.where(a > 0, 0, -b), torch.ones(rows, dtype=a.dtype)
    return Planted(lambda *_: tc.Box(lower=0), a, y, one, -one, (y < 0).sum(1))


def equalities(path: Path, rows: int) -> Planted:
    y, zero = path.moving(1), torch.zeros(1, dtype=torch.float64)
    return Planted(lambda *_: tc.Box(0, 0), 0 * y, y, zero, zero + 1, torch.ones(BATCH_SIZE).long())


def ball(path: Path, rows: int) -> Planted:
    """It has no direction to its interior that all problems share, so it comes with few rows."""
    z, (_, b, c, d) = path.moving(rows + 1), path.shares(1)
    radius, zero = z.norm(dim=1, keepdim=True) + c + d, torch.zeros(rows + 1, dtype=z.dtype)
    y = z * b * (d == 0)
    return Planted(lambda cast, unit, _: tc.Ball(cast(radius * unit)), z, y, zero, zero, 0 * b)


def group(path: Path, rows: int) -> Planted:
    v, (a, _, _, d), mu = path.moving(rows + 1), path.shares(1), path.positive(1)
    v, zero = v / v.norm(dim=1, keepdim=True), torch.zeros(rows + 1, dtype=v.dtype)

    def penalty(cast: Callable[..., Tensor], _: float, unit: float) -> tc.GroupL1:
        return tc.GroupL1(cast(mu * unit), zero.long())

    return Planted(penalty, a * v, mu * v / (1 + d), zero, zero, 0 * a)


CONES = [second_order, exponential, power, semidefinite]


@dataclass(frozen=True)
class Case:
    """`x'Q x / 2 + q'x` under the terms, each of which has a matrix and an offset.

    Attributes:
        allowed: The errors in `x`, which is in units of one.
        units: Those in which the library sees the objective, `x`, and each term's rows.
        status: That of the first half of the problems.
        method: If there is one, the only term has the identity, and is given as `g`.
        judged: The entries of `x` that are unique.
        flat: Whether rounding to float32 may move the solution anywhere. The derivative along the
            path is then what is left where huge terms cancel, and need only be finite.
    """

    t: Tensor
    x: Tensor
    Q: Tensor
    q: Tensor
    terms: list[tuple[Planted, Tensor, Tensor]]
    allowed: tuple[float, float]
    units: tuple[float, Tensor | float, list[float]]
    status: str = "CONVERGED"
    method: str | None = None
    judged: Tensor | bool = True
    flat: bool = False

    def solve(self, dtype: torch.dtype, device: str = "cpu", **options: Any) -> tc.Solution:
        """The library's answer, in units of one. The units are powers of two, so that is exact."""

        def cast(v: Tensor) -> Tensor:
            return v.to(device, dtype)

        cost, unit, rows = self.units
        unit, terms = unit * torch.ones_like(self.q[0]), []
        for (part, C, d), own in zip(self.terms, rows, strict=True):
            penalty = part.penalty(cast, own, cost / own)
            terms.append(tc.Composed(penalty, cast(own * C / unit), offset=cast(own * d)))
        f = tc.Quadratic(cast(cost * self.Q / unit / unit[:, None]), cast(cost * self.q / unit))
        given = [terms[0].penalty] if self.method else [None, *terms]
        found = tc.solve(f, *given, method=self.method or "auto", on_failure="ignore", **options)
        return found._replace(x=found.x.to(unit) / unit * self.judged)


def _parts(path: Path, others: list[Any]) -> list[Planted]:
    kinds = [path.choice(CONES)] + [path.choice(CONES + others) for _ in range(path.n // 2)]
    return [kind(path, int(path.integers(1, path.n))) for kind in kinds]


def _around(path: Path, parts: list[Planted], n: int, rank: int, allowed: Any) -> Case:
    """The first variable leads to the interior."""
    shared, x, terms = path.choice([True, False]), path.moving(n), []
    root = path.moving(rank, n, shared=shared) / max(rank, 1) ** 0.5
    Q = root.mT @ root
    q = -times(Q, x)
    for part in parts:
        C = path.moving(part.z.shape[1], n, shared=shared) / n**0.5
        C = torch.cat([0 * C[..., :1] + part.inward[:, None], C[..., 1:]], -1)
        terms.append((part, C, part.z - times(C, x)))
        q = q - times(C.mT, part.y)
    return Case(path.t, x, Q, q, terms, allowed, (1.0, 1.0, [1.0] * len(parts)))


def _regular(path: Path, allowed: Any = EXACT) -> Case:
    parts = _parts(path, [half_spaces, equalities, ball, group])
    n = 2 + sum(part.z.shape[1] for part in parts) * 5 // 4
    return _around(path, parts, n, 2 * n, allowed)


def cone_boundary(path: Path) -> Case:
    return _regular(path)


def cone_apex(path: Path) -> Case:
    path.states = [AT_APEX, AT_APEX, AT_APEX, ON_BOUNDARY]
    return _regular(path)


def cone_ties(path: Path) -> Case:
    """Without strict complementarity."""
    path.states = TIED
    return _regular(path, ROOT)


def cone_lopsided(path: Path) -> Case:
    """The entries of a block of three differ by many digits, as in the tail of a softmax."""
    path.spread = 6.0
    return _regular(path)


def cone_units(path: Path) -> Case:
    case = _regular(path)
    cost, *rows = (2.0 ** path.integers(-20, 20, 1 + len(case.terms))).tolist()
    return replace(case, units=(cost, 2.0 ** path.integers(-15, 15, case.x.shape[1]), rows))


def cone_crowded(path: Path) -> Case:
    """More constraints are active than there are variables, so the multipliers are not unique."""
    parts = [*_parts(path, [half_spaces]), second_order(path, 1)]
    n = 1 + sum(int(part.inward.count_nonzero()) for part in parts) // 2
    return _around(path, parts, n, 2 * n, ROOT)


def cone_linear(path: Path, weight: Tensor | float = 1.0) -> Case:
    """With a linear objective, and no more variables than the constraints hold. The multipliers of
    the first term have this `weight`."""
    path.states = [ON_BOUNDARY] * 4 + [AT_APEX]
    first, *others = *_parts(path, [half_spaces]), second_order(path, 1)
    parts = [first._replace(y=weight * first.y), *others]
    n = int(sum(part.held for part in parts).min())
    return _around(path, parts, n, 0, (ROOT[0], 0.1))  # A vertex may be ill-conditioned.


def cone_flat(path: Path) -> Case:
    """The objective is nearly flat along the boundary, so points far from the solution have a tiny
    duality gap."""
    return replace(cone_linear(path, path.decades(-7, -3, BATCH_SIZE, 1)), flat=True)


def cone_idle(path: Path) -> Case:
    """The variable that leads to the interior has no cost, so its solutions go on without end, and
    no multiplier is left. It is not judged."""
    path.states = [INSIDE, (1, 0, 0, 0)]
    case = _of_cones_alone(path, [half_spaces])
    rest = torch.arange(case.x.shape[1]) > 0
    Q, x = case.Q * rest * rest[:, None], case.x * rest * path.choice([0, 1])
    return replace(case, x=x, Q=Q, q=-times(Q, x), judged=rest)


def cone_as_g(path: Path) -> Case:
    """The diagonal may be uneven, which the one step of a projection cannot scale away."""
    path.states = path.choice([STRICT, TIED])
    part = path.choice(CONES)(path, path.n)
    root = path.moving(2 * (n := part.z.shape[1]), n, shared=path.choice([True, False]))
    Q = root.mT @ root / (2 * n) + 0.1 * torch.eye(n, dtype=root.dtype)
    term = part, torch.eye(n, dtype=Q.dtype), 0 * part.z
    if (method := path.choice(["auto", "gdnm", "grnm"])) == "auto":
        Q = Q + path.choice([0, 1]) * path.decades(0, 3, n).diag()
    q = -times(Q, part.z) - part.y
    return Case(path.t, part.z, Q, q, [term], EXACT, (1.0, 1.0, [1.0]), method=method)


def _in_first_half(new: Tensor, old: Tensor) -> Tensor:
    return torch.cat([new[: BATCH_SIZE // 2], old.expand_as(new)[BATCH_SIZE // 2 :]])


def _of_cones_alone(path: Path, others: list[Any]) -> Case:
    parts = _parts(path, others)
    n = 2 + sum(part.z.shape[1] for part in parts) * 5 // 4
    return _around(path, parts, n, 2 * n, EXACT)


def cone_infeasible(path: Path) -> Case:
    """A polar `y` has `C'y = 0` and `y'd > 0`. With few variables, rounding cannot undo that."""
    wide, terms = path.choice([True, False]), []
    case = _of_cones_alone(path, [half_spaces, equalities]) if wide else cone_crowded(path)
    y = [part.polar + part.y.detach() for part, _, _ in case.terms]
    size = sum(v.square().sum(1, True) for v in y)
    slope = sum(times(C.mT, v) for v, (_, C, _) in zip(y, case.terms, strict=True))
    value = sum((v * d).sum(1, True) for v, (_, _, d) in zip(y, case.terms, strict=True))
    margin = path.decades(-3, 0, BATCH_SIZE, 1) * size.sqrt()
    for v, (part, C, d) in zip(y, case.terms, strict=True):
        C = _in_first_half(C - (v / size)[:, :, None] * slope[:, None], C)
        terms.append((part, C, _in_first_half(d + (margin - value) * v / size, d)))
    return replace(case, terms=terms, status="INFEASIBLE")


def cone_unbounded(path: Path) -> Case:
    """The variable that leads to the interior has no curvature, and a negative cost."""
    case = _of_cones_alone(path, [half_spaces, equalities])
    rest = torch.arange(case.x.shape[1]) > 0
    Q = _in_first_half(case.Q.expand(BATCH_SIZE, -1, -1) * rest * rest[:, None], case.Q)
    q = _in_first_half(torch.where(rest, case.q, -path.decades(-2, 0, BATCH_SIZE, 1)), case.q)
    return replace(case, Q=Q, q=q, status="UNBOUNDED")


_SOLVABLE = cone_boundary, cone_apex, cone_ties, cone_lopsided, cone_units, cone_crowded
_SOLVABLE += cone_linear, cone_flat, cone_idle, cone_as_g
SOLVABLE = {kind.__name__: kind for kind in _SOLVABLE}
INVALID = {kind.__name__: kind for kind in (cone_infeasible, cone_unbounded)}
KINDS = SOLVABLE | INVALID


def build(kind: str, index: int, seed: int = 0) -> Case:
    """Batch number `index` of a kind."""
    key = zlib.crc32(f"{kind} {index} {seed}".encode())
    return KINDS[kind](Path(key, SIZES[index % len(SIZES)]))


def errors(case: Case, found: tc.Solution) -> tuple[Tensor, Tensor, bool]:
    """Those of `x`, and of its derivative along the path; and whether backward has warned."""
    weights = torch.arange(case.x.numel(), dtype=torch.float64).view_as(case.x).square().cos()
    weights = weights * found.converged.cpu()[:, None]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tc.ConvergenceWarning)
        (ours,), (right,) = (
            torch.autograd.grad(x, case.t, weights, retain_graph=True) for x in (found.x, case.x)
        )
    of_x = (found.x - case.x).detach().abs().amax(1)
    return of_x, (ours - right).abs() / weights.norm(dim=1).clamp(min=1), bool(caught)


def _is_as_good(case: Case, found: tc.Solution) -> Tensor:
    """Which answers to linear objectives are as feasible and as cheap as the planted one, but for
    float32's rounding."""
    x, eps = found.x.detach(), torch.finfo(torch.float32).eps
    good = (case.q * (x - case.x)).sum(1) <= 4 * eps * (case.q * x).abs().sum(1)
    for part, C, d in case.terms:
        z = times(C, x) + d
        outside = z - part.penalty(lambda v: v, 1.0, 1.0).prox(z, z.new_zeros(()))
        good &= outside.abs().amax(1) <= 4 * eps * (times(C.abs(), x.abs()) + d.abs()).amax(1)
    return good & ~case.Q.any()


def judge(case: Case, dtype: torch.dtype, device: str = "cpu") -> Tally:
    """Rounding to float32 breaks ties, and may give a conflict a distant solution, so derivatives
    at ties and conflicts among many variables are judged in float64 alone."""
    single, start = dtype == torch.float32, time.perf_counter()
    if single and (case.flat or (case.status == "INFEASIBLE" and case.allowed == EXACT)):
        return Tally()
    invalid = 0 if case.status == "CONVERGED" else BATCH_SIZE // 2
    total, allowed = Tally(sound=BATCH_SIZE - invalid, invalid=invalid), case.allowed[single]
    try:
        found = case.solve(dtype, device)
        of_x, of_derivative, warned = errors(case, found)
    except Exception as error:
        return total + Tally(crashed=BATCH_SIZE, failures=[f"raised {error!r}"])
    total += Tally(library_seconds=time.perf_counter() - start)
    checks = not (warned or case.flat or (single and (case.allowed != EXACT or case.method)))
    for row, (code, steps) in enumerate(zip(found.status, found.iterations.tolist(), strict=True)):
        status, expected = tc.Status(int(code)).name, case.status if row < invalid else "CONVERGED"
        fault, counts = "", {"named": 1} if row < invalid else {"solved": 1}
        if status in ("STALLED", "MAX_ITER"):
            fault, counts = "unsolved", {}
        elif status != expected:
            false = "false_converged" if status == "CONVERGED" else "false_failures"
            fault, counts = f"false status, expected {expected}", {false: 1}
        elif single and row >= invalid and of_x[row] > allowed and _is_as_good(case, found)[row]:
            fault, counts = "no reference, as rounding has moved the solution", {"undecided": 1}
        elif row >= invalid and not of_x[row] <= allowed:
            fault, counts = f"wrong answer, off by {of_x[row]:.1e}", {"false_converged": 1}
        elif not of_derivative[row] <= (OF_DERIVATIVE * allowed if checks else torch.inf):
            fault, counts["bad_gradients"] = f"bad gradient, off by {of_derivative[row]:.1e}", 1
        failures = [f"problem {row}: {fault} ({status} in {steps} steps)"] if fault else []
        checked = int(checks and "solved" in counts)
        total += Tally(most_steps=steps, checked_gradients=checked, failures=failures, **counts)
    return total
