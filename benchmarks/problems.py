"""Benchmark problems, and optimality certificates that do not use the library."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor


def multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """Apply a dense, batched or sparse matrix to the last dimension of `x`."""
    if matrix.layout != torch.strided:
        return matrix @ x
    return x @ matrix.mT if matrix.dim() == 2 else (x.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def diagonal(matrix: Tensor) -> Tensor:
    """The diagonal of a dense, batched or sparse matrix."""
    if matrix.layout == torch.strided:
        return matrix.diagonal(dim1=-2, dim2=-1)
    entries = matrix.to_sparse_coo().coalesce()
    rows, columns = entries.indices()
    values = entries.values()
    return values.new_zeros(matrix.shape[0]).index_add(0, rows, values * (rows == columns))


def shrink(x: Tensor, threshold: float) -> Tensor:
    return torch.nn.functional.softshrink(x, threshold)


def relative_gap(b: Tensor, misfit: Tensor, correlation: Tensor, x: Tensor, mu: float) -> float:
    """The worst (primal - dual) / primal of a Lasso, given `b - Ax` and `A'(b - Ax)`."""
    primal = misfit.square().sum(-1) / 2 + mu * x.abs().sum(-1)
    feasible = misfit * (mu / correlation.abs().amax(-1, keepdim=True)).clamp(max=1)
    dual = (feasible * (b - feasible / 2)).sum(-1)
    return (1 - dual / primal).abs().max().item()


@dataclass(frozen=True)
class BoxQP:
    """Minimize x'Qx/2 + q'x between the bounds; with `backward`, differentiate in Q and q."""

    Q: Tensor
    q: Tensor
    lower: Tensor | float
    upper: Tensor | float
    backward: bool = False

    def to(self, device: str, dtype: torch.dtype = torch.float64) -> BoxQP:
        tensors = {key: value for key, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **{key: value.to(device, dtype) for key, value in tensors.items()})

    def run(self, layer: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Call `layer(Q, q)`, and its backward pass if the problem asks for that."""
        return differentiate(layer, self.Q, self.q) if self.backward else layer(self.Q, self.q)

    def residual(self, x: Tensor) -> float:
        """The worst projected Jacobi step, in gradient units, relative to Qx and q.

        It is continuous in x, so an interior-point answer need not touch its bounds.
        """
        product, curvature = multiply(self.Q, x), diagonal(self.Q)
        projected = (x - (product + self.q) / curvature).clamp(self.lower, self.upper)
        size = torch.maximum(product.abs(), self.q.abs()).amax(-1, keepdim=True)
        return ((x - projected) * curvature / size).abs().max().item()


@dataclass(frozen=True)
class Lasso:
    """Minimize |Ax - b|^2/2 + mu |x|_1; with `backward`, differentiate in A and b."""

    A: Tensor
    b: Tensor
    mu: float
    backward: bool = False

    def to(self, device: str, dtype: torch.dtype = torch.float64) -> Lasso:
        return replace(self, A=self.A.to(device, dtype), b=self.b.to(device, dtype))

    def run(self, layer: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Call `layer(A, b)`, and its backward pass if the problem asks for that."""
        return differentiate(layer, self.A, self.b) if self.backward else layer(self.A, self.b)

    def residual(self, x: Tensor) -> float:
        """The worst duality gap in the batch, relative to the objective."""
        misfit = self.b - multiply(self.A, x)
        return relative_gap(self.b, misfit, multiply(self.A.mT, misfit), x, self.mu)

    def kkt_residual(self, x: Tensor) -> float:
        """The paper's measure: |x - prox(x - A'(Ax - b))| / (1 + |x| + |Ax - b|)."""
        misfit = self.b - multiply(self.A, x)
        step = x - shrink(x + multiply(self.A.mT, misfit), self.mu)
        return (step.norm(dim=-1) / (1 + x.norm(dim=-1) + misfit.norm(dim=-1))).max().item()


class Logistic(Lasso):
    """Minimize the logistic loss of the labels b, which are 0 or 1, plus mu |x|_1."""

    def residual(self, x: Tensor) -> float:
        """The worst duality gap in the batch, relative to the objective."""
        margins = multiply(self.A, x) * (2 * self.b - 1)
        primal = -torch.nn.functional.logsigmoid(margins).sum(-1) + self.mu * x.abs().sum(-1)
        wrong = (-margins).sigmoid()
        largest = multiply(self.A.mT, wrong * (2 * self.b - 1)).abs().amax(-1, keepdim=True)
        p = wrong * (self.mu / largest).clamp(max=1)
        dual = (torch.special.entr(p) + torch.special.entr(1 - p)).sum(-1)
        return (1 - dual / primal).abs().max().item()


Problem = BoxQP | Lasso


def differentiate(layer: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Run `layer` forward, and backward from the sum of its output to every input."""
    leaves = [value.detach().requires_grad_() for value in inputs]
    x = layer(*leaves)
    x.sum().backward()
    return x.detach()
