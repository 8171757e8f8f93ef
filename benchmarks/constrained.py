"""QPs with constraints, in the forms and sizes that users of QP layers bring, with made-up data."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from .generators import gaussian, uniform
from .problems import differentiate, multiply

NAMES = ("Q", "q", "G", "h", "A", "b", "lower", "upper")
# So many problems of a batch are compared with PIQP's. All are checked for feasibility.
_REFEREED = 500


@dataclass(frozen=True)
class QP:
    """The arguments of `tc.qp`, all present, and the names of those that get a gradient."""

    data: dict[str, Tensor]
    learned: tuple[str, ...]

    @staticmethod
    def of(learned: str, **given: Tensor) -> QP:
        q = given["q"]
        n, endless = q.shape[-1], torch.full_like(q[0], torch.inf)
        absent = dict.fromkeys("GA", q.new_zeros(0, n)) | dict.fromkeys("hb", q.new_zeros(0))
        data = absent | {"lower": -endless, "upper": endless} | given
        return QP({name: data[name] for name in NAMES}, tuple(learned.split()))

    def to(self, device: str, dtype: torch.dtype = torch.float64) -> QP:
        return replace(self, data={k: v.to(device, dtype) for k, v in self.data.items()})

    def run(self, layer: Callable[..., Tensor]) -> Tensor:
        """Call `layer(**data)`, and its backward pass if anything is learned."""
        if not self.learned:
            return layer(**self.data)

        def of_learned(*values: Tensor) -> Tensor:
            return layer(**self.data | dict(zip(self.learned, values, strict=True)))

        return differentiate(of_learned, *(self.data[name] for name in self.learned))

    def each(self, most: int | None = None) -> list[dict[str, np.ndarray]]:
        """The problems one by one, or the first of them."""
        return [
            {k: (v[i] if v.dim() > 1 + (k in "QGA") else v).numpy() for k, v in self.data.items()}
            for i in range(len(self.data["q"][:most]))
        ]

    def objective(self, x: Tensor) -> Tensor:
        return (x * (multiply(self.data["Q"], x) / 2 + self.data["q"])).sum(-1)

    @cached_property
    def optimum(self) -> Tensor:
        """PIQP's objective at a tolerance of 1e-11, for the first problems."""
        import piqp

        answers = []
        for own in self.each(_REFEREED):
            solver = piqp.DenseSolver()
            for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
                setattr(solver.settings, name, 1e-11)
            Q, q, G, h, A, b, lower, upper = map(np.asfortranarray, own.values())
            solver.setup(Q, q, A=A, b=b, G=G, h_u=h, x_l=lower, x_u=upper)
            solver.solve()
            answers.append(solver.result.info.primal_obj)
        return torch.tensor(answers, dtype=torch.float64)

    def residual(self, x: Tensor) -> float:
        """The largest violation of a constraint, or relative error in the objective."""
        _, _, G, h, A, b, lower, upper = self.data.values()
        errors = (self.objective(x)[:_REFEREED] - self.optimum).abs() / (1 + self.optimum.abs())
        outside = lower - x, x - upper, multiply(G, x) - h, (multiply(A, x) - b).abs()
        return torch.cat([v.flatten() for v in (errors, *outside)]).max().item()


class DefiniteQP(QP):
    """A QP with a definite `Q`, whose answers can be judged with no other solver."""

    def lower_bound(self, x: Tensor, of_G: Tensor, of_A: Tensor) -> Tensor:
        """The dual's value, which no feasible objective is below, whatever the arguments are."""
        Q, q, G, h, A, b, lower, upper = self.data.values()
        of_G = of_G.clamp(min=0)
        slope = q + multiply(G.mT, of_G) + multiply(A.mT, of_A)
        of_x = -multiply(Q, x) - slope
        bound = torch.where(of_x > 0, upper, lower)
        of_x, bound = (v.where(bound.isfinite(), 0) for v in (of_x, bound))
        L = torch.linalg.cholesky(Q)
        half = torch.linalg.solve_triangular(L, (slope + of_x)[..., None], upper=False)[..., 0]
        offset = (of_G * h).sum(-1) + (of_A * b).sum(-1) + (of_x * bound).sum(-1)
        return -half.square().sum(-1) / 2 - offset

    @cached_property
    def optimum(self) -> Tensor:
        """The bound at this library's multipliers. Wrong ones can fail an answer, never pass it."""
        import torch_coderiv as tc

        with mock.patch.dict(os.environ, TORCH_CODERIV_FAST="0"):  # It compiles nothing.
            found = tc.qp(**self.data, full_output=True)
        return self.lower_bound(found.x, *found.multipliers)[:_REFEREED]


@dataclass(frozen=True)
class Fit(QP):
    """A QP whose objective is `|design x - observed|^2 / 2`, but for a constant."""

    design: Tensor
    observed: Tensor


def _eye(n: int) -> Tensor:
    return torch.eye(n, dtype=torch.float64)


def few_shot_svm(tasks: int = 8, examples: int = 25, classes: int = 5) -> QP:
    """The dual of Crammer and Singer's SVM, on each task's features."""
    labels = _eye(classes)[torch.arange(examples) % classes]
    features = gaussian(tasks, examples, 200) / 2 + labels @ gaussian(tasks, classes, 200) / 4
    kernel, n = features @ features.mT + _eye(examples), labels.numel()
    Q = torch.einsum("tij,ab->tiajb", kernel, _eye(classes)).reshape(tasks, n, n)
    sums, q = _eye(examples).repeat_interleave(classes, 1), -labels.view(1, n).repeat(tasks, 1)
    return QP.of("Q", Q=Q, q=q, A=sums, b=Q.new_zeros(examples), upper=labels.flatten() / 10)


