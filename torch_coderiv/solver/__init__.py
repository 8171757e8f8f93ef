"""The one route of a solve, which `driver.py` lays out from top to bottom."""

from .barrier import solve_barrier_problem
from .driver import solve
from .job import Job
from .path import Path

__all__ = ["Job", "Path", "solve", "solve_barrier_problem"]
