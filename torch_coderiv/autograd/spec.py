"""A problem as a `Function` takes it: a description, and then its tensors, the leaves.

Tensors inside an object would get no gradient. Exported programs store the description's `text`
and the order of the leaves, so either may only gain parts that are optional.
"""

import ast
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..batch import Batched, Shape, broadcast
from ..losses import LeastSquaresLoss, LogisticLoss, Loss, PoissonLoss, QuadraticLoss
from ..methods import GDNM, GRNM, Options
from ..operators import MatrixFree, Operator
from ..operators.base import KINDS
from ..penalties import Penalty
from ..penalties.base import REGISTRY, parameters_of, with_parameters
from ..penalties.intercept import all_but_last
from ..solver import Path
from .guards import autocast_eps
from .lagrangian import LAGRANGIANS

_LOSSES: dict[bool | str, type[Loss]] = {
    False: QuadraticLoss,
    True: LeastSquaresLoss,
    "quadratic with terms": LAGRANGIANS[QuadraticLoss],
    "least squares with terms": LAGRANGIANS[LeastSquaresLoss],
    "logistic": LogisticLoss,
    "logistic with terms": LAGRANGIANS[LogisticLoss],
    "poisson": PoissonLoss,
    "poisson with terms": LAGRANGIANS[PoissonLoss],
}
_KEYS = {kind: key for key, kind in _LOSSES.items()}
_METHODS = {"gdnm": GDNM, "grnm": GRNM}


class Leaves(NamedTuple):
    """A problem's tensors, or their gradients, or whether those are needed.

    All but the matrix's end in one dimension that is not a batch dimension, and may be `None`.
    `weights` holds one entry or none.
    """

    x0: Any
    vector: Any
    l2: Any
    penalty: Sequence[Any]
    weights: Sequence[Any]
    matrix: Sequence[Any]

    def flat(self) -> list[Any]:
        """In the order that the `Function` takes them."""
        return [self.x0, self.vector, self.l2, *self.penalty, *self.weights, *self.matrix]


@dataclass(frozen=True, eq=False)
class Spec(Batched):
    """All of a problem but its tensors.

    Attributes:
        layout: What the matrix needs besides its leaves.
        extras: The penalty's attributes that are not parameters.
        barrier: Whether this is the barrier problem of `smoothing`, and not the problem itself.
        weighted: Whether the loss has weights.
        intercept: Whether the penalty must leave the last variable alone.
        autocast_eps: The rounding of autocast, if that was on and may have made `Q`.
    """

    loss: type[Loss]
    matrix: type[Operator]
    layout: Any
    penalty: type[Penalty]
    extras: tuple[tuple[str, Any], ...]
    options: Options
    path: Path | None = None
    barrier: bool = False
    weighted: bool = False
    intercept: bool = False
    autocast_eps: float = 0.0

    @staticmethod
    def split(
        loss: Loss,
        g: Penalty,
        x0: Tensor | None,
        options: Options,
        path: Path | None = None,
        intercept: bool = False,
    ) -> tuple["Spec", list[Any]]:
        """The description and the flat leaves."""
        matrix, weights = loss.matrix, [] if loss.weights is None else [loss.weights]
        kinds = type(loss), type(matrix), matrix.layout, type(g), other_attributes(g)
        spec = Spec(
            *kinds,
            options,
            path,
            False,
            len(weights) > 0,
            intercept,
            autocast_eps(loss.vector.device),
        )
        return spec, [x0, loss.vector, loss.l2, *parameters_of(g), *weights, *matrix.leaves]

    @property
    def opaque(self) -> bool:
        """Whether plain values say it all, so that an operator in a graph can carry it."""
        plain = self.loss.traceable and self.matrix is not MatrixFree
        return plain and not self.extras and self.options.callback is None

    def named(self, flat: Sequence[Any]) -> Leaves:
        """The inverse of `Leaves.flat`."""
        x0, vector, l2, *rest = flat
        first, last = len(self.penalty.parameters), len(self.penalty.parameters) + self.weighted
        return Leaves(x0, vector, l2, rest[:first], rest[first:last], rest[last:])

    def build(self, leaves: Leaves) -> tuple[Loss, Penalty]:
        """The two parts of the objective."""
        g = object.__new__(all_but_last(self.penalty) if self.intercept else self.penalty)
        vars(g).update(self.extras)
        matrix = self.matrix(leaves.matrix, self.layout)
        loss = self.loss(matrix, leaves.vector, leaves.l2, None, *leaves.weights)
        loss = loss.replace(autocast_eps=self.autocast_eps) if self.autocast_eps else loss
        return loss, with_parameters(g, leaves.penalty)

    def with_loss(self, loss: Loss, leaves: Leaves) -> tuple["Spec", Leaves]:
        """The description and the leaves of the same problem with another loss."""
        M, weights = loss.matrix, [] if loss.weights is None else [loss.weights]
        spec = self.replace(
            loss=type(loss), matrix=type(M), layout=M.layout, weighted=bool(weights)
        )
        return spec, leaves._replace(
            vector=loss.vector, l2=loss.l2, weights=weights, matrix=M.leaves
        )

    def plain(self) -> tuple[Any, ...]:
        """An opaque description as numbers and strings."""
        o, (axis, progress) = self.options, self.path or (None, False)
        method: tuple[Any, ...] | None = None
        if isinstance(o.method, GRNM):
            method = ("grnm", o.method.sigma, o.method.beta, o.method.gamma, o.method.c)
        elif o.method is not None:
            method = ("gdnm", o.method.sigma, o.method.beta, o.method.gamma)
        options = o.tol, o.max_iter, o.on_failure, o.smoothing, None, self.barrier, axis, progress
        flags = self.weighted, self.intercept, *[self.autocast_eps] * bool(self.autocast_eps)
        kinds = _KEYS[self.loss], self.matrix.key
        return *kinds, self.layout, self.penalty.registry_key, method, options, *flags

    @property
    def text(self) -> str:
        """What `parse` reads. A size that is being traced is fixed at its present value."""
        loss, matrix, layout, *rest = self.plain()
        return repr((loss, matrix, _fixed(layout), *rest))

    @staticmethod
    def from_plain(plain: tuple[Any, ...]) -> "Spec":
        """The inverse of `plain`."""
        loss, matrix, layout, penalty, method, (*options, barrier, axis, progress), *flags = plain
        if method is not None:
            names = ("sigma", "beta", "gamma", "c")
            method = _METHODS[method[0]](**dict(zip(names, method[1:], strict=False)))
        path = None if axis is None else Path(axis, progress)
        kinds = _LOSSES[loss], KINDS[matrix]
        return Spec(
            *kinds, layout, REGISTRY[penalty], (), Options(method, *options), path, barrier, *flags
        )


