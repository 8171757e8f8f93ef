"""Where more constraints are active than are independent, chooses a basis of them.

A derivative that held all of them would be a compromise, which breaks the equalities. The valid
multipliers form a polyhedron, and a linear program finds one of its vertices. The inequalities
whose multipliers are zero there can be let go. What is left spans the same space, and a change of
its data changes the optimal value by a valid multiplier.
"""

import torch
from torch import Tensor

from .. import memory
from ..batch import any_entry, indices_where, inf_norm, probe, put, take
from ..linalg import Reduced, SaddleSystem
from ..linalg.saddle import factor_bytes
from ..losses import QuadraticForm
from ..operators import Diagonal, Hessian, Operator
from ..operators.constraints import transposed
from ..penalties import Box
from ..problems import Statement
from ..problems.scaling import typical
from ..solution import Status
from ..tolerances import precision
from .driver import solve
from .job import Job
from .ties import Subgradients

# Each multiplier may pass zero by about this share of a typical one. No more than a basis needs are
# then on their limits, whatever ties the data hold.
_HAIR = 1e-7


def outside_basis(
    C: Operator, blocks: list[Subgradients], constraint_eps: float
) -> tuple[list[Tensor], int]:
    """The coordinates of `x` and of `z` to let go, and for how many problems that has failed."""
    released, failures, like = [torch.zeros_like(v.active) for v in blocks], 0, blocks[0].value
    limited = any_entry(torch.cat([_is_inequality(v) for v in blocks], 1))
    nbytes = factor_bytes(Hessian(Diagonal(like[:1])), C, like)
    for chunk in indices_where(limited).split(memory.chunk_length(nbytes, memory.BUDGET_BYTES)):
        chosen = None if len(chunk) == len(like) else chunk
        if not len(chunk):
            break
        dependent = _are_dependent(take(C, chosen), take(blocks, chosen), constraint_eps)
        if dependent is not None and len(problems := chunk[indices_where(dependent)]):
            found, solved = _at_vertex(take(C, problems), take(blocks, problems))
            pairs = zip(released, found, strict=True)
            released = [put(v, problems, part & solved) for v, part in pairs]
            failures += int((~solved).sum())
    return released, failures


def _is_inequality(block: Subgradients) -> Tensor:
    return block.active & (block.least.isfinite() | block.most.isfinite())


def _are_dependent(C: Operator, blocks: list[Subgradients], constraint_eps: float) -> Tensor | None:
    """Whether the multipliers can change: not only those of equalities, nor only those of kinks,
    which have no data that could pull them apart."""
    (on_x, on_z), levels = blocks, precision(blocks[0].value.dtype)
    zero, scales = on_x.value.new_zeros(1, 1), [v.unit.pow(-2) for v in blocks]
    faces = [Reduced(~v.active, zero, scale) for v, scale in zip(blocks, scales, strict=True)]
    system = SaddleSystem(Hessian(Diagonal(scales[0])), C, faces[0], faces[1], zero)
    if system.is_regular:
        return None
    test = probe(1, C.shape[0], zero) / on_z.unit
    y = system.null_part(torch.zeros_like(on_x.value), test.expand_as(on_z.value))[1]
    s, y = C.rmv(y) * on_x.unit, y * on_z.unit
    # Constraints that are only ill-conditioned leave more than this.
    rounding = max(levels.regularization * 100, 16 * constraint_eps) * inf_norm(y)
    found = inf_norm(s * ~on_x.active) <= rounding
    for kind in (_is_inequality, lambda v: (v.most - v.least).isinf()):
        found &= inf_norm(s * kind(on_x)).maximum(inf_norm(y * kind(on_z))) > 10 * rounding
    return found


def _at_vertex(C: Operator, blocks: list[Subgradients]) -> tuple[list[Tensor], Tensor]:
    """The program is in the change of `y`. The multipliers of `x` change by `-C'` times that."""
    size = typical([v.multiplier * v.unit * _is_inequality(v) for v in blocks]).nan_to_num(1)
    m, n = C.shape
    generic = (2 + probe(2, n + m, size) / 2).split([n, m], 1)
    (of_x, cost_x), (of_y, cost_y) = map(_room, blocks, (size, size), generic)
    q, eps = cost_y - C.mv(cost_x), precision(size.dtype).eps
    f = QuadraticForm(Hessian(Diagonal(torch.zeros_like(q[:1]))), q, eps, True, eps)
    of_image = Box(-of_x.upper, -of_x.lower)
    program = Statement(f, of_y, transposed(C), of_image)
    found = solve(program, Job.exact(program))
    free = of_image.free_at(found.best.z), of_y.free_at(found.best.x)
    released = [_is_inequality(v) & ~inside for v, inside in zip(blocks, free, strict=True)]
    # Any vertex will do, so a point need only be feasible, to within the hair.
    change = found.best.x
    rounding = precision(q.dtype).noise * C.magnitudes.rmv(change.abs())
    gap = (((C.rmv(change) - found.best.z).abs() - rounding) * blocks[0].unit).amax(1, True)
    return released, (gap < _HAIR / 100 * size) | (found.status == Status.CONVERGED)


def _room(block: Subgradients, size: Tensor, generic: Tensor) -> tuple[Box, Tensor]:
    """How far each multiplier may change, and a cost that drives it towards its limit. A huge
    one has little incentive, or the others would be lost in its rounding."""
    v, least, most, limited = block.multiplier, block.least, block.most, _is_inequality(block)
    # Autograd gives a kink the slope zero, so that is where its multiplier should end.
    kinked = limited & (block.value == 0) & (least < 0) & (most > 0)
    least, most = least.masked_fill(kinked & (v >= 0), 0), most.masked_fill(kinked & (v < 0), 0)
    hair, falls = _HAIR * size * generic[:1] / block.unit, least.abs() < most.abs()
    below, above = (least - v).clamp(max=0) - hair, (most - v).clamp(min=0) + hair
    cost = torch.where(falls, generic[1:], -generic[1:]) / (v.abs() + size / block.unit)
    return Box(below * block.active, above * block.active), cost * limited
