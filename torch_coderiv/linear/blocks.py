"""Free blocks, gathered into a padded batch and factorised."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch import take
from ..operators import DenseStack
from ..operators.dense import outer_square
from ..penalties import ProxJacobian
from ..precision import epsilon
from .cholesky import factorise
from .hessian import Hessian
from .reduced import Reduced, by_rows


@dataclass(frozen=True, eq=False)
class Packing:
    """Each problem's free coordinates `index`, first; `valid` is 0 on the padding after them."""

    index: Tensor
    valid: Tensor
    n: int

    @staticmethod
    def of(free: Tensor | None, k: int, like: Tensor) -> "Packing":
        """Pack `free`, which has at most `k` coordinates in each row. `like` is `(problems, n)`."""
        count, n = like.shape
        coordinates = torch.arange(n, device=like.device).expand(count, n)
        if free is None:
            return Packing(coordinates, like.new_ones(1, n), n)
        ranks = free.cumsum(1)
        index = ranks.new_zeros(count, k + 1).scatter_(1, ranks * free, coordinates)[:, 1:]
        return Packing(index, (coordinates[:1, :k] < ranks[:, -1:]).to(like.dtype), n)

    def pack(self, v: Tensor) -> Tensor:
        """From `(problems, n)` to `(problems, k)`."""
        return v.gather(1, self.index).mul_(self.valid)

    def unpack(self, v: Tensor) -> Tensor:
        """From `(problems, k)` to `(problems, n)`, with zeros off the free set."""
        return v.new_zeros(len(v), self.n).scatter_add_(1, self.index, v * self.valid)

    def restrict(self, reduced: Reduced) -> Reduced:
        """`reduced` on the packed coordinates, with the padding cut off from any coupling."""
        reduced = reduced.gathered(self.index)
        if (P := reduced.coupling) is None:
            return reduced
        assert P.direction is not None
        P = P.replace(diagonal=P.diagonal * self.valid, direction=P.direction * self.valid)
        return reduced.replace(coupling=P)


def newton_matrix(
    hessian: Hessian, rows: Tensor | None, packing: Packing, reduced: Reduced
) -> Tensor:
    """The lower triangle of the packed Newton matrices, with a positive diagonal as padding."""
    valid = packing.valid
    block = hessian.block(packing.index, packing.n, valid, rows)
    diagonal = block.diagonal(dim1=1, dim2=2)
    if reduced.coupling is None:
        block.mul_(valid[:, :, None])
        diagonal.add_(torch.lerp(reduced.metric, reduced.extra, valid))
        return block
    diagonal.add_(reduced.extra)
    root = reduced.root()
    identity = torch.eye(block.shape[1], dtype=block.dtype, device=block.device)
    return by_rows(root, by_rows(root, block).mT) + by_rows(reduced.stiffness(), identity)


class FreeBlock:
    """Solves with the Cholesky factor of order `k`, the size of the free set."""

    def __init__(
        self, hessian: Hessian, reduced: Reduced, rows: Tensor | None, k: int, like: Tensor
    ) -> None:
        reduced = take(reduced, rows)
        self.packing = Packing.of(reduced.free, k, like)
        reduced = self.packing.restrict(reduced)
        self.root = None if reduced.coupling is None else reduced.root()
        self.cholesky = factorise(newton_matrix(hessian, rows, self.packing, reduced))
        self.pivot = self.cholesky.pivot

    def solve(self, rhs: Tensor) -> Tensor:
        """The solution `y`, which is zero off the free set."""
        rhs = self.packing.pack(rhs)
        if self.root is None:
            return self.packing.unpack(self.cholesky.solve(rhs))
        return self.packing.unpack(self.root(self.cholesky.solve(self.root(rhs))))


