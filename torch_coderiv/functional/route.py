"""The way from a public function's arguments, through their checks, to the layer."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..autograd import Spec, solve_layer
from ..inputs import (
    Term,
    check_combination,
    check_problem,
    check_smooth,
    lift,
    read,
    with_caps,
    with_intercept,
)
from ..losses import LeastSquares, Quadratic, Smooth
from ..methods import Options
from ..penalties import L1, CappedSimplex, Penalty, Polyhedral, Simplex
from ..penalties.base import parameters_of, with_parameters
from ..solution import as_solution
from ..solver import Path


def solve_problem(
    f: Any, g: Any, terms: Sequence[Term], x0: Any, options: Options, complete: bool = False
) -> Sequence[Tensor]:
    """The fields of the `Solution` and any multipliers if `complete`, and else only `x`."""
    if type(g) is Simplex and g.upper is not None:
        g = CappedSimplex(g.total, g.upper)
    others = [given for term in terms for given in term.inputs()]
    check = check_smooth if isinstance(f, Smooth) else check_problem
    loss, values, start, dtype = check(
        f, g, x0, others=others, columns=[term.columns for term in terms]
    )
    intercept, on_simplex = getattr(f, "intercept", False), type(g) in (Simplex, CappedSimplex)
    g = with_parameters(g, values)
    if on_simplex and isinstance(f, Quadratic):
        loss, g = with_caps(loss, g)
    # As a constraint, a simplex lets each coordinate have its own scale, which an entropy needs.
    as_constraint = options.smoothing or (isinstance(f, Smooth) and options.method is None)
    if constrained := bool(terms or (on_simplex and as_constraint)):
        check_combination(loss, g, terms, options)
    elif options.smoothing and not isinstance(g, Polyhedral):
        raise ValueError(f"smoothing applies to L1, Box and Simplex only, got {type(g).__name__}")
    if intercept:
        loss, g = with_intercept(loss, g)
    n = loss.size
    if constrained:
        loss, g, start = lift(loss, g, start, terms, intercept)
    if options.smoothing and all(v is None for v in parameters_of(g)):
        options = dataclasses.replace(options, smoothing=0.0)
    spec, leaves = Spec.split(loss, g, start, options, intercept=intercept)
    fields = solve_layer(spec, complete, leaves)
    if constrained and not complete:
        fields = (fields[0][..., :n].clone(),)
    if dtype == loss.vector.dtype:
        return fields
    return [v.to(dtype) if v.is_floating_point() else v for v in fields]


def solve_plainly(f: Any, g: Penalty, x0: Any, options: Options, full_output: bool) -> Any:
    """Without terms: the `Solution` if `full_output`, and else only `x`."""
    fields = solve_problem(f, g, (), x0, options, bool(full_output))
    return as_solution(fields) if full_output else fields[0]


def solve_path(f: LeastSquares, penalty: L1, x0: Any, options: Options, progress: bool) -> Tensor:
    """The minimisers for the weights along the first dimension of the penalty's `mu`."""
    mus = read("mus", penalty.mu).value
    if not isinstance(mus, Tensor) or mus.dim() == 0:
        raise ValueError(f"mus must have at least one dimension, got the scalar {penalty.mu}")
    loss, values, start, dtype = check_problem(f, penalty, x0, path=True)
    g: Penalty = with_parameters(penalty, values)
    if f.intercept:
        loss, g = with_intercept(loss, g)
    spec, leaves = Spec.split(loss, g, start, options, Path(1 - values[0].dim(), progress))
    return solve_layer(spec, False, leaves)[0].to(dtype)
