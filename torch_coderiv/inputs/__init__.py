"""Converts, checks and broadcasts the user's data, by a plan that is made once."""

from .call import Term
from .options import check_options
from .plan import planned, public, read_call, solve_problem
from .smooth import check_arguments
from .terms import read_terms, unless_endless
from .values import read
