"""The way from a public function's arguments to the layer.

All that follows from their kinds, shapes, dtypes and devices, and from the options, is settled once
in a `Plan`. A plan holds no values, so whatever depends on those runs on every call.
"""

import dataclasses
import difflib
import functools
import inspect
import threading
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from ..autograd import solve_layer
from ..autograd.guards import autocast_eps
from ..autograd.spec import leaves_of, other_attributes
from ..losses import GeneralizedLinear, LeastSquares, Loss, Quadratic, Smooth, SmoothLoss
from ..messages import warn
from ..penalties import Box, CappedSimplex, Composed, Cone, Penalty, Simplex
from ..problems import Statement
from ..solution import as_solution
from .call import OF_LOSS, OF_TERM, A, Call, Draft, Plan, Q, Term
from .matrices import read_matrix
from .planning import is_reusable, make_plan
from .smooth import read_smooth
from .values import read

# A program has a few signatures. Past this many, the oldest plan is forgotten.
_MOST_PLANS = 256
_plans: dict[Any, Plan] = {}
_lock = threading.Lock()
P = ParamSpec("P")
R = TypeVar("R")

# Earlier releases fail to trace the layers, or lose their tangents.
_COMPILES = torch.__version__ >= "2.13"
_UPGRADE = f"Compiling or exporting a solve needs torch 2.13 or later, got {torch.__version__}"


def solve_problem(
    f: Any,
    g: Any,
    terms: Sequence[Term],
    x0: Any,
    options: tuple[Any, ...],
    complete: bool,
    progress: bool | None = None,
) -> Any:
    """The `Solution` if `complete`, and else only `x`. See `Call` for `options` and `progress`."""
    plan, given = planned(read_call(f, g, terms, x0, options, progress))
    spec = plan.spec
    if given.f.Q and (eps := autocast_eps(plan.device)):
        spec = dataclasses.replace(spec, autocast_eps=eps)
    fields = solve_layer(spec, complete, leaves_of(given))
    if plan.result != spec.dtype:
        fields = tuple([v.to(plan.result) if v.is_floating_point() else v for v in fields])
    return as_solution(fields) if complete else fields[0]


def read_call(
    f: Any, g: Any, terms: Sequence[Term], x0: Any, options: tuple[Any, ...], progress: bool | None
) -> Call:
    """Lay the arguments out in one list."""
    loss, target, eps = Loss, "b", 0.0
    if isinstance(f, Quadratic):
        values = [x0, None, None, None, None, None if _is_zero(f.Q) else f.Q, f.q]
    elif isinstance(f, LeastSquares):
        values = [x0, f.A, f.b, f.weights, None if _is_zero(f.l2) else f.l2, None, None]
    elif isinstance(f, GeneralizedLinear):
        loss, target = f.checked, "y"
        values = [x0, f.A, f.y, f.weights, None if _is_zero(f.l2) else f.l2, None, None]
    elif isinstance(f, Smooth):
        loss, target, values = SmoothLoss, "x0", read_smooth(f, x0)
    elif isinstance(f, Loss):
        values, eps = [x0, f.A, f.b, f.weights, f.l2, f.Q, f.q], f.data_eps
    else:
        kinds = "a Quadratic, a LeastSquares, a Logistic, a Poisson or a Smooth"
        raise TypeError(f"f must be {kinds}, got {type(f).__name__}")
    if not isinstance(g, Penalty):
        got = f"the class {g.__name__} itself" if isinstance(g, type) else type(g).__name__
        got += ". A term comes after g: solve(f, None, term)" if isinstance(g, Composed) else ""
        raise TypeError(f"g must be a Penalty, such as L1(mu) or Box(lower, upper), got {got}")
    if type(g) is Simplex and g.upper is not None:
        g = CappedSimplex(g.total, g.upper)
    names = ["x0", "A", target, "weights", "l2", "Q", "q", "offset", *g.parameters]
    matrices = [A, Q]
    values.append(getattr(f, "offset", None))
    for name in g.parameters:
        values.append(getattr(g, name))
    if progress is not None:
        names[OF_LOSS] = "mus"
    for term in terms:
        matrices.append(len(values))
        names += term.names[0], term.names[1], *term.names[1:]
        values += term.C, term.d, term.side_terms
        for name in term.penalty.parameters:
            values.append(getattr(term.penalty, name))
    intercept = getattr(f, "intercept", False)
    return Call(values, names, matrices, loss, g, terms, intercept, options, eps, progress)


