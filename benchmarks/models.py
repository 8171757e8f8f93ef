"""Models as people write them in CVXPY, with and without cones, and the layers that solve them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from .generators import gaussian, uniform
from .solvers import OURS, Call, Solver, use_kernels

# The problem, its variables, and a value for each of its parameters.
Model = tuple[cp.Problem, list[cp.Variable], dict[cp.Parameter, Tensor]]

# So many problems of a batch are compared with Clarabel's.
_REFEREED = 16


@dataclass(frozen=True)
class Modelled:
    """A model's layer runs forward, and backward from its first variable to every parameter."""

    problem: cp.Problem
    variables: list[cp.Variable]
    given: dict[cp.Parameter, Tensor]

    @staticmethod
    def batch(model: Callable[[], Model]) -> Modelled:
        return Modelled(*model())

    @staticmethod
    def single(model: Callable[[], Model]) -> Modelled:
        """The first problem, with no batch dimension."""
        whole = Modelled.batch(model)
        return replace(whole, given=whole.values_of(0))

    def values_of(self, index: int) -> dict[cp.Parameter, Tensor]:
        return {p: v[index] if v.dim() > p.ndim else v for p, v in self.given.items()}

    def to(self, device: str, dtype: torch.dtype = torch.float64) -> Modelled:
        return replace(self, given={p: v.to(device, dtype) for p, v in self.given.items()})

    def uncached(self) -> cp.Problem:
        """The problem without what CVXPY has stored on it for another solver."""
        return cp.Problem(self.problem.objective, self.problem.constraints)

    def run(self, layer: torch.nn.Module) -> Tensor:
        x = layer(*(v.detach().requires_grad_() for v in self.given.values()))[0]
        x.square().sum().backward()  # Under a budget, a plain sum would have no gradient.
        return x.detach()

    @cached_property
    def answers(self) -> Tensor:
        """Clarabel's value of the first variable, for the first problems."""
        size = max(len(v) if v.dim() > p.ndim else 1 for p, v in self.given.items())
        problem, answers = self.uncached(), []
        for index in range(min(size, _REFEREED)):
            for parameter, value in self.values_of(index).items():
                parameter.value = value.numpy()
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
            answers.append(self.variables[0].value)
        return torch.from_numpy(np.stack(answers))

    def residual(self, x: Tensor) -> float:
        """The largest distance from Clarabel's answers, relative to their largest entry."""
        first = x.reshape(-1, *self.variables[0].shape)[:_REFEREED]
        return ((first - self.answers).abs().max() / self.answers.abs().max()).item()


def _ours(model: Modelled, tol: None) -> Call:
    import torch_coderiv as tc

    use_kernels()
    layer = tc.nn.CvxpyLayer(model.uncached(), list(model.given), model.variables)
    return partial(model.run, layer)


def _cvxpylayers(back_end: str, model: Modelled, tol: None) -> Call:
    from cvxpylayers.torch import CvxpyLayer

    layer = CvxpyLayer(model.uncached(), list(model.given), model.variables, solver=back_end)
    return partial(model.run, layer)


# On curved cones Clarabel itself is right to only about five digits.
OUR_LAYER = replace(OURS, prepare=_ours, accuracy=1e-4)
# Each back end keeps its default tolerance, so it is asked only for two digits.
DIFFCP, MOREAU = (
    Solver(
        f"cvxpylayers, {name}", "cvxpylayers", partial(_cvxpylayers, name.upper()), accuracy=1e-2
    )
    for name in ("diffcp", "Moreau")
)


def _given(*values: Tensor, batched: str, **attributes: bool) -> dict[cp.Parameter, Tensor]:
    """A parameter for each value. `batched` has a 1 for each that starts with the batch."""
    pairs = zip(values, batched, strict=True)
    return {cp.Parameter(v.shape[int(own) :], **attributes): v for v, own in pairs}


