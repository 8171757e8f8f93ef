"""A problem as a `Function` takes it: a description, and then its tensors, the leaves.

Tensors inside an object would get no gradient. Exported programs store the description's `text`
and the order of the leaves, so either may only gain parts that are optional.
"""

import ast
import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch import Shape, broadcast, cast_all, flatten
from ..losses import LogisticLoss, Loss, PoissonLoss
from ..methods import GDNM, GRNM, Options
from ..operators import Convolution, Dense, MatrixFree, Operator, Sparse
from ..penalties import Conic, Penalty, Polyhedral
from ..penalties.base import REGISTRY
from ..penalties.intercept import all_but_last
from ..problems import Statement
from ..solver import Job, Path

# The names by which a graph knows these classes.
LOSSES: dict[str, type[Loss]] = {"squares": Loss, "logistic": LogisticLoss, "poisson": PoissonLoss}
MATRICES: dict[str, type[Operator]] = {"dense": Dense, "sparse": Sparse, "conv": Convolution}
_NAMES = {kind: name for name, kind in (LOSSES | MATRICES).items()}
_METHODS = {"gdnm": GDNM, "grnm": GRNM}


class Leaves(NamedTuple):
    """A problem's tensors, or their gradients, or whether those are needed.

    The vectors come first, and may be `None`. All but the matrices' leaves end in one dimension
    that is not a batch dimension.
    """

    x0: Any
    b: Any
    weights: Any
    l2: Any
    q: Any
    offset: Any
    d: Any
    side_terms: Any
    g: Sequence[Any]
    h: Sequence[Any]
    A: Sequence[Any]
    Q: Sequence[Any]
    C: Sequence[Any]


VECTORS = Leaves._fields.index("g")
Gradients = list[Tensor | None]


class Part(NamedTuple):
    """A matrix or a penalty without its leaves, which number `size`. `rest` is the matrix's layout,
    or the penalty's attributes that are not parameters."""

    kind: Any
    rest: Any
    size: int


