"""The derivative's linear solve on the torch path: exact, and of least norm if it is singular."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import memory
from ..batch import indices_where, inf_norm, put, take
from ..linalg import Accuracy, ExactSolver, Reduced
from ..linalg.choice import orthogonal
from ..linalg.saddle.system import SaddleSystem, factor_bytes
from ..losses import QuadraticForm
from ..operators import Dense, Diagonal, Hessian, Operator, gram_of
from ..operators.constraints import matched, may_be_rounded
from ..penalties import Box, ConeJacobian, ProxJacobian
from ..penalties.jacobian import Spectral, group_sums
from ..problems import Point, Statement, set_up
from ..termination.convexity import convexified
from ..tolerances import Tolerances, precision

# About how many coordinates of a sparse solution are free.
_TYPICAL_SUPPORT = 250
# A matrix that is singular but for the rounding of its data leaves this many times that rounding.
_ROUNDINGS = 100


class NewtonSystem(NamedTuple):
    """For a flat batch. `jacobians` and `steps` are those of the proxes of `x` and of any `z`.

    Attributes:
        Q: As `Loss.hessian` gives it.
        rhs: Its `z` and its `y` may be `None` for zero.
        valid: The problems that are to be solved, if not all.
        polyhedral: Whether `g` is. Its step then tells the scale of `Q`.
        data_eps: That of `Accuracy`, and so are `result` and `tol`.
        making_eps: As in `QuadraticForm`.
    """

    Q: Hessian
    C: Any
    jacobians: list[ProxJacobian]
    steps: list[Tensor]
    rhs: Point
    valid: Tensor | None
    polyhedral: bool
    data_eps: float
    making_eps: float
    constraint_eps: float
    result: torch.dtype
    tol: float | None

    def accuracy(self) -> Accuracy:
        """What is asked of the solve."""
        return Accuracy.of(self.data_eps, self.result, self.tol, self.rhs.x.dtype)

    def for_solver(self) -> list[Any]:
        """The Jacobians, with those of cones by their spectra."""
        return [P.spectral() if isinstance(P, ConeJacobian) else P for P in self.jacobians]

    def formed(self) -> Hessian:
        """`Q`, multiplied out if it is a fit's and many problems share it. For a few, their free
        blocks cost less."""
        design, count = self.Q.design, len(self.rhs.x)
        if design and design.shared and count * _TYPICAL_SUPPORT > design.shape[1]:
            return Hessian(gram_of(design, count), self.Q.ridge)
        return self.Q

    def symmetrised(self, Q: Hessian) -> Hessian:
        """That form of `Q`, made symmetric if it is still the caller's dense matrix."""
        as_given = self.Q.design is None and isinstance(Q.matrix, Dense)
        return Hessian(Q.matrix.symmetric_part, Q.ridge) if as_given else Q


def solve_exactly(system: NewtonSystem) -> tuple[Point, int]:
    """The solutions, and for how many of the valid problems none was found."""
    if system.C is not None:
        return _with_constraints(system)
    (P,), rhs, Q = system.for_solver(), system.rhs.x, system.symmetrised(system.formed())
    step = system.steps[0].expand(-1, rhs.shape[1])
    scale = step.reciprocal() if system.polyhedral else _pooled(Q.diagonal(rhs), P)
    reduced = Reduced.of(P, step, scale)
    valid = None if isinstance(P, Spectral) else system.valid
    free = reduced.free if valid is None else reduced.free & valid
    reduced = reduced.replace(free=free.expand_as(rhs))
    w, failures = ExactSolver(system.accuracy()).solve(Q, system.Q.design, reduced, rhs)
    return Point(w), failures


def _with_constraints(system: NewtonSystem) -> tuple[Point, int]:
    (Q, C), rhs, design = matched(system.formed(), system.C), system.rhs, system.Q.design
    Q, zero = system.symmetrised(Q), rhs.x.new_zeros(len(rhs.x), C.shape[0])
    faces = [
        Reduced.of(P, step, step.reciprocal())
        for P, step in zip(system.for_solver(), system.steps, strict=True)
    ]
    faces = [v.replace(free=v.free.expand(len(zero), -1)) for v in faces]
    parts = [zero if v is None else v for v in (rhs.x, rhs.z, rhs.y)]
    eps = precision(zero.dtype).eps
    roundings = (Q.matrix, system.data_eps), (C, system.constraint_eps)
    data_eps = max([eps, *[own for M, own in roundings if own > eps and may_be_rounded(M)]])
    rest = C, design, faces, parts, system.valid, data_eps
    w, failures = _solve_saddle(Q, *rest)
    if failures and not design and isinstance(Q.matrix, Dense):  # It may be a little indefinite.
        f = QuadraticForm(Q, torch.zeros_like(rhs.x), max(system.making_eps, eps), False, eps)
        w, failures = _solve_saddle(_convex_hessian(f), *rest)
    return Point(*w), failures


