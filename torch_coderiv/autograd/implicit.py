"""The implicit derivative of a solution, from the envelope's stationarity condition.

`grad FBE = -B r / step = 0` says that `x = prox(x - step grad f(x))`. Differentiating it, with `P`
the prox's Jacobian, `c` the prox's own change and `e` that of `grad f` at a fixed `x`, gives

    dx = h + K ((h + c) / step - Q h - e),   where h = (I - P) c

and `K` is the inverse Newton matrix. Backward is the transpose: one solve `y = K cotangent`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from ..batch import cast
from ..linalg import Accuracy
from ..losses import Loss
from ..operators.base import vjp
from ..penalties import BoundedGroups, Polyhedral, ProxJacobian
from ..penalties.base import cast_parameters, parameters_of, with_parameters
from ..penalties.jacobian import as_jacobian
from ..penalties.sensitivity import jacobian_at, sensitivities, without_bounds
from ..tolerances import SOLVER_ERROR
from .face import freed, shift_off_ties
from .forward import Outcome
from .internals import are_plain, is_recording
from .inverse import solve_newton
from .kernel import solve_in_kernel, solves
from .lagrangian import Lagrangian
from .pullbacks import Gradients, fitted, transpose
from .reporting import masked_penalty, with_valid
from .saddle import solve_if_regular
from .spec import Leaves, Spec


class Derivative:
    """The derivative of the solution `x` in the leaves. It is itself differentiable."""

    def __init__(self, spec: Spec, leaves: Leaves, found: Outcome, wanted: Leaves) -> None:
        """`wanted` tells the leaves whose gradients or tangents will matter."""
        self.spec, self.leaves, self.found, self.step = spec, leaves, found, found.step
        loss, g = spec.build(leaves)
        self.given = loss if spec.options.on_failure == "raise" else with_valid(loss, found.status)
        self.g = masked_penalty(self.given, cast_parameters(g, self.step.dtype))
        self.freed: Tensor | None = None
        self.known_product: tuple[Any, Any] = None, None
        # The choice of a basis matters only to the constraints' own data.
        self.with_basis = isinstance(loss, Lagrangian) and (
            any(wanted.penalty[-2:]) or any(wanted.matrix[len(loss.matrix.M.leaves) :])
        )
        self.basis_may_wait = self.with_basis and self._is_plain(found.x)
        # On a device even the test for ties costs a wait, so it is left until a kernel has failed.
        self.unexamined = (
            not found.x.is_cpu and self._is_plain(found.x) and kernels.is_available(self.step)
        )
        if self.unexamined:
            self._read_face(snaps=False)
        else:
            self._examine()

    def _examine(self) -> None:
        """Read the face, and deal with any ties on it."""
        x, untied = self.found.x, are_plain((self.found.untied,)) and bool(self.found.untied.all())
        # Only the CPU's kernels call a point untied that has a free coordinate beside its bound.
        self._read_face(snaps=x.is_cpu or not (untied and self._is_plain(x)))
        if self.with_basis and not self.basis_may_wait:
            self._free(self.given, with_basis=True)
        elif not untied:
            self._free(self.given, with_basis=False)

    def _read_face(self, snaps: bool) -> None:
        """Find `x` and `P`. If it `snaps`, the solver's error keeps nothing off a tie."""
        spec, u, dtype = self.spec, self.found.u, self.step.dtype
        polyhedral = isinstance(self.g, Polyhedral)
        unrounded = polyhedral and not spec.barrier and u.shape[-1]
        self.x = u if unrounded and not snaps else cast(self.found.x, dtype)
        if unrounded and snaps:
            rounded = self.x.detach()
            u = torch.where((u - rounded).abs() <= SOLVER_ERROR * u.abs(), rounded, u)
            self.x = u + (self.x - self.x.detach()) if is_recording() else u
        if isinstance(self.g, Polyhedral):
            self.g = without_bounds(self.g, u > 0) if spec.barrier else self.g
            self.P = ProxJacobian(jacobian_at(self.g, self.x, self.step, spec.options.smoothing))
            return
        if not isinstance(self.g, BoundedGroups):
            problem = spec.with_loss(self.model, self.leaves)
            u = u + shift_off_ties(*problem, self.given.masked(u, torch.nan), self.step)
        if is_recording():  # The same value, with the derivative of x + step * dual.
            live = self.x + self.step * self.dual
            u = u + (live - live.detach())
        self.u, self.P = u, as_jacobian(self.g.jacobian(u, self.step))

    def _is_plain(self, x: Tensor) -> bool:
        """Whether the solve may look at values, and go around its `Function`."""
        exact = isinstance(self.g, Polyhedral) and self.given.quadratic
        exact = exact and not (self.spec.options.smoothing or self.spec.weighted)
        return exact and not is_recording() and are_plain((x, *self.given.matrix.leaves))

    def _free(self, loss: Loss, with_basis: bool) -> None:
        """Let `P` take those active coordinates to be free that `face.py` finds, in the
        problems that are valid in this `loss`."""
        if not self.spec.options.smoothing and isinstance(self.g, Polyhedral | BoundedGroups):
            x = self.x if isinstance(self.g, Polyhedral) else self.g.prox(self.u, self.step)
            dual = loss.masked(self.dual, torch.nan)
            self.freed = freed(
                *self.spec.with_loss(self.model, self.leaves), x, self.step, dual, with_basis
            )
            self.P = self.P.replace(diagonal=self.P.diagonal.masked_fill(self.freed, 1))

    @functools.cached_property
    def loss(self) -> Loss:
        """The loss in the working dtype."""
        return self.given.cast(self.step.dtype)

    @functools.cached_property
    def model(self) -> Loss:
        """A quadratic loss with the Hessian at `x`."""
        given = self.given if isinstance(self.given, Lagrangian) else self.loss
        return self.given if given.quadratic else given.model(self.x, for_step=False)

    @functools.cached_property
    def dual(self) -> Tensor:
        """`-grad f(x)`."""
        return -self.loss.gradient(self.x)

    def backward(self, cotangent: Tensor, needs: Sequence[bool]) -> Gradients:
        """The gradient of each leaf that `needs` one."""
        cotangent = self.given.masked(cast(cotangent, self.x.dtype))
        return self._pullback(cotangent, self._solve(cotangent), needs)

    def forward(self, tangents: Sequence[Tensor | None]) -> Tensor:
        """The tangent of `x`."""
        direct, rhs = transpose(self._pullback, (self.x, self.x), tangents)
        return self.given.masked(direct) + self._solve(self.given.masked(rhs))

    def _solve(self, rhs: Tensor) -> Tensor:
        """`K rhs`."""
        loss, free, found = self.model, self.P.diagonal, None
        if (plain := self._is_plain(rhs)) and kernels.is_available(rhs):
            # The CPU's kernels take a matrix that was expanded without a copy for each problem.
            work, tol = loss if rhs.is_cpu else self.loss, self.spec.options.tol
            found = solve_in_kernel(loss, work, free, self.step, rhs, tol, self.basis_may_wait)
        if found is not None:
            y, solved = found
            if not rhs.is_cpu:
                self.known_product = y, self.loss.hessian_product(y)
                solved = (
                    solved & self.found.untied[..., None] & solves(*self.known_product, free, rhs)
                )
            solved = solved if loss.valid is None else solved | ~loss.valid
            if solved.all():
                return y
        if self.unexamined:
            self._examine()
        if found is None:
            return self._solve_in_torch(loss, rhs, may_be_regular=plain and self.basis_may_wait)
        return torch.where(solved, y, self._solve_in_torch(loss.replace(valid=~solved), rhs))

    def _solve_in_torch(self, loss: Any, rhs: Tensor, may_be_regular: bool = False) -> Tensor:
        """For the problems that are valid in this `loss`."""
        if may_be_regular:
            data_eps = Accuracy.of(loss, self.spec.options.tol, rhs).data_eps
            if (y := solve_if_regular(loss, self.P.diagonal, self.step, rhs, data_eps)) is not None:
                return y
        if self.basis_may_wait:
            self._free(loss, with_basis=True)
        return solve_newton(self.spec.with_loss(loss, self.leaves)[0], loss, self.P, self.step, rhs)

    def _pullback(self, cotangent: Tensor, y: Tensor, needs: Sequence[bool]) -> Gradients:
        wanted, w = self.spec.named(needs), -y
        gradients = Leaves(
            x0=None,
            vector=self.loss.vector_pullback(w) if wanted.vector else None,
            l2=self.loss.ridge_pullback(w, self.x) if wanted.l2 else None,
            penalty=self._penalty_pullback(cotangent, y, wanted.penalty)
            if any(wanted.penalty)
            else wanted.penalty,
            weights=[self.loss.weights_pullback(w, self.x)]
            if any(wanted.weights)
            else wanted.weights,
            matrix=self.loss.matrix_pullback(w, self.x, wanted.matrix)
            if any(wanted.matrix)
            else wanted.matrix,
        )
        return fitted(gradients.flat(), self.leaves.flat(), needs)

    def _penalty_pullback(self, cotangent: Tensor, y: Tensor, needs: Sequence[bool]) -> Gradients:
        g, step, smoothing = self.g, self.step, self.spec.options.smoothing
        w, bounds = y / step, any(needs[1:])
        if smoothing or (bounds if isinstance(g, Polyhedral) else not g.fixed_faces):
            known, product = self.known_product
            if known is not y:
                model = self.loss if self.given.quadratic else self.model.cast(y.dtype)
                product = model.hessian_product(y)
            pushed = cotangent - product
            if isinstance(g, Polyhedral) and not smoothing:
                w = torch.where(self.P.diagonal, w, pushed)
            else:
                w = w + (pushed + w - self.P(pushed + w))
        if isinstance(g, Polyhedral):
            dual = self.dual if bounds or self.freed is not None else None
            moves = sensitivities(g, self.x, dual, step, self.P.diagonal, smoothing)
            gradients = [None if move is None else move * w for move in moves]
        else:
            w = w if self.freed is None else w * ~self.freed
            gradients = vjp(
                lambda *v: with_parameters(g, v).prox(self.u, step), parameters_of(g), w
            )
        return [None if v is None else self.given.masked(v) for v in gradients]
