"""Table 2 of the paper: eight box QPs, and the same sizes with signed data.

Q = C'C, divided by 1e7 in the starred tests. The entries of C, q and the lower bounds are uniform
on (0, 1) and those of the upper bounds on (1, 2), so every solution is the lower bound. The signed
problems draw C and q from (-1, 1) instead.

Every method starts at all ones and stops once a step changes the objective f by at most
1e-9 (1 + |f|), or once the library's own, stricter test holds (auto: only then).
That rule can stop a slow method
early, so the table also gives the residual: the largest entry of the projected gradient step, over
the largest entry of x. TR is SciPy's trust-region reflective method (SciPy 1.16 or later).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

import torch_coderiv as tc
from benchmarks.paper import cli, runs
from benchmarks.paper.trust_region import reflective

TOLERANCE = 1e-9
METHODS = ("auto", "GDNM", "GRNM", "TR")
DATA = ("paper", "signed")


@dataclass(frozen=True)
class Problem:
    C: Tensor
    Q: Tensor
    q: Tensor
    lower: Tensor
    upper: Tensor

    def residual(self, x: Tensor) -> float:
        """Continuous at the bounds, which an interior method approaches but never meets."""
        step = (x - (self.Q @ x + self.q) / self.Q.diagonal()).clamp(self.lower, self.upper) - x
        return float(step.abs().max() / x.abs().max())

    def change_rule(self) -> Callable[[Tensor], float]:
        """The paper's rule, as a function to call on each point in turn."""
        previous = math.nan

        def change(x: Tensor) -> float:
            nonlocal previous
            old, previous = previous, float(x @ (self.Q @ x / 2 + self.q))
            return abs(previous - old) / (1 + abs(old))

        return change


@dataclass(frozen=True)
class Case:
    """A row of the table. ``printed`` holds its steps for GDNM, GRNM and TR."""

    n: int
    starred: bool
    printed: tuple[int, ...] = ()

    def build(self, signed: bool, seed: int, device: str) -> Problem:
        torch.manual_seed(seed)
        C = torch.rand(self.n, self.n, dtype=torch.float64).to(device)
        q, lower, upper = torch.rand(3, self.n, dtype=torch.float64).to(device)
        if signed:
            C, q = 2 * C - 1, 2 * q - 1
        if self.starred:
            C /= 1e7**0.5
        return Problem(C, C.T @ C, q, lower, 1 + upper)


CASES = {
    "1": Case(200, False, (4, 6, 6)),
    "2": Case(500, False, (7, 6, 7)),
    "3": Case(2000, False, (7, 6, 7)),
    "4": Case(5000, False, (8, 6, 9)),
    "5": Case(200, True, (2, 5, 7)),
    "6": Case(500, True, (3, 5, 9)),
    "7": Case(2000, True, (10, 8, 10)),
    "8": Case(5000, True, (39, 6, 15)),
}


def run_library(problem: Problem, method: str, referee: runs.Referee, trust: bool) -> runs.Run:
    f, g = tc.Quadratic(problem.Q, problem.q), tc.Box(problem.lower, problem.upper)
    return runs.solve_under(referee, f, g, method, x0=referee.x, trust=trust)


def run(problem: Problem, method: str, cap: float) -> runs.Run:
    def referee() -> runs.Referee:
        x0 = torch.ones_like(problem.q)
        # A pivoting step may change f very little, so auto stops by its own test alone.
        tolerance = -math.inf if method == "auto" else TOLERANCE
        return runs.Referee(x0, problem.change_rule(), tolerance, runs.cap_of(method, cap))

    if method != "TR":
        return run_library(problem, method, referee(), trust=True)
    target = torch.linalg.solve(problem.C.T, -problem.q)
    arrays = [v.cpu().numpy() for v in (problem.C, target, problem.lower, problem.upper)]
    return reflective(*arrays, referee())


def main() -> None:
    parser = cli.command_line(__doc__, CASES, METHODS, cap=30)
    parser.add_argument("--data", nargs="+", choices=DATA, default=DATA)
    options = parser.parse_args()
    cli.announce(options)
    for method in options.methods:  # Load each method's kernels off the clock.
        run(Case(20, False).build(True, options.seed, options.device), method, options.cap)
    for data in options.data:
        runs.print_header("Data", "Test", "n", residual="Residual")
        for name in options.only:
            case = CASES[name]
            problem = case.build(data == "signed", options.seed, options.device)
            printed = dict(zip(METHODS[1:], case.printed, strict=True)) if data == "paper" else {}
            for method in options.methods:
                result = run(problem, method, options.cap)
                runs.print_run(
                    data,
                    name + "*" * case.starred,
                    case.n,
                    method=method,
                    run=result,
                    printed=str(printed.get(method, "-")),
                    residual=problem.residual(result.x),
                )


if __name__ == "__main__":
    main()