def _fixed(layout: Any) -> Any:
    if isinstance(layout, tuple):
        return tuple(map(_fixed, layout))
    return layout if isinstance(layout, str) else int(layout)


def other_attributes(g: Penalty) -> tuple[tuple[str, Any], ...]:
    """The attributes that are not parameters."""
    # The library's own penalties have none, and the Dynamo of torch 2.9 cannot list attributes.
    if g.registry_key.startswith("torch_coderiv."):
        return ()
    return tuple((k, v) for k, v in g.__dict__.items() if k not in (*g.parameters, "as_given"))


@functools.lru_cache(maxsize=256)
def parse(text: str) -> Spec:
    """The description that has this `text`."""
    return Spec.from_plain(ast.literal_eval(text))


def batch_shape(flat: Sequence[Any], matrix: Operator) -> Shape:
    """The batch dimensions of flat leaves, which end in those of `matrix`."""
    vectors = flat[: len(flat) - len(matrix.leaves)]
    return broadcast([matrix.batch, *(v.shape[:-1] for v in vectors if v is not None)])


def fold(
    spec: Spec, flat: Sequence[Any], in_dims: Sequence[int | None], size: int, matrix_leaves: int
) -> tuple[Spec, list[Any]]:
    """Make the dimension that `vmap` maps the first batch dimension of every mapped leaf."""
    if not spec.loss.traceable:
        raise RuntimeError("vmap cannot map a Smooth loss. Give x0 or args batch dimensions.")
    moved = [v if d is None else v.movedim(d, 0) for v, d in zip(flat, in_dims, strict=True)]
    mapped, vectors = [d is not None for d in in_dims], len(flat) - matrix_leaves
    by_function = spec.matrix is MatrixFree
    events = [1] * vectors + ([] if by_function else list(spec.matrix.event_dims_of(spec.layout)))
    ranks = [
        0 if v is None else v.dim() - event - is_mapped
        for v, event, is_mapped in zip(moved, events, mapped, strict=False)
    ]
    rank = max(*ranks, len(spec.layout.batch) if by_function else 0)
    for place, own in enumerate(ranks):
        if mapped[place]:
            moved[place] = moved[place][(slice(None), *(None,) * (rank - own))]
    if by_function and any(mapped[vectors:]):
        dims = [0 if is_mapped else None for is_mapped in mapped[vectors:]]
        spec = spec.replace(layout=spec.layout.mapped(dims, size, rank))
    return spec, moved