@dataclass(frozen=True, eq=False)
class Spec:
    """All of a problem but its tensors.

    Attributes:
        parts: Those of `g`, `h`, `A`, `Q` and `C`, or `None` for one that is absent.
        dtype: That to which the solution will be rounded.
        work: That in which it is solved.
        data_eps: As in `Loss`, and so is `autocast_eps`.
        constraint_eps: As in `Statement`.
        terms: For each of the caller's terms, its number of rows, and then what errors call its
            `C`, offset, `mu`, `lower` and `upper`. A row of the library's own has no names.
        intercept: Whether `g` must leave the last variable alone.
        barrier: Whether this is the barrier problem of `smoothing`, and not the problem itself.
        has_cost: Whether the loss has a `q`.
        cones: The layout of the one penalty that may be a `Conic`.
    """

    loss: type[Loss]
    parts: tuple[Part | None, ...]
    options: Options
    dtype: torch.dtype
    work: torch.dtype
    data_eps: float = 0.0
    autocast_eps: float = 0.0
    constraint_eps: float = 0.0
    terms: tuple[tuple[Any, ...], ...] = ()
    intercept: bool = False
    barrier: bool = False
    has_cost: bool = False
    cones: tuple[Any, ...] = ()
    path: Path | None = None

    def describing(self, given: Statement[Loss]) -> "Spec":
        """With the same settings, that of another problem."""
        f, parts = given.f, parts_of(given)
        return dataclasses.replace(self, loss=type(f), parts=parts, data_eps=f.data_eps)

    def with_options(self, **changes: Any) -> "Spec":
        """The same with some options changed."""
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **changes))

    @functools.cached_property
    def job(self) -> Job:
        """The route through the solver."""
        _, h, A, _, _ = self.parts
        kind: Any = "fit" if A and not self.has_cost else "quadratic"
        if h is not None:
            kind = "terms" if issubclass(h.kind, Polyhedral) else "cones"
        return Job.of(self.options, self.work, self.dtype, kind)

    @functools.cached_property
    def opaque(self) -> bool:
        """Whether plain values say it all, so that an operator in a graph can carry it."""
        return is_opaque(self)

    @functools.cached_property
    def _slices(self) -> list[slice]:
        counts = [part.size if part else 0 for part in self.parts]
        ends = itertools.accumulate(counts, initial=VECTORS)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def count(self) -> int:
        """The number of leaves."""
        return self._slices[-1].stop

    def named(self, flat: Sequence[Any]) -> Leaves:
        """The leaves by name. Any that follow the last are ignored."""
        g, h, A, Q, C = self._slices
        return Leaves._make([*flat[:VECTORS], flat[g], flat[h], flat[A], flat[Q], flat[C]])

    def build(
        self, flat: Sequence[Any], dtype: torch.dtype | None = None, valid: Tensor | None = None
    ) -> Statement[Loss]:
        """The problem, in `dtype` if one is given. See `Loss` for `valid`."""
        leaves = self.named(flat if dtype is None else cast_all(flat, dtype))
        built: list[Any] = []
        for part, own in zip(self.parts, leaves[VECTORS:], strict=True):
            if part is None or part.kind is Dense:
                built.append(part and Dense(*own))
            elif not issubclass(part.kind, Penalty):
                built.append(part.kind.of(own, part.rest))
            else:
                kind = all_but_last(part.kind) if self.intercept and not built else part.kind
                built.append(penalty := object.__new__(kind))
                vars(penalty).update(
                    {"layout": self.cones} if kind is Conic else part.rest,
                    **dict(zip(kind.parameters, own, strict=True)),
                )
        (g, h, A, Q, C), (x0, b, weights, l2, q, offset, d, side_terms) = built, leaves[:VECTORS]
        f = self.loss(A, b, weights, l2, Q, q, valid, self.data_eps, self.autocast_eps, offset)
        return Statement(f, g, C, h, d, x0, self.constraint_eps, side_terms)

    def batch(self, flat: Sequence[Any], *others: Tensor | None) -> Shape:
        """The batch dimensions of the leaves, and of some `others` that are vectors."""
        shapes = []
        for v in (*others, *flat[: self._slices[1].stop]):
            shapes.append(() if v is None else v.shape[:-1])
        for part, own in zip(self.parts[2:], self._slices[2:], strict=True):
            if part is not None:
                dims = part.kind.event_dims
                shapes.append(flat[own.start].shape[: -dims[0]] if dims else part.rest.batch)
        return broadcast(shapes)

    def fitted(
        self, found: dict[str, Any], flat: Sequence[Any], needs: Sequence[bool]
    ) -> Gradients:
        """The gradient of each leaf that `needs` one, from those `found` by name: summed over the
        problems that share the leaf, and in its dtype."""
        gradients: list[Any] = list(map(found.get, Leaves._fields[:VECTORS]))
        for name, own in zip(Leaves._fields[VECTORS:], self._slices, strict=True):
            gradients += found.get(name, [None] * (own.stop - own.start))
        for place, (v, leaf) in enumerate(zip(gradients, flat, strict=True)):
            wanted = needs[place] and v is not None
            gradients[place] = v.sum_to_size(leaf.shape).to(leaf.dtype) if wanted else None
        return gradients

    def plain(self) -> tuple[Any, ...]:
        """An opaque description as numbers and strings."""
        o = self.options
        method: tuple[Any, ...] | None = None
        if isinstance(o.method, GRNM):
            method = ("grnm", o.method.sigma, o.method.beta, o.method.gamma, o.method.c)
        elif o.method is not None:
            method = ("gdnm", o.method.sigma, o.method.beta, o.method.gamma)
        penalties = [part and part.kind.registry_key for part in self.parts[:2]]
        matrices = [part and (_NAMES[part.kind], part.rest) for part in self.parts[2:]]
        return (
            (_NAMES[self.loss], *penalties, *matrices),
            (method, o.tol, o.max_iter, o.on_failure, o.smoothing),
            (str(self.dtype).removeprefix("torch."), str(self.work).removeprefix("torch.")),
            (self.data_eps, self.autocast_eps, self.constraint_eps),
            (self.terms, self.intercept, self.barrier, self.has_cost, self.cones),
            self.path and (self.path.axis, self.path.progress),
        )

    @property
    def text(self) -> str:
        """What `parse` reads. A size that is being traced is fixed at its present value."""
        return repr(_fixed(self.plain()))

    @staticmethod
    def from_plain(plain: tuple[Any, ...]) -> "Spec":
        """The inverse of `plain`."""
        (loss, g, h, *matrices), (method, *options), dtypes, roundings, flags, path = plain
        if method is not None:
            names = ("sigma", "beta", "gamma", "c")
            method = _METHODS[method[0]](**dict(zip(names, method[1:], strict=False)))
        parts = [key and Part(REGISTRY[key], (), len(REGISTRY[key].parameters)) for key in (g, h)]
        for v in matrices:
            parts.append(v and Part(MATRICES[v[0]], v[1], len(MATRICES[v[0]].event_dims)))
        dtype, work = (getattr(torch, name) for name in dtypes)
        settings: list[Any] = [Options(method, *options), dtype, work, *roundings, *flags]
        settings.append(path and Path(*path))
        return Spec(LOSSES[loss], tuple(parts), *settings)


