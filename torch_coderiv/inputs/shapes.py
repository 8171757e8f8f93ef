"""Checks that shapes go together, and warns of those that may have been meant otherwise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..batch import Shape, broadcast
from ..operators import Diagonal, Operator
from ..penalties import Polyhedral
from ..penalties.base import parameters_of
from .call import OF_LOSS, B, Call, Draft, Term


def check_shapes(call: Call, draft: Draft) -> list[str]:
    """Raise unless each vector has its size and all broadcast. Returns any warnings."""
    f, g, n = draft.f, draft.g, draft.f.size
    label = "function" if not f.traceable else "A" if f.A else "Q"
    matrix = f.A or f.Q or Diagonal(f.q.new_empty(n))
    if f.Q and f.Q.shape[0] != f.Q.shape[1]:
        raise ValueError(f"Q must be square, got shape {(*f.Q.batch, *f.Q.shape)}")
    m, batch = matrix.shape[0], matrix.batch
    vectors = [(call.names[B], f.b, m), ("q", f.q, n), ("l2", f.l2, n), ("weights", f.weights, m)]
    vectors.append(("offset", f.offset, m))
    vectors.append(("x0", draft.x0 if f.traceable else None, n + call.intercept))
    for name, own in zip(call.names[OF_LOSS:], g.parameters, strict=False):
        vectors.append((name, getattr(g, own), 1 if own in g.scalar_parameters else n))
    vectors = [(name, v, size) for name, v, size in vectors if v is not None]
    for name, v, size in vectors:
        check_length(name, v, size, label, matrix, exact=name == call.names[B])
        batch = with_batch(batch, v.shape[:-1], name, v.shape, label)
    warnings = []
    for name, v, size in () if torch.compiler.is_compiling() else vectors:
        others = [other.shape[:-1] for _, other, _ in vectors if other is not v]
        if name == "q" or broadcast([(1,), matrix.batch, *others])[-1] == 1:
            warnings += _if_ambiguous(name, v, size)
    for term in draft.terms:
        batch = _check_term(term, n, batch, warnings)
    return warnings


def _check_term(term: Term, n: int, batch: Shape, warnings: list[str]) -> Shape:
    """Returns the batch dimensions so far."""
    C, (label, *names) = term.C, term.names
    shape = (*C.batch, *C.shape)
    if C.shape[1] != n:
        raise ValueError(f"{label} must have shape (..., rows, {n}), got shape {shape}")
    batch = with_batch(batch, C.batch, label, shape, "f")
    for name, v in zip(names, [term.d, *parameters_of(term.penalty)], strict=True):
        if v is not None:
            scalar = name.split()[0] in term.penalty.scalar_parameters
            check_length(name, v, 1 if scalar else C.shape[0], label, C)
            if not torch.compiler.is_compiling() and batch[-1:] in ((), (1,)) and v.shape[-1] == 1:
                grouped = not isinstance(term.penalty, Polyhedral) and v is not term.d
                warnings += [] if grouped else _if_ambiguous(name, v, C.shape[0])
            batch = with_batch(batch, v.shape[:-1], name, v.shape, "f")
    return batch


def _if_ambiguous(name: str, vector: Tensor, size: int) -> list[str]:
    """For an argument that alone makes a batch, of as many problems as it should have entries."""
    if vector.dim() < 2 or not vector.shape[-2] == size > 1:
        return []
    opening = f"{name} has shape {tuple(vector.shape)}, so this is a batch of {size} problems"
    if vector.shape[-1] == 1 and name != "mus":
        return [
            f"{opening}, each with one value of {name} throughout. If it is one column, pass "
            f"{name}.squeeze(-1). If the batch is meant, expand {name} to (..., {size}, {size})."
        ]
    if name == "lower":
        return [
            f"{opening}, each with its own bounds. If it is the G of Gx <= h, call qp(Q, q, G, h). "
            "If the batch is meant, give another argument that batch dimension too."
        ]
    return []


def check_length(
    name: str, vector: Tensor, size: int, label: str, matrix: Operator, exact: bool = False
) -> None:
    """Raise unless `vector` ends in a dimension of `size`, or of 1 if it need not be `exact`."""
    shape = tuple(vector.shape)
    if shape[-1] == size or (shape[-1] == 1 and not exact):
        return
    hint = "" if exact else " One value for each problem has shape (batch, 1)."
    if len(shape) > 1 and shape[-2] == size:
        hint = f" Each problem is a row, so if yours are columns, pass the transpose {name}.mT."
    if label == "Q" and name == "upper":
        hint += " For constraints Gx <= h, call qp(Q, q, G, h)."
    raise ValueError(
        f"{name} must have shape (..., {size}) to go with {label} of shape "
        f"{(*matrix.batch, *matrix.shape)}, got shape {shape}.{hint}"
    )


def with_batch(
    batch: Shape, own: Sequence[int], name: str, shape: Sequence[int], label: str
) -> Shape:
    """`batch` broadcast with the batch dimensions `own` of the argument `name`."""
    result = [1] * (len(own) - len(batch)) + list(batch)
    for axis in range(1, len(own) + 1):
        if result[-axis] == 1:
            result[-axis] = own[-axis]
        elif own[-axis] not in (1, result[-axis]):
            raise ValueError(
                f"The batch dimensions of {name}, with shape {tuple(shape)}, do not broadcast with "
                f"{tuple(batch)}, those of {label} and the arguments before it"
            )
    return tuple(result)
