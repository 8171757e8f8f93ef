"""Times `CvxpyLayer` beside cvxpylayers, forward and backward, on models as people write them.

cvxpylayers runs with its default solver and tolerance. The last column compares the two answers.
"""

import argparse
import time
import warnings

import cvxpy as cp
import torch
from torch import Tensor

import torch_coderiv as tc

from . import report
from .generators import gaussian

# The problem, its variables, and a value for each of its parameters.
Model = tuple[cp.Problem, list[cp.Variable], dict[cp.Parameter, Tensor]]


def _given(*values: Tensor, batched: str, **attributes: bool) -> dict[cp.Parameter, Tensor]:
    """A parameter for each value. `batched` has a 1 for each that starts with the batch."""
    pairs = zip(values, batched, strict=True)
    return {cp.Parameter(v.shape[int(own) :], **attributes): v for v, own in pairs}


def box_projection() -> Model:
    given = _given(gaussian(256, 20), batched="1")
    x, (y,) = cp.Variable(20), given
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= 0, x <= 1]), [x], given


def sparse_code() -> Model:
    given = _given(gaussian(30, 60) / 30**0.5, gaussian(128, 30), batched="01")
    given |= _given(torch.tensor(0.5).double(), batched="0", nonneg=True)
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


TARGETS = {
    box_projection: 50, sparse_code: 30, barrier_filter: 100, portfolio: 15, controller: 15,
    matching: 20, least_deviation: 10,
}  # fmt: skip


def timed(layer: torch.nn.Module, values: list[Tensor], repeats: int) -> tuple[float, Tensor]:
    """The best time, and the first variable."""
    times = []
    for _ in range(repeats):
        leaves, start = [v.detach().requires_grad_() for v in values], time.perf_counter()
        x = layer(*leaves)[0]
        x.square().sum().backward()
        times.append(time.perf_counter() - start)
    return min(times), x.detach()


def main() -> None:
    from cvxpylayers.torch import CvxpyLayer

    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.filterwarnings("ignore", module="cvxpylayers")
    report.header("Model", "Ours", "cvxpylayers", "Ratio", "Target", "Answers differ by")
    for model, target in TARGETS.items():
        torch.manual_seed(0)
        problem, variables, given = model()
        (ours, x), (theirs, y) = (
            timed(kind(problem, list(given), variables), list(given.values()), repeats)
            for kind, repeats in ((tc.nn.CvxpyLayer, 30), (CvxpyLayer, 3))
        )
        times = *map(report.duration, (ours, theirs)), report.times(theirs / ours), f"{target}x"
        report.row(model.__name__.replace("_", " "), *times, f"{(x - y).abs().max():.0e}")


if __name__ == "__main__":
    main()
