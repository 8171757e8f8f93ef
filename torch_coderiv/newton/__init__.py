"""The generalized Newton methods, and the stages of `method="auto"`."""

from .driver import Outcome, solve_batch
from .options import GDNM, GRNM, Options

__all__ = ["GDNM", "GRNM", "Options", "Outcome", "solve_batch"]
