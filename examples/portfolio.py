"""Train a forecast on the portfolio it leads to, against predicting first and optimizing after.

The market is synthetic, and its returns are not linear in the signals. A linear forecast must
therefore be wrong somewhere, and training through the optimizer lets it be wrong where that costs
least. A second baseline shows what a more flexible forecast does without any such training.
"""

import copy

import torch
from common import BLUE, GREEN, ORANGE, Progress, report, save, start
from matplotlib.figure import Figure
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from torch import Tensor, nn

import torch_coderiv as tc

ASSETS, SIGNALS = 20, 5


def market(days: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each day's signals and returns, and the covariance of the returns given the signals."""
    signals = torch.randn(days, SIGNALS)
    exposure = torch.randn(SIGNALS, ASSETS) / SIGNALS**0.5
    expected = 0.5 * (1 + signals @ exposure / 3) ** 3
    root = torch.cat([0.2 * torch.randn(3, ASSETS), 0.5 * torch.eye(ASSETS)])
    return signals, expected + torch.randn(days, len(root)) @ root, root.T @ root


def invest(forecast: Tensor, risk: Tensor) -> Tensor:
    """The holdings of greatest utility for each day: a budget of one, with caps of a quarter."""
    return tc.solve(tc.Quadratic(risk, -forecast), tc.Simplex(upper=0.25)).x


def utility(holdings: Tensor, returns: Tensor, risk: Tensor) -> Tensor:
    return (holdings * (returns - holdings @ risk / 2)).sum(-1)


def main() -> None:
    args = start(__doc__)
    n = 400 if args.quick else 1000
    signals, returns, covariance = (v.to(args.device) for v in market(4 * n))
    risk = 4 * covariance  # The factor is the investor's aversion to risk.
    train, valid, test = slice(0, n), slice(n, 2 * n), slice(2 * n, None)

    def earned(forecast: Tensor, days: slice) -> Tensor:
        return utility(invest(forecast, risk), returns[days], risk)

    def predict_first(candidates: list) -> Tensor:
        """Fit each candidate by least squares, and keep the forecasts that validate best."""
        X, y = signals.double().cpu().numpy(), returns.double().cpu().numpy()
        forecasts = [returns.new_tensor(c.fit(X[train], y[train]).predict(X)) for c in candidates]
        return max(forecasts, key=lambda forecast: earned(forecast[valid], valid).mean())

    linear = predict_first([Ridge(alpha) for alpha in (0.1, 10, 30, 100, 300, 1000)])
    kernel = predict_first(
        [KernelRidge(a, kernel="rbf", gamma=g) for a in (0.01, 0.1, 1) for g in (0.01, 0.03, 0.1)]
    )

    model = nn.Linear(SIGNALS, ASSETS).to(args.device)
    inputs = torch.cat([signals, torch.ones_like(signals[:, :1])], dim=1)
    first = torch.linalg.lstsq(inputs[train], linear[train]).solution  # Start at the baseline.
    model.load_state_dict({"weight": first[:-1].T, "bias": first[-1]})
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    steps = 20 if args.quick else 60
    progress, curve = Progress("negative utility", steps), []
    for _ in range(steps):
        loss = -earned(model(signals[train]), train).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        progress.update(loss)
        with torch.no_grad():
            curve.append(earned(model(signals[valid]), valid).mean().item())
        if curve[-1] == max(curve):
            best = copy.deepcopy(model).requires_grad_(False)

    forecasts = {
        "linear, through the optimizer": best(signals),
        "linear, predict first": linear,
        "kernel ridge, predict first": kernel,
    }
    scores = {name: earned(f[test], test).mean().item() for name, f in forecasts.items()}
    report("Held-out utility for a day, synthetic data", scores, higher=True)

    figure = Figure(figsize=(10, 3.4))
    left, right = figure.subplots(1, 2)
    labels = [f"{name} (held out: {score:.3f})" for name, score in scores.items()]
    left.plot(curve, color=BLUE)
    for forecast, colour in ((linear, ORANGE), (kernel, GREEN)):
        left.axhline(earned(forecast[valid], valid).mean().item(), color=colour, linestyle="--")
    left.set(title="Validation utility (synthetic)", xlabel="step")
    figure.legend(left.lines, labels, loc="outside lower center", ncols=3, fontsize=9)
    holdings = invest(best(signals[test][:50]), risk)
    figure.colorbar(right.imshow(holdings.T.cpu().numpy(), cmap="Blues", aspect="auto"))
    title = f"Holdings: {(holdings == 0).float().mean():.0%} are exactly zero"
    right.set(title=title, xlabel="held-out day", ylabel="asset", yticks=range(0, ASSETS, 5))
    save(figure, args.output / "portfolio.png")


if __name__ == "__main__":
    main()
