"""Classify handwritten digits from their sparse codes: an exact Lasso layer against unrolled ISTA.

The networks have the same parameters, the same start and the same batches. They differ only in
how they find the codes, and so in what autograd has to keep for the backward pass.
"""

import time

import torch
import torch.nn.functional as F
from common import BLUE, ORANGE, Progress, report, save, start
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn

import torch_coderiv as tc

ATOMS, BATCH = 96, 128
CODERS = {"Lasso layer": None, "ISTA, 10 steps": 10, "ISTA, 100 steps": 100}


class Classifier(nn.Module):
    """Sparse codes, then a linear layer. The codes are exact unless `ista_steps` is given."""

    def __init__(self, ista_steps: int | None) -> None:
        super().__init__()
        self.coder = tc.nn.Lasso(64, ATOMS, mu=0.3, learn_mu=True)
        self.head = nn.Linear(ATOMS, 10)
        self.ista_steps = ista_steps

    def forward(self, images: Tensor) -> Tensor:
        codes = self.coder(images) if self.ista_steps is None else self.ista(images)
        return self.head(codes)

    def ista(self, images: Tensor) -> Tensor:
        A = self.coder.weight
        step = 1 / torch.linalg.matrix_norm(A.detach(), 2) ** 2
        mix = torch.eye(ATOMS, device=A.device) - step * A.T @ A
        drive, threshold = step * images @ A, step * self.coder.mu
        codes = torch.zeros_like(drive)
        for _ in range(self.ista_steps):
            moved = codes @ mix + drive
            codes = moved - moved.clamp(-threshold, threshold)
        return codes


def train(name: str, model: Classifier, images: Tensor, labels: Tensor, steps: int) -> None:
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    progress = Progress(name, steps, lines=4)
    for _ in range(steps):
        batch = torch.randint(len(images), (BATCH,))
        loss = F.cross_entropy(model(images[batch]), labels[batch], label_smoothing=0.1)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():
            model.coder.weight /= model.coder.weight.norm(dim=0)
        progress.update(loss)


def milliseconds(model: Classifier, images: Tensor) -> float:
    """The time of a forward and a backward pass: the best of five."""
    times = []
    for _ in range(5):
        began = time.perf_counter()
        model(images).sum().backward()
        model.coder.weight.grad.sum().item()  # Waits for a GPU to finish.
        times.append(time.perf_counter() - began)
    return 1000 * min(times)


def saved_megabytes(model: Classifier, images: Tensor) -> float:
    """The size of the tensors that autograd saves for backward. A solver's workspace is extra."""
    storages = {}

    def keep(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        model(images.clone())
    return sum(storage.nbytes() for storage in storages.values()) / 1e6


def plot(results: dict[str, dict[str, float]]) -> Figure:
    figure = Figure(figsize=(11, 2.8))
    panels = figure.subplots(1, len(results), sharey=True)
    for axes, (title, scores) in zip(panels, results.items(), strict=True):
        colours = [BLUE] + [ORANGE] * (len(scores) - 1)
        bars = axes.barh(list(scores), list(scores.values()), color=colours)
        axes.bar_label(bars, fmt="%.3g", padding=3)
        axes.set(title=title, xticks=[])
        axes.margins(x=0.2)
        axes.spines["bottom"].set_visible(False)
    panels[0].invert_yaxis()
    return figure


def main() -> None:
    args = start(__doc__)
    split = train_test_split(*load_digits(return_X_y=True), test_size=0.33, random_state=0)
    images, test_images, labels, test_labels = (torch.tensor(v, device=args.device) for v in split)
    mean = images.mean(0)
    images, test_images = (((v - mean) / 16).float() for v in (images, test_images))

    accuracy, speed, memory = {}, {}, {}
    for name, ista_steps in CODERS.items():
        torch.manual_seed(0)
        model = Classifier(ista_steps).to(args.device)
        train(name, model, images, labels, steps=24 if args.quick else 200)
        with torch.no_grad():
            accuracy[name] = (
                100 * (model(test_images).argmax(-1) == test_labels).float().mean().item()
            )
        speed[name] = milliseconds(model, images[:BATCH])
        memory[name] = saved_megabytes(model, images[:BATCH])

    results = {
        "Held-out accuracy in %": accuracy,
        "Forward and backward in ms": speed,
        "Saved for backward in MB": memory,
    }
    for title, scores in results.items():
        report(title, scores, higher=scores is accuracy, digits=2)
    save(plot(results), args.output / "digit_classifier.png")


if __name__ == "__main__":
    main()
