"""Tune one Lasso weight for each feature by gradient descent, against a grid search for one in all.

The folds of cross-validation are one batch of problems, and the validation error is
differentiable in the weights. Many weights can also overfit the folds, so the script tries two
data sets: a synthetic one with few useful features, and scikit-learn's diabetes data.
"""

import torch
from common import BLUE, GREY, ORANGE, Progress, report, save, start
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes, make_regression
from torch import Tensor

import torch_coderiv as tc

FOLDS = 5


def validation_error(X: Tensor, y: Tensor, mu: Tensor) -> Tensor:
    """The mean squared error of cross-validation. `mu` is for a loss averaged over the rows."""
    folds = torch.arange(len(y) // FOLDS * FOLDS).view(FOLDS, -1)
    rest = torch.stack([folds.roll(-k, 0)[1:].flatten() for k in range(FOLDS)])
    coefficients = tc.lasso(X[rest], y[rest], rest.shape[1] * mu)  # (..., FOLDS, features)
    predictions = (X[folds] @ coefficients[..., None]).squeeze(-1)
    return (predictions - y[folds]).square().mean((-2, -1))


def descend(name: str, X: Tensor, y: Tensor, first: Tensor, steps: int) -> Tensor:
    """A weight for each feature, all starting at `first`."""
    log_mu = first.log().repeat(X.shape[1]).requires_grad_()
    optimizer = torch.optim.Adam([log_mu], lr=0.1)
    progress = Progress(name, steps, lines=5)
    for _ in range(steps):
        loss = validation_error(X, y, log_mu.exp())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        progress.update(loss)
    return log_mu.detach().exp()


def compare(name: str, X: Tensor, y: Tensor, rows: int, steps: int, axes: Axes) -> None:
    """Tune both ways on the first `rows` rows, and test on the others."""
    X, y = ((v - v[:rows].mean(0)) / v[:rows].std(0) for v in (X, y))
    X, y, X_test, y_test = X[:rows], y[:rows], X[rows:], y[rows:]

    grid = torch.logspace(-3, 0, 40).to(X)
    errors = validation_error(X, y, grid[:, None, None])  # 40 x 5 problems in one call
    single = grid[errors.argmin()]
    each = descend(name, X, y, single, steps)

    scores = {
        method: (X_test @ tc.lasso(X, y, rows * mu) - y_test).square().mean().item()
        for method, mu in (("a weight for each feature", each), ("grid search", single))
    }
    report(f"Held-out squared error, {name}", scores, higher=False)
    print()

    kept = tc.lasso(X, y, rows * each) != 0
    axes.axhline(single.item(), color=ORANGE, linestyle="--", label="grid search")
    for mask, colour, label in ((kept, BLUE, "kept"), (~kept, GREY, "dropped")):
        places = mask.nonzero()[:, 0].tolist()
        axes.semilogy(places, each[places].tolist(), "o", color=colour, markersize=5, label=label)
    title = "{}: error {:.3f}, against {:.3f}".format(name, *scores.values())
    axes.set(title=title, xlabel="feature", ylabel="learned weight")


def main() -> None:
    args = start(__doc__)
    synthetic = make_regression(2200, 100, n_informative=8, noise=60, random_state=args.seed)
    problems = {
        "synthetic data": (synthetic, 200),
        "diabetes data": (load_diabetes(return_X_y=True), 300),
    }
    figure = Figure(figsize=(9.5, 3.4))
    for (name, (data, rows)), row in zip(problems.items(), figure.subplots(1, 2), strict=True):
        order = torch.randperm(len(data[1]))
        X, y = (torch.tensor(v, device=args.device)[order] for v in data)
        compare(name, X, y, rows, 10 if args.quick else 50, row)
    figure.legend(*row.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, args.output / "tune_lasso_weights.png")


if __name__ == "__main__":
    main()
