"""The sweep's further kinds of problem, their certificates, and this library's call for each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from .. import solvers
from ..problems import BoxQP, Lasso, Problem, diagonal, multiply


def to_scipy(matrix: Tensor) -> scipy.sparse.csc_matrix:
    """A torch CSR tensor by columns, with the 32-bit indices that the peers need."""
    parts = (matrix.values(), matrix.col_indices().int(), matrix.crow_indices().int())
    return scipy.sparse.csr_matrix(tuple(part.numpy() for part in parts), matrix.shape).tocsc()


def _gap(problem: Lasso, misfit: Tensor, norm: Tensor, y: Tensor, dual_norm: Tensor) -> float:
    """(primal - dual) / primal, given the penalty's norm of x and its dual norm of A'y."""
    primal = misfit.square().sum() / 2 + problem.mu * norm
    feasible = y * problem.mu / dual_norm.clamp(min=problem.mu)
    return (1 - feasible @ (problem.b - feasible / 2) / primal).abs().item()


class InterceptLasso(Lasso):
    """A Lasso whose last column holds ones and has no penalty."""

    def residual(self, x: Tensor) -> float:
        """The relative duality gap. A dual point must sum to zero."""
        misfit = self.b - self.A @ x
        y = misfit - misfit.mean()
        return _gap(self, misfit, x[:-1].abs().sum(), y, (self.A.mT @ y)[:-1].abs().max())


class NonnegativeLasso(Lasso):
    """A Lasso on x >= 0."""

    def residual(self, x: Tensor) -> float:
        """The relative duality gap at the nearest feasible point."""
        x = x.clamp(min=0)
        misfit = self.b - self.A @ x
        return _gap(self, misfit, x.sum(), misfit, (self.A.mT @ misfit).max())


@dataclass(frozen=True)
class GroupLasso(Lasso):
    """The penalty is mu times the sum of the Euclidean norms of consecutive groups of `size`."""

    size: int = 1

    def norms(self, x: Tensor) -> Tensor:
        return x.reshape(-1, self.size).norm(dim=1)

    def residual(self, x: Tensor) -> float:
        """The relative duality gap."""
        misfit = self.b - self.A @ x
        return _gap(self, misfit, self.norms(x).sum(), misfit, self.norms(misfit @ self.A).max())


@dataclass(frozen=True)
class NNLS(Lasso):
    """Minimize |Ax - b|^2/2 on x >= 0, for a batch of b."""

    mu: float = 0.0

    def residual(self, x: Tensor) -> float:
        """The worst projected Jacobi step, in gradient units, relative to A'b."""
        gradient = (multiply(self.A, x) - self.b) @ self.A
        step = torch.minimum(gradient, x * self.A.square().sum(0))
        return (step.abs().amax(-1) / (self.b @ self.A).abs().amax(-1)).max().item()


class ObstacleQP(BoxQP):
    """A sparse positive definite Q, with lower bounds only."""

    def residual(self, x: Tensor) -> float:
        """The duality gap at the nearest feasible point, relative to the objective.

        A projected gradient would multiply an interior-point answer's distance from the obstacle
        by the stiffness. Any multipliers z >= 0 bound the error, so this takes the better of two:
        the positive gradient everywhere, or only where a Jacobi step meets the obstacle.
        """
        x = x.clamp(min=self.lower)
        gradient, slack = self.Q @ x + self.q, x - self.lower
        factor = scipy.sparse.linalg.splu(to_scipy(self.Q), permc_spec="MMD_ATA")

        def gap(z: Tensor) -> Tensor:
            rest = gradient - z
            return z @ slack + rest @ torch.from_numpy(factor.solve(rest.numpy())) / 2

        contact = gradient > slack * diagonal(self.Q)
        best = torch.minimum(gap(gradient.clamp(min=0)), gap(gradient * contact))
        return (best / (x @ (gradient + self.q) / 2)).abs().item()


class SVMDual(BoxQP):
    """The dual of a support vector machine without a bias: q = -1 and 0 <= x <= C."""

    def residual(self, x: Tensor) -> float:
        """The gap to the hinge-loss primal, relative to the objective."""
        x = x.clamp(self.lower, self.upper)
        margins = self.Q @ x
        primal = x @ margins / 2 + self.upper * (1 - margins).clamp(min=0).sum()
        return (1 - (x.sum() - x @ margins / 2) / primal).abs().item()


def solve(problem: Problem, **options: Any) -> Tensor:
    """Solve any problem of the sweep with this library. `options` are those of its `solve`."""
    import torch_coderiv as tc

    if isinstance(problem, NNLS):
        return tc.nnls(problem.A, problem.b, **options)
    if isinstance(problem, NonnegativeLasso):
        return tc.lasso(problem.A, problem.b, problem.mu, lower=0, **options)
    if isinstance(problem, InterceptLasso):
        mu = problem.b.new_full(problem.A.shape[1:], problem.mu)
        mu[-1] = 0
        return tc.lasso(problem.A, problem.b, mu, **options)
    if isinstance(problem, GroupLasso):
        groups = torch.arange(problem.A.shape[1], device=problem.b.device) // problem.size
        loss, penalty = tc.LeastSquares(problem.A, problem.b), tc.GroupL1(problem.mu, groups)
        return tc.solve(loss, penalty, **options).x
    return solvers.solve(problem, **options)


def _with_defaults(problem: Problem, tol: None) -> solvers.Call:
    return partial(solve, problem)


OURS = replace(solvers.OURS, prepare=_with_defaults)