def _weight(value: float) -> dict[cp.Parameter, Tensor]:
    return _given(torch.tensor(value, dtype=torch.float64), batched="0", nonneg=True)


def box_projection() -> Model:
    given = _given(gaussian(256, 20), batched="1")
    x, (y,) = cp.Variable(20), given
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= 0, x <= 1]), [x], given


def sparse_code() -> Model:
    given = _given(gaussian(30, 60) / 30**0.5, gaussian(128, 30), batched="01") | _weight(0.5)
    x, (A, b, mu) = cp.Variable(60), given
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + mu * cp.norm1(x))), [x], given


def barrier_filter() -> Model:
    given = _given(gaussian(256, 2), gaussian(256, 3, 2), 0.5 + gaussian(256, 3), batched="111")
    u, slack, (wish, G, h) = cp.Variable(2), cp.Variable(nonneg=True), given
    cost = cp.sum_squares(u - wish) + 50 * slack
    return cp.Problem(cp.Minimize(cost), [G @ u - slack <= h, cp.abs(u) <= 2]), [u, slack], given


def portfolio() -> Model:
    roots, held = torch.eye(30) + gaussian(64, 30, 30) / 10, gaussian(64, 30).softmax(1)
    given = _given(gaussian(64, 30) / 5, roots, held, batched="111")
    w, (returns, root, before) = cp.Variable(30), given
    gain = returns @ w - cp.sum_squares(root @ w) - cp.norm1(w - before) / 50
    return cp.Problem(cp.Maximize(gain), [w >= 0, w <= 0.2, cp.sum(w) == 1]), [w], given


def controller() -> Model:
    dynamics = 0.9 * torch.eye(4) + gaussian(4, 4) / 10
    given = _given(dynamics, gaussian(4, 2), gaussian(64, 4), batched="001")
    x, u, (A, B, first) = cp.Variable((4, 11)), cp.Variable((2, 10)), given
    rules = [x[:, 1:] == A @ x[:, :-1] + B @ u, x[:, 0] == first]
    rules.append(cp.norm_inf(cp.vec(u, order="C")) <= 0.5)
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u) / 10), rules), [u, x], given


def matching() -> Model:
    given = _given(torch.rand(64, 8, 9).double(), batched="1")
    X, (score,) = cp.Variable((8, 9), nonneg=True), given
    gain = cp.sum(cp.multiply(X, score)) - 0.3 * cp.sum_squares(X)
    return cp.Problem(cp.Maximize(gain), [cp.sum(X, 0) <= 1, cp.sum(X, 1) == 1]), [X], given


def least_deviation() -> Model:
    given = _given(gaussian(32, 30, 5), gaussian(32, 30), batched="11")
    x, (A, b) = cp.Variable(5), given
    return cp.Problem(cp.Minimize(cp.norm1(A @ x - b)), [x >= 0]), [x], given


def springs() -> Model:
    """A fit under constraints, with fewer rows than variables."""
    given = _given(0.1 + uniform(64, 6), batched="1", nonneg=True)
    x, (stiffness,) = cp.Variable(7), given
    lengths = cp.diff(x)
    energy = stiffness @ cp.square(lengths)
    return cp.Problem(cp.Minimize(energy), [x[0] == 0, x[6] == 1, lengths >= 0.05]), [x], given


def _near_identity(batch: int, n: int) -> Tensor:
    return torch.eye(n) + 0.3 / n**0.5 * gaussian(batch, n, n)


def risk_limit() -> Model:
    roots = _near_identity(64, 30)
    given = _given(gaussian(64, 30) / 10, roots, batched="11") | _weight(1.6 / 30**0.5)
    w, (returns, root, limit) = cp.Variable(30), given
    rules = [w >= 0, cp.sum(w) == 1, cp.norm(root @ w) <= limit]
    return cp.Problem(cp.Maximize(returns @ w), rules), [w], given


