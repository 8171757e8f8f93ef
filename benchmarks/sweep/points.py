"""The families of the sweep, and the points of each."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from .. import constrained, peers_constrained
from ..generators import seeded
from ..problems import Problem
from ..solvers import Solver
from . import generators as make
from . import peers

Recipe = Callable[[], Problem]
Case = tuple[str, Recipe]

PEER_LIMIT = 2
YARDSTICK_LIMIT = 10


@dataclass(frozen=True)
class Family:
    """The likely winner is the first of `peers`. `tiny` loads and compiles the solvers.

    The first case is the quickest, and the last two are a pair of nearly the same shape, as are
    the two before them if `pairs` is 2. In a ladder, each case makes a pair with the next, and
    `sizes` tells how the work grows.
    """

    name: str
    peers: tuple[Solver, ...]
    tiny: Recipe
    cases: tuple[Case, ...]
    pairs: int = 1
    sizes: tuple[int, ...] = ()

    @property
    def yardstick(self) -> bool:
        """Whether the time to compare with is that of an easier problem."""
        return self.peers == (peers.UNCONSTRAINED,)

    @property
    def limit(self) -> int:
        return YARDSTICK_LIMIT if self.yardstick else PEER_LIMIT

    def build_tiny(self) -> Problem:
        return seeded(0, self.tiny)


@dataclass(frozen=True)
class Point:
    family: Family
    label: str
    generate: Recipe

    @property
    def name(self) -> str:
        return f"{self.family.name} {self.label}"

    def build(self, seed: int = 0) -> Problem:
        """The inputs, in float64 on the CPU."""
        return seeded(seed, self.generate)


def _cases(label: str, generate: Callable[..., Problem], *rows: tuple) -> tuple[Case, ...]:
    """A case for each row of arguments, which also fill in the label."""
    return tuple((label.format(*row), partial(generate, *row)) for row in rows)


def _polynomial(m: int, features: int, degree: int, mu: float) -> Case:
    label = f"{m}x{math.comb(features + degree, degree)} mu={mu}"
    return label, partial(make.polynomial, m, features, degree, mu)


def _one_hot(m: int, levels: tuple[int, ...], mu: float) -> Case:
    return f"{m}x{sum(levels) + 1} mu={mu}", partial(make.one_hot, m, levels, mu)


def _ladder(
    name: str,
    label: str,
    recipe: Callable[[int], Recipe],
    steps: tuple[int, ...],
    proportional: bool = True,
) -> Family:
    cases = tuple((label.format(step), recipe(step)) for step in steps)
    tiny, sizes = partial(constrained.small, 2, 3, 2, 1, 3), (1,) * len(steps)
    return Family(name, (peers_constrained.DAQP,), tiny, cases, 0, steps if proportional else sizes)


FAMILIES = (
    Family(
        "polynomial", (peers.LARS, peers.CELER), partial(make.polynomial, 20, 3, 3, 0.1),
        (
            _polynomial(2000, 6, 4, 1e-3), _polynomial(400, 8, 7, 3e-4),
            _polynomial(780, 7, 5, 1e-4), _polynomial(805, 7, 5, 1e-4),  # Around n = m.
            _polynomial(740, 6, 8, 1e-3), _polynomial(760, 6, 8, 1e-3),  # Around n = 4m.
        ),
        pairs=2,
    ),
    Family(
        "tall", (peers.GRAM_CD, peers.CD, peers.CELER, peers.LARS),
        partial(make.tall, 40, 20, 0.5, 0.1),
        _cases(
            "{}x{} rho={} mu={}", make.tall,
            (2000, 200, 0.5, 0.01), (5000, 2000, 0.5, 0.2), (5000, 2000, 0.9, 0.01),
            (8000, 800, 0.0, 0.1), (8000, 800, 0.0, 0.0001),
            (3000, 500, 0.99, 0.001), (3100, 500, 0.99, 0.001),
        ),
    ),
    Family(
        "genes", (peers.CELER, peers.LARS, peers.SKGLM), partial(make.genes, 20, 40, 0.1),
        _cases(
            "{}x{} mu={}", make.genes,
            (60, 4000, 0.1), (200, 10000, 0.01), (400, 20000, 0.1),
            (125, 7000, 0.002), (130, 7000, 0.002),
        ),
    ),
    Family(
        "sensing", (peers.CELER,), partial(make.sensing, 20, 40, 3, 0.1),
        _cases(
            "{}x{} support={} mu={}", make.sensing,
            (100, 500, 12, 0.001), (400, 2000, 50, 0.001),
            (200, 900, 25, 0.001), (200, 1050, 25, 0.001),
        ),
    ),
    Family(
        "text", (peers.CELER, peers.CD), partial(make.text, 20, 40, 0.1),
        _cases(
            "{}x{} mu={}", make.text,
            (2000, 10000, 0.1), (10000, 50000, 0.05), (20000, 5000, 0.003),
            (3900, 16000, 0.01), (4100, 16000, 0.01),
        ),
    ),
    Family(
        "one-hot", (peers.CELER, peers.CD), partial(make.one_hot, 40, (3, 9), 0.1),
        (
            _one_hot(3000, (4, 30, 200), 0.01), _one_hot(40000, (7, 24, 100, 3000), 0.003),
            _one_hot(3000, (12, 2000, 4000), 0.003),
            _one_hot(8000, (6, 60, 900), 0.001), _one_hot(8300, (6, 60, 900), 0.001),
        ),
    ),
    Family(
        "spikes", (peers.PIQP_GRAM, peers.CELER), partial(make.spikes, 100, 1, 0.1),
        _cases(
            "{} width={} mu={}", make.spikes,
            (1000, 2, 0.05), (20000, 2, 0.01), (3000, 8, 0.001),
            (4000, 4, 0.003), (4200, 4, 0.003),
        ),
    ),
    Family(
        "groups", (peers.SKGLM, peers.CELER), partial(make.groups, 20, 40, 5, 0.5, 0.1),
        _cases(
            "{}x{} size={} rho={} mu={}", make.groups,
            (100, 2000, 5, 0.3, 0.2), (400, 20000, 10, 0.5, 0.1), (200, 10000, 50, 0.9, 0.1),
            (150, 6000, 4, 0.9, 0.02), (156, 6000, 4, 0.9, 0.02),
        ),
    ),
    Family(
        "nnls", (peers.SCIPY_NNLS,), partial(make.unmixing, 2, 20, 5),
        (
            *_cases(
                "unmixing {} of {}x{}", make.unmixing,
                (1000, 100, 8), (5000, 200, 30), (300, 200, 400),
            ),
            *_cases(
                "decays {} of {}x{} noise={}", make.decays,
                (4000, 32, 40, 0.01), (1000, 62, 64, 0.001), (1000, 65, 64, 0.001),
            ),
        ),
    ),
    Family(
        "codes", (peers.SPAMS,), partial(make.codes, 2, 10, 20, 0.5, 0.1),
        _cases(
            "{} of {}x{} rho={} mu={}", make.codes,
            (256, 32, 64, 0.5, 0.1), (4000, 64, 128, 0.95, 0.1), (64, 256, 1024, 0.0, 0.03),
            (500, 64, 250, 0.8, 0.05), (500, 64, 260, 0.8, 0.05),
        ),
    ),
    Family(
        "banded", (peers.PIQP,), partial(make.cable, 20),
        (
            *_cases("cable {}", make.cable, (2000,), (20000,)),
            *_cases(
                "smoother {} order={} stiffness={:.0e}", make.smoother,
                (50000, 1, 1e2), (10000, 3, 1e5), (4000, 2, 1e6), (4200, 2, 1e6),
            ),
        ),
    ),
    Family(
        "obstacle", (peers.PIQP, peers.LBFGSB), partial(make.sheet, 5, 1),
        (
            *_cases("membrane {0}x{0}", partial(make.sheet, power=1), (40,), (150,)),
            *_cases("plate {0}x{0}", partial(make.sheet, power=2), (30,), (64,), (65,)),
        ),
    ),
    Family(
        "svm", (peers.PIQP_DENSE, peers.LBFGSB_DENSE), partial(make.svm, 20, 0.1, 1.0),
        _cases(
            "{} gamma={} C={:g}", make.svm,
            (300, 0.1, 1.0), (1500, 0.5, 1.0), (800, 0.01, 1000.0),
            (1000, 0.1, 10.0), (1040, 0.1, 10.0),
        ),
    ),
    Family(
        "shared", (peers.UNCONSTRAINED,), partial(make.shared, 2, 20, 3.0, 0.1),
        _cases(
            "{} of {} bound={} ridge={}", make.shared,
            (256, 500, 3.0, 0.1), (32, 2500, 3.3, 0.1), (512, 800, 2.6, 0.01),
            (64, 1000, 3.0, 0.1), (64, 1040, 3.0, 0.1),
        ),
    ),
    _ladder(
        "constraints", "{} on 20 variables", lambda m: partial(constrained.polytope, 16, 20, m),
        (2, 20, 200, 2000, 20000),
    ),
    _ladder(
        "rank", "{} of 20", lambda rank: partial(constrained.small, 128, 20, 30, 5, rank),
        (0, 1, 10, 19, 20), proportional=False,
    ),
    _ladder(
        "batch", "{} of size 8", lambda count: partial(constrained.small, count, 8, 12, 2, 8),
        (1, 10, 100, 1000, 10000, 100000),
    ),
)  # fmt: skip

_ROWS = [[Point(family, *case) for case in family.cases] for family in FAMILIES]
POINTS = {point.name: point for row in _ROWS for point in row}
# Two neighbours, and how many times the first one's work the second is.
PAIRS = [
    (row[-2 * k].name, row[1 - 2 * k].name, 1.0)
    for row in _ROWS
    for k in range(row[0].family.pairs, 0, -1)
]
PAIRS += [
    (row[k - 1].name, row[k].name, sizes[k] / sizes[k - 1])
    for row in _ROWS
    for sizes in [row[0].family.sizes]
    for k in range(1, len(sizes))
]
