"""Takes out the variables that CVXPY adds for squares and absolute values, and finds the bounds.

A variable or a constraint that the user wants returned is left alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from .canonical import Program
from .entries import CONSTANT, OFFSET, Entries

# Beside a linear term, squares stay a fit if their Gram matrix has at most this many entries, or at
# most so many times as many as they have. Else they keep their variables, and stay sparse.
_DENSE_ENTRIES, _FILL = 2**16, 16


@dataclass(frozen=True)
class Reduced:
    """The `program`, plus `sum(weights * squares^2) / 2 + sum(kink_weights * |kinks|)`, plus
    `sum(mu * |x|)` on `lower <= x <= upper`. An empty row of a bound stands for none.

    Attributes:
        live: The variables that are left.
        is_fit: Whether the smooth part is only those squares and a ridge.
        bounded: Which variables have a lower bound, and which an upper one.
    """

    program: Program
    squares: Entries
    weights: Entries
    kinks: Entries
    kink_weights: Entries
    mu: Entries
    lower: Entries
    upper: Entries
    bounded: np.ndarray
    live: np.ndarray
    is_fit: bool


def reduce(program: Program) -> Reduced:
    """The same problem in the forms that the solver is made for."""
    program, kinks, kink_weights, mu = _without_absolute_values(program)
    program, lower, upper, bounded = _with_bounds(_without_idle_limits(program, mu))
    outside = np.flatnonzero(mu.occupied() | bounded.any(0))
    reduced, squares, weights = _without_squares(program, np.r_[outside, kinks.column])
    live, P = _live(reduced, squares, kinks, outside), reduced.P
    curved = np.isin(live, np.r_[squares.column, P.row]).all()
    has_terms = reduced.constraints.rows + kinks.rows > 0
    is_fit = not len(reduced.q.row) and (P.row == P.column).all() and (curved or not has_terms)
    if not is_fit and len(live) ** 2 > max(_DENSE_ENTRIES, _FILL * len(squares.row)):
        reduced, squares, weights = program, *(v.take(live[:0]) for v in (squares, weights))
        live = _live(reduced, squares, kinks, outside)
    parts = squares, weights, kinks, kink_weights, mu, lower, upper
    return Reduced(reduced, *parts, bounded, live, bool(is_fit and squares.rows))


def _live(program: Program, squares: Entries, kinks: Entries, others: np.ndarray) -> np.ndarray:
    matrices = program.P, program.constraints, program.outputs, squares, kinks
    used = np.unique(np.concatenate([program.q.row, others, *(M.column for M in matrices)]))
    return used[(used != OFFSET) & (used < program.q.rows)]


def _candidates(program: Program, equal: bool) -> tuple[Entries, np.ndarray]:
    """The terms of the variables that may go: each has constant factors, in constraints that are
    all `equal` or all not. Also, in how many constraints each variable is."""
    terms = program.constraints.linear
    unfit = (terms.source != CONSTANT) | (program.wanted[terms.row] >= 0)
    unfit |= program.equal[terms.row] != equal
    terms = terms.without(np.r_[terms.column[unfit], program.outputs.column])
    terms = terms.where(np.argsort(terms.column, kind="stable"))
    return terms, np.bincount(terms.column, minlength=program.q.rows)


def _without_squares(program: Program, held: np.ndarray) -> tuple[Program, Entries, Entries]:
    """A variable that is only squared, and that one equality defines, is that expression."""
    P, (terms, count) = program.P, _candidates(program, equal=True)
    terms = terms.where((count[terms.column] == 1) & P.occupied()[terms.column])
    terms = terms.without(np.r_[held, program.q.row, P.row[P.row != P.column]])
    terms = terms.where(np.unique(terms.row, return_index=True)[1])
    squares = program.constraints.take(terms.row, -1 / terms.value).without(terms.column)
    rest = replace(program, P=P.without(terms.column)).replacing(terms.row)
    return rest, squares, P.take(terms.column)


def _without_absolute_values(program: Program) -> tuple[Program, Entries, Entries, Entries]:
    """A variable `t` with a cost, and with only `t >= e` and `t >= -e`, is `|e|`.

    That is a kink of a variable if `e` is one, or a term of its own if `e` has no offset. Else
    `t` stays, as a variable that equals `e`.
    """
    rows, q, (terms, count) = program.constraints, program.q, _candidates(program, equal=False)
    terms = terms.without(np.r_[program.P.row, terms.column[terms.value < 0]])
    terms = terms.where((count[terms.column] == 2) & q.occupied()[terms.column])
    t, pairs = terms.column[::2], terms.row.reshape(-1, 2)
    sides = [rows.take(terms.row[k::2], 1 / terms.value[k::2]) for k in (0, 1)]
    total = sides[0] + sides[1]
    (mirrored,) = np.nonzero(~total.where(total.column != t[total.row]).occupied())
    t, pairs, side = t[mirrored], pairs[mirrored], sides[0].take(mirrored)

    e = side.without(t)
    shifted, (row, column, factor) = e.offset.occupied(), e.singletons()
    single = ~shifted[row]
    general = np.setdiff1d(np.flatnonzero(~shifted), row[single])
    mu = q.moved(t[row[single]], column[single], q.rows, np.abs(factor[single]))
    mu += q.moved(t[shifted], t[shifted], q.rows)
    rest = replace(program, q=q.where(~np.isin(q.row, t)))
    rest = rest.replacing(pairs.ravel(), side.take(np.flatnonzero(shifted)), equal=True)
    return rest, e.take(general), q.take(t[general]), mu


def _without_idle_limits(program: Program, mu: Entries) -> Program:
    """A variable with no cost and one upper limit only passes that on to its lower limits."""
    rows, (terms, _) = program.constraints, _candidates(program, equal=False)
    terms = terms.without(np.r_[program.P.row, program.q.row, mu.row])
    limits = np.bincount(terms.column[terms.value < 0], minlength=program.q.rows)
    terms = terms.where(limits[terms.column] == 1)
    terms = terms.without(terms.column[np.bincount(terms.row, minlength=rows.rows)[terms.row] > 1])
    below, above = terms.where(terms.value > 0), terms.where(terms.value < 0)
    above = above.where(np.searchsorted(above.column, below.column))
    joined = rows.take(below.row, 1 / below.value) + rows.take(above.row, -1 / above.value)
    return program.replacing(terms.row, joined.without(terms.column))


def _with_bounds(program: Program) -> tuple[Program, Entries, Entries, np.ndarray]:
    """Each variable's first inequality of its own on either side is a bound."""
    (row, column, factor), n = program.constraints.singletons(), program.q.rows
    plain = ~program.equal[row] & (program.wanted[row] < 0)
    bounded, bounds, taken = np.zeros((2, n), bool), [], []
    for side, sign in enumerate((1, -1)):
        (places,) = np.nonzero(plain & (sign * factor > 0))
        places = places[np.unique(column[places], return_index=True)[1]]
        bounds.append(
            program.constraints.offset.moved(row[places], column[places], n, -1 / factor[places])
        )
        bounded[side, column[places]] = True
        taken.append(row[places])
    return program.replacing(np.concatenate(taken)), bounds[0], bounds[1], bounded
