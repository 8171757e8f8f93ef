"""Takes a checked batch through set-up, the chosen method and the last checks."""

from .driver import Outcome, empty_outcome, solve_barrier_problem, solve_batch
from .path import Path

__all__ = ["Outcome", "Path", "empty_outcome", "solve_barrier_problem", "solve_batch"]
