"""Learn the rules of 4 x 4 Sudoku from solved puzzles, as the equality constraints of a QP.

A board is 64 numbers, one for each cell and digit. The layer picks the board nearest to the clues
among those with `A x = b` and `x >= 0`, and training starts from a random `A`. Test puzzles have
solutions that training never saw. The baseline is a neural network with 100 times the parameters.
The task is that of Amos and Kolter's OptNet.
"""

import itertools

import torch
import torch.nn.functional as F
from common import BLUE, Progress, report, save, start
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_coderiv as tc

RULES = 40


def all_boards() -> Tensor:
    """The 288 solved boards, `(288, 16)`."""
    rows = torch.tensor(list(itertools.permutations(range(4))))
    boards = rows[torch.cartesian_prod(*[torch.arange(24)] * 4)]
    for groups in (boards.mT, boards.view(-1, 2, 2, 2, 2).transpose(2, 3).reshape(-1, 4, 4)):
        boards = boards.masked_fill((2**groups).sum(-1).ne(15).any(-1)[:, None, None], -1)
    return boards[boards[:, 0, 0] >= 0].flatten(1)


def puzzles(solutions: Tensor, every: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """One-hot clues, about six of which fix the solution; and that solution's digits."""
    boards = solutions[torch.randint(len(solutions), (8 * count,))]
    shown = (torch.rand(boards.shape) < 0.35).to(boards.device)
    unique = ((boards[:, None] == every) | ~shown[:, None]).all(-1).sum(-1) == 1
    clues = (F.one_hot(boards, 4) * shown[..., None]).flatten(1).float()
    return clues[unique][:count], boards[unique][:count]


class Rules(nn.Module):
    """`b` is the image of a positive point, so that the constraints can always be met."""

    def __init__(self) -> None:
        super().__init__()
        self.A = nn.Parameter(torch.randn(RULES, 64))
        self.log_point = nn.Parameter(torch.full((64,), 0.25).log())

    def forward(self, clues: Tensor) -> Tensor:
        Q = 0.1 * torch.eye(64, device=clues.device)
        return tc.qp(Q, -clues, A=self.A, b=self.A @ self.log_point.exp(), lower=0)


def solved(model: nn.Module, clues: Tensor, boards: Tensor) -> float:
    with torch.no_grad():
        right = model(clues).view(-1, 16, 4).argmax(-1) == boards
    return 100 * right.all(-1).float().mean().item()


def train(name: str, model: nn.Module, data: tuple, test: tuple, steps: int, lr: float) -> list:
    """Returns the share of test puzzles solved along the way, which steers nothing."""
    optimizer = torch.optim.Adam(model.parameters(), lr=lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    progress, curve = Progress(name, steps, lines=5), [solved(model, *test)]
    for step in range(1, steps + 1):
        batch = torch.randint(len(data[0]), (128,))
        clues, boards = (v[batch] for v in data)
        loss = F.mse_loss(model(clues), F.one_hot(boards, 4).flatten(1).float())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        progress.update(loss)
        if step % (steps // 20) == 0:
            curve.append(solved(model, *test))
    return curve


def plot(curves: dict[str, list], clues: Tensor, answer: Tensor) -> Figure:
    figure = Figure(figsize=(8.5, 3.3))
    left, right = figure.subplots(1, 2, width_ratios=(1.6, 1))
    for name, curve in curves.items():
        left.plot(range(0, 101, 5), curve, label=name, linewidth=2)
    left.set(title="Unseen puzzles solved, %", xlabel="% of training", ylim=(-2, 102))
    left.legend()
    for cell, (clue, digit) in enumerate(zip(clues.view(16, 4), answer.view(16, 4), strict=True)):
        style = {"color": "black" if clue.any() else BLUE, "ha": "center", "va": "center"}
        right.text(cell % 4 + 0.5, 3.5 - cell // 4, int(digit.argmax()) + 1, size=20, **style)
    for line in range(5):
        for draw in (right.hlines, right.vlines):
            draw(line, 0, 4, color="black", linewidth=0.5 if line % 2 else 2)
    right.set(title="Clues, and the layer's answer", aspect=1)
    right.set_axis_off()
    return figure


def main() -> None:
    args = start(__doc__)
    every = all_boards().to(args.device)
    seen, unseen = every[torch.randperm(len(every))].split(200)
    data, test = puzzles(seen, every, 3000), puzzles(unseen, every, 100 if args.quick else 1000)
    rules = Rules().to(args.device)
    network = nn.Sequential(
        nn.Linear(64, 450), nn.ReLU(), nn.Linear(450, 450), nn.ReLU(), nn.Linear(450, 64)
    ).to(args.device)
    steps = 40 if args.quick else 600
    curves = {
        "learned constraints": train("rules", rules, data, test, steps, lr=0.1),
        "neural network": train("network", network, data, test, 5 * steps, lr=0.003),
    }
    scores = {name: curve[-1] for name, curve in curves.items()}
    report("Held-out puzzles solved in %", scores, higher=True, digits=1)
    save(plot(curves, test[0][0], rules(test[0][0]).detach()), args.output / "sudoku.png")


if __name__ == "__main__":
    main()
