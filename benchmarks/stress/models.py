"""Random CVXPY models for `CvxpyLayer`, with Clarabel as their reference.

A model is written twice from one seed: for the layer, in units that may be far from one, and for
Clarabel without them. Its answer is unique, and every rule holds at one point with room to spare.
To add an atom, write a function of a `Writer`, and list it in `COSTS` or `RULES`, or in their
conic counterparts.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from torch import Tensor

import torch_coderiv as tc
from benchmarks.stress.everyday_parts import Rng, exact
from benchmarks.stress.written import BATCH_SIZE, FAILED, Case, Input

UNIX_TIME = 1.7e9
# Clarabel's answers then have about nine digits, which suits differences with this step.
CLARABEL_STEP = 1e-4
# With cones they have only about five, however small its tolerances.
CONIC_STEP, CONIC_ROUGHNESS = 3e-3, 100
_CONIC = {f"tol_{name}": 1e-11 for name in ("gap_abs", "gap_rel", "feas")}
_CONIC |= {f"reduced_{name}": 1e-9 for name in _CONIC}
_TIGHT = {f"tol_{name}": 1e-13 for name in ("gap_abs", "gap_rel", "feas")}
_TIGHT |= {f"reduced_{name}": 1e-10 for name in _TIGHT}


@dataclass(frozen=True)
class Style:
    """What makes a model hard.

    Attributes:
        octaves: Units of variables, rules and the objective are up to this power of two from one.
        dated: Whether it has a fit on Unix times.
        idle: Costs whose weights are parameters, and zero in some problems or in all.
        failing: Whether one problem has no answer.
        conic: Whether it has costs and rules that need cones.
    """

    octaves: int = 0
    dated: bool = False
    idle: tuple[str, ...] = ()
    failing: bool = False
    conic: bool = False


class Writer:
    """The draws for one model. Atoms are functions of `z`, which is `units * x`."""

    def __init__(self, seed: int, n: int, style: Style, tame: bool) -> None:
        self.rng, self.n, self.style, self.tame = np.random.default_rng(seed), n, style, tame
        self.x, self.units = cp.Variable(n, name="x"), self.unit(n)
        self.z = self.x if (self.units == 1).all() else cp.multiply(self.units, self.x)
        self.inside = self.rng.uniform(-0.5, 0.5, n)
        self.parameters: list[cp.Parameter] = []
        self.inputs: list[Input] = []
        self.constants_only = False

    def unit(self, *shape: int) -> np.ndarray:
        """Powers of two, so that both statements are exactly the same problem."""
        powers = self.rng.integers(-self.style.octaves, self.style.octaves + 1, shape)
        return 2.0 ** (powers * (not self.tame))

    def parameter(self, name: str, value: np.ndarray, batched: bool, weight: bool = False):
        name = f"{name}{len(self.inputs)}"
        self.parameters.append(cp.Parameter(value.shape[batched:], name, nonneg=weight))
        self.inputs.append(Input(name, value, batched, weight=weight))
        return self.parameters[-1]

    def data(self, name: str, value: np.ndarray, spread: float = 0.3):
        """A constant, a shared parameter, or one that differs by up to `spread` in each problem."""
        kind, value = self.rng.integers(3), np.asarray(value)
        if kind == 0 or self.constants_only:
            return value
        noise = self.rng.uniform(-spread, spread, (BATCH_SIZE, *value.shape))
        return self.parameter(name, value + noise if kind == 2 else value, bool(kind == 2))

    def times(self, M):
        return M @ self.z if isinstance(M, cp.Expression) else (M * self.units) @ self.x

    def affine(self, rows: int = 0):
        """`z - b`, `z` itself or `M z - b`. If `rows` is given, `M` has so many."""
        form = 2 if rows else self.rng.integers(4)
        if form < 2:
            return self.z - self.data("centre", self.rng.normal(size=self.n)) if form else self.z
        M = self.rng.normal(size=(rows or self.rng.integers(1, self.n + 2), self.n))
        return self.times(self.data("matrix", M)) - self.data(
            "target", self.rng.normal(size=len(M))
        )

    def weighted(self, cost: Callable, zero: bool = False):
        """DPP lets a parameter weigh only what has no parameter of its own."""
        weights, kind = self.rng.uniform(0.1, 2, BATCH_SIZE), self.rng.integers(4)
        if kind > 1 and not zero:
            return weights[0] * cost(self)
        weights[[0, -1]] *= not zero
        self.constants_only, batched = True, bool(kind % 2)
        value, self.constants_only = cost(self), False
        return self.parameter("weight", weights if batched else weights[0], batched, True) * value

    def room(self, *shape: int) -> np.ndarray:
        return self.rng.uniform(0.3, 1, shape)


def linear(w: Writer):
    return w.data("price", w.rng.normal(size=w.n)) @ w.z


def quad_form(w: Writer):
    root = w.rng.normal(size=(w.n + 2, w.n))
    return cp.quad_form(w.x, (root.T @ root / w.n + np.eye(w.n) / 4) * np.outer(w.units, w.units))


def dated_fit(w: Writer):
    """The intercept takes up the mean of the times, so the tame statement leaves that out."""
    times, spread = exact(w.rng.normal(size=12)), w.rng.choice([64, 4096])
    column = (times + (not w.tame) * UNIX_TIME / spread) * w.units[0]
    return cp.sum_squares(column * w.x[0] + cp.Variable() - w.data("target", w.rng.normal(size=12)))


# Each makes the answer unique: the last together with a box, as its prices are generic.
ANCHORS: dict[str, Callable] = {
    "fit": lambda w: cp.sum_squares(w.affine(2 * w.n + 3)),
    "distance": lambda w: cp.sum_squares(w.z - w.data("centre", 2 * w.rng.normal(size=w.n))),
    "quadratic": lambda w: quad_form(w) + 2 * linear(w),
    "vertex": linear,
}
COSTS: dict[str, Callable] = {
    "sum_squares": lambda w: cp.sum_squares(w.affine()),
    "quad_form": quad_form,
    "huber": lambda w: cp.sum(cp.huber(w.affine(), w.rng.uniform(0.2, 1.5))),
    "pos": lambda w: cp.sum(cp.pos(w.affine())),
    "abs": lambda w: w.room(w.n) @ cp.abs(w.z - w.data("centre", w.rng.normal(size=w.n))),
    "norm1": lambda w: cp.norm1(w.affine()),
    "norm_inf": lambda w: cp.norm_inf(w.affine()),
    "max": lambda w: cp.max(w.affine()),
    "maximum": lambda w: cp.sum(cp.maximum(w.affine(3), w.affine(3))),
    "linear": linear,
}


def symmetric(w: Writer):
    half = cp.reshape(w.affine(4), (2, 2), order="C")
    return (half + half.T) / 2


CONIC_COSTS: dict[str, Callable] = {
    "norm": lambda w: cp.norm(w.affine()),
    "groups": lambda w: cp.sum(cp.norm(cp.reshape(w.affine(4), (2, 2), order="C"), axis=0)),
    "power": lambda w: cp.sum(cp.power(cp.abs(w.affine()), 1.5)),
    "exp": lambda w: cp.sum(cp.exp(w.affine() / 3)),
    "logistic": lambda w: cp.sum(cp.logistic(w.affine())),
    "log_sum_exp": lambda w: cp.log_sum_exp(w.affine(3)),
    "entropy": lambda w: -cp.sum(cp.entr(w.z + 1)),
    "lambda_max": lambda w: cp.lambda_max(symmetric(w)),
}


def bounds(w: Writer) -> list:
    lower, upper = (w.data("bound", w.inside + sign * w.room(w.n), 0.1) for sign in (-1, 1))
    return [w.z >= lower, w.z <= upper]


def inequalities(w: Writer) -> list:
    G, unit = w.rng.normal(size=(w.n, w.n)), w.unit(w.n)
    side = w.data("side", G @ w.inside + w.room(w.n), 0.05)
    return [cp.multiply(unit, w.times(w.data("matrix", G, 0.1 / w.n))) <= cp.multiply(unit, side)]


def equality(w: Writer) -> list:
    E, unit = w.rng.uniform(0.5, 1.5, (1, w.n)), w.unit()
    side = w.data("side", E @ w.inside, 0.02)
    return [unit * w.times(w.data("matrix", E, 0.02)) == unit * side]


def balance(w: Writer) -> list:
    """The last equality follows from the others, but only in all the digits of the constants."""
    rows = w.rng.normal(size=(1 + w.n // 4, w.n))
    E = np.r_[rows, w.room(1, len(rows)) @ rows][: len(rows) + (not w.tame)]
    return [w.times(E) == E @ w.data("point", w.inside, 0.02)]


def ball(norm: Callable) -> Callable:
    def rule(w: Writer) -> list:
        centre = w.data("centre", w.inside, 0.05 / w.n)
        return [norm(w.z - centre) <= w.data("radius", 0.5 + w.room(), 0.1)]

    return rule


RULES: dict[str, Callable] = {
    "bounds": bounds,
    "inequalities": inequalities,
    "norm1": ball(cp.norm1),
    "norm_inf": ball(cp.norm_inf),
    "max": ball(cp.max),
    "pos": ball(lambda v: cp.sum(cp.pos(v))),
}


def power_cones(w: Writer) -> list:
    room = w.z - w.inside + 1
    return [cp.PowCone3D(room[0], room[1], w.data("floor", 0.5, 0.1), w.rng.uniform(0.2, 0.8))]


CONIC_RULES: dict[str, Callable] = {
    "norm": ball(cp.norm),
    "squares": ball(cp.sum_squares),
    "exp": ball(lambda v: cp.sum(cp.exp(v)) / v.size - 1),
    "spectral": ball(lambda v: cp.sigma_max(cp.vstack([v, v[::-1]]))),
    "power": power_cones,
}
# A model has at most one of these, which leaves it a feasible point in every problem.
EQUALITIES = (equality, balance)


def write(w: Writer) -> tuple[cp.Problem, str | None]:
    """The model, and the status of the problem that fails, if one does."""
    rng, style = w.rng, w.style
    anchor = rng.choice(list(ANCHORS))
    costs = [ANCHORS[anchor](w), *[dated_fit(w) for _ in range(style.dated)]]
    costs += [w.weighted(COSTS[name]) for name in rng.choice(list(COSTS), rng.integers(3))]
    costs += [w.weighted((COSTS | CONIC_COSTS)[name], zero=True) for name in style.idle]
    names = {*rng.choice(list(RULES), rng.integers(3)), *["bounds"] * int(anchor == "vertex")}
    rules = [rule for name in sorted(names) for rule in RULES[name](w)]
    if style.conic:
        costs += [
            w.weighted(CONIC_COSTS[v]) for v in rng.choice(list(CONIC_COSTS), rng.integers(3))
        ]
        names = rng.choice(list(CONIC_RULES), rng.integers(1, 3), replace=False)
        rules += [rule for name in names for rule in CONIC_RULES[name](w)]
    rules += EQUALITIES[rng.integers(len(EQUALITIES))](w) if rng.random() < 0.4 else []
    expected = rng.choice(["NOT_FINITE", "INFEASIBLE"]) if style.failing else None
    if expected == "INFEASIBLE":
        limits = np.where(np.arange(BATCH_SIZE) == FAILED, -1, 0.5 + w.room(BATCH_SIZE))
        rules.append(cp.abs(w.z[0] - w.inside[0]) <= w.parameter("limit", limits, True))
    elif expected or not any(i.batched for i in w.inputs):
        targets = rng.normal(size=(BATCH_SIZE, 2))
        targets[FAILED, 0] = np.nan if expected else 0.5
        M = w.parameter("matrix", rng.normal(size=(2, w.n)), False)
        costs.append(cp.sum_squares(M @ w.z - w.parameter("target", targets, True)))
    return cp.Problem(cp.Minimize(w.unit() * sum(costs)), rules), expected


def by_clarabel(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    x: cp.Variable,
    tolerances: dict = _TIGHT,
) -> Callable:
    """A `Case.reference`."""

    def reference(*values: np.ndarray) -> np.ndarray | None:
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = value
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(cp.CLARABEL, warm_start=False, **tolerances)
        except cp.SolverError:
            return None
        return x.value.copy() if problem.status.startswith("optimal") else None

    return reference


def model(rng: Rng, n: int, style: Style) -> Case:
    seed = int(rng.integers(2**32))
    given, tame = (Writer(seed, n, style, tame) for tame in (False, True))
    problem, expected = write(given)

    def solve(*values: Tensor) -> tuple[Tensor, Tensor]:
        layer = tc.nn.CvxpyLayer(problem, given.parameters, [given.x], on_failure="ignore")
        found = layer(*values, full_output=True)
        return found.variables[0], found.status

    statement = write(tame)[0], tame.parameters, tame.x
    reference = by_clarabel(*statement, _CONIC if style.conic else _TIGHT)
    step, roughness = (CONIC_STEP, CONIC_ROUGHNESS) if style.conic else (CLARABEL_STEP, 1)
    return Case(given.inputs, solve, reference, given.units, step, expected, roughness)


def random_model(rng: Rng, n: int) -> Case:
    return model(rng, n, Style())


def scaled_model(rng: Rng, n: int) -> Case:
    return model(rng, n, Style(octaves=int(rng.integers(8, 21))))


def dated_model(rng: Rng, n: int) -> Case:
    return model(rng, n, Style(dated=True))


def zero_weight_model(rng: Rng, n: int) -> Case:
    return model(rng, n, Style(idle=tuple(rng.choice(list(COSTS), rng.integers(1, 3)))))


def failing_model(rng: Rng, n: int) -> Case:
    return model(rng, n, Style(failing=True))


def conic_model(rng: Rng, n: int) -> Case:
    return model(rng, n, Style(conic=True))


def awkward_conic_model(rng: Rng, n: int) -> Case:
    idle = tuple(rng.choice(list(CONIC_COSTS), rng.integers(2)))
    return model(rng, n, Style(octaves=int(rng.integers(16)), idle=idle, conic=True))


def failing_conic_model(rng: Rng, n: int) -> Case:
    return model(rng, n, Style(failing=True, conic=True))


SOLVABLE = (
    random_model,
    scaled_model,
    dated_model,
    zero_weight_model,
    conic_model,
    awkward_conic_model,
)
INVALID = (failing_model, failing_conic_model)
