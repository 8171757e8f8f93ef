"""The least-norm solution of a singular Newton system, from a spectral decomposition.

The rank is judged with a unit diagonal, and the norm is taken in the given units.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import memory
from ..batch import take, two_norm
from ..operators import Hessian
from ..tolerances import precision
from .blocks import Packing, Reduced, newton_matrix
from .direct import chunks
from .qr import Orthogonal, newton_root, thin_qr


class Spectrum(NamedTuple):
    """The matrix is `V diag(values) V'` once its rows and columns are multiplied by `scale`.

    The values descend, and are zero where rounding could have made them. `V` may be thin.
    """

    values: Tensor
    V: Tensor
    scale: Tensor

    def solve(self, rhs: Tensor) -> Tensor:
        """The pseudo-inverse times `rhs`."""
        values, V, scale = self
        if V.shape[1] == V.shape[2]:
            # Entries at the rounding level are dropped, or a change of units would magnify them.
            rounding = V.abs() < precision(V.dtype).noise / 2
            null = V.masked_fill(rounding, 0).flip(2) * scale[:, :, None]
            basis = thin_qr(null)[0] * (values == 0).flip(1)[:, None]
        else:
            basis = thin_qr(V / scale[:, :, None])[0] * (values > 0)[:, None]

        def onto_range(v: Tensor) -> Tensor:
            along = (v[:, None] @ basis @ basis.mT)[:, 0]
            return v - along if V.shape[1] == V.shape[2] else along

        weights = torch.where(values > 0, 1 / values, 0)[:, None]
        return onto_range((((onto_range(rhs) * scale)[:, None] @ V * weights) @ V.mT)[:, 0] * scale)


def solve_singular(
    hessian: Hessian, reduced: Reduced, rhs: Tensor, k: int, data_eps: float
) -> Tensor:
    """For at most `k` free coordinates. Values that rounding to `data_eps` explains are zero."""
    by_svd = isinstance(hessian.matrix, Orthogonal)
    thin = (
        by_svd
        and k > hessian.rank
        and not (reduced.coupling or reduced.with_ridge(hessian.ridge).diagonal_shift.any())
    )
    each = 6 * k * (hessian.rank if thin else k + by_svd * hessian.rank) * rhs.element_size()
    what = f"The derivative at a singular block of {k:,} free variables"
    memory.require(each, rhs.device, what, "Add a small ridge.")
    reduced, parts = reduced.with_ridge(hessian.ridge), []
    for problems in chunks(None, rhs, each):
        packing = Packing.of(part := take(reduced, problems), k)
        part, right = packing.restrict(part), packing.pack(take(rhs, problems))
        if by_svd:
            C = newton_root(hessian, problems, packing, part, diagonal=not thin)
            spectrum = _by_svd(C, _lost_by_projection(hessian, problems, packing, part, C))
        else:
            spectrum = _by_eigenvalues(newton_matrix(hessian, problems, packing, part), data_eps)
        root = (lambda v: v) if part.coupling is None else part.root()
        parts.append(packing.unpack(root(spectrum.solve(root(right)))))
    return torch.cat(parts)


def _lost_by_projection(
    hessian: Hessian, problems: Tensor | None, packing: Packing, part: Reduced, C: Tensor
) -> Tensor | float:
    """The norm of `A` over the columns of `C`: a face may cancel `A`, but not its rounding."""
    if part.coupling is None:
        return 0.0
    columns = newton_root(hessian, problems, packing, part, diagonal=False)
    before, after = (torch.linalg.vector_norm(v, dim=1) for v in (columns, C))
    return two_norm(torch.where(after > 0, before / after, 0))


def _by_svd(C: Tensor, rounded: Tensor | float) -> Spectrum:
    norms = torch.linalg.vector_norm(C, dim=1)
    scale = torch.where(norms > 0, norms, 1).reciprocal()
    unit = (C * scale[:, None]).nan_to_num(0, 0, 0)
    V, values, _ = torch.linalg.svd(unit.mT, full_matrices=False)
    level = (16 + C.shape[2] ** 0.5) * precision(C.dtype).eps * values[:, :1].clamp(min=rounded)
    return Spectrum(values.square() * (values > level), V, scale)


def _by_eigenvalues(matrices: Tensor, data_eps: float) -> Spectrum:
    diagonal = matrices.diagonal(dim1=1, dim2=2)
    scale = torch.where(diagonal > 0, diagonal, 1).rsqrt()
    unit = matrices * scale[:, :, None] * scale[:, None, :]
    values, V = torch.linalg.eigh(unit.nan_to_num(0, 0, 0))
    level = max(2 * data_eps, (8 + len(scale[0])) * precision(V.dtype).eps)
    kept = values > torch.maximum(level * values[:, -1:], -2 * values[:, :1])
    return Spectrum((values * kept).flip(1), V.flip(2), scale)
