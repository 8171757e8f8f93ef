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
        matrix: ``Q`` or ``A``, with no batch dimension if it is shared. Dense, or shared CSR.
        vector: ``q`` or ``b``, one row for each problem.
        penalty: The name of the penalty's class.
        parameters: Its keyword arguments.
        l2: The ridge weight of a least-squares problem.
        unit: The size of each entry of the solution, where that is far from one.
        invalid: Which problems have no answer.
        expected: The names of the statuses that those may get.
        is_path: Whether the problems are the weights of one ``lasso_path``, with a single ``b``.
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
    is_path: bool = False

    def __len__(self) -> int:
        return len(self.parameters["mu"] if self.is_path else self.vector)

    def __str__(self) -> str:
        shape = " x ".join(map(str, self.matrix.shape))
        return f"{self.smooth} ({shape}{', sparse' if self.is_sparse else ''}) + {self.penalty}"

    @property
    def is_fit(self) -> bool:
        return self.smooth == "LeastSquares"

    @property
    def is_separable(self) -> bool:
        return self.penalty in ("L1", "Box")

    @property
    def is_sparse(self) -> bool:
        return self.matrix.layout != torch.strided

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the answer."""
        return next(iter(self.inputs().values())).dtype

    def map(self, convert: Callable[[Tensor], Tensor]) -> Batch:
        """Apply ``convert`` to every floating-point input of the solver."""
        new = {name: convert(value) for name, value in self.inputs().items()}
        parameters = {name: new.pop(name, value) for name, value in self.parameters.items()}
        return replace(self, parameters=parameters, **new)

    def inputs(self) -> dict[str, Tensor]:
        """Every floating-point input of the solver, by name."""
        named = {"matrix": self.matrix, "vector": self.vector, "l2": self.l2, **self.parameters}
        return {name: v for name, v in named.items() if v is not None and v.is_floating_point()}

    def problem(self, form: str = "built") -> tuple[Any, tc.Penalty]:
        """The first two arguments of ``tc.solve``. The form ``"operator"`` hides the matrix."""
        device = next(iter(self.inputs().values())).device
        matrix = self.matrix.to(device)
        if form == "operator":
            matrix = _as_operator(matrix, self.is_fit)
        ridge = {} if self.l2 is None else {"l2": self.l2}
        parameters = {name: value.to(device) for name, value in self.parameters.items()}
        f = getattr(tc, self.smooth)(matrix, self.vector.to(device), **ridge)
        return f, getattr(tc, self.penalty)(**parameters)

    def solve(self, form: str = "built", **options: Any) -> tc.Solution:
        """Solve the batch, leaving failures to the statuses."""
        f, g = self.problem(form)
        if self.is_path:
            return _solve_path(f.A, f.b, g.mu, **options)
        return tc.solve(f, g, on_failure="ignore", **options)


def _as_operator(matrix: Tensor, is_fit: bool) -> tc.LinearOperator:
    """The matrix by its products. Its entries are the parameter, so that they get a gradient."""
    m, n = matrix.shape[-2:]
    if matrix.layout == torch.strided:
        entries = matrix if is_fit else (matrix + matrix.mT) / 2
        products = (lambda x, A: times(A.to(x), x)), (lambda y, A: times(A.to(y).mT, y))
        return tc.LinearOperator(*products, (m, n), (entries,))
    pairs = matrix.to_sparse_coo().coalesce()
    rows, columns = pairs.indices()

    def scatter(terms: Tensor, index: Tensor, length: int) -> Tensor:
        return terms.new_zeros(*terms.shape[:-1], length).index_add(-1, index, terms)

    def matvec(x: Tensor, values: Tensor) -> Tensor:
        return scatter(values * x[..., columns], rows, m)

    def rmatvec(y: Tensor, values: Tensor) -> Tensor:
        return scatter(values * y[..., rows], columns, n)

    def symmetric(x: Tensor, values: Tensor) -> Tensor:
        return (matvec(x, values) + rmatvec(x, values)) / 2

    products = (matvec, rmatvec) if is_fit else (symmetric, symmetric)
    return tc.LinearOperator(*products, (m, n), (pairs.values(),))


def _solve_path(A: Any, b: Tensor, mus: Tensor, **options: Any) -> tc.Solution:
    """A path tells its statuses only by raising, and otherwise only ``x`` is known."""
    x = tc.lasso_path(A, b, mus, on_failure="ignore", **options)
    try:
        tc.lasso_path(A, b, mus, **options)
    except tc.SolveError as error:
        return error.solution._replace(x=x)
    steps = torch.zeros(len(x), dtype=torch.int64)
    status = torch.full_like(steps, tc.Status.CONVERGED)
    return tc.Solution(x, None, None, status, status == tc.Status.CONVERGED, steps, None)


def lasso(A: Tensor, b: Tensor, mu: Tensor, **bounds: Tensor) -> Batch:
    return Batch("LeastSquares", A, b, "L1", {"mu": mu, **bounds})


def box_qp(Q: Tensor, q: Tensor, lower: Tensor | float, upper: Tensor | float) -> Batch:
    bounds = {"lower": lower, "upper": upper}
    tensors = {name: torch.as_tensor(v, dtype=torch.float64) for name, v in bounds.items()}
    return Batch("Quadratic", Q, q, "Box", tensors)


def times(matrix: Tensor, x: Tensor) -> Tensor:
    """Multiply each row of ``x`` by its own matrix, or by a shared one."""
    if matrix.layout != torch.strided:
        return (matrix @ x.mT).mT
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

    def share_matrix(self) -> None:
        self.lead = ()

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
