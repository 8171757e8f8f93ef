"""The user's problem: checked, and rewritten where CVXPY would lose its structure."""

import contextlib
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.constraints import Inequality
from cvxpy.utilities import scopes

_OLDEST, _NEWEST = (1, 6), (1, 9)
# It admits `quad_form(x, Parameter)`, from CVXPY 1.9 on.
quadratic_scope = getattr(scopes, "quad_form_dpp_scope", contextlib.nullcontext)


class Written(NamedTuple):
    """A convex problem, the `parameters` that it takes, and the `variables` that it returns.

    Attributes:
        texts: What messages call each of the user's constraints, by the id that it has here.
        logged: For a geometric program, the places of the parameters whose logarithms follow all
            of the user's.
        exponents: For such a program, which of the variables are logarithms.
    """

    objective: Any
    constraints: list[Any]
    parameters: list[Any]
    variables: list[Any]
    texts: dict[int, str]
    logged: tuple[int, ...] = ()
    exponents: tuple[bool, ...] = ()


def read_problem(
    problem: Any, parameters: Sequence[Any], variables: Sequence[Any], gp: bool
) -> Written:
    """Raises for what cannot be translated."""
    _check(problem, parameters, variables)
    texts = {c.id: f"constraints[{k}]: {_text(c)}" for k, c in enumerate(problem.constraints)}
    given = Written(problem.objective, [*problem.constraints], [*parameters], [*variables], texts)
    if gp:
        _require(given, "dgp")
        return _in_logarithms(given)
    given = _with_squares(given)
    _require(given, "dcp", "" if problem.is_dcp() or not problem.is_dgp() else " Pass gp=True.")
    return _with_lone_norm_squared(_without_epigraphs(given))


def _check(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    if not _OLDEST <= tuple(map(int, cp.__version__.split(".")[:2])) <= _NEWEST:
        raise ImportError(
            f"CvxpyLayer needs CVXPY 1.6 to 1.9, found {cp.__version__}. Run: pip install "
            "'torch_coderiv[cvxpy]'"
        )
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}")
    if others := [type(p).__name__ for p in parameters if not isinstance(p, cp.Parameter)]:
        raise TypeError(
            f"parameters must be a flat list of cvxpy.Parameter, got a {others[0]} in it. Their "
            "values are given when the layer is called."
        )
    if any(c.alpha.parameters() for c in problem.constraints if hasattr(c, "alpha")):
        raise ValueError("The problem is not DPP: the alpha of a power cone must be a constant")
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


def _text(expression: Any) -> str:
    return textwrap.shorten(str(expression), 160, placeholder=" ...")


def _culprit(parts: Sequence[Any], context: str) -> Any:
    """The first of the smallest expressions that are not DPP, if there is any."""
    faulty = next((v for v in parts if not v.is_dpp(context)), None)
    inner = None if faulty is None else _culprit(faulty.args, context)
    return faulty if inner is None else inner


def _first_culprit(given: Written, context: str) -> Any:
    with quadratic_scope():
        found = _culprit([given.objective], context)
    return _culprit(given.constraints, context) if found is None else found


def _require(given: Written, context: str, hint: str = "") -> None:
    if (culprit := _first_culprit(given, context)) is None:
        return
    if not getattr(culprit, f"is_{context}")():
        hint = f" It is not even {context.upper()}.{hint}"
    else:
        hint = " Compute any product or function of parameters in torch, as a parameter of its own."
    raise ValueError(f"The problem is not DPP, because of: {_text(culprit)}.{hint}")


def _rewritten(expression: Any, rewrite: Callable[[Any], Any]) -> Any:
    """With `rewrite` of each of the terms that a sum is made of, whatever their factors."""
    if not isinstance(expression, AffAtom | cp.Minimize | cp.Maximize):
        return rewrite(expression)
    args = [_rewritten(v, rewrite) for v in expression.args]
    same = all(new is old for new, old in zip(args, expression.args, strict=True))
    return expression if same else expression.copy(args)


def _is_norm(expression: Any) -> bool:
    return isinstance(expression, cp.atoms.Pnorm) and expression.p == 2


def _matrix_parameters(expression: Any) -> Iterator[Any]:
    """Each `quad_form` whose matrix has a parameter."""
    if isinstance(expression, cp.QuadForm) and expression.args[1].parameters():
        yield expression
    for arg in expression.args:
        yield from _matrix_parameters(arg)


