"""The one form of a problem, from the public call to the kernels."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from torch import Tensor

from ..batch import Batched

F = TypeVar("F")


@dataclass(frozen=True, eq=False)
class Statement(Batched, Generic[F]):
    """Minimise `f(x) + g(x) + h(C x + d)`. Without terms `C` and `h` are `None`, and `d` may be.

    For autograd `f` is a `Loss`, and the tensors have the caller's shapes. For the solver it is a
    `QuadraticForm`, and the batch is flat.

    Attributes:
        x0: A start, if there is one.
        constraint_eps: The rounding unit of constraints that came in a narrower dtype, or zero.
        side_terms: If float32 numbers were summed into the constraints' sides, their magnitudes.
        by_qr: Whether to factorise by QR, which needs a diagonal `Q` or its design.
    """

    f: F
    g: Any
    C: Any = None
    h: Any = None
    d: Any = None
    x0: Any = None
    constraint_eps: float = 0.0
    side_terms: Any = None
    by_qr: bool = False

    def image(self, x: Tensor) -> Tensor:
        """`C x + d`."""
        return self.C.mv(x) if self.d is None else self.C.mv(x) + self.d

    def select(self: "Statement", problems: Tensor) -> "Statement":
        """These `problems` of a flat batch, which ascend, as a batch of their own."""
        if len(problems) == len(self.f.q):
            return self
        part, fit = self.take(problems), self.f.fit
        if fit is None:
            return part
        return part.replace(f=part.f.replace(fit=lambda chosen: fit(problems[chosen])))
