"""What every loss provides: a value, a gradient, a Hessian and a pullback."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from ..batch import Batched, Shape, dot
from ..operators import DenseStack, Hessian, Operator, Stack

L = TypeVar("L", bound="Loss")


@dataclass(frozen=True, eq=False)
class QuadraticForm(Batched):
    """A loss as the solver sees it: `x'Qx / 2 + q'x` for a flat batch.

    Attributes:
        hessian: `Q`.
        q: `(problems, n)`.
        data_eps: How far the rounding of the data may have moved a zero eigenvalue of `Q`.
        convex: Whether `Q` is known to be positive semidefinite.
        uncertainty: How far off a zero eigenvalue may be: by the arithmetic's rounding, or for a
            problem that was not convex as it was given, by `data_eps`.
        b_norm: If the loss is `|A x - b|^2 / 2`, the norm of `b`, whose rounding is in `q`.
        fit: In that case, maps some problems' places to their `Fit`. Few problems need it.
        by_products: Whether `Q` was given by its products, whatever form it has taken since.
        autocast_eps: That of autocast, if it is on. A sum in float32 hides that a term came from
            it.
    """

    hessian: Hessian
    q: Tensor
    data_eps: float
    convex: bool
    uncertainty: Tensor | float
    b_norm: Tensor | float = 0.0
    fit: Any = None
    by_products: bool = False
    autocast_eps: float = 0.0

    @property
    def making_eps(self) -> float:
        """The rounding with which `Q` may have been made. It excuses an indefinite one."""
        return max(self.data_eps, self.autocast_eps)

    def symmetrised(self) -> "QuadraticForm":
        """A dense `Q` comes as it was given, for a kernel to make symmetric in its cache."""
        if self.fit is None and isinstance(self.hessian.matrix, DenseStack):
            return self.replace(
                hessian=Hessian(self.hessian.matrix.symmetric_part, self.hessian.ridge)
            )
        return self

    def formed(self) -> "QuadraticForm":
        """Least squares comes with its design alone. This multiplies `A' A` out, if that pays."""
        if (design := self.hessian.design) is None:
            return self
        return self.replace(hessian=Hessian(design.gram(len(self.q)), self.hessian.ridge))

    def value(self, x: Tensor) -> Tensor:
        """The loss, less any constant."""
        return dot(x, self.hessian(x) / 2 + self.q)

    def gradient(self, x: Tensor) -> Tensor:
        """`Q x + q`."""
        return self.hessian(x, self.q)


@dataclass(frozen=True, eq=False)
class Loss(Batched, ABC):
    """A checked loss in the user's shapes, with differentiable formulas.

    Problems outside `valid` have no answer. They are cut off before and after every product, so
    that their NaNs reach no shared gradient.
    """

    # Whether the Hessian is constant, and whether plain values and tensors say it all.
    quadratic: ClassVar[bool] = True
    traceable: ClassVar[bool] = True

    matrix: Operator
    vector: Tensor
    l2: Tensor | None = None
    valid: Tensor | None = None
    weights: Tensor | None = None
    autocast_eps: float = 0.0

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.matrix.shape[1]

    @abstractmethod
    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`f(x)` and its gradient."""

    def gradient(self, x: Tensor) -> Tensor:
        """The second of those alone."""
        return self.evaluate(x)[1]

    def model(self, x: Tensor, for_step: bool) -> "Loss":
        """A quadratic loss with the Hessian at `x`, differentiably. The one `for_step` has the
        gradient there too, and may have a little more curvature."""
        return self

    @abstractmethod
    def hessian_product(self, y: Tensor) -> Tensor:
        """The Hessian times `y`."""

    @abstractmethod
    def vector_pullback(self, w: Tensor) -> Tensor:
        """The gradient of `w . grad f(x)` in `vector`."""

    def weights_pullback(self, w: Tensor, x: Tensor) -> Tensor:
        """The gradient of `w . grad f(x)` in `weights`."""
        raise TypeError(f"A {type(self).__name__} has no weights")

    def ridge_pullback(self, w: Tensor, x: Tensor) -> Tensor:
        """The gradient of `w . grad f(x)` in `l2`."""
        return w * x

    @abstractmethod
    def matrix_pullback(self, w: Tensor, x: Tensor, needs: Sequence[bool]) -> list[Tensor | None]:
        """The gradients of `w . grad f(x)` in the matrix's leaves, of which some `needs` one."""

    @abstractmethod
    def hessian(self, batch: Shape, dtype: torch.dtype, as_given: bool = False) -> Hessian:
        """The Hessian for the flat batch. A kernel takes it `as_given`, not made symmetric."""

    @abstractmethod
    def quadratic_form(self, batch: Shape, dtype: torch.dtype) -> QuadraticForm:
        """The whole loss for the flat batch, before it is `symmetrised` or `formed`."""

    @property
    @abstractmethod
    def data_eps(self) -> float:
        """As in `QuadraticForm`."""

    def design_builder(self, batch: Shape, dtype: torch.dtype) -> Callable[[], Stack] | None:
        """Gives `A` for the flat batch, if the Hessian is `A' A` and a ridge."""
        return None

    @property
    def working_dtype(self) -> torch.dtype:
        """The widest that the device has, unless a user's products cannot work in it."""
        return self.matrix.working_dtype(self.vector)

    def cast(self: L, dtype: torch.dtype) -> L:
        """The same loss in another dtype."""
        if self.vector.dtype == dtype and self.matrix.is_in(dtype):
            return self
        l2, weights = (None if v is None else v.to(dtype) for v in (self.l2, self.weights))
        matrix, vector = self.matrix.cast(dtype), self.vector.to(dtype)
        return self.replace(matrix=matrix, vector=vector, l2=l2, weights=weights)

    def unweighted(self) -> "Loss":
        """The same loss without `weights`, as the solver takes it. It is not differentiable."""
        return self

    def masked(self, v: Tensor, fill: float = 0.0) -> Tensor:
        """`v`, with `fill` for the problems that have no answer."""
        return v if self.valid is None else torch.where(self.valid, v, fill)
