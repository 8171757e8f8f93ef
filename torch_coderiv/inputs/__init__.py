"""Converts, checks and broadcasts the user's data, once."""

from .arguments import check_arguments
from .extensions import with_caps, with_intercept
from .lifting import check_combination, lift
from .options import check_options
from .problem import check_problem
from .public import public
from .smooth import check_smooth
from .terms import Term, is_absent, read_constraints, read_terms
from .values import as_vector, read

__all__ = [
    "Term",
    "as_vector",
    "check_arguments",
    "check_combination",
    "check_options",
    "check_problem",
    "check_smooth",
    "is_absent",
    "lift",
    "public",
    "read",
    "read_constraints",
    "read_terms",
    "with_caps",
    "with_intercept",
]
