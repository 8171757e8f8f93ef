"""Train a network with a Lasso layer in two processes, under `DistributedDataParallel`.

    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed_training.py

The network draws the lower half of a handwritten digit from the sparse codes of its upper half.
Each process trains on its own share of the images, and the layer needs no special treatment. The
baselines are ridge regression and nearest neighbours, both tuned by cross-validation.
"""

import argparse
import os
import sys

import torch
import torch.distributed as dist
import torch.nn.functional as F
from common import Progress, report, save, start
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from torch import Tensor, nn

import torch_coderiv as tc

ATOMS, ROWS = 96, 1400  # The rows after these are held out.


def train(upper: Tensor, lower: Tensor, steps: int) -> nn.Module:
    """Train on this process's share. Backward averages the gradients over the processes."""
    coder = tc.nn.Lasso(32, ATOMS, mu=0.2)
    model = nn.Sequential(coder, nn.ReLU(), nn.Linear(ATOMS, 32), nn.Sigmoid()).to(upper.device)
    parallel = nn.parallel.DistributedDataParallel(model)
    optimizer = torch.optim.Adam(parallel.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    progress = Progress("process 0", steps)
    for _ in range(steps):
        batch = torch.randint(len(upper), (96,))
        loss = F.mse_loss(parallel(upper[batch]), lower[batch])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():
            coder.weight /= coder.weight.norm(dim=0)
        if dist.get_rank() == 0:
            progress.update(loss)
    return model.requires_grad_(False)


def disagreement(model: nn.Module) -> float:
    """The largest difference between two processes in any parameter."""
    mine = nn.utils.parameters_to_vector(model.parameters()).cpu()
    copies = [torch.empty_like(mine) for _ in range(dist.get_world_size())]
    dist.all_gather(copies, mine)
    return (torch.stack(copies) - mine).abs().max().item()


def evaluate(guess: Tensor, upper: Tensor, lower: Tensor, args: argparse.Namespace) -> None:
    """Compare the network's `guess` at the held-out lower halves with the baselines' guesses."""
    neighbours = KNeighborsRegressor(weights="distance")
    baselines = {
        "ridge regression": RidgeCV(alphas=(0.01, 0.1, 1, 10, 100)),
        "nearest neighbours": GridSearchCV(neighbours, {"n_neighbors": (3, 5, 8, 12, 20)}),
    }
    guesses = {"Lasso network": guess}
    for name, baseline in baselines.items():
        baseline.fit(upper[:ROWS].numpy(), lower[:ROWS].numpy())
        guesses[name] = guess.new_tensor(baseline.predict(upper[ROWS:].numpy())).clamp(0, 1)
    scores = {name: F.mse_loss(g, lower[ROWS:]).item() for name, g in guesses.items()}
    report("Held-out squared error", scores, higher=False, digits=4)

    figure = Figure(figsize=(10, 3.4))
    figure.suptitle("Held-out digits, with the lower half drawn from the upper")
    rows = {"original": lower[ROWS:], **guesses}
    for axes, (name, halves) in zip(figure.subplots(len(rows)), rows.items(), strict=True):
        digits = torch.cat([-upper[ROWS:], halves], dim=1)[:12].view(-1, 8, 8)
        strip = torch.hstack(list(F.pad(digits, (1, 1)))).numpy()
        axes.imshow(strip, cmap="RdGy_r", vmin=-1, vmax=1)
        axes.set(xticks=[], yticks=[], frame_on=False)
        axes.set_ylabel(name, rotation=0, ha="right", va="center")
    save(figure, args.output / "distributed_training.png")


def main() -> None:
    args = start(__doc__)
    if "RANK" not in os.environ:
        sys.exit(f"Start this script with torchrun.\n\n{__doc__}")
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"  # loopback
    dist.init_process_group("gloo")
    rank, processes = dist.get_rank(), dist.get_world_size()
    device = (
        torch.device("cuda", rank % torch.cuda.device_count())
        if args.device == "cuda"
        else args.device
    )

    # Every process has the same seed, and so the same split.
    images = torch.tensor(load_digits().data).float() / 16
    upper, lower = images[torch.randperm(len(images))].chunk(2, dim=1)
    inputs = (upper - upper[:ROWS].mean(0)).to(device)
    share = slice(rank, ROWS, processes)
    model = train(inputs[share], lower[share].to(device), steps=30 if args.quick else 500)
    difference = disagreement(model)
    dist.destroy_process_group()

    if rank == 0:
        print(f"The parameters of the {processes} processes differ by at most {difference:g}")
        evaluate(model(inputs[ROWS:]).cpu(), upper, lower, args)


if __name__ == "__main__":
    main()
