"""The forms of the Hessian that stages ask for: factorisable, convex, or ready for QR."""

import torch
from torch import Tensor

from ..batch import not_finite
from ..linalg import factorisable, orthogonal
from ..linalg.choice import EXPLICIT_ORDER
from ..linalg.qr import Orthogonal
from ..methods.loop import Loop
from ..methods.results import Results
from ..problems import Problem
from ..solution import Status
from ..termination.convexity import convexified
from ..tolerances import precision


def factorised(problem: Problem, loop: Loop, products: float) -> Problem:
    """The problem with a direct solver, if a step with that costs at most so many products."""
    hessian = factorisable(problem.f.hessian, problem.f.q, problem.g.separable, products)
    return problem if hessian in (None, problem.f.hessian) else problem.with_hessian(hessian)


def is_dear_to_factorise(problem: Problem, loop: Loop, products: float) -> bool:
    """Whether no direct solver is that cheap."""
    return factorisable(problem.f.hessian, problem.f.q, problem.g.separable, products) is None


def has_qr(problem: Problem, loop: Loop) -> bool:
    """Whether the design is dense, or small enough to be made so."""
    return Orthogonal.fits(problem.fit().design, problem.f.q, EXPLICIT_ORDER**2)


def by_qr(problem: Problem, loop: Loop) -> Problem:
    """Least squares whose Newton systems are factorised through `A` itself."""
    hessian = orthogonal(problem.fit().design, problem.f.hessian.ridge, problem.f.q)
    return problem.with_hessian(hessian or problem.f.hessian)


def convex(problem: Problem, loop: Loop) -> Problem:
    """The problem with a dense `Q` that has been proved convex, or made so."""
    unproved = problem.f.hessian.matrix.dense and not problem.f.convex
    return loop.pending(convexify(problem, loop.results)) or problem if unproved else problem


def convexify(problem: Problem, results: Results) -> Problem:
    """Fail the problems that are not convex. Those that rounding left indefinite get a ridge."""
    problem, concave = convexified(problem)
    if concave is not None:
        results.fail(problem.index, not_finite(problem.scaling.lipschitz), Status.NOT_FINITE)
        results.fail(problem.index, concave, Status.NOT_CONVEX)
    if isinstance(uncertainty := problem.f.uncertainty, Tensor):
        if results.uncertainty is None:
            eps = precision(uncertainty.dtype).eps
            results.uncertainty = torch.full_like(results.residual, eps)
        results.update(problem.index, uncertainty=uncertainty.expand(len(problem.index), 1))
    return problem
