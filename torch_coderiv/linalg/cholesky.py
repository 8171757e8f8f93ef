"""Batched Cholesky factors, which report how near to singular each matrix is."""

import torch
from torch import Tensor

# On the CPU, LAPACK takes a batch one matrix at a time. For many tiny ones its cost is all calls.
_LOCKSTEP_ORDER, _LOCKSTEP_COUNT = 14, 512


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


class LockstepCholesky(Cholesky):
    """`L D L'` by columns, with the batch as the last dimension so that each step is vectorised."""

    def __init__(self, matrices: Tensor) -> None:
        self.factor = factor = matrices.permute(2, 1, 0).contiguous()  # Column, row, problem.
        self.diagonal = factor.diagonal(dim1=0, dim2=1).T
        given = self.diagonal.clone()
        for j in range(len(factor) - 1):
            column = factor[j, j + 1 :]
            scaled = column / factor[j, j]
            factor[j + 1 :, j + 1 :].addcmul_(column[:, None], scaled, value=-1)
            column.copy_(scaled)
        self.pivot = (self.diagonal / given.abs_()).amin(0).nan_to_num_(-1)[:, None]

    def solve(self, rhs: Tensor) -> Tensor:
        y, order = rhs.T.clone(memory_format=torch.contiguous_format), len(self.factor)
        for j in range(order - 1):
            y[j + 1 :].addcmul_(self.factor[j, j + 1 :], y[j], value=-1)
        y /= self.diagonal
        for j in range(order - 1, 0, -1):
            y[:j].addcmul_(self.factor[:j, j], y[j], value=-1)
        return y.T.contiguous()


def factorise(matrices: Tensor) -> Cholesky:
    """The quicker of the two for this batch."""
    count, order = matrices.shape[:2]
    many_tiny = order <= _LOCKSTEP_ORDER and count >= _LOCKSTEP_COUNT and matrices.is_cpu
    return LockstepCholesky(matrices) if many_tiny else Cholesky(matrices)
