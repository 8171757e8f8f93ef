"""What the examples share: the flags, the progress lines, the table of results and the plots."""

import argparse
import sys
from pathlib import Path

import matplotlib
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image

BLUE, ORANGE, GREEN, GREY = "#1f6fb2", "#e07b27", "#3a9a68", "#8a8f98"
STYLE = {
    "axes.prop_cycle": matplotlib.cycler(color=[BLUE, ORANGE, GREEN, GREY]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
}


def start(description: str | None) -> argparse.Namespace:
    """Read the flags, seed PyTorch and set the style of the plots."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    device = "cuda" if torch.cuda.is_available() else "cpu"
    parser.add_argument("--device", default=device, help="where to run (default: %(default)s)")
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument(
        "--output", type=Path, default="output", help="folder for plots (default: %(default)s)"
    )
    parser.add_argument("--seed", type=int, default=0, help="for the data and the training")
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    matplotlib.rcParams.update(STYLE)
    return args


def photograph(name: str, device: str) -> torch.Tensor:
    """scikit-learn's "china" or "flower", in grey at half size, as `(1, height, width)`."""
    pixels = torch.tensor(load_sample_image(f"{name}.jpg"), device=device).float()
    return torch.nn.functional.avg_pool2d(pixels.mean(-1)[None] / 255, 2)


def psnr(image: torch.Tensor, clean: torch.Tensor) -> float:
    """The peak signal-to-noise ratio in dB, for pixels in [0, 1]."""
    return -10 * (image - clean).square().mean().log10().item()


class Progress:
    """Prints the mean loss over each tenth of a run, and keeps every loss in `history`."""

    def __init__(self, label: str, steps: int, lines: int = 10) -> None:
        self.label, self.steps, self.every = label, steps, max(1, steps // lines)
        self.history: list[float] = []

    def update(self, loss: torch.Tensor) -> None:
        self.history.append(loss.item())
        step, recent = len(self.history), self.history[-self.every :]
        line = f"{self.label}  step {step:4}/{self.steps}  loss {sum(recent) / len(recent):.4f}"
        if step % self.every == 0 or step == self.steps:
            print(line, flush=True)
        elif sys.stdout.isatty():
            print(line, end="\r", flush=True)


def report(title: str, scores: dict[str, float], *, higher: bool, digits: int = 3) -> None:
    """Print each method's score, and mark the best as printed, ties included."""
    best = round((max if higher else min)(scores.values()), digits)
    print(f"\n{title} ({'higher' if higher else 'lower'} is better)")
    for name, score in scores.items():
        mark = "  <- best" if round(score, digits) == best else ""
        print(f"  {name:<34}  {score:9.{digits}f}{mark}")


def save(figure: Figure, path: Path, dpi: int = 100) -> None:
    """Write the figure, making its folder if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=dpi)
    print(f"Saved {path}")
