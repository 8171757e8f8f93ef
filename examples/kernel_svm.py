"""Use a kernel SVM as a layer, and learn a length scale for each feature of its kernel.

The dual of an SVM is a box QP, so the loss of cross-validation is differentiable in the kernel and
in `C`. The baseline is the usual grid search for `C` and one scale, on the same folds and loss.
The data are scikit-learn's breast cancer measurements.
"""

import itertools

import torch
import torch.nn.functional as F
from common import ORANGE, Progress, report, save, start
from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer
from torch import Tensor

import torch_coderiv as tc

FOLDS, ROWS = 4, 360  # The rows after these are held out.


def kernel(a: Tensor, b: Tensor) -> Tensor:
    """A Gaussian kernel, plus a constant that stands in for the intercept."""
    distances = a.square().sum(-1)[..., None] + b.square().sum(-1)[..., None, :] - 2 * a @ b.mT
    return torch.exp(-distances / 2) + 1


def svm(X: Tensor, y: Tensor, queries: Tensor, scale: Tensor, C: Tensor) -> Tensor:
    """Fit an SVM to labels of -1 and 1, and return its decision values at `queries`."""
    X, queries = X / scale, queries / scale
    Q = y[..., :, None] * kernel(X, X) * y[..., None, :]
    alpha = tc.box_qp(Q, -1, lower=0, upper=C)
    return (kernel(queries, X) * (alpha * y)[..., None, :]).sum(-1)


def logistic_loss(margins: Tensor) -> Tensor:
    return F.softplus(-3 * margins).mean()  # A smooth stand-in for the error rate.


def validation_loss(X: Tensor, y: Tensor, scale: Tensor, C: Tensor) -> Tensor:
    """The loss of cross-validation, with the folds' SVMs fitted as one batch."""
    folds = torch.arange(len(y)).view(FOLDS, -1)
    rest = torch.stack([folds.roll(-k, 0)[1:].flatten() for k in range(FOLDS)])
    return logistic_loss(y[folds] * svm(X[rest], y[rest], X[folds], scale, C))


def plot(history: list[float], scales: Tensor, names: list[str], single: Tensor) -> Figure:
    figure = Figure(figsize=(11, 5.2))
    left, right = figure.subplots(1, 2)
    left.plot(history, label="gradient descent")
    left.axhline(history[0], color=ORANGE, linestyle="--", label="grid search")
    left.set(title="Cross-validation loss", xlabel="step")
    left.legend(loc="center right")
    order = scales.argsort(descending=True).tolist()
    right.barh([names[i] for i in order], 1 / scales[order].cpu().numpy())
    right.axvline(1 / single.item(), color=ORANGE, linestyle="--")
    right.set(title="Relevance of each feature", xlabel="1 / length scale", ymargin=0.01)
    right.tick_params(axis="y", labelsize=8)
    return figure


def main() -> None:
    args = start(__doc__)
    data = load_breast_cancer()
    order = torch.randperm(len(data.target))
    X = torch.tensor(data.data, device=args.device)[order]
    y = 2 * X.new_tensor(data.target)[order] - 1
    X = (X - X[:ROWS].mean(0)) / X[:ROWS].std(0)
    X, y, X_test, y_test = X[:ROWS], y[:ROWS], X[ROWS:], y[ROWS:]

    points = 3 if args.quick else 7
    print(f"Searching a grid of {points} x {points}")
    grid = itertools.product(
        torch.logspace(0.3, 2.1, points).to(X), torch.logspace(0, 4, points).to(X)
    )
    single, C = min(grid, key=lambda setting: validation_loss(X, y, *setting))
    print(f"Best on the grid: length scale {single:.3g}, C {C:.3g}")

    log_scale, log_C = single.log().repeat(X.shape[1]).requires_grad_(), C.log().requires_grad_()
    optimizer = torch.optim.Adam([log_scale, log_C], lr=0.03)
    steps = 6 if args.quick else 40
    progress = Progress("learning the kernel", steps)
    for _ in range(steps):
        loss = validation_loss(X, y, log_scale.exp(), log_C.exp())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        progress.update(loss)

    scales = log_scale.detach().exp()
    margins = {
        "a scale for each feature": y_test * svm(X, y, X_test, scales, log_C.detach().exp()),
        "grid search": y_test * svm(X, y, X_test, single, C),
    }
    accuracy = {name: 100 * (m > 0).double().mean().item() for name, m in margins.items()}
    report("Held-out accuracy in %", accuracy, higher=True, digits=1)
    report(
        "Held-out loss",
        {name: logistic_loss(m).item() for name, m in margins.items()},
        higher=False,
    )
    figure = plot(progress.history, scales, list(data.feature_names), single)
    save(figure, args.output / "kernel_svm.png")


if __name__ == "__main__":
    main()