def round_filter() -> Model:
    """The nearest thrust in a ball that keeps a barrier whose normal is uncertain."""
    given = _given(gaussian(256, 3), gaussian(256, 3), 0.2 + uniform(256), batched="111")
    u, (wish, normal, room) = cp.Variable(3), given
    rules = [cp.sum_squares(u) <= 2, normal @ u + 0.3 * cp.norm(u - 0.1) <= room]
    return cp.Problem(cp.Minimize(cp.sum_squares(u - wish)), rules), [u], given


def root_lasso() -> Model:
    given = _given(gaussian(40, 20) / 40**0.5, gaussian(64, 40), batched="01") | _weight(0.15)
    x, (A, b, mu) = cp.Variable(20), given
    return cp.Problem(cp.Minimize(cp.norm(A @ x - b) + mu * cp.norm1(x))), [x], given


def friction() -> Model:
    """The forces at eight contacts, each of which sticks, slides or opens."""
    given = _given(_near_identity(64, 24), gaussian(64, 24), batched="11")
    forces, (root, velocity) = cp.Variable((3, 8)), given
    stacked = cp.vec(forces, order="F")
    energy = cp.sum_squares(root @ stacked) / 2 + velocity @ stacked
    coulomb = cp.norm(forces[1:], axis=0) <= 0.8 * forces[0]
    return cp.Problem(cp.Minimize(energy), [coulomb]), [forces], given


def soft_top_k() -> Model:
    given = _given(2 * gaussian(128, 20), batched="1")
    y, (score,) = cp.Variable(20), given
    entropy = cp.sum(cp.entr(y) + cp.entr(1 - y))
    return cp.Problem(cp.Maximize(score @ y + entropy), [cp.sum(y) == 3]), [y], given


def sparse_logistic() -> Model:
    given = _given(gaussian(16, 50, 10) + 0.3 * gaussian(16, 1, 10), batched="1") | _weight(2)
    x, (signed_rows, mu) = cp.Variable(10), given
    loss = cp.sum(cp.logistic(-signed_rows @ x))
    return cp.Problem(cp.Minimize(loss + mu * cp.norm1(x))), [x], given


def kelly() -> Model:
    """Bets on 20 outcomes with a limit on drawdown. The first asset is cash."""
    payoffs = (0.03 + gaussian(64, 20, 8) / 4).exp().index_fill(2, torch.tensor(0), 1.01)
    given = _given(payoffs, batched="1", nonneg=True)
    bets, (payoff,) = cp.Variable(8, nonneg=True), given
    growth = cp.log(payoff @ bets)
    rules = [cp.sum(bets) == 1, cp.sum(cp.exp(-4 * growth)) <= 20]
    return cp.Problem(cp.Maximize(cp.sum(growth)), rules), [bets], given


def fair_shares() -> Model:
    given = _given(0.5 + uniform(64, 6), 0.2 + uniform(64, 3, 6), batched="11", nonneg=True)
    shares, (worth, usage) = cp.Variable(6), given
    utility = worth @ cp.power(shares, 0.3, approx=False)
    return cp.Problem(cp.Maximize(utility), [usage @ shares <= 1]), [shares], given


def nearest_correlation() -> Model:
    noise = 0.4 * gaussian(32, 6, 6)
    given = _given(torch.eye(6) + noise + noise.mT, batched="1")
    X, (estimate,) = cp.Variable((6, 6), PSD=True), given
    return cp.Problem(cp.Minimize(cp.sum_squares(X - estimate)), [cp.diag(X) == 1]), [X], given


def sparse_precision() -> Model:
    samples = gaussian(16, 15, 5)
    given = _given(samples.mT @ samples / 15, batched="1")
    X, (covariance,) = cp.Variable((5, 5), symmetric=True), given
    loss = cp.trace(covariance @ X) - cp.log_det(X)
    return cp.Problem(cp.Minimize(loss + cp.sum(cp.abs(X)) / 10)), [X], given
