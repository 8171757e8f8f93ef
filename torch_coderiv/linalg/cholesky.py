"""Batched Cholesky factors, which report how near to singular each matrix is."""

import torch
from torch import Tensor


class Cholesky:
    """The factors of symmetric matrices. Some devices read both triangles.

    `pivot` is each matrix's least pivot relative to its diagonal: small if it is nearly singular,
    and not positive if it is not definite.
    """

    def __init__(self, matrices: Tensor) -> None:
        # As the upper triangle of the transpose, it is already in LAPACK's memory order.
        upper, info = torch.linalg.cholesky_ex(matrices.mT, upper=True)
        self.factor = upper.mT
        pivots = self.factor.diagonal(dim1=1, dim2=2).square() / matrices.diagonal(dim1=1, dim2=2)
        self.pivot = pivots.amin(1, keepdim=True).masked_fill_(info.bool()[:, None], -1)

    def solve(self, rhs: Tensor) -> Tensor:
        """Two triangular solves, which are several times quicker than `cholesky_solve`."""
        half = torch.linalg.solve_triangular(self.factor, rhs.unsqueeze(2), upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True).squeeze(2)