def _with_squares(given: Written) -> Written:
    """With the objective's quadratic terms in the forms that CVXPY keeps quadratic. The
    constraints of an indicator join the others."""
    rules, texts = list(given.constraints), dict(given.texts)

    def plain(term: Any) -> Any:
        if isinstance(term, cp.transforms.indicator):
            rules.extend(term.args)
            texts.update({c.id: _text(c) for c in term.args})
            return cp.Constant(0.0)
        for inner in (form for arg in term.args for form in _matrix_parameters(arg)):
            raise ValueError(f"The problem is not DPP: {_text(inner)} is inside another function")
        first: Any = term.args[0] if term.args else None
        if isinstance(term, cp.QuadForm) and first.parameters() and first.is_affine():
            rules.append((variable := cp.Variable(first.shape)) == first)
            return term.copy([variable, term.args[1]])
        is_power = type(term).__name__.lower().startswith("power") and not term.p.parameters()
        if not (is_power and term.p.value == 2 and _is_norm(first)):
            return term
        return cp.sum(cp.square(first.args[0]), first.axis, first.keepdims)

    objective = _rewritten(given.objective, plain)
    return given._replace(objective=objective, constraints=rules, texts=texts)


def _without_epigraphs(given: Written) -> Written:
    """A variable that is only summed in the objective, and only bounds a curved expression, is that
    expression."""
    uses = Counter(v.id for c in given.constraints for arg in c.args for v in arg.variables())
    uses.update(v.id for v in given.variables)
    limits = {
        c.args[1].id: c
        for c in given.constraints
        if isinstance(c, Inequality) and isinstance(top := c.args[1], cp.Variable)
        if uses[top.id] == 1 and not uses[c.dual_variables[0].id] and c.args[0].shape == top.shape
        if not (c.args[0].is_affine() or any(v is True or v for v in top.attributes.values()))
    }
    if not limits:
        return given
    summed = set()

    def bound_by(term: Any) -> Any:
        if not (isinstance(term, cp.Variable) and term.id in limits):
            return term
        summed.add(term.id)
        return limits[term.id].args[0]

    objective = _rewritten(given.objective, bound_by)
    gone = {limits[k].id for k in summed}
    rules = [c for c in given.constraints if c.id not in gone]
    # Only a cost that rises with its variable keeps the objective convex.
    found = given._replace(objective=objective, constraints=rules)
    elsewhere = any(v.id in summed for v in objective.variables())
    return given if elsewhere or not objective.is_dpp() else _with_squares(found)


def _with_lone_norm_squared(given: Written) -> Written:
    """It has the same minimisers, but other multipliers."""
    cost, duals = given.objective.expr, {v.id for c in given.constraints for v in c.dual_variables}
    if not _is_norm(cost) or cost.is_constant() or any(v.id in duals for v in given.variables):
        return given
    return given._replace(objective=cp.Minimize(cp.sum_squares(cost.args[0])))


def _in_logarithms(given: Written) -> Written:
    """A geometric program is convex in the logarithms of its variables."""
    reduction, blank = cp.reductions.Dgp2Dcp(), [p for p in given.parameters if p.value is None]
    try:
        for parameter in blank:  # Before CVXPY 1.8 it takes the logarithm of each value.
            parameter.value = parameter.project(np.ones(parameter.shape))
        convex, inverse = reduction.apply(cp.Problem(given.objective, given.constraints))
    finally:
        for parameter in blank:
            parameter.value = None
    known = reduction.canon_methods
    logs = {old.id: new for old, new in (known._parameters | known._variables).items()}
    logged = tuple(k for k, p in enumerate(given.parameters) if p.id in logs)
    by_id = {c.id: c for c in convex.constraints}
    rules = [by_id[inverse.cons_id_map[c.id]] for c in given.constraints]
    pairs = list(zip(given.constraints, rules, strict=True))
    duals = {old.dual_variables[0].id: new.dual_variables[0] for old, new in pairs}
    return Written(
        convex.objective,
        convex.constraints,
        given.parameters + [logs[given.parameters[k].id] for k in logged],
        [(logs | duals)[v.id] for v in given.variables],
        {new.id: given.texts[old.id] for old, new in pairs},
        logged,
        tuple(v.id in logs for v in given.variables),
    )
