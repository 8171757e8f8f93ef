"""Table 1 of the paper: ten Lasso problems with Gaussian A, uniform b and mu = 0.001.

Every method starts at zero and stops at a relative KKT residual of 1e-6,

    |x - prox(x - A'(Ax - b))| / (1 + |x| + |Ax - b|).

A star marks unit columns. Steps are Newton steps for GDNM, GRNM, auto and SSNAL; the paper does
not say whether it counts SSNAL's Newton steps or its multiplier updates. The first-order warm-up
of auto is in its time but not in its steps.
"""

import sys
from dataclasses import dataclass, replace

import torch

import torch_coderiv as tc
from benchmarks import generators
from benchmarks.paper import baselines, cli, runs
from benchmarks.problems import Lasso

TOLERANCE = 1e-6
BASELINES = {"SSNAL": baselines.ssnal, "FISTA": baselines.fista, "ADMM": baselines.admm}
METHODS = ("auto", "GDNM", "GRNM", *BASELINES)


@dataclass(frozen=True)
class Case:
    """A row of the table. ``printed`` holds its steps for GDNM, GRNM, SSNAL, FISTA and ADMM."""

    m: int
    n: int
    unit_columns: bool
    printed: tuple[str, ...]

    def build(self, seed: int, device: str) -> Lasso:
        torch.manual_seed(seed)
        problem = generators.paper_lasso(self.m, self.n)
        if self.unit_columns:
            problem = replace(problem, A=generators.unit_columns(problem.A))
        return problem.to(device)


# The paper capped its runs at 10,000 seconds.
CASES = {
    "1": Case(400, 800, False, ("error", "1,813", "25", "37,742", "22,873")),
    "2": Case(4000, 8000, False, ("error", "capped at 2,499", "153", "capped at 19,173", "19,173")),
    "3": Case(2000, 2000, False, ("12", "59", "43", "239,701", "12,785")),
    "4": Case(4000, 4000, False, ("218", "59", "246", "capped at 73,374", "5,970")),
    "5": Case(2000, 2000, True, ("292", "394", "22", "3,619", "90,501")),
    "6": Case(4000, 4000, True, ("555", "520", "24", "3,629", "103,868")),
    "7": Case(800, 400, False, ("3", "6", "4", "430", "10")),
    "8": Case(8000, 4000, False, ("3", "7", "13", "487", "11")),
    "9": Case(800, 400, True, ("7", "31", "11", "245", "426")),
    "10": Case(8000, 4000, True, ("9", "72", "11", "238", "411")),
}


def run(problem: Lasso, method: str, cap: float, tolerance: float = TOLERANCE) -> runs.Run:
    A, b, mu = problem.A, problem.b, problem.mu
    x0 = torch.zeros_like(A[0])
    referee = runs.Referee(x0, problem.kkt_residual, tolerance, runs.cap_of(method, cap))
    if method in BASELINES:
        return referee.follow(BASELINES[method](A, b, mu))
    return runs.solve_under(referee, tc.LeastSquares(A, b), tc.L1(mu), method)


def main() -> int:
    options = cli.command_line(__doc__, CASES, METHODS, cap=30).parse_args()
    cli.announce(options)
    for method in options.methods:  # Load each method's kernels off the clock.
        run(Case(40, 20, False, ()).build(options.seed, options.device), method, options.cap)
    runs.print_header("Test", "m x n", residual="KKT residual")
    unsolved = []
    for name in options.only:
        case = CASES[name]
        problem = case.build(options.seed, options.device)
        printed = dict(zip(METHODS, ("-", *case.printed), strict=True))
        label = name + "*" * case.unit_columns, f"{case.m} x {case.n}"
        for method in options.methods:
            result = run(problem, method, options.cap)
            residual = problem.kkt_residual(result.x)
            runs.print_run(
                *label, method=method, run=result, printed=printed[method], residual=residual
            )
            if method == "auto" and not result.solved:
                unsolved.append(name)
    if unsolved:
        print(f"\nFailed: auto did not solve test {', '.join(unsolved)}.")
    return int(bool(unsolved))


if __name__ == "__main__":
    sys.exit(main())
