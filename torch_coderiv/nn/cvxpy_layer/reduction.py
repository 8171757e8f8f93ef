"""Takes out the variables that CVXPY adds for squares and absolute values, and finds the bounds.

A variable or a constraint that the user wants returned is left alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from .canonical import AT_LEAST_ZERO, CONSTANT, OFFSET, ZERO, Entries, Program, labelled

# Beside a cost or a constraint, squares stay a fit if their Gram matrix has at most this many
# entries, or at most so many times as many as they have. Else they keep their variables.
_DENSE_ENTRIES, _FILL = 2**16, 16
# Up to so many hinges keep their variables, with which a kernel can take the problem.
_FEW_HINGES = 128


@dataclass(frozen=True)
class Reduction:
    """The `program`, plus `sum(weights * squares^2) / 2 + sum(kink_weights * |kinks|)`, plus
    `sum(kink_weights * tilts) + sum(mu * |x|)` on `lower <= x <= upper`. An empty row of a bound
    stands for none.

    Attributes:
        live: The variables that are left.
        is_fit: Whether the smooth part is only those squares and a ridge.
        bounded: Which variables have a lower bound, and which an upper one.
        origins: Those of the bounds, among the user's constraints.
    """

    program: Program
    squares: Entries
    weights: Entries
    kinks: Entries
    tilts: Entries
    kink_weights: Entries
    mu: Entries
    lower: Entries
    upper: Entries
    bounded: np.ndarray
    origins: np.ndarray
    live: np.ndarray
    is_fit: bool


def reduce(program: Program) -> Reduction:
    """The same problem in the forms that the solver is made for."""
    program, kinks, tilts, kink_weights, mu = _without_absolute_values(program)
    program, lower, upper, bounded, origins = _with_bounds(_without_idle_limits(program, mu))
    outside = np.r_[np.flatnonzero(mu.occupied() | bounded.any(0)), tilts.column]
    reduced, squares, weights = _without_squares(program, np.r_[outside, kinks.column])
    live, P = _live(reduced, squares, kinks, outside), reduced.P
    curved = np.isin(live, np.r_[squares.column, P.row]).all()
    has_terms = reduced.constraints.rows + kinks.rows > 0
    is_fit = (
        not len(reduced.q.row) + len(tilts.row)
        and (P.row == P.column).all()
        and (curved or not has_terms)
    )
    fills = len(live) ** 2 > max(_DENSE_ENTRIES, _FILL * len(squares.row))
    if fills and (has_terms or not is_fit):
        reduced, squares, weights = program, *(v.take(live[:0]) for v in (squares, weights))
        live = _live(reduced, squares, kinks, outside)
    parts = squares, weights, kinks, tilts, kink_weights, mu, lower, upper
    return Reduction(reduced, *parts, bounded, origins, live, bool(is_fit and squares.rows))


def _live(program: Program, squares: Entries, kinks: Entries, others: np.ndarray) -> np.ndarray:
    matrices = program.P, program.constraints, program.outputs, squares, kinks
    used = np.unique(np.concatenate([program.q.row, others, *(M.column for M in matrices)]))
    return used[(used != OFFSET) & (used < program.q.rows)]


def _candidates(program: Program, kind: int) -> tuple[Entries, np.ndarray]:
    """The terms of the variables that may go: each has constant factors, in constraints that are
    all of this `kind`. Also, in how many constraints each variable is."""
    terms = program.constraints.linear
    labels = program.labels[terms.row]
    unfit = (terms.source != CONSTANT) | (labels["wanted"] >= 0) | (labels["kind"] != kind)
    terms = terms.without(np.r_[terms.column[unfit], program.outputs.column])
    terms = terms.where(np.argsort(terms.column, kind="stable"))
    return terms, np.bincount(terms.column, minlength=program.q.rows)


def _without_squares(program: Program, held: np.ndarray) -> tuple[Program, Entries, Entries]:
    """A variable that is only squared, and that one equality defines, is that expression."""
    P, (terms, count) = program.P, _candidates(program, ZERO)
    terms = terms.where((count[terms.column] == 1) & P.occupied()[terms.column])
    terms = terms.without(np.r_[held, program.q.row, P.row[P.row != P.column]])
    terms = terms.where(np.unique(terms.row, return_index=True)[1])
    squares = program.constraints.take(terms.row, -1 / terms.value).without(terms.column)
    rest = replace(program, P=P.without(terms.column)).replacing(terms.row)
    return rest, squares, P.take(terms.column)


def _without_absolute_values(
    program: Program,
) -> tuple[Program, Entries, Entries, Entries, Entries]:
    """A variable `t` with a cost, and with only `t >= a + e` and `t >= a - e`, is `a + |e|`.

    If `a` is zero and `e` has no offset, that is a kink of a variable or a term of its own. So is
    each of many hinges. Of few, `t` stays, and if `a` is zero as a variable that equals `e`.
    """
    rows, q, (terms, count) = program.constraints, program.q, _candidates(program, AT_LEAST_ZERO)
    terms = terms.without(np.r_[program.P.row, terms.column[terms.value < 0]])
    terms = terms.where((count[terms.column] == 2) & q.occupied()[terms.column])
    terms = terms.without(terms.column[np.bincount(terms.row, minlength=rows.rows)[terms.row] > 1])
    t, pairs = terms.column[::2], terms.row.reshape(-1, 2)
    side, other = (rows.take(terms.row[k::2], 1 / terms.value[k::2]) for k in (0, 1))
    every = np.arange(len(t))
    a = (side + other).without(t).take(every, -0.5)
    e = side.without(t) + a

    hinge, (row, column, factor) = a.occupied() | e.offset.occupied(), e.singletons()
    single, many = ~hinge[row], hinge.sum() > _FEW_HINGES
    general = np.setdiff1d(every[~hinge | many], row[single])
    kept = every[hinge & ~a.occupied() & ~many]
    mu = q.moved(t[row[single]], column[single], q.rows, np.abs(factor[single]))
    mu += q.moved(t[kept], t[kept], q.rows)
    gone = np.r_[row[single], general, kept]
    rest = replace(program, q=q.where(~np.isin(q.row, t[gone])))
    rest = rest.replacing(pairs[gone].ravel(), side.take(kept), labelled(len(kept), ZERO))
    return rest, e.take(general), a.linear.take(general), q.take(t[general]), mu


def _without_idle_limits(program: Program, mu: Entries) -> Program:
    """A variable with no cost and one upper limit only passes that on to its lower limits."""
    rows, (terms, _) = program.constraints, _candidates(program, AT_LEAST_ZERO)
    terms = terms.without(np.r_[program.P.row, program.q.row, mu.row])
    limits = np.bincount(terms.column[terms.value < 0], minlength=program.q.rows)
    terms = terms.where(limits[terms.column] == 1)
    terms = terms.without(terms.column[np.bincount(terms.row, minlength=rows.rows)[terms.row] > 1])
    below, above = terms.where(terms.value > 0), terms.where(terms.value < 0)
    above = above.where(np.searchsorted(above.column, below.column))
    joined = rows.take(below.row, 1 / below.value) + rows.take(above.row, -1 / above.value)
    labels = labelled(joined.rows, AT_LEAST_ZERO)
    labels["origin"] = np.maximum(*[program.labels["origin"][v.row] for v in (below, above)])
    return program.replacing(terms.row, joined.without(terms.column), labels)


def _with_bounds(program: Program) -> tuple[Program, Entries, Entries, np.ndarray, np.ndarray]:
    """Each variable's first inequality of its own on either side is a bound."""
    (row, column, factor), n = program.constraints.singletons(), program.q.rows
    labels = program.labels[row]
    plain = (labels["kind"] == AT_LEAST_ZERO) & (labels["wanted"] < 0)
    bounded, origins, bounds, taken = np.zeros((2, n), bool), np.full((2, n), -1), [], []
    for side, sign in enumerate((1, -1)):
        (places,) = np.nonzero(plain & (sign * factor > 0))
        places = places[np.unique(column[places], return_index=True)[1]]
        offsets = program.constraints.offset
        bounds.append(offsets.moved(row[places], column[places], n, -1 / factor[places]))
        bounded[side, column[places]] = True
        origins[side, column[places]] = labels["origin"][places]
        taken.append(row[places])
    return program.replacing(np.concatenate(taken)), bounds[0], bounds[1], bounded, origins
