"""From a CVXPY problem to the named maps that the layer holds."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from ...penalties import Cone, ExponentialCone, PowerCone, SecondOrderCone, SemidefiniteCone
from .canonical import (
    AT_LEAST_ZERO,
    CONSTANT,
    EXPONENTIAL,
    OFFSET,
    POWER,
    SECOND_ORDER,
    ZERO,
    Entries,
    canonicalise,
)
from .maps import AffineMap, ConeMap, SparseMap, Terms
from .reduction import Reduction, reduce
from .written import Written

# A matrix is sparse if it has more entries than this, and under this share of them are used.
_DENSE_ENTRIES, _SPARSE_SHARE = 2**16, 1 / 16


class Translation(NamedTuple):
    """What the layer holds. A map has the name of its part of the problem, and an absent one is
    left out. `outputs` takes `x`, and then the multipliers of the constraints if any are wanted.

    Attributes:
        signs: As in `CvxpyLayer`.
        origins: For each constraint, each lower bound and each upper one, its place among the
            user's constraints, or -1.
    """

    maps: nn.ModuleDict
    signs: dict[int, int]
    origins: np.ndarray


class _Builder:
    """Makes maps from inputs of these `sizes`, for a problem whose variables are `live`."""

    def __init__(self, sizes: Sequence[int], live: np.ndarray) -> None:
        self.starts, self.live = np.cumsum([0, *sizes]), live

    def vector(self, entries: Entries, absent: Any = 0.0) -> AffineMap:
        return self.affine(entries, entries.row, np.zeros(entries.rows) + absent)

    def is_sparse(self, entries: Entries) -> bool:
        entries, size = entries.linear, entries.rows * len(self.live)
        used = np.unique(entries.row.astype(np.int64) * (self.live[-1:] + 1) + entries.column)
        return size > _DENSE_ENTRIES and len(used) <= _SPARSE_SHARE * size

    def matrix(self, entries: Entries, sparse: bool | None = None) -> nn.Module:
        entries, shape = entries.linear, (entries.rows, len(self.live))
        flat = entries.row.astype(np.int64) * shape[1] + np.searchsorted(self.live, entries.column)
        if not (self.is_sparse(entries) if sparse is None else sparse):
            return self.affine(entries, flat, np.zeros(shape))
        places, target = np.unique(flat, return_inverse=True)
        return SparseMap(self.affine(entries, target, np.zeros(len(places))), places, shape)

    def owners(self, entries: Entries) -> np.ndarray:
        """The place of each term's input, or -1."""
        return np.searchsorted(self.starts, entries.source, "right") - 1

    def affine(self, entries: Entries, target: np.ndarray, constant: np.ndarray) -> AffineMap:
        fixed = entries.source == CONSTANT
        np.add.at(constant.reshape(-1), target[fixed], entries.value[fixed])
        owner, terms = self.owners(entries), []
        for place in np.unique(owner[~fixed]).tolist():
            own = owner == place
            source = entries.source[own] - self.starts[place]
            terms.append(Terms(place, target[own], source, entries.value[own]))
        return AffineMap(constant, terms)


def translate(given: Written) -> Translation:
    """CVXPY's multipliers are those of `-row <= 0` and `-row == 0`, and minus those of a cone."""
    reduced = reduce(canonicalise(given))
    build, program = _Builder([p.size for p in given.parameters], reduced.live), reduced.program
    maps, live, labels = _objective(reduced, build), reduced.live, program.labels
    if len(reduced.mu.row):
        maps["mu"] = build.vector(reduced.mu.take(live))
    sides = zip(("lower", "upper"), reduced.bounded, (-np.inf, np.inf), strict=True)
    for name, bounded, absent in sides:
        if bounded.any():
            bound = getattr(reduced, name).take(live)
            maps[name] = build.vector(bound, np.where(bounded[live], 0, absent))
    # The solver stacks these matrices, so the zeros of a small one would fill a sparse stack.
    sparse, cones = build.is_sparse(program.constraints.above(reduced.kinks)) or None, []
    kinds = np.unique(labels[["kind", "size"]])
    blocks = [np.flatnonzero(labels[["kind", "size"]] == kind) for kind in kinds]
    for (kind, size), rows in zip(kinds.tolist(), blocks, strict=True):
        matrix = build.matrix(program.constraints.take(rows, 1.0 if kind > ZERO else -1.0), sparse)
        offset = build.vector(program.constraints.offset.take(rows))
        if kind > ZERO:
            cones.append(ConeMap(_cone(kind, size), labels["alpha"][rows[::size]], matrix, offset))
        else:
            names = ("G", "h") if kind == AT_LEAST_ZERO else ("E", "e")
            maps |= {names[0]: matrix, names[1]: offset}
    maps |= {"cones": nn.ModuleList(cones)} if cones else {}
    maps |= _kinks(reduced, build, sparse)
    _link_idle_parameters(maps, len(given.parameters))

    n, outputs = program.q.rows, program.outputs
    of_cones = np.isin(outputs.column - n, labels["wanted"][labels["kind"] > ZERO])
    flipped = of_cones & (outputs.column >= n)
    outputs = replace(outputs, value=np.where(flipped, -outputs.value, outputs.value))
    wanted = [np.where(labels["wanted"][v] < 0, -1, labels["wanted"][v] + n) for v in blocks]
    maps["outputs"] = _outputs(outputs, [live, *wanted])
    signs, of_weights = _weights(reduced, build, given.parameters)
    origins = np.concatenate([*[labels["origin"][v] for v in blocks], *reduced.origins[:, live]])
    return Translation(nn.ModuleDict(maps | of_weights), signs, origins)


