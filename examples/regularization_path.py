"""Solve a wide Lasso along a path of weights, with no training, on the GPU if there is one.

The task is to tell odd handwritten digits from even ones. The features are all products of up to
three pixels, far more than there are images. The baseline is ridge regression on the same features.
"""

import time

import torch
from common import BLUE, GREY, ORANGE, report, save, start
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.preprocessing import PolynomialFeatures
from torch import Tensor

import torch_coderiv as tc

TRAIN, VALID, TEST = slice(0, 1000), slice(1000, 1350), slice(1350, None)


def load(degree: int, device: str) -> tuple[Tensor, Tensor]:
    """Features and labels, centred on the training rows in place of an intercept."""
    pixels, digits = load_digits(return_X_y=True)
    order = torch.randperm(len(digits)).numpy()
    pixels, digits = pixels[order], digits[order]
    pixels = pixels[:, pixels[TRAIN].std(0) > 2] / 8 - 1  # The margins are nearly always blank.
    products = PolynomialFeatures(degree, include_bias=False).fit_transform(pixels)
    A = torch.as_tensor(products, device=device)
    b = A.new_tensor(2 * (digits % 2) - 1)
    return A.sub_(A[TRAIN].mean(0)), b - b[TRAIN].mean()


def ridge_path(A: Tensor, b: Tensor, weights: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(A @ A.T)
    return (b @ vectors / (values + weights[:, None])) @ vectors.T @ A


def main() -> None:
    args = start(__doc__)
    A, b = load(2 if args.quick else 3, args.device)

    def error(x: Tensor, rows: slice) -> Tensor:
        return (x @ A[rows].T - b[rows]).square().mean(-1)

    # At this weight and above, the solution is zero.
    mu_max = (b[TRAIN] @ A[TRAIN]).abs().max()
    shares = torch.logspace(0, -2, 6) if args.quick else torch.logspace(0, -3, 19)
    print(f"{len(A[TRAIN]):,} rows, {A.shape[1]:,} features, {len(shares)} weights, on {A.device}")
    began = time.perf_counter()
    path = tc.lasso_path(A[TRAIN], b[TRAIN], mu_max * shares.to(A), progress=True)
    sizes = path.count_nonzero(-1).tolist()
    print(f"Solved in {time.perf_counter() - began:.1f} s")

    errors = error(path, VALID).cpu()
    best = errors.argmin()
    ridges = ridge_path(A[TRAIN], b[TRAIN], torch.logspace(-1, 5, 25).to(A))
    ridge = ridges[error(ridges, VALID).argmin()]
    print(f"Validation chose mu_max / {1 / shares[best]:.0f}, which keeps {sizes[best]} features")
    scores = {"Lasso": error(path[best], TEST).item(), "ridge": error(ridge, TEST).item()}
    report("Held-out squared error", scores, higher=False)

    figure = Figure(figsize=(12, 3.6))
    left, middle, right = figure.subplots(1, 3, sharex=True)
    left.semilogx(shares, path[:, path.abs().amax(0).topk(40).indices].cpu(), linewidth=1)
    left.set_title("The 40 largest coefficients")
    middle.plot(shares, sizes, "o-", markersize=4)
    middle.set_title(f"Features kept, of {A.shape[1]:,}")
    right.plot(shares, errors, "o-", color=BLUE, markersize=4, label="Lasso")
    right.axhline(error(ridge, VALID).item(), color=ORANGE, linestyle="--", label="best ridge")
    right.set(title="Validation error", ylim=0)
    right.legend(loc="upper center")
    for axes in (left, middle, right):
        axes.axvline(shares[best], color=GREY, linestyle=":")
        axes.set_xlabel("mu / mu_max")
    left.invert_xaxis()
    save(figure, args.output / "regularization_path.png")


if __name__ == "__main__":
    main()