def planned(call: Call) -> tuple[Plan, Statement[Loss]]:
    """The call's plan, and its problem in the one general form."""
    signature: Any = _read_values(call)
    try:
        plan = None if torch.compiler.is_compiling() else _plans.get(signature)
    except TypeError:  # An option of the wrong type, or a size that is being traced.
        plan = signature = None
    if plan is None:
        plan, given = make_plan(call, drafted, finished)
        if signature and is_reusable(call, plan):
            _remember(signature, plan)
    else:
        given = finished(drafted(call, plan.conversions), plan.steps)
    for message in plan.warnings:
        warn(message)
    return plan, given


def _read_values(call: Call) -> tuple[Any, ...]:
    """Read in place each value that is not yet a dense tensor or a number. Returns all that a plan
    depends on."""
    kinds: list[Any] = []
    values, borrowed, tracked = call.values, [], False
    for place, v in enumerate(values):
        if isinstance(v, Tensor) and v.layout == torch.strided:
            kinds.append((v.shape, v.dtype, v.device))
            tracked = tracked or v.requires_grad
        elif v is None or (isinstance(v, (int, float)) and place not in call.matrices):
            kinds.append(type(v))
        else:
            reader = read_matrix if place in call.matrices else read
            values[place] = v = reader(call.names[place], v)
            kinds.append(v.signature())
            borrowed.append(place)
            tracked = tracked or v.requires_grad
    for place in borrowed if tracked and torch.is_grad_enabled() else ():
        values[place] = values[place].owned()
    for term in call.terms:
        block_size = getattr(term.penalty, "size", None)
        kinds.append((type(term.penalty), term.names, term.eps, block_size))
    of_g = type(call.g), type(call.g) is not Box and bool(other_attributes(call.g))
    size = call.g.size if isinstance(call.g, Cone) else None
    settings = call.options, *map(type, call.options), call.progress, torch.get_default_dtype()
    return call.loss, call.intercept, call.data_eps, *of_g, size, *settings, *kinds


def _remember(signature: tuple[Any, ...], plan: Plan) -> None:
    with _lock:
        if len(_plans) >= _MOST_PLANS:
            del _plans[next(iter(_plans))]
        _plans[signature] = plan


def drafted(call: Call, conversions: Sequence[tuple[int, Callable[[Any], Any]]]) -> Draft:
    """The call's values, converted and back in their places."""
    values, terms = list(call.values), []
    for place, convert in conversions:
        values[place] = convert(values[place])
    x0, *of_loss, offset = values[:OF_LOSS]
    g = call.g.replace(**dict(zip(call.g.parameters, values[OF_LOSS:], strict=False)))
    for term, first in zip(call.terms, call.matrices[2:], strict=True):
        (C, d, side_terms), own = values[first : first + OF_TERM], values[first + OF_TERM :]
        penalty = term.penalty.replace(**dict(zip(term.penalty.parameters, own, strict=False)))
        terms.append(Term(penalty, C, d, term.names, side_terms))
    return Draft(call.loss(*of_loss, offset=offset), g, terms, x0)  # type: ignore[misc]


def finished(draft: Draft, steps: Sequence[Callable[[Draft], Draft]]) -> Statement[Loss]:
    """The problem that the `steps` make of the draft."""
    for step in steps:
        draft = step(draft)
    if not draft.terms:
        return Statement(draft.f, draft.g, x0=draft.x0)
    ((h, C, d, _, side_terms, _),) = draft.terms
    return Statement(draft.f, draft.g, C, h, d, draft.x0, side_terms=side_terms)


def _is_zero(value: Any) -> bool:
    return isinstance(value, (int, float)) and value == 0


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Answer an unknown keyword with the valid ones, and refuse tracers that would be wrong."""
    parameters = inspect.signature(function).parameters
    names = [k for k, v in parameters.items() if v.kind is not v.VAR_POSITIONAL and k != "self"]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in names:
                close = difflib.get_close_matches(name, names, 1)
                hint = f" (did you mean {close[0]}?)" if close else ""
                raise TypeError(
                    f"{name!r} is not an option here{hint}; the keywords are {', '.join(names)}"
                )
        if torch.jit.is_tracing():
            raise RuntimeError(
                "torch.jit.trace would record this one solution as a constant. Use torch.export."
            )
        if not _COMPILES and torch.compiler.is_compiling():
            return _eagerly(function, *args, **kwargs)
        return function(*args, **kwargs)

    return checked


def _eagerly(function: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> R:
    if not torch.compiler.is_dynamo_compiling():
        raise RuntimeError(_UPGRADE)
    from .older import compiling_a_solve_needs_torch_2_13

    return compiling_a_solve_needs_torch_2_13(function, *args, **kwargs)