def is_opaque(spec: Spec) -> bool:
    """`Spec.opaque`, in a form that Dynamo can trace."""
    g, _, A, Q, _ = spec.parts
    by_function = any([part.kind not in _NAMES for part in (A, Q) if part])  # noqa: C419
    return not (by_function or (g and g.rest)) and spec.options.callback is None


def _fixed(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_fixed, value))
    return int(value) if isinstance(value, torch.SymInt) else value


@functools.lru_cache(maxsize=256)
def parse(text: str) -> Spec:
    """The description that has this `text`."""
    return Spec.from_plain(ast.literal_eval(text))


def parts_of(given: Statement[Loss]) -> tuple[Part | None, ...]:
    """The problem's `Spec.parts`."""
    penalties = [
        g and Part(getattr(g, "wraps", type(g)), other_attributes(g), len(g.parameters))
        for g in (given.g, given.h)
    ]
    operators = given.f.A, given.f.Q, given.C
    matrices = [M and Part(type(M), M.layout, len(M.leaves)) for M in operators]
    return *penalties, *matrices


def leaves_of(given: Statement[Loss]) -> list[Any]:
    """The problem's tensors, in the order of `Leaves`."""
    f = given.f
    flat = [given.x0, f.b, f.weights, f.l2, f.q, f.offset, given.d, given.side_terms]
    for g in (given.g, given.h):
        for name in g.parameters if g else ():
            flat.append(getattr(g, name))
    for matrix in (f.A, f.Q, given.C):
        flat += matrix.leaves if matrix else ()
    return flat


def other_attributes(g: Penalty) -> tuple[tuple[str, Any], ...]:
    """The attributes that are not parameters."""
    # The library's own penalties have none, and the Dynamo of torch 2.9 cannot list attributes.
    if getattr(g, "wraps", g).registry_key.startswith("torch_coderiv."):
        return ()
    return tuple((k, v) for k, v in g.__dict__.items() if k not in (*g.parameters, "as_given"))


def flat_statement(given: Statement[Loss], batch: Shape, dtype: torch.dtype) -> Statement:
    """The problem as the solver takes it: for the flat batch, in the working `dtype`."""
    C, d, x0, sides = given.C, given.d, given.x0, given.side_terms
    return Statement(
        given.f.quadratic_form(batch, dtype, explicit=C is not None),
        flat_penalty(given.g, batch, dtype),
        C and flat_constraints(C, batch, dtype),
        given.h and flat_penalty(given.h, batch, dtype),
        None if d is None else flatten(d, batch, dtype),
        None if x0 is None else flatten(x0, batch, dtype),
        given.constraint_eps,
        None if sides is None else flatten(sides, batch, dtype),
    )


def flat_penalty(g: Penalty, batch: Shape, dtype: torch.dtype) -> Penalty:
    """`g` for the flat batch."""
    flat = {}
    for name in g.parameters:
        flat[name] = None if (v := getattr(g, name)) is None else flatten(v, batch, dtype)
    return g.replace(**flat)


def flat_constraints(C: Operator, batch: Shape, dtype: torch.dtype) -> Operator:
    """A sparse `C` that the batch does not share is made dense."""
    return (C.to_dense() if isinstance(C, Sparse) and C.batch else C).flat(batch, dtype)


def fold(
    spec: Spec, flat: Sequence[Any], in_dims: Sequence[int | None], size: int
) -> tuple[Spec, list[Any]]:
    """Make the dimension that `vmap` maps the first batch dimension of every mapped tensor. Vectors
    of the `Function`'s own may come before the leaves."""
    if not spec.loss.traceable:
        raise RuntimeError("vmap cannot map a Smooth loss. Give x0 or args batch dimensions.")
    moved = [v if d is None else v.movedim(d, 0) for v, d in zip(flat, in_dims, strict=True)]
    mapped, matrices = [d is not None for d in in_dims], [v for v in spec.parts[2:] if v]
    products = next((v.rest for v in matrices if v.kind is MatrixFree), None)
    vectors = len(flat) - sum(part.size for part in matrices)
    events = [1] * vectors + [dims for part in matrices for dims in part.kind.event_dims]
    ranks = [
        0 if v is None else v.dim() - event - is_mapped
        for v, event, is_mapped in zip(moved, events, mapped, strict=False)
    ]
    rank = max(*ranks, len(products.batch) if products else 0)
    for place, own in enumerate(ranks):
        if mapped[place]:
            moved[place] = moved[place][(slice(None), *(None,) * (rank - own))]
    if products and any(mapped[vectors:]):
        products = products.mapped([0 if v else None for v in mapped[vectors:]], size, rank)
        parts = [v._replace(rest=products) if v and v.kind is MatrixFree else v for v in spec.parts]
        spec = dataclasses.replace(spec, parts=tuple(parts))
    return spec, moved
