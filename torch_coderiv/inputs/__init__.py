"""Converts, checks and broadcasts the user's data, by a plan that is made once."""

from .call import Term, check_options
from .plan import planned, public, read_call, solve_problem
from .restating import read_terms, unless_endless
from .smooth import check_arguments
from .values import read
