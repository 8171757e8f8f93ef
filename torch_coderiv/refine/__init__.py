"""Finishes least squares on `A` itself, so that the error grows with cond(A) and not its square.

The misfit `rho` is a variable of its own. Each step adds `A d` to it, and it is never computed
afresh. So it takes in corrections that are too small to change `x`, and the gradient `A' rho` is
accurate relative to `|rho|` and not just to `|b|`.
"""

from .stages import certify

__all__ = ["certify"]