class MaskedBlock:
    """Solves with a factor of order `n`, the held coordinates masked out: for free sets that are
    nearly everything, or matrices so small that gathering costs more than it saves."""

    def __init__(
        self, hessian: Hessian, reduced: Reduced, rows: Tensor | None, k: int, like: Tensor
    ) -> None:
        stack, reduced = take(hessian.matrix, rows), take(reduced, rows)
        assert isinstance(stack, DenseStack)
        data, extra, self.free = stack.spread(stack.data), reduced.extra, None
        if reduced.free is None:
            block = data.expand(len(like), -1, -1).clone()
        else:
            self.free = reduced.free.to(like.dtype)
            block = (data * self.free.unsqueeze(1)).mul_(self.free.unsqueeze(2))
            extra = torch.lerp(reduced.metric, extra, self.free)
        block.diagonal(dim1=1, dim2=2).add_(extra)
        self.cholesky = factorise(block)
        self.pivot = self.cholesky.pivot

    def solve(self, rhs: Tensor) -> Tensor:
        """The solution `y`, which is zero off the free set."""
        return self.cholesky.solve(rhs if self.free is None else rhs * self.free)


class Woodbury:
    """Solves with a factor of order `m`, for a design with fewer rows than free coordinates.

    With `R = (H + diag(extra))^(-1/2)` and `C = A R`, the inverse is
    `R (I - C' inverse(I + C C') C) R`.
    """

    def __init__(
        self, hessian: Hessian, reduced: Reduced, rows: Tensor | None, k: int, like: Tensor
    ) -> None:
        assert isinstance(hessian.matrix, DenseStack)
        reduced, self.packing = take(reduced, rows), None
        if reduced.free is None and (rows is None or hessian.matrix.shared):
            A = hessian.matrix.spread(hessian.matrix.data)
            valid = like.new_ones(1, 1)
        else:
            self.packing = Packing.of(reduced.free, k, like)
            reduced, valid = self.packing.restrict(reduced), self.packing.valid
            A = hessian.matrix.columns(self.packing.index, rows).mT
        # The formula cancels digits as `extra` vanishes; this floor leaves a third of them.
        floor = epsilon(like.dtype) ** (2 / 3) * reduced.metric
        extra, soft = torch.maximum(reduced.extra, floor), reduced.extra < floor
        self.scale = _inverse_root(reduced, extra, valid)
        if reduced.coupling is not None:
            soft = soft & (reduced.coupling.diagonal == 1)
        self.C = by_rows(self.scale, A).expand(len(like), -1, -1)
        core = outer_square(self.C)
        core.diagonal(dim1=1, dim2=2).add_(1)
        self.cholesky = factorise(core)
        # The floor makes a singular system solvable, so its pivot is tiny but not mere noise.
        singular = (soft * valid).sum(1, keepdim=True) > A.shape[1]
        self.pivot = self.cholesky.pivot.sign() * torch.where(singular, 12 * epsilon(like.dtype), 1)

    def solve(self, rhs: Tensor) -> Tensor:
        """The solution `y`, which is zero off the free set."""
        z = self.scale(rhs if self.packing is None else self.packing.pack(rhs)).unsqueeze(1)
        w = self._inverse(z)
        # One refinement wins back the digits that the formula cancels.
        w += self._inverse(torch.baddbmm(z - w, torch.bmm(w, self.C.mT), self.C, alpha=-1))
        y = self.scale(w.squeeze(1))
        return y if self.packing is None else self.packing.unpack(y)

    def _inverse(self, z: Tensor) -> Tensor:
        inner = self.cholesky.solve(torch.bmm(z, self.C.mT).squeeze(1))
        return torch.baddbmm(z, inner.unsqueeze(1), self.C, alpha=-1)


Factor = FreeBlock | MaskedBlock | Woodbury


def _inverse_root(reduced: Reduced, extra: Tensor, valid: Tensor) -> ProxJacobian:
    step = reduced.step
    if reduced.coupling is None or step is None:
        return ProxJacobian(extra.rsqrt() * valid)
    return reduced.coupling._map(lambda p: (p / (p * extra + (1 - p) / step)).sqrt())
