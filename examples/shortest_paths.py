"""Learn edge costs from the paths they lead to, against predicting first and optimising after.

The task is Elmachtoub and Grigas's, from "Smart 'Predict, then Optimize'": cross a grid whose edge
costs depend on five signals, but not linearly. A linear forecast must be wrong somewhere, and
training through the linear program lets it be wrong where the path does not change. A random
forest shows what a more flexible forecast does without such training. The data are synthetic.
"""

import copy

import cvxpy as cp
import numpy as np
import torch
from common import BLUE, GREEN, ORANGE, Progress, report, save, start
from matplotlib.figure import Figure
from sklearn.ensemble import RandomForestRegressor
from torch import Tensor, nn

import torch_coderiv as tc

SIDE, SIGNALS = 5, 5
# Each edge leads from a node of the grid to the next one on its right, or to the next one down.
EDGES = [(k, k + 1) for k in range(SIDE**2) if (k + 1) % SIDE]
EDGES += [(k, k + SIDE) for k in range(SIDE**2 - SIDE)]


def path_layer(smoothing: float) -> nn.Module:
    """From the edges' costs to the cheapest flow of one unit between opposite corners."""
    tails, heads = np.eye(SIDE**2)[:, np.transpose(EDGES)].transpose(1, 0, 2)
    flow, cost = cp.Variable(len(EDGES), nonneg=True), cp.Parameter(len(EDGES))
    balance = (tails - heads)[:-1] @ flow == np.eye(SIDE**2 - 1)[0]
    problem = cp.Problem(cp.Minimize(cost @ flow), [balance])
    return tc.nn.CvxpyLayer(problem, [cost], [flow], smoothing=smoothing)


def traffic(days: int) -> tuple[Tensor, Tensor]:
    """Each day's signals and costs."""
    signals, felt = torch.randn(days, SIGNALS), 1.0 * (torch.rand(SIGNALS, len(EDGES)) < 0.5)
    usual = ((signals @ felt / SIGNALS**0.5 + 3) ** 6 + 1) / 3.5**6
    return signals, usual * (0.75 + torch.rand_like(usual) / 2)


def train(
    first: nn.Module, signals: Tensor, costs: Tensor, steps: int, smoothing: float
) -> nn.Module:
    """Lower the true cost of the paths that the forecast chooses."""
    model, shortest = copy.deepcopy(first), path_layer(smoothing)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    progress = Progress("cost of the paths" if smoothing else "without smoothing", steps, lines=5)
    for _ in range(steps):
        (paths,) = shortest(model(signals))
        loss = (paths * costs).sum(-1).mean()
        optimizer.zero_grad()
        loss.backward()
        if (
            model.bias.grad.abs().max() > 1e-9
        ):  # Adam would magnify a gradient that is only rounding.
            optimizer.step()
        progress.update(loss)
    return model.requires_grad_(False)


def main() -> None:
    args = start(__doc__)
    n, steps = (100, 15) if args.quick else (500, 40)
    signals, costs = (v.to(args.device) for v in traffic(3 * n))
    seen, unseen = (signals[:n], costs[:n]), signals[n:]

    linear = nn.Linear(SIGNALS, len(EDGES)).to(args.device)
    fit = tc.lasso(signals[:n], costs[:n].T, 0, intercept=True)
    linear.load_state_dict({"weight": fit[:, :-1], "bias": fit[:, -1]})
    forest = RandomForestRegressor(random_state=args.seed).fit(*(v.cpu() for v in seen))
    forecasts = {
        "through the program": train(linear, *seen, steps, smoothing=0.02)(unseen),
        "predict first": linear(unseen).detach(),
        "random forest, predict first": costs.new_tensor(forest.predict(unseen.cpu())),
        "through it, without smoothing": train(linear, *seen, 5, smoothing=0)(unseen),
    }

    shortest = path_layer(0)
    least = (shortest(costs[n:])[0] * costs[n:]).sum(-1)
    regrets = {k: (shortest(v)[0] * costs[n:]).sum(-1) - least for k, v in forecasts.items()}
    scores = {name: (100 * v.sum() / least.sum()).item() for name, v in regrets.items()}
    report("Held-out regret in % of the least cost, synthetic", scores, higher=False, digits=1)

    figure = Figure(figsize=(7, 3.4))
    axes = figure.subplots()
    for name, colour in zip(scores, (BLUE, ORANGE, GREEN), strict=False):
        axes.ecdf(
            (100 * regrets[name] / least).cpu(), color=colour, label=f"{name}: {scores[name]:.1f}%"
        )
    axes.set(
        xlim=(-1, 60), xlabel="cost above the day's best path, %", ylabel="share of held-out days"
    )
    axes.legend(loc="lower right")
    save(figure, args.output / "shortest_paths.png")


if __name__ == "__main__":
    main()
