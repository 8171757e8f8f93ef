"""Makes the `Plan` of a call: checks its kinds and shapes, and chooses its dtypes and steps."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import memory
from ..autograd.spec import Spec, is_opaque, leaves_of, other_attributes, parts_of
from ..losses import Loss, SmoothLoss
from ..methods import GDNM, GRNM, Options
from ..operators import Convolution, Dense, MatrixFree
from ..penalties import (
    Ball,
    CappedSimplex,
    Cone,
    Conic,
    GroupL1,
    Max,
    Polyhedral,
    PowerCone,
    Simplex,
)
from ..penalties.base import parameters_of
from ..penalties.conic import CONES
from ..problems import Statement
from ..solver import Path
from ..tolerances import widest_dtype
from . import restating
from .call import COST, OF_LOSS, OF_TERM, X0, A, B, Call, Draft, Plan, Q, check_options
from .matrices import GivenMatrix, build_matrix, read_matrix
from .restating import cone_alone, joined_terms, with_radii
from .shapes import check_shapes
from .values import Given, as_start, as_vector, common_type, read

Step = Callable[[Draft], Draft]

# The outputs and the least that the solver needs beside them, for each variable of each problem.
_BYTES_PER_VARIABLE = 48


def make_plan(
    call: Call, drafted: Callable[..., Draft], finished: Callable[..., Statement]
) -> tuple[Plan, Statement[Loss]]:
    """The plan, and the problem that it makes of this call by those two functions of `plan.py`."""
    options = check_options(*call.options)
    _check_kinds(call)
    given = {
        place: (read_matrix if place in call.matrices else read)(call.names[place], v)
        for place, v in enumerate(call.values)
        if v is not None
    }
    result, dtype, device = _dtypes(call, given)
    conversions = _conversions(call, given, dtype, device)
    draft, first = drafted(call, conversions), _first_steps(call, _size(call, given))
    for step in first:
        draft = step(draft)
    warnings = check_shapes(call, draft)
    later = _later_steps(call, draft, options)
    problem = finished(draft, later)
    spec = _spec(call, draft, problem, options, dtype)
    if not torch.compiler.is_compiling():
        count, n = math.prod(spec.batch(leaves_of(problem))), problem.f.size
        what = f"A batch of {count:,} problems with {n:,} variables each"
        memory.require(_BYTES_PER_VARIABLE * count * n, device, what, "Solve it in parts.")
    return Plan(conversions, (*first, *later), spec, result, device, tuple(warnings)), problem


def is_reusable(call: Call, plan: Plan) -> bool:
    """Whether the plan holds nothing of the caller's, and rests on nothing but the signature."""
    if torch.compiler.is_compiling() or not is_opaque(plan.spec):
        return False
    plain = all(isinstance(v, str | int | float | GDNM | GRNM | None) for v in call.options)
    return plain and any(isinstance(v, Tensor) and v.dim() for v in call.values)


def _penalties(call: Call) -> list[tuple[int, Any]]:
    """Each one, with the place of its first parameter."""
    terms = zip(call.matrices[2:], call.terms, strict=True)
    return [(OF_LOSS, call.g), *[(first + OF_TERM, term.penalty) for first, term in terms]]


def _check_kinds(call: Call) -> None:
    g, values = call.g, call.values
    is_fit = values[A] is not None or values[B] is not None or call.names[B] != "b"
    required = [A, B] if is_fit else [COST]
    required += call.matrices[2:]
    for first, own in _penalties(call):
        if type(own) in (Ball, CappedSimplex, GroupL1, Max, PowerCone, Simplex):
            required += range(first, first + len(own.parameters))
    if isinstance(g, Cone) and type(g) not in CONES.values():
        raise TypeError(f"A cone cannot be subclassed, got {type(g).__name__}. Subclass Penalty.")
    for place in required:
        if values[place] is None:
            raise TypeError(
                f"{call.names[place]} must be a tensor, an array or a number, got NoneType"
            )
    for place in call.matrices[2:]:
        if getattr(values[place], "kind", None) is MatrixFree:
            raise TypeError(
                f"{call.names[place]} must be a dense or a sparse matrix, got a LinearOperator"
            )
    if call.progress is not None and not getattr(read("mus", values[OF_LOSS]).value, "ndim", 0):
        raise ValueError(f"mus must have at least one dimension, got the scalar {g.mu}")
    for name, value in other_attributes(g):
        if isinstance(value, Tensor):
            raise TypeError(
                f"{type(g).__name__}.{name} is a tensor, so it must be listed in the class's "
                f"parameters, got {g.parameters}"
            )


