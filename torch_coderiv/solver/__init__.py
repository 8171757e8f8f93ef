"""The one route of a solve, which `driver.py` lays out from top to bottom."""

from .barrier import solve_barrier_problem
from .basis import outside_basis
from .convexity import convex_hessian
from .driver import solve
from .interior import towards_interior, ways_off_ties
from .job import Job
from .path import Path
from .subgradients import Subgradients
from .ties import leaving_at_no_cost, tied

__all__ = [
    "Job",
    "Path",
    "Subgradients",
    "convex_hessian",
    "leaving_at_no_cost",
    "outside_basis",
    "solve",
    "solve_barrier_problem",
    "tied",
    "towards_interior",
    "ways_off_ties",
]
