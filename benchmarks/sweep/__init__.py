"""Realistic problems across shapes, weights and conditioning: `python -m benchmarks.sweep`.

To profile one point:

    from benchmarks.sweep import POINTS, solve

    problem = POINTS["genes 200x10000 mu=0.01"].build()
    print(problem.residual(solve(problem)))
"""

from .points import POINTS
from .problems import solve

__all__ = ["POINTS", "solve"]
