"""A start from the dual problem, which is again a Lasso with bounds.

Let `Q` have the inverse `K`, and let the penalty act on `B x`. With `z = -K q` the minimiser
without it, `x = z - K B'y`. The multipliers `y` minimise `y'B K B'y / 2 - y'B z` plus the
penalty's conjugate: `centre'y + radius'|y|` for bounds, and the bound `|y| <= mu` for kinks.
So the constraints turn into bounds.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import memory
from ..batch import indices_where, select
from ..linalg.blocks import inverse_factor
from ..losses import QuadraticForm
from ..methods.loop import Loop, State
from ..methods.results import Results
from ..operators import Dense, Diagonal, Hessian, Operator
from ..penalties import L1, Polyhedral
from ..penalties.base import map_parameters
from ..penalties.polyhedral import on_joined
from ..problems import Constrained, Point, Problem, Statement, set_up
from ..tolerances import precision
from .active_set import ActiveSet
from .runner import Stage, run_stages

# With many more constraints than variables, a step in `x` costs less than the dual's matrix.
_CONSTRAINTS_PER_VARIABLE, _FEW_CONSTRAINTS, _MOST_CONSTRAINTS = 4, 256, 2048


class Dual:
    """`matrix` is the dual's on the entries `rest`, and `diagonal` that of the whole `B K B'`.

    The `fixed` entries are active in every problem, as equalities are, and are eliminated once for
    all. They may be dependent, so their diagonal is raised by the share `regularization`.
    """

    def __init__(
        self, constraints: Operator, R: Operator, fixed: Tensor, rest: Tensor, regularization: float
    ) -> None:
        self.R, self.fixed, self.rest, count = R, fixed, rest, len(fixed)
        C, columns = constraints.block(None, None), R.block(None, None).mT
        rows = C * R.values[:, None] if isinstance(R, Diagonal) else C @ columns
        every = torch.cat([columns.expand(len(rows), -1, -1), rows], 1)
        self.B = Dense(every.index_select(1, torch.cat([fixed, rest])))
        whole = self.B.data @ self.B.data.mT
        self.diagonal = whole.diagonal(dim1=1, dim2=2)
        own = self.diagonal[:, :count]
        self.ridge = torch.where(own > 0, own, 1) * (regularization * (fixed >= C.shape[2]))
        block = whole[:, :count, :count] + torch.diag_embed(self.ridge)
        factor, info = torch.linalg.cholesky_ex(block)
        pivots = torch.cat([factor.diagonal(dim1=1, dim2=2).square() / own, info[:, None] == 0], 1)
        self.pivot = pivots.nan_to_num_(0, 0).amin(1, keepdim=True)
        identity = torch.eye(count, dtype=C.dtype, device=C.device)
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        border = root @ whole[:, :count, count:]
        self.root, self.border = Dense(root), Dense(border)
        self.matrix = Dense(torch.baddbmm(whole[:, count:, count:], border.mT, border, alpha=-1))

    def image(self, rhs: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`B x` on the `rest` for `Q x = rhs`, with `values` on the fixed entries; and what
        `solution` needs."""
        u = self.R.mv(rhs)
        on_fixed, on_rest = self.B.mv(u).tensor_split([len(self.fixed)], 1)
        half = self.root.mv(on_fixed - values)
        return on_rest - self.border.rmv(half), u, half

    def solution(self, u: Tensor, half: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """`x` and the multipliers of the fixed entries, given those of the rest."""
        on_fixed = self.root.rmv(half - self.border.mv(y))
        return self.R.rmv(u - self.B.rmv(torch.cat([on_fixed, y], 1))), on_fixed


def start_constrained(
    problem: Constrained, loop: Loop, point: Point, stages: Sequence[Stage]
) -> State | None:
    """Active-set steps from the dual's answer, if `Q` is dense and definite."""
    Q, q, (m, n) = problem.f.hessian, problem.f.q, problem.C.shape
    if not (problem.polyhedral and problem.C.dense) or loop.callback or loop.max_iter < 2:
        return None
    if (Q.rank < n and Q.ridge is None) or problem.d is not None:
        return None
    both = on_joined([problem.g, problem.h], [n, m], q)
    equal = (both.lower == both.upper).all(0)
    limited = ((both.lower > -torch.inf) | (both.upper < torch.inf) | (both.mu > 0)).any(0)
    fixed, rest = indices_where(equal), indices_where(limited & ~equal)
    count = 1 if Q.shared and problem.C.shared else len(q)
    if len(rest) > _most_constraints(n):
        return None
    if count * _bytes(len(fixed) + len(rest), q) > memory.BUDGET_BYTES:
        return None
    R, definite = inverse_factor(Q, q)
    if not definite.any():
        return None
    dual, eps = Dual(problem.C, R, fixed, rest, precision(q.dtype).noise), problem.constraint_eps
    if eps and (dual.pivot < (2 * eps) ** 2).any():  # They are dependent but for their rounding.
        dual = Dual(problem.C, R, fixed, rest, eps / 8)
    y, u, half = dual.image(-q, both.lower[:, fixed])
    if len(rest):
        y = _solve_dual(dual, y, map_parameters(both, lambda v: v[:, rest]), problem, loop, stages)
    x, on_fixed = dual.solution(u, half, y)
    multipliers = q.new_zeros(len(q), n + m).index_copy_(1, rest, y).index_copy_(1, fixed, on_fixed)
    of_x, y = multipliers.nan_to_num_(0, 0, 0).split([n, m], 1)
    start = Point(_on_face(problem.g, x, of_x), _on_face(problem.h, problem.C.mv(x), y), y)
    return ActiveSet.start(problem, start, keeps_face=True)


def dual_bytes(problem: Constrained) -> int:
    """What the dual's matrices may take for each problem. Batches are split to leave that room."""
    Q, C, (m, n) = problem.f.hessian, problem.C, problem.C.shape
    if not C.dense or (Q.shared and C.shared) or m > n + _most_constraints(n):
        return 0
    return _bytes(m + n, problem.f.q)


def _most_constraints(n: int) -> int:
    return min(max(_CONSTRAINTS_PER_VARIABLE * n, _FEW_CONSTRAINTS), _MOST_CONSTRAINTS)


def _bytes(constraints: int, q: Tensor) -> int:
    return 3 * (constraints + q.shape[1]) ** 2 * q.itemsize


def _solve_dual(
    dual: Dual, image: Tensor, g: Polyhedral, problem: Problem, loop: Loop, stages: Sequence[Stage]
) -> Tensor:
    (f, conjugate), levels = _dual_problem(dual.matrix, image, g), precision(image.dtype)
    before = dual.diagonal[:, len(dual.fixed) :]
    if (idle := dual.matrix.diagonal(image) <= levels.half * before).any():
        # The equalities leave these no room to move, so they need no multiplier.
        ridge = idle * torch.where(before > 0, before, 1)
        f = f.replace(hessian=f.hessian.with_ridge(ridge), q=f.q.masked_fill(idle, 0))
    lasso, origin, status = set_up(Statement(f, conjugate), loop.tolerances)
    inner = Results.starting_at(origin, status)
    inner.iterations = select(loop.results.iterations, problem.index)
    run_stages(lasso.calibrated(), Loop(inner, loop.tolerances, loop.max_iter // 2), stages)
    loop.results.update(problem.index, iterations=inner.iterations)
    return inner.best.x.nan_to_num(0, 0, 0)


def _dual_problem(matrix: Dense, image: Tensor, g: Polyhedral) -> tuple[QuadraticForm, L1]:
    """For `B K B'` and `B z`. It is exact unless an entry has a kink and a bound off it."""
    lower, upper = (image.new_zeros(1, 1) + bound for bound in g.bounds())
    mu, eps = torch.zeros_like(lower) if g.mu is None else g.mu, precision(image.dtype).eps
    # A missing bound takes the other one's place, and limits its multiplier's sign.
    low = torch.where(lower.isfinite(), lower, upper).nan_to_num_(0, 0, 0)
    high = torch.where(upper.isfinite(), upper, low)
    least = torch.where(lower.isfinite(), -torch.inf, -mu)
    most = torch.where(upper.isfinite(), torch.inf, mu)
    f = QuadraticForm(Hessian(matrix), (low + high) / 2 - image, eps, True, eps, by_products=True)
    return f, L1((high - low) / 2, least, most)


def _on_face(g: Any, image: Tensor, y: Tensor) -> Tensor:
    """`B x`, put exactly on the bounds and kinks at which the multipliers `y` are active."""
    (lower, upper), mu = g.bounds(), 0.0 if g.mu is None else g.mu
    image = image.nan_to_num(0, 0, 0)
    image = image if g.mu is None else image.masked_fill(y.abs() < mu, 0)
    bound = torch.where(y > mu, upper, torch.where(y < -mu, lower, image))
    return g.project(torch.where(bound.isinf(), image, bound))