def _convex_hessian(f: QuadraticForm) -> Hessian:
    """A dense `Q`, with the ridge that it is solved with if rounding has left it indefinite."""
    zero, tolerances = f.q.new_zeros(1, 1), Tolerances.of(None, f.q.dtype, f.q.dtype)
    alone = set_up(Statement(f, Box(zero, zero)), tolerances).problem
    return convexified(alone.calibrated())[0].f.hessian


def _pooled(diagonal: Tensor, P: ProxJacobian | Spectral) -> Tensor:
    """The diagonal, made positive, and constant wherever `P` couples coordinates."""
    if isinstance(P, Spectral):
        diagonal = P.frame.pooled(diagonal)
    elif P.direction is not None:
        means = group_sums(diagonal, P.groups) / group_sums(torch.ones_like(diagonal), P.groups)
        diagonal = means.expand(-1, diagonal.shape[1])
    largest = diagonal.amax(1, keepdim=True)
    return torch.where(diagonal > 0, diagonal, torch.where(largest > 0, largest, 1))


def _solve_saddle(
    Q: Hessian,
    C: Operator,
    design: Operator | None,
    reduced: list[Reduced],
    rhs: Sequence[Tensor],
    wanted: Tensor | None,
    data_eps: float,
) -> tuple[list[Tensor], int]:
    """The least-norm solutions of the `wanted` problems, and how many of them were not found.

    `reduced` is what `g` and `h` add to the matrix. `design` is `A`, if `Q` is `A' A`.
    """
    like, found, failures = rhs[0], [0 * part for part in rhs], 0
    allowed = max(precision(like.dtype).half, _ROUNDINGS * data_eps)
    finite = inf_norm(torch.cat([*rhs], 1)).isfinite()
    solvable = indices_where(finite if wanted is None else finite & wanted)
    length = memory.chunk_length(factor_bytes(Q, C, like), memory.BUDGET_BYTES)
    for problems in solvable.split(length) if len(solvable) else ():
        chosen = None if len(problems) == len(like) else problems
        own = take(Q, chosen), take(C, chosen), take(reduced, chosen)
        for_x, for_z, for_y = take(list(rhs), chosen)
        system = _system(*own, take(design, chosen), for_x)
        solved, error = system.solve((for_x, for_z, for_y), None, data_eps, thorough=True)
        parts = _without_rounding(solved, *own[2])
        found = [put(whole, problems, part) for whole, part in zip(found, parts, strict=True)]
        failures += int((error > allowed).sum())
    return found, failures


def _without_rounding(parts: Sequence[Tensor], on_x: Reduced, on_z: Reduced) -> Sequence[Tensor]:
    """Where the constraints hold all of `x`, its `dx` is only the rounding of `dy`."""
    (dx, dz, dy), eps = parts, precision(parts[0].dtype).eps
    held = inf_norm(dx * on_x.scale.sqrt()) < eps * inf_norm(dy * on_z.scale.rsqrt())
    return dx.masked_fill(held, 0), dz, dy


def _system(
    Q: Hessian, C: Operator, reduced: list[Reduced], design: Operator | None, like: Tensor
) -> SaddleSystem:
    """The matrix, factorised through `A` itself if `A' A` would lose too many digits."""
    (on_x, on_z), zero = reduced, like.new_zeros(1, 1)
    system = SaddleSystem(Q, C, on_x, on_z, zero)
    if not (design and C.dense) or isinstance(Q.matrix, Diagonal) or not system.needs_qr(design):
        return system
    by_qr = orthogonal(design, Q.ridge, like)
    return SaddleSystem(by_qr, C, on_x, on_z, zero, by_qr=True) if by_qr else system
