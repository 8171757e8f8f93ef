"""Learn a fund's hidden limit on risk from its daily returns, through a second-order cone.

Each day the fund holds the portfolio of greatest forecast return within a limit on its risk, and
that limit depends on three signals. The forecasts and the assets' returns are public, but the fund
reports only its own return. A network learns the limit by making the layer's portfolios earn what
the fund did. One baseline fits the same network to the spread of the fund's returns, and another
predicts the holdings with no layer. The market and the fund are synthetic.

The derivative in the limit has a closed form here, so the script also measures the error of the
layer's gradient, and that of cvxpylayers if it is installed.
"""

import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import cvxpy as cp
import torch
import torch.nn.functional as F
from common import BLUE, GREY, ORANGE, Progress, report, save, start
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.distributions import Normal

import torch_coderiv as tc

ASSETS, SIGNALS = 10, 3


class Days(NamedTuple):
    """Returns and limits are in %. No method sees the last two fields."""

    signals: Tensor
    forecasts: Tensor
    returns: Tensor
    reported: Tensor
    limits: Tensor
    holdings: Tensor


def portfolio_layer(root: Tensor, kind: Callable[..., nn.Module] = tc.nn.CvxpyLayer) -> nn.Module:
    """From forecasts and limits on the standard deviation to weights."""
    weights, forecast, limit = cp.Variable(ASSETS), cp.Parameter(ASSETS), cp.Parameter(nonneg=True)
    rules = [weights >= 0, cp.sum(weights) == 1, cp.norm(root.cpu().numpy() @ weights) <= limit]
    return kind(cp.Problem(cp.Maximize(forecast @ weights), rules), [forecast, limit], [weights])


def as_limit(score: Tensor, root: Tensor) -> Tensor:
    """A limit that equal weights meet, and that no single asset does."""
    return root.mean(1).norm().lerp(root.norm(dim=0).min(), score.sigmoid())


def draw_days(count: int, root: Tensor, layer: nn.Module) -> Days:
    """The assets' returns have the covariance `root.T @ root` about their forecasts."""
    signals, forecasts, noise = (torch.randn(count, n).to(root) for n in (SIGNALS, ASSETS, ASSETS))
    forecasts = forecasts / 10
    limits = as_limit(signals[:, 0] - signals[:, 1] * signals[:, 2], root)
    (holdings,), returns = layer(forecasts, limits), forecasts + noise @ root
    reported = (holdings * returns).sum(1) + 0.1 * torch.randn_like(limits)
    return Days(signals, forecasts, returns, reported, limits, holdings)


def train(
    name: str, network: nn.Module, loss_of: Callable[[nn.Module], Tensor], steps: int, lr: float
) -> nn.Module:
    optimizer, progress = torch.optim.Adam(network.parameters(), lr), Progress(name, steps, lines=5)
    for _ in range(steps):
        loss = loss_of(network)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        progress.update(loss)
    return network.requires_grad_(False)


def closed_form(forecast: Tensor, limit: Tensor, held: Tensor, root: Tensor) -> Tensor:
    """Markowitz's portfolio of the assets that are `held`, checked to be the best of all."""
    covariance, inverse = root.T @ root, torch.zeros_like(root)
    inverse[held[:, None] & held] = covariance[held][:, held].inverse().flatten()
    least_variance = 1 / inverse.sum()
    safest = least_variance * inverse.sum(1)
    excess = forecast - safest @ forecast
    boldness = ((limit**2 - least_variance) / (excess @ inverse @ excess)).sqrt()
    weights = safest + boldness * inverse @ excess
    gain = boldness * excess + least_variance - covariance @ weights  # Of buying a little more.
    assert (weights[held] > 0).all() and (gain[~held] < 0).all()
    return weights


