"""CVXPY's canonical form of a problem, which it makes for the solver SCS, as sparse matrices whose
entries are affine in the parameters."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from .written import Written, quadratic_scope

# The `source` of a constant term, and the `column` that multiplies no variable.
CONSTANT = OFFSET = -1
AT_LEAST_ZERO, ZERO, SECOND_ORDER, EXPONENTIAL, POWER, SEMIDEFINITE = range(6)
# What is known of each constraint: the `kind`, `size` and `alpha` of its cone; its place among the
# multipliers if it is `wanted`; and its `origin` among the user's. Else the last two are -1.
_LABEL = np.dtype(
    [("kind", int), ("size", int), ("alpha", float), ("wanted", int), ("origin", int)]
)


@dataclass(frozen=True)
class Entries:
    """A sum of terms `value * parameters[source]`, each at its `row` and `column`."""

    row: np.ndarray
    column: np.ndarray
    source: np.ndarray
    value: np.ndarray
    rows: int

    def where(self, mask: np.ndarray) -> "Entries":
        """Only these terms."""
        terms = self.row[mask], self.column[mask], self.source[mask], self.value[mask]
        return Entries(*terms, self.rows)

    def combined(self, factors: Any) -> "Entries":
        """The rows of `factors @ self`."""
        keys, place = np.unique(np.c_[self.column, self.source], axis=0, return_inverse=True)
        shape = self.rows, len(keys)
        own = scipy.sparse.csr_array((self.value, (self.row, place.ravel())), shape)
        product = (factors @ own).tocoo()
        found = Entries(product.row, *keys[product.col].T, product.data, factors.shape[0])  # type: ignore[call-arg]
        return found.where(found.value != 0)

    def take(self, rows: np.ndarray, factors: Any = 1.0) -> "Entries":
        """These rows, each times its factor."""
        return self.moved(rows, np.arange(len(rows)), len(rows), factors)

    def moved(self, rows: np.ndarray, to: np.ndarray, size: int, factors: Any = 1.0) -> "Entries":
        """A matrix of `size` rows, in which these are added to the rows `to`."""
        values = factors * np.ones(len(rows))
        return self.combined(scipy.sparse.csr_array((values, (to, rows)), (size, self.rows)))

    def above(self, other: "Entries") -> "Entries":
        """These rows, and then the other's."""
        below = replace(other, row=other.row + self.rows)
        return replace(self, rows=self.rows + other.rows) + below

    def __add__(self, other: "Entries") -> "Entries":
        names = "row", "column", "source", "value"
        joined = {k: np.r_[getattr(self, k), getattr(other, k)] for k in names}
        return replace(self, **joined).take(np.arange(self.rows))

    def without(self, columns: np.ndarray) -> "Entries":
        """With zeros in these columns."""
        return self.where(~np.isin(self.column, columns))

    @property
    def linear(self) -> "Entries":
        """The terms that multiply a variable."""
        return self.where(self.column != OFFSET)

    @property
    def offset(self) -> "Entries":
        """The others."""
        return self.where(self.column == OFFSET)

    def occupied(self) -> np.ndarray:
        """Which rows have a term."""
        return np.bincount(self.row, minlength=self.rows) > 0

    def singletons(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows with one variable and a constant factor: each row, that variable, the factor."""
        linear = self.linear
        alone = np.bincount(linear.row, minlength=self.rows)[linear.row] == 1
        found = linear.where(alone & (linear.source == CONSTANT))
        return found.row, found.column, found.value


def labelled(count: int, kind: int, size: int = 1, alpha: float = 0.0) -> np.ndarray:
    """The labels of so many constraints."""
    return np.full(count, np.array((kind, size, alpha, -1, -1), _LABEL))


@dataclass(frozen=True)
class Program:
    """Minimise `x'Px / 2 + q'x`, with the `constraints` in the cones that their `labels` name.

    `outputs` is all that is returned, from `x` and then the multipliers, in rows of C order.
    """

    P: Entries
    q: Entries
    constraints: Entries
    labels: np.ndarray
    outputs: Entries

    def replacing(
        self, rows: np.ndarray, new: Entries | None = None, labels: Any = ()
    ) -> "Program":
        """Without these constraints, and with any `new` ones."""
        kept = np.setdiff1d(np.arange(len(self.labels)), rows)
        constraints, rest = self.constraints.take(kept), self.labels[kept]
        if new is not None:
            constraints, rest = constraints.above(new), np.r_[rest, labels]
        return replace(self, constraints=constraints, labels=rest)


def canonicalise(given: Written) -> Program:
    """`source` counts through the parameters' entries, in C order.

    Each variable and each parameter is stated as an equality of its own. Those rows show where
    CVXPY has put it, whatever its attributes, and are then dropped.
    """
    duals = {v.id: (c, k) for c in given.constraints for k, v in enumerate(c.dual_variables)}
    anchor = cp.Variable()
    leaves = *given.parameters, *(v for v in given.variables if v.id not in duals)
    markers = {v.id: 0 * anchor == cp.reshape(v, v.size, order="C") for v in leaves}
    form, none = _Form(given.objective, [*given.constraints, *markers.values()]), np.zeros(0, int)
    (m, n), labels, A = (form.spread.shape[1], form.n), form.labels, form.program.A

    of_parameters = np.concatenate([none, *(form.rows(markers[p.id]) for p in given.parameters)])
    sources = _sources(A, n * m + of_parameters)  # Equalities come first, and so keep their rows.
    constraints = _entries(A, sources, m, n).combined(form.spread)
    outputs = _entries(None, sources, 0, 0)
    for v in given.variables:
        if v.id in duals:
            rows, factors = form.dual(*duals[v.id])
            labels["wanted"][rows], every = rows, np.arange(v.size)
            part = Entries(every, n + rows, 0 * rows + CONSTANT, factors, v.size)
        else:
            part = constraints.take(form.rows(markers[v.id]))
        outputs = outputs.above(part)
    by_id = {c.id: c for c in given.constraints}
    for place, key in enumerate(given.texts):
        labels["origin"][form.rows(by_id[key]) if key in by_id else none] = place
    P, q = _entries(form.program.P, sources, n, n), _entries(form.cost[:n], sources, n, 0)
    program = Program(P, q, constraints, labels, outputs)
    return program.replacing(np.concatenate([none, *map(form.rows, markers.values())]))


class _Form:
    """CVXPY's parametrised `program`. `spread` takes its rows to those that have the `labels`,
    where a semidefinite matrix has all of its entries.

    To learn where a constraint has gone, CVXPY is given multipliers that are their rows' numbers.
    """

    def __init__(self, objective: Any, constraints: list[Any]) -> None:
        with quadratic_scope():
            data, chain, inverse = cp.Problem(objective, constraints).get_problem_data(
                cp.SCS, enforce_dpp=True, solver_opts={}
            )
        self.program, self.n = data["param_prob"], data["param_prob"].x.size
        self.cost = self.program.q if hasattr(self.program, "q") else self.program.c
        self.labels, self.spread = _cones(data["dims"])
        # For each of its rows, one of those that it is spread to, and the factor between them.
        self.chosen, shares = self.spread.argmax(0), self.spread.max(0).toarray().ravel()
        result = {"x": np.zeros(self.n), "info": defaultdict(int, status_val=1)}
        self.probes = [
            chain.invert(result | {"y": y / shares}, inverse).dual_vars
            for y in (np.ones(len(shares)), np.arange(len(shares)))
        ]

    def rows(self, constraint: Any) -> np.ndarray:
        """Those whose multipliers are the constraint's."""
        return self._read(*[probe.get(constraint.id, []) for probe in self.probes])[0]

    def dual(self, constraint: Any, place: int) -> tuple[np.ndarray, np.ndarray]:
        """For each entry of that dual variable, a row and the factor of its multiplier."""
        if constraint.id not in self.probes[0]:
            raise ValueError(f"CVXPY gives no dual value for {constraint}")
        copies = constraint.copy(), constraint.copy()
        for copy, probe in zip(copies, self.probes, strict=True):
            copy.save_dual_value(probe[constraint.id])
        return self._read(*[copy.dual_variables[place].value for copy in copies])

    def _read(self, ones: Any, numbers: Any) -> tuple[np.ndarray, np.ndarray]:
        factors = np.ravel(ones).astype(float)
        rows = np.ravel(numbers) / np.where(factors == 0, 1, factors)
        return self.chosen[rows.round().astype(int)], factors


def _cones(dims: Any) -> tuple[np.ndarray, Any]:
    """The labels and `spread`. SCS lists a triangle, times the root of 2 off the diagonal."""
    first = [labelled(dims.zero, ZERO), labelled(dims.nonneg, AT_LEAST_ZERO)]
    first += [labelled(size, SECOND_ORDER, size) for size in dims.soc]
    matrices = [labelled(order**2, SEMIDEFINITE, order**2) for order in dims.psd]
    last = [labelled(3 * dims.exp, EXPONENTIAL, 3), *[labelled(3, POWER, 3, v) for v in dims.p3d]]
    blocks = [scipy.sparse.eye(sum(map(len, part))) for part in (first, last)]
    for order in dims.psd:
        (i, j), places = np.triu_indices(order), np.zeros((order, order), int)
        places[i, j] = places[j, i] = np.arange(len(i))
        values = np.where(np.eye(order), 1, 0.5**0.5).ravel()
        blocks.insert(-1, scipy.sparse.coo_array((values, (np.arange(order**2), places.ravel()))))
    spread = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
    return np.concatenate([*first, *matrices, *last]), spread


def _sources(tensor: Any, rows: np.ndarray) -> Any:
    """From CVXPY's own parameters to the user's entries, and then the constant. One that stands
    for two entries of a symmetric matrix is their mean."""
    terms = scipy.sparse.coo_array(tensor)
    order = np.argsort(rows)
    terms = terms.row, terms.col, terms.data
    row, column, value = (v[np.isin(terms[0], rows) & (terms[2] != 0)] for v in terms)
    entry, last = order[np.searchsorted(rows[order], row)], tensor.shape[1] - 1
    shares = 1 / (value * np.bincount(column, minlength=last)[column])
    places = np.r_[column, last], np.r_[entry, len(rows)]
    return scipy.sparse.csr_array((np.r_[shares, 1], places), (last + 1, len(rows) + 1))


def _entries(tensor: Any, sources: Any, rows: int, columns: int) -> Entries:
    """CVXPY lists a matrix column by column, with any offset last."""
    if tensor is None:
        return Entries(*np.zeros((3, 0), int), np.zeros(0), rows)  # type: ignore[call-arg]
    terms = scipy.sparse.coo_array(tensor)
    places, place = np.unique(terms.row, return_inverse=True)
    shape = len(places), terms.shape[1]
    compact = scipy.sparse.csr_array((terms.data, (place, terms.col)), shape)
    terms = (compact @ sources).tocoo()
    column, row = np.divmod(places[terms.row].astype(np.int64), rows)
    source = np.where(terms.col == sources.shape[1] - 1, CONSTANT, terms.col)
    found = Entries(row, np.where(column == columns, OFFSET, column), source, terms.data, rows)
    return found.where(found.value != 0)
