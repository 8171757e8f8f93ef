"""The one route of a solve, which `driver.py` lays out from top to bottom."""

from .barrier import solve_barrier_problem
from .basis import outside_basis
from .driver import solve
from .exact import NewtonSystem, solve_exactly
from .job import Job, Path
from .kernel import solve_system_in_kernel
from .ties import Subgradients, leaving_at_no_cost, tied, towards_interior, ways_off_ties
