"""Converts, checks and broadcasts the user's data, once."""

from .arguments import check_arguments
from .options import check_options
from .problem import check_problem
from .values import as_vector, read

__all__ = ["as_vector", "check_arguments", "check_options", "check_problem", "read"]
