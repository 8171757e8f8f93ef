"""The prox of a dense quadratic, as one or two matrix products for each of many calls."""

import torch
from torch import Tensor

from ..operators import DenseStack, Hessian
from ..operators.stack import outer_square


class Resolvent:
    """`prox(y) = y - (y Q + q) K` for rows `y`, with `K = inverse(Q + 1 / step)`.

    `Q K` is held as one matrix, or for a wide design as two thin ones. A Hessian that is not
    convex gives values that are not finite.
    """

    def __init__(self, hessian: Hessian, q: Tensor, step: Tensor) -> None:
        stack = hessian.design or hessian.matrix
        assert isinstance(stack, DenseStack) and stack.slots is None
        matrix, self.shrink, self.thin = stack.data, None, None
        if hessian.ridge is not None:  # A ridge shrinks the argument and the step alike.
            self.shrink = 1 / (1 + step * hessian.ridge)
            step = step * self.shrink
        steps = step.unsqueeze(1)
        if hessian.design is not None:
            # Woodbury: Q K = C' C step, with C = inverse(chol(I + A step A')) A.
            core = outer_square(matrix * steps.sqrt())
            core.diagonal(dim1=1, dim2=2).add_(1)
            thin = _whiten(core, matrix)
            self.thin, self.factor = thin.mT, thin * steps
        else:
            identity = torch.eye(step.shape[1], dtype=step.dtype, device=step.device)
            root = _whiten(torch.addcdiv(matrix, identity, steps), identity)
            self.factor = torch.addcdiv(identity, outer_square(root.mT), steps.mT, value=-1)
        self.offset = q * step
        self._subtract_product(self.offset, self.offset.clone(), 1.0)

    def subtract_from(self, u: Tensor, y: Tensor, scale: float) -> Tensor:
        """`u - scale (y - prox(y))`, in place."""
        if self.shrink is not None:
            u.addcmul_(y, 1 - self.shrink, value=-scale)
            y = y * self.shrink
        return self._subtract_product(u.sub_(self.offset, alpha=scale), y, scale)

    def _subtract_product(self, u: Tensor, y: Tensor, scale: float) -> Tensor:
        if self.factor.shape[0] == 1:
            y = y if self.thin is None else torch.mm(y, self.thin[0])
            return u.addmm_(y, self.factor[0], alpha=-scale)
        y = y.unsqueeze(1) if self.thin is None else torch.bmm(y.unsqueeze(1), self.thin)
        return u.sub_(torch.bmm(y, self.factor).squeeze(1), alpha=scale)


def _whiten(matrix: Tensor, other: Tensor) -> Tensor:
    """`inverse(chol(matrix)) other`."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    return torch.linalg.solve_triangular(factor, other, upper=False).div_(info[:, None, None] == 0)
