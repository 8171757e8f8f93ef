"""A batch of problems as plain tensors, and the seeded source of its random numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

import torch_coderiv as tc

T = TypeVar("T")


@dataclass(frozen=True)
class Batch:
    """The problems ``minimize f(x) + g(x)``, named by the library's classes and their arguments.

    Attributes:
        smooth: ``"Quadratic"`` or ``"LeastSquares"``.
        matrix: ``Q`` or ``A``, with no batch dimension if it is shared.
        vector: ``q`` or ``b``, one row for each problem.
        penalty: The name of the penalty's class.
        parameters: Its keyword arguments.
        l2: The ridge weight of a least-squares problem.
        unit: The size of each entry of the solution, where that is far from one.
        invalid: Which problems have no answer.
        expected: The names of the statuses that those may get.
    """

    smooth: str
    matrix: Tensor
    vector: Tensor
    penalty: str
    parameters: dict[str, Tensor]
    l2: Tensor | None = None
    unit: Tensor | None = None
    invalid: Tensor | None = None
    expected: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.vector)

    def __str__(self) -> str:
        shape = " x ".join(map(str, self.matrix.shape))
        return f"{self.smooth} ({shape}) + {self.penalty}"

    def map(self, convert: Callable[[Tensor], Tensor]) -> Batch:
        """Apply ``convert`` to every floating-point input of the solver."""
        return replace(
            self,
            matrix=convert(self.matrix),
            vector=convert(self.vector),
            parameters={
                name: convert(value) if value.is_floating_point() else value
                for name, value in self.parameters.items()
            },
            l2=None if self.l2 is None else convert(self.l2),
        )

    def inputs(self) -> list[tuple[Tensor, bool]]:
        """Every floating-point input of the solver, and whether the problems share it."""
        vectors = [self.vector, *self.parameters.values(), self.l2]
        return [(self.matrix, self.matrix.dim() < 3)] + [
            (v, v.dim() < 2) for v in vectors if v is not None and v.is_floating_point()
        ]

    def problem(self) -> tuple[Any, tc.Penalty]:
        """The first two arguments of ``tc.solve``."""
        ridge = {} if self.l2 is None else {"l2": self.l2}
        parameters = {name: v.to(self.matrix.device) for name, v in self.parameters.items()}
        f = getattr(tc, self.smooth)(self.matrix, self.vector, **ridge)
        return f, getattr(tc, self.penalty)(**parameters)

    def solve(self, **options: Any) -> tc.Solution:
        """Solve the batch, leaving failures to the statuses."""
        return tc.solve(*self.problem(), on_failure="ignore", **options)


def lasso(A: Tensor, b: Tensor, mu: Tensor, **bounds: Tensor) -> Batch:
    return Batch("LeastSquares", A, b, "L1", {"mu": mu, **bounds})


def box_qp(Q: Tensor, q: Tensor, lower: Tensor | float, upper: Tensor | float) -> Batch:
    bounds = {"lower": lower, "upper": upper}
    tensors = {name: torch.as_tensor(v, dtype=torch.float64) for name, v in bounds.items()}
    return Batch("Quadratic", Q, q, "Box", tensors)


def times(matrix: Tensor, x: Tensor) -> Tensor:
    """Multiply each row of ``x`` by its own matrix, or by a shared one."""
    return (x.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def mu_max(A: Tensor, b: Tensor) -> Tensor:
    """The least weight at which each Lasso solution is zero, as a column."""
    return times(A.mT, b).abs().amax(-1, keepdim=True)


class Draw:
    """Float64 random numbers for ``count`` problems of ``n`` variables, to be solved in ``dtype``.

    ``lead`` is the batch shape of a matrix. A coin decides whether it is empty, so that the
    problems share one.
    """

    def __init__(self, seed: int, count: int, n: int, dtype: torch.dtype) -> None:
        self.generator = torch.Generator().manual_seed(seed)
        self.count, self.n, self.dtype = count, n, dtype
        self.lead: tuple[int, ...] = self.choice([(), (count,)])

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64)

    def integers(self, low: int, high: int, *shape: int) -> Tensor:
        """Integers from ``low`` to ``high``, both included."""
        return torch.randint(low, high + 1, shape, generator=self.generator)

    def decades(self, low: float, high: float, *shape: int) -> Tensor:
        """Log-uniform numbers from ``10**low`` to ``10**high``."""
        return 10 ** (low + (high - low) * self.uniform(*shape))

    def coin(self, probability: float, *shape: int) -> Tensor:
        return self.uniform(*shape) < probability

    def choice(self, options: Sequence[T]) -> T:
        return options[int(self.integers(0, len(options) - 1))]

    def design(self, m: int) -> Tensor:
        """A Gaussian matrix of ``m`` rows, with columns of about unit norm."""
        return self.normal(*self.lead, m, self.n) / m**0.5

    def gram(self, rank: int) -> Tensor:
        root = self.design(rank)
        return root.mT @ root

    def rows(self, length: int | None = None) -> Tensor:
        """One Gaussian vector for each problem, of length ``n`` by default."""
        return self.normal(self.count, self.n if length is None else length)

    def weight(self, A: Tensor, b: Tensor, low: float = -3, high: float = -0.3) -> Tensor:
        """One Lasso weight for each problem, ``10**low`` to ``10**high`` of the largest useful."""
        return mu_max(A, b) * self.decades(low, high, self.count, 1)
