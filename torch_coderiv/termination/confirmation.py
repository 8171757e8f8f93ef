"""The certificates in few launches, for the answers of a kernel that is not taken on trust.

Each is as strict as its original, or more, and passes the ordinary case only. It takes a point
within the bounds, and is NaN or infinite for data that are not finite.
"""

from typing import Any

import torch
from torch import Tensor

from ..batch import inf_norm, two_norm
from ..problems import Statement
from ..tolerances import DEFINITE_SLACK, DUAL_WEIGHT, precision


def backward_error(given: Statement, x: Tensor) -> Tensor:
    """That of `optimality.py`."""
    f = given.f
    # In a box, `q` is no larger than the other terms wherever the gradient vanishes.
    terms = f.hessian.terms(x, None if given.g.mu is None else f.q.abs())
    violation = _violation(given.g, x, f.gradient(x))
    return inf_norm(violation / terms.clamp_(min=precision(x.dtype).tiny))


def bound_for_fit(given: Statement, x: Tensor) -> Tensor:
    """`bound_on_residual` of `least_squares.py`, with the misfit itself, for a definite face."""
    fit = given.f.whole_fit()
    root = given.f.hessian.diagonal(x).clamp(min=precision(x.dtype).tiny).sqrt()
    misfit = fit.misfit(x)
    violation = _violation(given.g, x, fit.gradient(x, misfit)) / root
    violation = torch.where(given.g.free_at(x), violation / DEFINITE_SLACK, violation)
    size = torch.linalg.vector_norm(x * root, 1, 1, keepdim=True) + given.f.b_norm
    rounding = precision(x.dtype).eps / DEFINITE_SLACK
    return inf_norm(violation).add_(size, alpha=rounding).mul_(DUAL_WEIGHT) / two_norm(misfit)


def _violation(g: Any, x: Tensor, gradient: Tensor) -> Tensor:
    """The least subgradient."""
    if g.mu is not None:
        return g.least_subgradient(x, gradient, x)
    if not g.has_kinks_or_bounds:
        return gradient
    return gradient * (x != torch.where(gradient > 0, *g.bounds()))
