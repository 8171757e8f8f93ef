"""The contract that every penalty keeps."""

import functools
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from ..batch import Batched
from ..solution import Status
from .jacobian import ProxJacobian

P = TypeVar("P", bound="Penalty")
M = TypeVar("M", bound=Callable[..., Any])

_READY = Tensor, type(None), bool, tuple

# Compiled and exported graphs name a penalty's class by its key here.
REGISTRY: dict[str, type["Penalty"]] = {}


class Penalty(Batched, ABC):
    """A closed convex function `g`, given by its value, its prox and the prox's Jacobian.

    A subclass lists in `parameters` the attributes that hold its data. Before any method runs,
    each becomes a tensor of the solver's dtype and device that broadcasts against `(..., n)`
    (`None` stays `None`), and the solution is differentiable with respect to each. Methods work
    along the last dimension, in differentiable torch operations, without branching on values.

    Attributes:
        parameters: The names of the attributes that hold data.
        separable: Whether `g` is a sum over coordinates. If so, `step` may differ between
            coordinates, which makes the solver indifferent to the scale of each.
    """

    parameters: ClassVar[tuple[str, ...]] = ()
    separable: ClassVar[bool] = False
    # The members that follow, and the last four methods, serve the built-in penalties only.
    integer_parameters: ClassVar[tuple[str, ...]] = ()
    scalar_parameters: ClassVar[tuple[str, ...]] = ()  # One value for each problem.
    never_negative: ClassVar[bool] = False
    sparse_solutions: ClassVar[bool] = False  # Whether it has an `entry_gain`.
    fixed_faces: ClassVar[bool] = False  # Whether no parameter moves a kink or a bound.
    registry_key: ClassVar[str]
    as_given: bool = False  # Whether `conform_parameters` is still to come.

    def __init_subclass__(cls) -> None:
        key = f"{cls.__module__}.{cls.__qualname__}"
        cls.registry_key = f"{key}#{len(REGISTRY)}" if key in REGISTRY else key
        REGISTRY[cls.registry_key] = cls

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """`g(x)` at a feasible `x`, with shape `(...)`."""

    @abstractmethod
    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        """The minimiser of `g(x) + |x - u|^2 / (2 step)`."""

    @abstractmethod
    def jacobian(self, u: Tensor, step: Tensor) -> Tensor | ProxJacobian:
        """A Jacobian of `prox` in `u`: its diagonal, or a `ProxJacobian`."""

    def faults(self) -> dict[Status, Tensor]:
        """Optional: for each failure, a mask of the parameter entries that cause it."""
        return {}

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in self.parameters)
        return f"{type(self).__name__}({fields})"

    def pooled_diagonal(self, diagonal: Tensor) -> Tensor:
        """The Hessian's diagonal, made constant wherever the prox needs one step."""
        return diagonal if self.separable else diagonal.mean(-1, True).expand_as(diagonal)

    def least_subgradient(self, x: Tensor, gradient: Tensor, diagonal: Tensor) -> Tensor | None:
        """`gradient` plus the subgradient at `x` that cancels it best, weighted by `1 / diagonal`.

        A prox with one step for columns of very different size rounds this away in the small ones.
        """
        return None

    def entry_gain(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """For working sets: by how much each active coordinate's condition is violated (negative
        if it holds), and the support of `x`. A coordinate at zero must have no effect on `g`."""
        raise TypeError(f"{type(self).__name__} does not give sparse solutions")

    def conform_parameters(self, values: list[Any], n: int) -> list[Any]:
        """Bring freshly converted parameters to the form that the methods expect."""
        return values


def parameters_of(g: Penalty) -> list[Any]:
    """The values of the penalty's parameters, in their order."""
    return [getattr(g, name) for name in g.parameters]


def with_parameters(g: P, values: Sequence[Tensor | None]) -> P:
    """The penalty with other values."""
    return g.replace(**dict(zip(g.parameters, values, strict=True)))


def map_parameters(g: P, function: Callable[[Tensor], Tensor]) -> P:
    """The penalty with `function` applied to each parameter that it has."""
    given = [(name, getattr(g, name)) for name in g.parameters]
    return g.replace(**{name: None if v is None else function(v) for name, v in given})


def converting(method: M) -> M:
    """Lets a method of a built-in penalty be called on the data as the user gave them."""

    @functools.wraps(method)
    def converted(g: Any, x: Any, *step: Any, **named: Any) -> Any:
        if g.as_given or not all(isinstance(v, _READY) for v in (x, *step, *vars(g).values())):
            x = torch.as_tensor(x)
            x = x if x.is_floating_point() else x.to(torch.get_default_dtype())
            g, step = _in_tensors(g, x), tuple(_like(v, x) for v in step)
        return method(g, x, *step, **named)

    return typing.cast(M, converted)


class Indicator(Penalty):
    """A constraint: zero wherever it is finite."""

    never_negative = True

    @converting
    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])


def _in_tensors(g: Any, x: Tensor) -> Any:
    g = g.replace(
        **{
            name: torch.as_tensor(v, device=x.device)
            if name in g.integer_parameters
            else _like(v, x)
            for name, v in vars(g).items()
            if v is not None and name in (*g.parameters, "upper")
        }
    )
    if g.as_given:
        g = with_parameters(g, g.conform_parameters(parameters_of(g), x.shape[-1]))
    return g.replace(as_given=False)


def _like(value: Any, x: Tensor) -> Tensor:
    return torch.atleast_1d(torch.as_tensor(value, dtype=x.dtype, device=x.device))


def not_negative(name: str, value: Any) -> Any:
    """Refuse a negative number at once. A tensor's entries get a status each, later."""
    if isinstance(value, int | float) and value < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return value


def whole_number(name: str, value: Any) -> int:
    """Refuse anything but a positive integer."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be positive, got {value}")
    return int(value)


def safe_sqrt(squares: Tensor) -> Tensor:
    """A square root whose derivatives at zero are zero."""
    zero = squares == 0
    return squares.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)
