"""The prox of a dense quadratic, as one or two matrix products for each of many calls."""

import torch
from torch import Tensor

from ..operators import Dense, Hessian
from ..operators.dense import outer_square


class Resolvent:
    """`prox(y) = y - (y Q + q) K` for each `y`, with `K = inverse(Q + 1 / step)`.

    The reflection `2 prox(y) - y` is held as an offset and one matrix, or for a wide design on the
    CPU as two thin ones. A Hessian that is not convex gives values that are not finite.
    """

    def __init__(self, hessian: Hessian, q: Tensor, step: Tensor) -> None:
        stack = hessian.design or hessian.matrix
        assert isinstance(stack, Dense) and stack.slots is None
        matrix, self.shrink, self.thin = stack.data, None, None
        if hessian.ridge is not None:  # A ridge shrinks the argument and the step alike.
            self.shrink = 1 / (1 + step * hessian.ridge)
            step = step * self.shrink
        steps, n = step.unsqueeze(1), step.shape[1]
        if hessian.design is None:
            identity = torch.eye(n, dtype=step.dtype, device=step.device)
            root = _whiten(torch.addcdiv(matrix, identity, steps), identity)
            self.matrix = torch.addcdiv(-identity, outer_square(root.mT), steps.mT, value=2)
        else:
            # Woodbury: Q K = C' C step, with C = inverse(chol(I + A step A')) A.
            core = outer_square(matrix * steps.sqrt())
            core.diagonal(dim1=1, dim2=2).add_(1)
            thin = _whiten(core, matrix)
            self.thin, self.matrix = Dense(thin), thin * (-2 * steps)
            if not q.is_cpu and len(thin) * n <= len(q):  # One launch for two.
                self.thin, self.matrix = None, thin.mT @ self.matrix
                self.matrix.diagonal(dim1=1, dim2=2).add_(1)
        descent = -q * step
        self.offset = self._affine(descent, descent)

    def reflect(self, y: Tensor) -> Tensor:
        """`2 prox(y) - y`."""
        if self.shrink is None:
            return self._affine(y, self.offset)
        return self._affine(y * self.shrink, torch.addcmul(self.offset, y, self.shrink - 1))

    def _affine(self, y: Tensor, offset: Tensor) -> Tensor:
        if self.thin is not None:
            offset, y = offset + y, self.thin.mv(y)
        if len(self.matrix) == 1:
            return torch.addmm(offset, y, self.matrix[0])
        return torch.baddbmm(offset.unsqueeze(1), y.unsqueeze(1), self.matrix).squeeze(1)


def _whiten(matrix: Tensor, other: Tensor) -> Tensor:
    """`inverse(chol(matrix)) other`."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    return torch.linalg.solve_triangular(factor, other, upper=False).div_(info[:, None, None] == 0)
