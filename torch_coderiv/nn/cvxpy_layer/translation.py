"""From a CVXPY problem to the named maps that the layer holds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import nn

from .canonical import canonicalise
from .entries import CONSTANT, OFFSET, Entries
from .maps import AffineMap, SparseMap, Terms, places_in
from .reduction import Reduced, reduce

# A matrix is sparse if it has more entries than this, and under this share of them are used.
_DENSE_ENTRIES, _SPARSE_SHARE = 2**16, 1 / 16


class _Builder:
    """Makes maps from inputs of these `sizes`, for a problem whose variables are `live`."""

    def __init__(self, sizes: Sequence[int], live: np.ndarray) -> None:
        self.starts, self.live = np.cumsum([0, *sizes]), live

    def vector(self, entries: Entries, absent: Any = 0.0) -> AffineMap:
        return self.affine(entries, entries.row, np.zeros(entries.rows) + absent)

    def matrix(self, entries: Entries, dense: bool = False) -> nn.Module:
        entries, shape = entries.linear, (entries.rows, len(self.live))
        flat = entries.row.astype(np.int64) * shape[1] + np.searchsorted(self.live, entries.column)
        (places, target), size = np.unique(flat, return_inverse=True), shape[0] * shape[1]
        if dense or size <= _DENSE_ENTRIES or len(places) > _SPARSE_SHARE * size:
            return self.affine(entries, flat, np.zeros(shape))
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


def translate(
    problem: Any, parameters: Sequence[Any], variables: Sequence[Any]
) -> tuple[nn.ModuleDict, dict[int, int]]:
    """The maps, and `CvxpyLayer.signs`. A map has the name of its part of the problem, and an
    absent one is left out.

    `outputs` takes `x`, and then the multipliers of `G` and of `E` if any are wanted.
    """
    reduced = reduce(canonicalise(problem, parameters, variables))
    build, program = _Builder([p.size for p in parameters], reduced.live), reduced.program
    maps, live = _objective(reduced, build), reduced.live
    if len(reduced.mu.row):
        maps["mu"] = build.vector(reduced.mu.take(live))
    for name, bounded, absent in zip(
        ("lower", "upper"), reduced.bounded, (-np.inf, np.inf), strict=True
    ):
        if bounded.any():
            maps[name] = build.vector(
                getattr(reduced, name).take(live), np.where(bounded[live], 0, absent)
            )
    # CVXPY's multipliers are those of `-row <= 0` and of `-row == 0`.
    blocks = np.flatnonzero(~program.equal), np.flatnonzero(program.equal)
    for rows, (matrix, side) in zip(blocks, (("G", "h"), ("E", "e")), strict=True):
        if len(rows):
            maps[matrix] = build.matrix(program.constraints.take(rows, -1.0))
            maps[side] = build.vector(program.constraints.offset.take(rows))
    if reduced.kinks.rows:
        maps["D"], maps["nu"] = build.matrix(reduced.kinks), build.vector(reduced.kink_weights)
    _link_idle_parameters(maps, len(parameters))
    wanted = [
        program.wanted[rows] + program.q.rows * (program.wanted[rows] >= 0) for rows in blocks
    ]
    maps["outputs"] = _outputs(program.outputs, [live, *[v for v in wanted if len(v)]])
    signs, of_weights = _weights(reduced, build, parameters)
    return nn.ModuleDict(maps | of_weights), signs


def _weights(
    reduced: Reduced, build: _Builder, parameters: Sequence[Any]
) -> tuple[dict[int, int], dict[str, nn.Module]]:
    """The signs and the maps that `zero_weights.py` needs, if a variable has only weighted costs."""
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
    used = {place for map_ in maps.values() for place in places_in(map_)}
    for place in sorted(set(range(count)) - used):
        maps["q" if "q" in maps else "b"].terms.append(Terms(place, *np.zeros((3, 0))))


def _objective(reduced: Reduced, build: _Builder) -> dict[str, nn.Module]:
    P, q, live = reduced.program.P.take(reduced.live), reduced.program.q, reduced.live
    squares, weights = reduced.squares, reduced.weights
    maps: dict[str, nn.Module] = {}
    if len(P.row) and squares.rows and (reduced.program.P.row == reduced.program.P.column).all():
        maps["l2"] = build.vector(P)
    elif len(P.row):
        maps["Q"] = build.matrix(P, dense=squares.rows > 0)
    if not reduced.is_fit:
        maps["q"] = build.vector(q.take(live))
    if not squares.rows:
        return maps
    if (weights.source == CONSTANT).all():
        squares = squares.take(
            np.arange(squares.rows), np.bincount(weights.row, weights.value) ** 0.5
        )
    else:
        maps["weights"] = build.vector(weights)
    b = replace(squares.offset, value=-squares.offset.value)
    return maps | {"A": build.matrix(squares, not reduced.is_fit), "b": build.vector(b)}


def _outputs(outputs: Entries, columns: list[np.ndarray]) -> AffineMap:
    """Each of the inputs holds these `columns` of the outputs' matrix."""
    joined = np.concatenate(columns)
    order = np.argsort(joined)
    source = order[np.searchsorted(joined[order], outputs.column)]
    return _Builder([len(v) for v in columns], joined).vector(replace(outputs, source=source))