def _cone(kind: int, size: int) -> Cone:
    if kind in (EXPONENTIAL, POWER):
        return ExponentialCone() if kind == EXPONENTIAL else PowerCone(0.5)
    return SecondOrderCone(size) if kind == SECOND_ORDER else SemidefiniteCone(math.isqrt(size))


def _kinks(reduced: Reduction, build: _Builder, sparse: bool | None) -> dict[str, nn.Module]:
    """The cost `sum(nu * (|D x + d| + T x))`."""
    kinks, maps = reduced.kinks, {}
    if kinks.rows:
        maps = {"D": build.matrix(kinks, sparse), "nu": build.vector(reduced.kink_weights)}
    maps |= {"d": build.vector(kinks.offset)} if len(kinks.offset.row) else {}
    return maps | ({"T": build.matrix(reduced.tilts)} if len(reduced.tilts.row) else {})


def _weights(
    reduced: Reduction, build: _Builder, parameters: Sequence[Any]
) -> tuple[dict[int, int], dict[str, nn.Module]]:
    """The signs and maps that `zero_weights.py` needs, if a variable has only weighted costs."""
    program, live = reduced.program, reduced.live
    parts = [program.P, program.q, reduced.mu]
    for rows, weights in (reduced.squares, reduced.weights), (reduced.kinks, reduced.kink_weights):
        parts.append(weights.moved(rows.linear.row, rows.linear.column, program.q.rows))
    sizes = [replace(v, column=0 * v.column + OFFSET, value=abs(v.value)) for v in parts]
    costs = sum(sizes[1:], sizes[0]).take(live)
    owners = build.owners(costs)
    signs = {k: parameters[k].is_nonneg() - parameters[k].is_nonpos() for k in set(owners) - {-1}}
    signs = {int(place): sign for place, sign in signs.items() if sign}
    weighted = np.isin(owners, list(signs))
    if np.isin(costs.row[weighted], costs.row[~weighted]).all():
        return {}, {}
    every = np.arange(len(live))
    identity = Entries(every, live, 0 * every + CONSTANT, np.ones(len(live)), len(live))
    return signs, {"costs": build.vector(costs), "identity": build.matrix(identity)}


def _link_idle_parameters(maps: dict[str, Any], count: int) -> None:
    """One that only adds a constant to the objective still gets its gradient of zero."""
    used = {v.place for map_ in maps.values() for v in map_.modules() if isinstance(v, Terms)}
    for place in sorted(set(range(count)) - used):
        maps["q" if "q" in maps else "b"].terms.append(Terms(place, *np.zeros((3, 0))))


def _objective(reduced: Reduction, build: _Builder) -> dict[str, nn.Module]:
    P, q, live = reduced.program.P.take(reduced.live), reduced.program.q, reduced.live
    squares, weights = reduced.squares, reduced.weights
    maps: dict[str, nn.Module] = {}
    if len(P.row) and squares.rows and (reduced.program.P.row == reduced.program.P.column).all():
        maps["l2"] = build.vector(P)
    elif len(P.row):
        maps["Q"] = build.matrix(P, False if squares.rows else None)
    if not reduced.is_fit:
        maps["q"] = build.vector(q.take(live))
    if not squares.rows:
        return maps
    if (weights.source == CONSTANT).all():
        roots = np.bincount(weights.row, weights.value) ** 0.5
        squares = squares.take(np.arange(squares.rows), roots)
    else:
        maps["weights"] = build.vector(weights)
    b = replace(squares.offset, value=-squares.offset.value)
    return maps | {
        "A": build.matrix(squares, None if reduced.is_fit else False),
        "b": build.vector(b),
    }


def _outputs(outputs: Entries, columns: list[np.ndarray]) -> AffineMap:
    """Each of the inputs holds these `columns` of the outputs' matrix."""
    joined = np.concatenate(columns)
    order = np.argsort(joined)
    source = order[np.searchsorted(joined[order], outputs.column)]
    return _Builder([len(v) for v in columns], joined).vector(replace(outputs, source=source))