def _dtypes(call: Call, given: dict[int, Any]) -> tuple[torch.dtype, torch.dtype, torch.device]:
    """That of the results, that of the data, and the device."""
    order = sorted(given, key=lambda place: place not in (A, Q))
    votes = [
        (call.names[place], part.without_say() if place == X0 else part)
        for place in order
        for part in _parts(given[place])
    ]
    result, device = common_type(votes)
    # Integers, lists and arrays do not widen the result, but they are solved with all their digits.
    first_term = OF_LOSS + len(call.g.parameters)
    of_loss = [v for place, v in given.items() if place in (A, B, Q, COST)]
    data = [_parts(v)[0] for v in of_loss if _has_entries(v)]
    data += [_parts(v)[0] for place, v in given.items() if place >= first_term and _is_real(v)]
    if result == torch.float64 or call.loss is SmoothLoss or not _has_more_digits(data, result):
        return result, result, device
    place = A if A in given else Q
    if place not in given or given[place].kind is not MatrixFree:
        return result, widest_dtype(device), device
    products = build_matrix(call.names[place], result, device, given[place])
    return result, products.working_dtype(torch.empty(0, dtype=result, device=device)), device


def _parts(value: Given | GivenMatrix) -> list[Given]:
    return value.parts if isinstance(value, GivenMatrix) else [value]


def _has_entries(value: Given | GivenMatrix) -> bool:
    return not isinstance(value, GivenMatrix) or bool(value.kind.event_dims)


def _is_real(value: Given | GivenMatrix) -> bool:
    first = _parts(value)[0].value if _has_entries(value) else None
    return isinstance(first, Tensor) and first.is_floating_point()


def _has_more_digits(data: list[Given], dtype: torch.dtype) -> bool:
    arrays = [v.value for v in data if isinstance(v.value, Tensor) and v.value.dim()]
    arrays = [v for v in arrays if v.numel()]
    return any(v.element_size() > dtype.itemsize - (not v.is_floating_point()) for v in arrays)


def _conversions(
    call: Call, given: dict[int, Any], dtype: torch.dtype, device: torch.device
) -> tuple[tuple[int, Callable[[Any], Any]], ...]:
    labels = [i + g.parameters.index(v) for i, g in _penalties(call) for v in g.integer_parameters]
    found: list[tuple[int, Callable[[Any], Any]]] = []
    for place in given:
        name, v = call.names[place], call.values[place]
        ready = isinstance(v, Tensor) and v.dim() > 0 and (v.dtype, v.device) == (dtype, device)
        if place in call.matrices:
            found.append((place, Dense if ready else partial(build_matrix, name, dtype, device)))
        elif place == X0:
            found.append((place, partial(as_start, device)))
        elif place in labels or not ready:
            own = None if place in labels else dtype
            found.append((place, partial(as_vector, name, own, device)))
    return tuple(found)


def _size(call: Call, given: dict[int, Any]) -> int:
    """The number of variables, less any intercept."""
    if A in given or Q in given:
        return given[A if A in given else Q].columns
    places = COST, *call.matrices[2:], X0, *range(OF_LOSS, OF_LOSS + len(call.g.parameters))
    lengths = [given[place].columns for place in places if place in given]
    return next((n for n in lengths if n != 1), 1)


def _first_steps(call: Call, n: int) -> list[Step]:
    """Those that the shapes are checked after."""
    steps: list[Step] = []
    if call.values[A] is None and call.values[Q] is None:
        steps.append(partial(restating.with_whole_cost, n))
    if not all(isinstance(g, Polyhedral) for g in (call.g, *[v.penalty for v in call.terms])):
        steps.append(restating.with_conformed_parameters)
    return steps if call.progress is None else [*steps, restating.with_path_first]