def gradient_digits(days: Days, root: Tensor) -> dict[str, float]:
    """The correct digits of each layer's gradient of the fund's returns in its limits."""
    days, root = Days(*(v.cpu().double() for v in days)), root.cpu().double()
    limits = days.limits.clone().requires_grad_()

    def gradient(weights: Tensor) -> Tensor:
        return torch.autograd.grad((weights * days.returns).sum(), limits)[0]

    ours = portfolio_layer(root)
    found = {
        "torch_coderiv": ours(days.forecasts, limits)[0],
        "torch_coderiv, float32": ours(days.forecasts.float(), limits.float())[0].double(),
    }
    problems = zip(days.forecasts, limits, found["torch_coderiv"] > 0, strict=True)
    exact = gradient(torch.stack([closed_form(*problem, root) for problem in problems]))
    gradients = {name: gradient(weights) for name, weights in found.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, kind in other_layers().items():
            gradients[name] = gradient(portfolio_layer(root, kind)(days.forecasts, limits)[0])
    return {k: -((v - exact).norm() / exact.norm()).log10().item() for k, v in gradients.items()}


def other_layers() -> dict[str, Callable[..., nn.Module]]:
    """Each installed back end of cvxpylayers, as it comes and with a tight tolerance."""
    if not find_spec("cvxpylayers"):
        return {}
    from cvxpylayers.torch import CvxpyLayer

    gaps = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-12)
    tight = {"diffcp": {"eps": 1e-12, "mode": "dense"}, "Moreau": {"ipm_settings": gaps}}
    return {
        f"cvxpylayers, {name}{suffix}": partial(CvxpyLayer, solver=name.upper(), solver_args=args)
        for name in tight
        if find_spec(name.lower())
        for suffix, args in (("", {}), (", tight", tight[name]))
    }


def plot(hidden: Tensor, learned: dict[str, Tensor], digits: dict[str, float]) -> Figure:
    figure = Figure(figsize=(9, 3.2))
    left, right = figure.subplots(1, 2)
    for (name, limits), colour in zip(learned.items(), (BLUE, ORANGE), strict=True):
        left.plot(hidden.cpu(), limits.cpu(), ".", color=colour, markersize=3, label=name)
    left.axline((1, 1), slope=1, color="black", linewidth=0.7)
    left.set(xlabel="hidden limit on held-out days, %", ylabel="learned limit, %")
    left.legend(markerscale=3)
    colours = [BLUE if name.startswith("torch_coderiv") else GREY for name in digits]
    bars = right.barh(list(digits), list(digits.values()), color=colours)
    right.bar_label(bars, fmt="%.1f", padding=3)
    right.set(xlabel="correct digits of the gradient", xlim=(0, 17))
    right.invert_yaxis()
    return figure


def main() -> None:
    args = start(__doc__)
    root = (2 * torch.eye(ASSETS) + 0.2 * torch.randn(ASSETS, ASSETS)).to(args.device)
    layer, (count, steps) = portfolio_layer(root), (60, 8) if args.quick else (250, 60)
    seen, unseen = draw_days(count, root, layer), draw_days(2 * count, root, layer)

    def limits(network: nn.Module, days: Days) -> Tensor:
        return as_limit(network(days.signals)[:, 0], root)

    def with_layer(network: nn.Module, days: Days) -> Tensor:
        return layer(days.forecasts, limits(network, days))[0]

    def without_layer(network: nn.Module, days: Days) -> Tensor:
        return network(torch.cat([days.signals, 10 * days.forecasts], 1)).softmax(1)

    def misfit(invest: Callable[[nn.Module, Days], Tensor], network: nn.Module) -> Tensor:
        return F.mse_loss((invest(network, seen) * seen.returns).sum(1), seen.reported)

    def surprise(network: nn.Module) -> Tensor:
        """The fund uses its whole limit, which is thus the standard deviation of its return."""
        return -Normal(seen.reported.mean(), limits(network, seen)).log_prob(seen.reported).mean()

    def new(inputs: int = SIGNALS, outputs: int = 1) -> nn.Module:
        return nn.Sequential(nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, outputs)).to(root)

    through = train("through the cone", new(), partial(misfit, with_layer), steps, lr=0.05)
    spread = train("from the spread", new(), surprise, 160, lr=0.003)  # More steps overfit.
    direct = new(SIGNALS + ASSETS, ASSETS)
    train("without the layer", direct, partial(misfit, without_layer), 160, lr=0.003)
    holdings = {
        "limit learned through the cone": with_layer(through, unseen),
        "limit fitted to the spread": with_layer(spread, unseen),
        "network without the layer": without_layer(direct, unseen),
    }
    errors = {k: 50 * (v - unseen.holdings).abs().sum(1).mean().item() for k, v in holdings.items()}
    report("Held-out share of the fund misplaced in %, synthetic", errors, higher=False, digits=1)

    digits = gradient_digits(Days(*(v[: count // 5] for v in unseen)), root)
    report("Correct digits of the gradient", digits, higher=True, digits=1)
    learned = {
        "through the cone": limits(through, unseen),
        "from the spread": limits(spread, unseen),
    }
    save(plot(unseen.limits, learned, digits), args.output / "risk_limit.png")


if __name__ == "__main__":
    main()
