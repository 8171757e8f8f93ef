"""Any penalty, with one more coordinate that it leaves alone."""

import functools
from typing import Any

import torch
from torch import Tensor

from ..batch import padded
from ..solution import Status
from .base import Penalty
from .composed import BoundedGroups
from .conic import Conic
from .group import GroupL1
from .jacobian import ProxJacobian, as_jacobian
from .polyhedral import Polyhedral


class _AllButLast(Penalty):
    """It has the attributes of a penalty of the class that it `wraps`, which acts on the others."""

    wraps: type[Penalty]

    @property
    def inner(self) -> Penalty:
        g = object.__new__(self.wraps)
        vars(g).update(vars(self))
        return g

    def value(self, x: Tensor) -> Tensor:
        return self.inner.value(x[..., :-1])

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return _then(self.inner.prox(u[..., :-1], _first(step)), u)

    def jacobian(self, u: Tensor, step: Tensor) -> ProxJacobian:
        P, n = as_jacobian(self.inner.jacobian(u[..., :-1], _first(step))), u.shape[-1] - 1
        along = P.along if P.along is None or P.along.shape[-1] == 1 else padded(P.along, n, 1)
        fields = (P.diagonal, 1), (P.direction, 0), (P.groups, n)
        diagonal, direction, groups = (v if v is None else padded(v, n, last) for v, last in fields)
        return ProxJacobian(diagonal, direction, along, groups)  # type: ignore[arg-type]

    def faults(self) -> dict[Status, Tensor]:
        return self.inner.faults()

    def pooled_diagonal(self, diagonal: Tensor) -> Tensor:
        return _then(self.inner.pooled_diagonal(diagonal[..., :-1]), diagonal)

    def least_subgradient(self, x: Tensor, gradient: Tensor, diagonal: Tensor) -> Tensor | None:
        least = self.inner.least_subgradient(x[..., :-1], gradient[..., :-1], _first(diagonal))
        return None if least is None else _then(least, gradient)


@functools.cache
def all_but_last(kind: type[Penalty]) -> type[Penalty]:
    """The class for `kind`. Those whose parameters can leave a coordinate alone need no other."""
    if issubclass(kind, Polyhedral) or kind in (GroupL1, BoundedGroups, Conic):
        return kind
    names = "parameters", "separable", "never_negative", "fixed_faces"
    members: dict[str, Any] = {name: getattr(kind, name) for name in names}
    return type(kind.__name__, (_AllButLast,), members | {"wraps": kind})


def _first(v: Tensor) -> Tensor:
    return v[..., :-1] if v.dim() and v.shape[-1] > 1 else v


def _then(first: Tensor, whole: Tensor) -> Tensor:
    return torch.cat([first, whole[..., -1:].expand(*first.shape[:-1], 1)], -1)
