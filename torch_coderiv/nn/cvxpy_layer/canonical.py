"""CVXPY's canonical form of a problem. All that rests on CVXPY's private parts is in this file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.utilities import scopes

from .entries import CONSTANT, OFFSET, Entries

_CONES = {
    "SOC": "a second-order cone, as norm(x, 2) or a square in a constraint does",
    "ExpCone": "an exponential cone, as exp, log and entr do (tc.Smooth may take the objective)",
    "PSD": "a semidefinite cone",
    "SvecPSD": "a semidefinite cone",
}
_ELSEWHERE = "This layer solves QPs and LPs only: use cvxpylayers."


@dataclass(frozen=True)
class Program:
    """Minimise `x'Px / 2 + q'x`. The `constraints` are zero if `equal`, and else at least zero.

    Attributes:
        wanted: For each constraint, its place among the multipliers that are returned, or -1.
        outputs: All that is returned, from `x` and then those multipliers, in rows of C order.
    """

    P: Entries
    q: Entries
    constraints: Entries
    equal: np.ndarray
    wanted: np.ndarray
    outputs: Entries

    def keeping(self, rows: np.ndarray) -> "Program":
        """With only these constraints."""
        constraints = self.constraints.take(rows)
        return replace(
            self, constraints=constraints, equal=self.equal[rows], wanted=self.wanted[rows]
        )

    def replacing(
        self, rows: np.ndarray, new: Entries | None = None, equal: bool = False
    ) -> "Program":
        """Without these constraints, and with any `new` ones."""
        rest = self.keeping(np.setdiff1d(np.arange(len(self.equal)), rows))
        if new is None:
            return rest
        return replace(
            rest,
            constraints=rest.constraints.above(new),
            equal=np.r_[rest.equal, np.full(new.rows, equal)],
            wanted=np.r_[rest.wanted, np.full(new.rows, -1)],
        )


def canonicalise(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> Program:
    """`source` counts through the parameters' entries, in C order.

    Each variable and each parameter is stated as an equality of its own. Those rows show where
    CVXPY has put it, whatever its attributes, and are then dropped.
    """
    duals = {v.id: c for c in _checked(problem, parameters, variables) for v in c.dual_variables}
    anchor, leaves = cp.Variable(), [*parameters, *(v for v in variables if v.id not in duals)]
    markers = {v.id: 0 * anchor == cp.reshape(v, v.size, order="C") for v in leaves}
    form, renamed = _form(problem, list(markers.values()))
    ends, n = np.cumsum([c.size for c in form.constraints]), form.x.size
    places = {
        c.id: np.arange(end - c.size, end) for c, end in zip(form.constraints, ends, strict=True)
    }

    def rows_of(constraint: Any) -> np.ndarray:
        return places[renamed.get(constraint.id, constraint.id)]

    m, none = int(ends[-1]), np.zeros(0, int)
    sources = _sources(
        form.A, n * m + np.concatenate([none, *(rows_of(markers[p.id]) for p in parameters)])
    )
    constraints, outputs = _entries(form.A, sources, m, n), _entries(None, sources, 0, 0)
    wanted = np.full(m, -1)
    for v in variables:
        if v.id in duals:
            rows = rows_of(duals[v.id]).reshape(v.shape, order="F").ravel()
            wanted[rows] = rows
            part = Entries(
                np.arange(v.size), n + rows, 0 * rows + CONSTANT, np.ones(v.size), v.size
            )
        else:
            part = constraints.take(rows_of(markers[v.id]))
        outputs = outputs.above(part)
    equal = np.concatenate([np.full(c.size, type(c).__name__ == "Zero") for c in form.constraints])
    P, q = _entries(form.P, sources, n, n), _entries(form.q[:n], sources, n, 0)
    program = Program(P, q, constraints, equal, wanted, outputs)
    return program.replacing(np.concatenate([none, *map(rows_of, markers.values())]))


def _form(problem: Any, markers: list[Any]) -> tuple[Any, dict[int, int]]:
    """CVXPY's parametrised program, with the `markers`, and its names for the constraints."""
    rules = [*problem.constraints, *markers]
    objective = type(problem.objective)(_with_plain_forms(problem.objective.expr, rules))
    marked = cp.Problem(objective, rules)
    if not marked.is_dpp(quad_form_dpp="qp"):
        rule = "DPP" if problem.is_dcp() else "DCP, and so not DPP"
        raise ValueError(f"The problem is not {rule}. See problem.is_dpp().")
    with scopes.quad_form_dpp_scope():  # It admits `quad_form(x, Parameter)`.
        data, chain, _ = marked.get_problem_data(cp.CLARABEL)
    form, renamed = data["param_prob"], chain.compose_constr_id_map()
    for kind in {type(c).__name__ for c in form.constraints} - {"Zero", "NonNeg"}:
        raise ValueError(f"The problem needs {_CONES.get(kind, f'the cone {kind}')}. {_ELSEWHERE}")
    return form, renamed


def _checked(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
    """Refuse what cannot be translated. Returns the constraints."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}")
    if others := [type(p).__name__ for p in parameters if not isinstance(p, cp.Parameter)]:
        raise TypeError(
            f"parameters must be a flat list of cvxpy.Parameter, got a {others[0]} in it. Their "
            "values are given when the layer is called."
        )
    needed, listed = ({p.id: p for p in group} for group in (problem.parameters(), parameters))
    if needed.keys() != listed.keys() or len(listed) < len(parameters):
        missing, other = (
            [p.name() for k, p in a.items() if k not in b]
            for a, b in ((needed, listed), (listed, needed))
        )
        raise ValueError(
            "parameters must list each of the problem's parameters once. "
            f"Missing: {missing}. Not in the problem: {other}."
        )
    known = {v.id for v in problem.variables()}
    known |= {v.id for c in problem.constraints for v in c.dual_variables}
    if unknown := [str(v) for v in variables if getattr(v, "id", None) not in known]:
        raise ValueError(f"{unknown} are neither variables of the problem nor its dual variables")
    is_complex = any(v.is_complex() for v in (*problem.variables(), *parameters))
    if is_complex or problem.is_mixed_integer():
        raise ValueError(
            "The problem's variables must be real and continuous, and its parameters real"
        )
    return problem.constraints


def _with_plain_forms(expression: Any, rules: list[Any]) -> Any:
    """A QP's `quad_form` may have no parameter in its first argument. Each that has gets a variable
    in its place, whose definition joins the `rules`. So do the constraints of an indicator."""
    if isinstance(expression, cp.transforms.indicator):
        rules += expression.args
        return cp.Constant(0.0)
    if not (expression.args and expression.parameters()):
        return expression
    args = [_with_plain_forms(v, rules) for v in expression.args]
    if isinstance(expression, cp.QuadForm) and args[0].parameters() and args[0].is_affine():
        rules.append((variable := cp.Variable(args[0].shape)) == args[0])
        args[0] = variable
    return expression.copy(args)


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
    compact = scipy.sparse.csr_array(
        (terms.data, (place, terms.col)), (len(places), terms.shape[1])
    )
    terms = (compact @ sources).tocoo()
    column, row = np.divmod(places[terms.row].astype(np.int64), rows)
    source = np.where(terms.col == sources.shape[1] - 1, CONSTANT, terms.col)
    found = Entries(row, np.where(column == columns, OFFSET, column), source, terms.data, rows)
    return found.where(found.value != 0)
