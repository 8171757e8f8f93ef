"""Section 6.1 of the paper: minimize e(x) + |x|^2 / 2, with e the Moreau envelope of max(x).

GDNM, with the Newton direction in closed form, meets the semismooth Newton method (SNM), which
finds the same direction by a dense solve. Both start at one Gaussian point and stop at a gradient
norm of 1e-6. The solution is -1/n in every coordinate. The paper plots times and gives no steps.
"""

from collections.abc import Iterator

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_coderiv as tc
from benchmarks import generators, report
from benchmarks.paper import cli, runs

TOLERANCE = 1e-6
SIZES = range(200, 2001, 200)
METHODS = ("GDNM", "SNM")
# The runs take milliseconds, so each is repeated and the median reported.
REPEATS = 5
# Both methods backtrack alike, so that only the cost of the direction differs.
SIGMA, BETA = 0.1, 0.5


def prox(x: Tensor) -> Tensor:
    """``min(x, s)``, for the ``s`` at which the parts cut off sum to one."""
    x = x.detach()
    counts = torch.arange(1, x.shape[-1] + 1, device=x.device)
    sums = x.sort(descending=True).values.cumsum(-1)
    return x.minimum(((sums - 1) / counts).amax(-1, keepdim=True))


def objective(x: Tensor) -> Tensor:
    """The prox is held constant, which gives an envelope its true gradient."""
    p = prox(x)
    return p.max() + (x - p).square().sum() / 2 + x.square().sum() / 2


def gradient_at(x: Tensor) -> Tensor:
    return 2 * x - prox(x)


def direction(x: Tensor, gradient: Tensor, shift: Tensor | float) -> Tensor:
    """Solve ``((2 + shift) I - P) d = -gradient``, for ``P`` the Jacobian of the prox.

    ``P`` averages the coordinates that the prox cuts off, and keeps the others.
    """
    cut = x > prox(x)
    mean = (gradient * cut).sum(-1, keepdim=True) / cut.sum(-1, keepdim=True)
    return -torch.where(cut, (gradient + mean / (1 + shift)) / (2 + shift), gradient / (1 + shift))


def semismooth_newton(x: Tensor) -> Iterator[Tensor]:
    """Newton's method with a dense Clarke Jacobian ``2I - P`` and Armijo backtracking."""
    while True:
        gradient, cut = gradient_at(x), (x > prox(x)).to(x.dtype)
        jacobian = torch.outer(cut, -cut / cut.sum())
        jacobian.diagonal().add_(1 + cut)
        d = torch.cholesky_solve(-gradient[:, None], torch.linalg.cholesky(jacobian))[:, 0]
        value, slope, t = objective(x), gradient @ d, 1.0
        while objective(x + t * d) > value + SIGMA * t * slope:
            t *= BETA
        x = x + t * d
        yield x


def start(n: int, seed: int, device: str) -> Tensor:
    torch.manual_seed(seed)
    return generators.gaussian(n).to(device)


def run(x0: Tensor, method: str, cap: float, tolerance: float = TOLERANCE) -> runs.Run:
    referee = runs.Referee(x0, lambda x: float(gradient_at(x).norm()), tolerance, cap)
    if method == "SNM":
        return referee.follow(semismooth_newton(x0))
    settings = {"GDNM": tc.GDNM, "GRNM": tc.GRNM}[method](sigma=SIGMA, beta=BETA)
    return referee.follow_library(tc.minimize, objective, x0, method=settings, direction=direction)


def plot(sizes: list[int], times: dict[str, list[float]]) -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for method, seconds in times.items():
        axes.semilogy(sizes, seconds, marker="o", label=method)
    axes.set(xlabel="n", ylabel="Seconds", title="The max-function problem")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def main() -> None:
    options = cli.command_line(__doc__, SIZES, METHODS, cap=10, plots=True).parse_args()
    cli.announce(options)
    sizes = sorted(map(int, options.only))
    times: dict[str, list[float]] = {method: [] for method in options.methods}
    report.header("n", "Method", "Steps", "Time", "Gradient norm", "Largest error in x")
    for n in sizes:
        x0 = start(n, options.seed, options.device)
        for method in times:
            repeats = [run(x0, method, options.cap) for _ in range(REPEATS)]
            result = sorted(repeats, key=lambda repeat: repeat.seconds)[REPEATS // 2]
            times[method].append(result.seconds if result.solved else float("nan"))
            errors = result.history[-1], float((result.x + 1 / n).abs().max())
            cost = result.describe_steps(), report.duration(result.seconds)
            report.row(n, method, *cost, *map(report.scientific, errors))
    cli.save(plot(sizes, times), options.output, "max_function")


if __name__ == "__main__":
    main()
