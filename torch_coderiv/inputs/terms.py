"""Checks the terms `penalty(C x)`, and `qp`'s constraints."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..batch import Shape
from ..operators import MatrixFree, Operator
from ..penalties import L1, Box, Composed, GroupL1, Penalty
from ..penalties.base import parameters_of, with_parameters
from .matrices import build_matrix, read_matrix
from .problem import convert
from .shapes import check_length, joined, warn_if_ambiguous
from .values import Given, read


class Term(NamedTuple):
    """A term as it was given. Errors call its matrix `label`, and its parameters `names`."""

    label: str
    matrix: tuple[type[Operator], Any, list[Given]]
    penalty: Penalty
    names: Sequence[str]
    values: list[Given | None]

    @staticmethod
    def of(label: str, C: Any, penalty: Penalty, names: Sequence[str]) -> "Term":
        """Read the matrix and the parameters."""
        matrix = read_matrix(label, C)
        if matrix[0] is MatrixFree:
            raise TypeError(f"{label} must be a dense or a sparse matrix, got a LinearOperator")
        given = zip(names, parameters_of(penalty), strict=True)
        values = [None if v is None else read(name, v) for name, v in given]
        return Term(label, matrix, penalty, names, values)

    @property
    def columns(self) -> int:
        """Those of the matrix."""
        _, layout, parts = self.matrix
        return layout[1] if layout else parts[0].value.shape[-1]

    def inputs(self) -> list[tuple[str, Given]]:
        """All that has a say in the dtype and the device."""
        given = [
            (name, v) for name, v in zip(self.names, self.values, strict=True) if v is not None
        ]
        return [*[(self.label, part) for part in self.matrix[2]], *given]

    def checked(self, n: int, batch: Shape, like: Tensor) -> tuple[Operator, Penalty, Shape]:
        """The matrix, the penalty with tensors, and the batch dimensions so far."""
        g, label = self.penalty, self.label
        kind, layout, parts = self.matrix
        C = build_matrix(label, kind, layout, [v.owned() for v in parts], like.dtype, like.device)
        shape = (*C.batch, *C.shape)
        if C.shape[1] != n:
            raise ValueError(f"{label} must have shape (..., rows, {n}), got shape {shape}")
        batch = joined(batch, C.batch, label, shape, "f")
        values: list[Any] = [
            v and convert(name, v.value, own in g.integer_parameters, like.dtype, like.device)
            for name, own, v in zip(self.names, g.parameters, self.values, strict=True)
        ]
        values = g.conform_parameters(values, C.shape[0])
        for name, v in zip(self.names, values, strict=True):
            if v is not None:
                check_length(name, v, C.shape[0], label, C)
                if batch[-1:] in ((), (1,)) and v.shape[-1] == 1 and not isinstance(g, GroupL1):
                    warn_if_ambiguous(name, v, C.shape[0])
                batch = joined(batch, v.shape[:-1], name, v.shape, "f")
        return C, with_parameters(g, values), batch


def read_terms(terms: Sequence[Any]) -> list[Term]:
    """The terms of `solve`."""
    found = []
    for place, term in enumerate(terms):
        if not isinstance(term, Composed):
            raise TypeError(
                f"Each term after g must be a Composed(penalty, C), got {type(term).__name__}. "
                "Options are given by keyword."
            )
        if type(term.penalty) not in (Box, L1, GroupL1):
            raise TypeError(
                f"Composed takes a Box, an L1 or a GroupL1, and then the matrix, got "
                f"{type(term.penalty).__name__}"
            )
        suffix = f" of term {place}" if len(terms) > 1 else ""
        names = [name + suffix for name in term.penalty.parameters]
        found.append(Term.of("C" + suffix, term.C, term.penalty, names))
    return found


def read_constraints(G: Any, h: Any, A: Any, b: Any) -> list[Term]:
    """The terms of `G x <= h` and `A x = b`."""
    terms = []
    for label, C, name, side in (("G", G, "h", h), ("A", A, "b", b)):
        absent = is_absent(C, event_dims=2), is_absent(side)
        if absent[0] != absent[1]:
            given, missing = (name, label) if absent[0] else (label, name)
            raise ValueError(f"{given} was given without {missing}")
        if not absent[0]:
            terms.append(Term.of(label, C, Box(side if label == "A" else None, side), [name] * 3))
    return terms


def is_absent(value: Any, event_dims: int = 1) -> bool:
    """Whether an argument is `None` or empty. An empty batch is not absent."""
    if isinstance(value, list | tuple):
        return not value
    shape = getattr(value, "shape", ())
    return value is None or (len(shape) > 0 and shape[-min(event_dims, len(shape))] == 0)
