"""A problem as a `Function` takes it: a description, and then its tensors, the leaves.

Tensors inside an object would get no gradient. The leaves are, in order: `x0`, `b` or `q`, `l2`,
the penalty's parameters, and the matrix's leaves. All before the matrix's end in one dimension
that is not a batch dimension, and may be `None`.
"""

import ast
import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..batch import Batched, Shape, broadcast
from ..newton import GDNM, GRNM, Options
from ..operators import Convolution, Dense, MatrixFree, Operator, Sparse
from ..penalties import Penalty
from ..penalties.base import REGISTRY
from ..smooth import Smooth

_MATRICES: dict[str, type[Operator]] = {"dense": Dense, "sparse": Sparse, "conv": Convolution}
_NAMES = {kind: name for name, kind in _MATRICES.items()}
_METHODS = {"gdnm": GDNM, "grnm": GRNM}


@dataclass(frozen=True, eq=False)
class Spec(Batched):
    """All of a problem but its tensors. `extras` are the penalty's other attributes."""

    squared: bool
    matrix: type[Operator]
    layout: Any
    penalty: type[Penalty]
    extras: tuple[tuple[str, Any], ...]
    options: Options

    @staticmethod
    def split(
        smooth: Smooth, penalty: Penalty, values: list[Any], x0: Tensor | None, options: Options
    ) -> tuple["Spec", list[Any]]:
        """The description and the leaves, with `values` for the penalty's parameters."""
        extras, matrix = other_attributes(penalty), smooth.matrix
        spec = Spec(smooth.squared, type(matrix), matrix.layout, type(penalty), extras, options)
        return spec, [x0, smooth.vector, smooth.l2, *values, *matrix.leaves]

    @property
    def matrix_start(self) -> int:
        """The place of the matrix's first leaf."""
        return 3 + len(self.penalty.parameters)

    @property
    def opaque(self) -> bool:
        """Whether plain values say it all, so that an operator in a graph can carry it."""
        return self.matrix is not MatrixFree and not self.extras and self.options.callback is None

    def with_options(self, **changes: Any) -> "Spec":
        """The same description with some options changed."""
        return self.replace(options=dataclasses.replace(self.options, **changes))

    def build(self, leaves: Sequence[Any]) -> tuple[Smooth, Penalty]:
        """The two parts of the objective."""
        penalty = object.__new__(self.penalty)
        vars(penalty).update(self.extras)
        matrix = self.matrix(leaves[self.matrix_start :], self.layout)
        smooth = Smooth(self.squared, matrix, leaves[1], leaves[2])
        return smooth, penalty._with(leaves[3 : self.matrix_start])

    def plain(self) -> tuple[Any, ...]:
        """An opaque description as numbers and strings. Exported programs store this tuple."""
        o = self.options
        method: tuple[Any, ...] | None = None
        if isinstance(o.method, GRNM):
            method = ("grnm", o.method.sigma, o.method.beta, o.method.gamma, o.method.c)
        elif o.method is not None:
            method = ("gdnm", o.method.sigma, o.method.beta, o.method.gamma)
        options = o.tol, o.max_iter, o.on_failure, o.smoothing, None, o.centred, o.path_axis
        matrix = _NAMES[self.matrix], self.layout
        return self.squared, *matrix, self.penalty._key, method, (*options, o.progress)

    @property
    def text(self) -> str:
        """What `parse` reads. A size that is being traced is fixed at its present value."""
        squared, matrix, layout, *rest = self.plain()
        return repr((squared, matrix, tuple(map(int, layout)), *rest))

    @staticmethod
    def from_plain(plain: tuple[Any, ...]) -> "Spec":
        """The inverse of `plain`."""
        squared, matrix, layout, penalty, method, options = plain
        if method is not None:
            names = ("sigma", "beta", "gamma", "c")
            method = _METHODS[method[0]](**dict(zip(names, method[1:], strict=False)))
        return Spec(
            squared, _MATRICES[matrix], layout, REGISTRY[penalty], (), Options(method, *options)
        )


def other_attributes(penalty: Penalty) -> tuple[tuple[str, Any], ...]:
    """The attributes that are not parameters."""
    # The library's own penalties have none, and the Dynamo of torch 2.9 cannot list attributes.
    if penalty._key.startswith("torch_coderiv."):
        return ()
    return tuple((k, v) for k, v in penalty.__dict__.items() if k not in penalty.parameters)


@functools.lru_cache(maxsize=256)
def parse(text: str) -> Spec:
    """The description that has this `text`."""
    return Spec.from_plain(ast.literal_eval(text))


def batch_shape(vectors: Sequence[Tensor | None], matrix: Operator) -> Shape:
    """The batch dimensions that some vectors and a matrix broadcast to."""
    return broadcast([matrix.batch, *(v.shape[:-1] for v in vectors if v is not None)])


def fold(
    spec: Spec, leaves: Sequence[Any], in_dims: Sequence[int | None], size: int, matrix_start: int
) -> tuple[Spec, list[Any]]:
    """Make the dimension that `vmap` maps the first batch dimension of every mapped leaf."""
    moved = [v if d is None else v.movedim(d, 0) for v, d in zip(leaves, in_dims, strict=True)]
    mapped = [d is not None for d in in_dims]
    by_function = spec.matrix is MatrixFree
    events = [1] * matrix_start + ([] if by_function else list(spec.matrix.event_dims))
    ranks = [
        0 if v is None else v.dim() - event - is_mapped
        for v, event, is_mapped in zip(moved, events, mapped, strict=False)
    ]
    rank = max(*ranks, len(spec.layout.batch) if by_function else 0)
    for place, own in enumerate(ranks):
        if mapped[place]:
            moved[place] = moved[place][(slice(None), *(None,) * (rank - own))]
    if by_function and any(mapped[matrix_start:]):
        dims = [0 if is_mapped else None for is_mapped in mapped[matrix_start:]]
        spec = spec.replace(layout=spec.layout.mapped(dims, size, rank))
    return spec, moved
