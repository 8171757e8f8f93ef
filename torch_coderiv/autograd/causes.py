"""Finds the arguments to blame, or the remedy that fits, once a solve has failed."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from ..losses import Loss
from ..operators import Dense, Operator
from ..operators.base import is_real
from ..penalties.base import parameters_of
from ..problems import Statement
from ..solution import Status
from .spec import Spec

# An argument's name, its values, and whether they may be infinite.
Named = Iterator[tuple[str, Tensor | None, bool]]

_NO_MINIMISER = (
    "The loss may have no minimiser, as when the classes are separable or a count is always zero. "
    "Add a penalty, bounds or a ridge."
)


def causes(given: Statement[Loss], spec: Spec) -> dict[Status, str]:
    """For each status that can have several, a sentence with the cause or the remedy."""
    loss, options = given.f, spec.options
    by_hand = (
        ', or use method="auto", which needs the fewest steps' if options.method else " or tol"
    )
    return _faulty_arguments(given, spec) | {
        Status.MAX_ITER: f"Raise max_iter{by_hand}."
        if loss.quadratic or options.max_iter is not None
        else _NO_MINIMISER,
        Status.STALLED: _remedy_for_stall(given, spec),
        Status.INFEASIBLE: _conflict(given, spec),
    }


def _remedy_for_stall(given: Statement[Loss], spec: Spec) -> str:
    loss, options = given.f, spec.options
    if not loss.quadratic:
        return _NO_MINIMISER
    if options.method:
        return 'Raise tol, or use method="auto", which is made for ill-conditioned data.'
    if options.tol is not None:
        return "Raise tol: rounding may allow no less. The default suits the dtype."
    if spec.work != torch.float64:
        return "Raise tol, or use float64 arithmetic, which a LinearOperator must accept too."
    if given.C and spec.cones:
        return (
            "The optimum may not be attained, as that of log(x) is not; the cones may leave no "
            "interior; or the entries of one block may be over six digits apart. Add bounds, "
            "loosen the constraints, change units, or raise tol."
        )
    if given.C:
        return (
            "The constraints may be nearly dependent, or barely feasible. Loosen them a little, "
            "add a small ridge, or raise tol."
        )
    dense = "" if isinstance(loss.A or loss.Q, Dense | None) else " pass a dense matrix,"
    return f"The data are ill-conditioned. Add a small ridge,{dense} or raise tol."


def _conflict(given: Statement[Loss], spec: Spec) -> str:
    for name, v, _ in _arguments(given, spec):
        if name.startswith("radius") and v is not None and (v < 0).any():
            return f"{name} must not be negative."
    own = [g.faults().get(Status.INFEASIBLE) for g in (given.g, given.h) if g]
    if given.C and not any(mask is not None and mask.any() for mask in own):
        return (
            "no x within the bounds meets all the constraints. Check that totals agree, or make "
            "a constraint soft, with a slack variable or an L1 term."
        )
    if hasattr(given.g, "lower"):
        return "check that lower <= upper, and that they admit zero wherever mu is infinite."
    return "check that the total is not negative, and that any caps can meet it."


def _faulty_arguments(problem: Statement[Loss], spec: Spec) -> dict[Status, str]:
    loss, g = problem.f, problem.g
    given = [(name, v, endless) for name, v, endless in _arguments(problem, spec) if v is not None]
    holding = {
        f"{name} holds {'NaN' if v.isnan().any() else 'inf'}": None
        for name, v, endless in given
        if (v.isnan() if endless else ~v.isfinite()).any()
    }
    weights = ("mu", "l2", "weight", "weights")
    negative = [name for name, v, _ in given if name.split()[0] in weights and (v < 0).any()]
    alphas = [name for name, v, _ in given if name.startswith("alpha") and (v * v >= v).any()]
    if alphas and not negative:
        concave = f"{' and '.join(alphas)} must lie strictly between 0 and 1."
    elif negative:
        concave = f"{' and '.join(negative)} must not be negative."
    elif (mask := g.faults().get(Status.NOT_CONVEX)) is not None and mask.any():
        concave = f"the parameters of {type(g).__name__} are not those of a convex penalty."
    elif not loss.traceable:
        concave = "function has negative curvature at a point on the way."
    else:
        concave = "Q must be positive semidefinite. Build a learned Q as L @ L.mT."
    overflow = "the inputs are finite, but their products overflow. Scale them down."
    if not loss.traceable:
        overflow = "function or a derivative is NaN or inf. Start from an x0 inside its domain."
    own = "bounds, mu" if problem.C else "bounds, mu, a radius"
    endless = f". Only {own}, and the masked entries of q on a Simplex may be infinite."
    return {
        Status.NOT_CONVEX: concave,
        Status.NOT_FINITE: ", and ".join(holding) + endless if holding else overflow,
    }


def _arguments(given: Statement[Loss], spec: Spec) -> Named:
    f, g = given.f, given.g
    like = f.q if f.b is None else f.b
    if f.traceable:
        yield from ((name, M and _row_sums(M, like), False) for name, M in (("A", f.A), ("Q", f.Q)))
        named = {"b" if f.quadratic else "y": f.b, "q": f.q, "l2": f.l2, "weights": f.weights}
        named["offset"] = f.offset
        yield from ((name, v, False) for name, v in named.items())
    yield "x0", given.x0, False
    for name, v in zip(g.parameters, parameters_of(g), strict=True):
        yield name, v if is_real(v) else None, name not in ("total", "weight")
    if given.C is None:
        return
    h, first, m, alpha = given.h, 0, given.C.shape[0], getattr(given.h, "alpha", None)
    for (size, *names), (_, *after) in itertools.pairwise([*spec.terms, (m,), (0,)]):
        rows, first = slice(first, first + size), first + size
        vectors = [_row_sums(given.C, like), given.d, h.mu, h.lower, h.upper]
        if not names:  # These rows hold the radius of the next term, or else `g`.
            names = after[2:] or ["mu", "alpha", "radius"]
            vectors = [given.d] if after else [h.mu, alpha, given.d]
        elif len(names) == 3:
            vectors[2] = alpha
        for name, v in zip(names, vectors, strict=False):
            own = None if v is None else v.expand(*v.shape[:-1], m)[..., rows]
            yield name, own, any(v is endless for endless in (h.mu, h.lower, h.upper))


def _row_sums(matrix: Operator, like: Tensor) -> Tensor:
    """They are NaN or infinite where a row is. The small factor keeps them from overflowing."""
    return matrix.mv(like.new_full((1, matrix.shape[1]), 2**-30))
