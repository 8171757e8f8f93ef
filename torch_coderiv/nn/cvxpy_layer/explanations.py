"""The causes of a failure, in the words of the user's model."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...autograd.internals import are_plain
from ...inputs import Term, solve_problem
from ...losses import Loss
from ...messages import translator
from ...operators import Sparse
from ...penalties import Box
from ...solution import Solution, Status
from .model import Model

_PROMISES = "nonneg", "pos", "nonpos", "neg", "PSD", "NSD"
_MOST_NAMED = 8


class Legend(NamedTuple):
    """The `names` of the parameters, what their attributes promise, the `texts` of the constraints,
    and the `origins` of `Translation`."""

    names: list[str]
    promises: str
    texts: list[str]
    origins: Any

    @staticmethod
    def of(parameters: Sequence[Any], texts: list[str], origins: Any) -> "Legend":
        """From CVXPY's parameters."""
        promises = [f"{p.name()} is {v}" for p in parameters for v in _PROMISES if p.attributes[v]]
        return Legend([p.name() for p in parameters], ", ".join(promises), texts, origins)


def explaining(model: Model, legend: Legend | None) -> Any:
    """A context in which failures are told by the `legend`, unless a graph or a transform hides the
    values."""
    if legend is None or torch.compiler.is_compiling() or not are_plain(model.inputs):
        return contextlib.nullcontext()
    return _translating(partial(_causes, model, legend))


@contextlib.contextmanager
def _translating(causes: Any) -> Iterator[None]:
    token = translator.set(causes)
    try:
        yield
    finally:
        translator.reset(token)


def _causes(model: Model, legend: Legend, solution: Solution) -> dict[Status, str]:
    given = zip(legend.names, model.inputs, strict=False)
    faulty = [f"{name} holds NaN or inf" for name, v in given if not v.isfinite().all()]
    declared = f"Check that {legend.promises}." if legend.promises else ""
    faults = ", and ".join(faulty) or "the data overflow, or are outside a function's domain"
    causes = {
        Status.NOT_FINITE: f"{faults}. {declared}".strip(),
        Status.UNBOUNDED: f"Add constraints. {declared}".strip(),
        Status.NOT_CONVEX: f"a parameter has a value that its attributes rule out. {declared}",
    }
    if len(failed := (solution.status == Status.INFEASIBLE).nonzero()):
        inputs = [v.detach().expand(*model.batch, -1)[tuple(failed[0])] for v in model.inputs]
        texts = [legend.texts[k] for k in _conflict(model._replace(inputs=inputs), legend.origins)]
        listed = "".join(f"\n  {text}" for text in texts[:_MOST_NAMED])
        more = f"\n  and {len(texts) - _MOST_NAMED} more" * (len(texts) > _MOST_NAMED)
        causes[Status.INFEASIBLE] = (
            "no point meets these constraints together, within the variables' attributes and the "
            f"functions' domains:{listed}{more}\n"
            if texts
            else "no point meets the constraints, the variables' attributes and the domains."
        )
    return causes


def _conflict(model: Model, origins: Any) -> list[int]:
    """The user's constraints in a proof that one problem is infeasible. If each may give way at a
    quadratic cost, what they give is such a proof."""
    data, like = model.data(), model.like
    origins = torch.as_tensor(origins, device=like.device)
    terms = model.constraints(data)
    n = (len(origins) - sum(term.C.shape[0] for term in terms)) // 2
    every = torch.arange(n, device=like.device)
    identity, names = Sparse(like.new_ones(n), every, every, (n, n)), ("x",) * 5
    terms += [Term(Box(**{v: data.get(v)}), identity, names=names) for v in ("lower", "upper")]

    soft, first = (origins >= 0).nonzero()[:, 0], 0
    own, size = n + torch.arange(len(soft), device=like.device), n + len(soft)
    for place, term in enumerate(terms):
        m = term.C.shape[0]
        inside = (soft >= first) & (soft < first + m)
        added = like.new_ones(len(soft))[inside], soft[inside] - first, own[inside]
        leaves = [torch.cat(v) for v in zip(_coordinates(term.C), added, strict=True)]
        terms[place], first = term._replace(C=Sparse.of(leaves, (m, size))), first + m
    Q = Sparse(like.new_ones(len(soft)), own, own, (size, size))
    options = "auto", None, None, "ignore", 0
    found = solve_problem(Loss(Q=Q, q=like.new_zeros(size)), Box(), terms, None, options, True)
    given = found.x[n:].abs()
    noise = (1e3 * found.residual).clamp(1e-12, 1e-3) * given.sum()
    return origins[soft][given > noise].unique().tolist()


def _coordinates(C: Tensor | Sparse) -> Sequence[Tensor]:
    if isinstance(C, Sparse):
        return C.leaves
    rows, columns = C.nonzero(as_tuple=True)
    return C[rows, columns], rows, columns