def _later_steps(call: Call, draft: Draft, options: Options) -> list[Step]:
    f, g, terms = draft.f, draft.g, draft.terms
    steps: list[Step] = [] if f.weights is None else [restating.without_dropped_rows]
    on_simplex = type(g) in (Simplex, CappedSimplex)
    if on_simplex and f.A is None:
        steps.append(restating.with_caps)
    # As a constraint, a simplex lets each coordinate have its own scale, which an entropy needs.
    as_constraint = options.smoothing or (call.loss is SmoothLoss and options.method is None)
    conic = isinstance(g, Cone | Ball)
    if terms or (on_simplex and as_constraint) or (conic and options.smoothing):
        _check_combination(draft, options)
        steps += [restating.with_simplex_as_term] * on_simplex
        steps += [restating.with_g_as_term] * (conic or type(g) is GroupL1)
        alone = len(terms) == 1 and isinstance(terms[0].penalty, Polyhedral) and terms[0].C.shape[0]
        steps += [] if alone and isinstance(g, Polyhedral) else [joined_terms]
    elif isinstance(g, Cone):
        steps.append(cone_alone)
    for penalty in (g, *[term.penalty for term in terms]) if options.smoothing else ():
        if not isinstance(penalty, Polyhedral | Simplex | Ball | Cone):
            name = type(penalty).__name__
            raise ValueError(f"smoothing applies to L1, Box, Simplex, Ball and cones, got {name}")
    return steps + [restating.with_intercept] * call.intercept


def _check_combination(draft: Draft, options: Options) -> None:
    """Raise for what a problem with terms cannot have."""
    g = draft.g
    what = "terms" if draft.terms else f"smoothing on a {type(g).__name__.removeprefix('Capped')}"
    if not (isinstance(g, Polyhedral | Cone) or type(g) in (Simplex, CappedSimplex, Ball, GroupL1)):
        raise TypeError(
            "With terms, g must be None, a Box, an L1, a Simplex, a GroupL1, a Ball or a cone, got "
            f"{type(g).__name__}"
        )
    if isinstance(draft.f.A or draft.f.Q, MatrixFree | Convolution):
        raise TypeError(
            f"With {what}, the matrix of f must be dense or sparse, not a LinearOperator"
        )
    if options.method is not None:
        raise ValueError(
            f'With {what}, method must be "auto": the paper\'s methods take no constraints'
        )


def _spec(
    call: Call, draft: Draft, given: Statement[Loss], options: Options, dtype: torch.dtype
) -> Spec:
    f, penalties = given.f, [g for g in (given.g, given.h) if g]
    like, matrix = f.q if f.b is None else f.b, f.A or f.Q
    work = matrix.working_dtype(like) if matrix else widest_dtype(like.device)
    if all(v is None for g in penalties for v in parameters_of(g)):  # There is no barrier.
        options = dataclasses.replace(options, smoothing=0.0)
    constraint_eps = max([_eps(given.C, dtype), *[term.eps for term in call.terms]])
    # Only bounds can conflict by the rounding of their data.
    bounded = given.h is not None and not (given.h.lower is None and given.h.upper is None)
    return Spec(
        type(f),
        parts_of(given),
        options,
        dtype,
        work,
        data_eps=max(_eps(f.Q, dtype), call.data_eps),
        constraint_eps=constraint_eps
        if bounded and constraint_eps > torch.finfo(work).eps
        else 0.0,
        terms=tuple([(term.C.shape[0], *term.names) for term in with_radii(draft.terms, f.size)]),
        intercept=call.intercept,
        has_cost=f.q is not None,
        cones=penalties[-1].layout if isinstance(penalties[-1], Conic) else (),
        path=None if call.progress is None else Path(1 - draft.g.mu.dim(), call.progress),
    )


def _eps(matrix: Any, dtype: torch.dtype) -> float:
    """A narrower matrix keeps its dtype, which tells how much rounding it has had."""
    has_entries = matrix is not None and not isinstance(matrix, MatrixFree)
    return torch.finfo(matrix.leaves[0].dtype if has_entries else dtype).eps
