"""Converts, checks and broadcasts the user's data, by a plan that is made once."""

from .arguments import check_arguments
from .call import Term
from .options import check_options
from .plan import planned, read_call, solve_problem
from .public import public
from .terms import read_terms, unless_endless
from .values import read

__all__ = [
    "Term",
    "check_arguments",
    "check_options",
    "planned",
    "public",
    "read",
    "read_call",
    "read_terms",
    "solve_problem",
    "unless_endless",
]