def transport(batch: int = 375, sites: int = 9) -> QP:
    """Earth mover's distances with a tiny ridge. The rows are dependent, and all are active."""
    ends = torch.nn.functional.normalize(uniform(2, batch, sites, 8), dim=-1)
    cost, n = 1 - ends[0] @ ends[1].mT, sites * sites
    masses = sites * torch.nn.functional.normalize(0.05 + uniform(batch, 2, sites), p=1, dim=-1)
    G = torch.cat([_eye(sites).repeat_interleave(sites, 1), _eye(sites).repeat(1, sites)])
    rows = {"G": G, "h": masses.flatten(1), "A": G.new_ones(1, n), "b": masses.sum(2).amin(1, True)}
    return QP.of("q", Q=1e-6 * _eye(n), q=cost.flatten(1), lower=G.new_zeros(n), **rows)


def sudoku(batch: int = 150, n: int = 64, rules: int = 40) -> QP:
    """Equalities that are being learned, and that all puzzles share."""
    A, clues = uniform(rules, n), 1.0 * (uniform(batch, n) < 0.12)
    return QP.of("A b", Q=_eye(n) / 10, q=-clues.double(), A=A, b=A.sum(1), lower=A.new_zeros(n))


def battery(days: int = 500, hours: int = 24) -> QP:
    """What to charge, to discharge and to hold in each hour, given the prices."""
    price = (
        0.4 + (2 * torch.pi / hours * torch.arange(hours)).sin() / 5 + gaussian(days, hours) / 10
    )
    before = _eye(hours).roll(1, 0).tril()
    A = torch.cat([-0.9 * before, before, _eye(hours) - before], 1)
    wear, limits = (
        torch.tensor([[0.05, 0.05, 0.1], [0.5, 0.2, 1]]).to(A).repeat_interleave(hours, 1)
    )
    q = torch.cat([price, -price, torch.full_like(price, -0.1)], 1)
    return QP.of("q", Q=wear.diag(), q=q, A=A, b=_eye(hours)[0] / 2, lower=0 * limits, upper=limits)


def safety_filter(batch: int = 256, barriers: int = 5) -> QP:
    """Two controls and an expensive slack, under rows that depend on each sample's state."""
    G = torch.nn.functional.pad(gaussian(batch, barriers, 2), (0, 1), value=-1)
    costs, limits = torch.tensor([[1, 1e-2, 1e5], [2.5, 2.5, torch.inf]], dtype=torch.float64)
    h, q = 0.5 + gaussian(batch, barriers), G.new_zeros(batch, 3)
    return QP.of("G h", Q=costs.diag(), q=q, G=G, h=h, lower=-limits, upper=limits)


def dense_random(batch: int = 200, n: int = 100) -> QP:
    """Shared Gaussian rows. The inequalities leave room for every right-hand side."""
    G, A = gaussian(2, n // 2, n)
    h, b = torch.linalg.norm(G @ A.pinverse(), 1, dim=1), 2 * uniform(batch, n // 2) - 1
    return QP.of("b", Q=uniform(n).diag(), q=uniform(1, n).repeat(batch, 1), G=G, h=h, A=A, b=b)


def small(batch: int, n: int, inequalities: int, equalities: int, rank: int) -> QP:
    """Each problem has its own data, and a box. A `rank` of 0 gives linear programs."""
    root, point = gaussian(batch, n, rank), uniform(batch, n) - 0.5
    G, A = gaussian(batch, inequalities, n), gaussian(batch, equalities, n)
    Q, limit = root @ root.mT / n + (rank == n) * _eye(n) / 10, G.new_ones(n)
    sides = {"h": multiply(G, point) + uniform(batch, inequalities), "b": multiply(A, point)}
    return QP.of("", Q=Q, q=gaussian(batch, n), G=G, A=A, lower=-limit, upper=limit, **sides)


def polytope(batch: int, n: int, faces: int) -> QP:
    """Projections on a polytope that the batch shares."""
    G = gaussian(faces, n)
    return QP.of("", Q=_eye(n), q=10 * gaussian(batch, n), G=G, h=G.new_ones(faces))


def control_loop(steps: int = 50, n: int = 20, inequalities: int = 40) -> QP:
    """One QP for each tick of a controller. The matrices stay, while `q` and `h` drift."""
    first = small(1, n, inequalities, 0, n).data
    q = first["q"] + 0.03 * gaussian(steps, n).cumsum(0)
    h = first["h"] + multiply(first["G"][0], 0.003 * gaussian(steps, n).cumsum(0))
    box = {name: first[name] for name in ("lower", "upper")}
    return QP.of("", Q=first["Q"][0], q=q, G=first["G"][0], h=h, **box)


def budgeted_fit(rows: int = 9, n: int = 10) -> Fit:
    """One least-squares fit by weights that are not negative and sum to one."""
    design, observed = gaussian(rows, n), gaussian(1, rows)
    budget = {"A": design.new_ones(1, n), "b": design.new_ones(1), "lower": design.new_zeros(n)}
    expanded = QP.of("", Q=design.T @ design, q=-observed @ design, **budget)
    return Fit(expanded.data, (), design, observed)
