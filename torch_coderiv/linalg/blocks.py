"""The Newton matrix `Q + H`, with `H` the penalty's generalized Hessian, and its free blocks, which
are gathered into a padded batch and factorised."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ..batch import Batched, gather, take
from ..operators import Dense, Diagonal, Hessian, Operator
from ..penalties import ProxJacobian
from ..penalties.jacobian import Spectral, compact_labels
from ..tolerances import precision


@dataclass(frozen=True, eq=False)
class Reduced(Batched):
    """What the penalty and any regularization add to `Q`, and where.

    With a diagonal prox Jacobian `P` the system is `(Q + diag(diagonal_shift)) y = rhs` on `free`,
    and `y = 0` elsewhere. Otherwise `H = (inverse(P) - I) / step` is infinite along directions that
    are not coordinates, so with `T = sqrt(P)` it is stated as `y = T z` and

        (T (Q + diag(diagonal_shift)) T + (I - P) / step) z = T rhs.

    Attributes:
        free: The coordinates that `P` does not annihilate, `(problems, n)`.
        diagonal_shift: A diagonal added to `Q`.
        scale: The scale of `Q`'s diagonal, never zero.
        coupling: `P`, if it is not diagonal.
        step: The prox's step, if there is a `coupling`.
    """

    free: Tensor
    diagonal_shift: Tensor
    scale: Tensor
    coupling: Any = None
    step: Any = None

    @staticmethod
    def of(P: ProxJacobian | Spectral, step: Tensor, scale: Tensor) -> "Reduced":
        """The system for the prox Jacobian `P`."""
        diagonal_shift, diagonal = scale.new_zeros(1, 1), P.diagonal
        if isinstance(P, Spectral):
            everywhere = torch.ones_like(diagonal, dtype=torch.bool)
            return Reduced(everywhere, diagonal_shift, scale, P, step)
        if P.direction is not None and P.along is not None:
            free = (diagonal > 0) | ((P.direction != 0) & (P.along > 0))
            return Reduced(free, diagonal_shift, scale, P, step)
        if diagonal.dtype == torch.bool:
            return Reduced(diagonal, diagonal_shift, scale)
        free = diagonal > 0
        curvature = (1 / torch.where(free, diagonal, 1) - 1) / step
        return Reduced(free, diagonal_shift + curvature, scale)

    def gathered(self, index: Tensor) -> "Reduced":
        """The same on the coordinates `index`."""
        coupling, step = self.coupling, self.step
        if coupling is not None and step is not None:
            *numbers, groups = (None if v is None else gather(v, index) for v in coupling.fields())
            groups = None if groups is None else compact_labels(groups)
            coupling, step = ProxJacobian(*numbers, groups), gather(step, index)  # type: ignore[arg-type, call-arg]
        vectors = self.free, self.diagonal_shift, self.scale
        free, diagonal_shift, scale = (gather(v, index) for v in vectors)
        return Reduced(free, diagonal_shift, scale, coupling, step)

    def root(self) -> ProxJacobian:
        """`T`."""
        if self.coupling is not None:
            return self.coupling.map_eigenvalues(torch.sqrt)
        return ProxJacobian(self.free.to(self.scale.dtype))

    def penalty_term(self) -> ProxJacobian:
        """`(I - P) / step`. Where `P` is zero any value will do, and `Q`'s scale does best."""
        step, scale = self.step, self.scale.mean(1, keepdim=True)
        assert self.coupling is not None and step is not None
        return self.coupling.map_eigenvalues(lambda p: torch.where(p > 0, (1 - p) / step, scale))

    def penalty_product(self, y: Tensor) -> Tensor:
        """`(H + diag(diagonal_shift)) y`, for `y` in the range of `P`."""
        if self.coupling is None or self.step is None:
            return self.diagonal_shift * y
        H = self.coupling.map_eigenvalues(lambda p: torch.where(p > 0, (1 - p) / p, 0))
        return H(y) / self.step + self.diagonal_shift * y

    def shifted(self, shift: Tensor | float) -> "Reduced":
        """The same, regularized by `shift` on a unit diagonal."""
        return self.replace(diagonal_shift=self.diagonal_shift + shift * self.scale)

    def with_ridge(self, ridge: Tensor | None) -> "Reduced":
        """The same, with the Hessian's own ridge added to `diagonal_shift`."""
        return self if ridge is None else self.replace(diagonal_shift=self.diagonal_shift + ridge)


def by_rows(P: Callable[[Tensor], Tensor], matrices: Tensor) -> Tensor:
    """`M P` for each problem's matrix `M`."""
    return P(matrices[:, None] if matrices.dim() == 2 else matrices.transpose(0, 1)).transpose(0, 1)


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


@dataclass(frozen=True, eq=False)
class Packing:
    """Each problem's free coordinates `index`, first; `valid` is 0 on the padding after them.

    Without an `index` the coordinates stay in place, and `valid` masks those that are active.
    """

    index: Tensor | None
    valid: Tensor
    n: int

    @staticmethod
    def of(reduced: Reduced, k: int) -> "Packing":
        """Pack a free set that has at most `k` coordinates for each problem."""
        free, dtype, (count, n) = reduced.free, reduced.scale.dtype, reduced.free.shape
        if k == n:
            return Packing(None, free.to(dtype), n)
        coordinates, ranks = torch.arange(n, device=free.device).expand(count, n), free.cumsum(1)
        index = ranks.new_zeros(count, k + 1).scatter_(1, ranks * free, coordinates)[:, 1:]
        return Packing(index, (coordinates[:1, :k] < ranks[:, -1:]).to(dtype), n)

    def pack(self, v: Tensor) -> Tensor:
        """From `(problems, n)` to `(problems, k)`."""
        return self.valid * (v if self.index is None else v.gather(1, self.index))

    def unpack(self, v: Tensor) -> Tensor:
        """From `(problems, k)` to `(problems, n)`, with zeros off the free set."""
        if self.index is None:
            return v * self.valid
        return v.new_zeros(len(v), self.n).scatter_add_(1, self.index, v * self.valid)

    def restrict(self, reduced: Reduced) -> Reduced:
        """`reduced` on the packed coordinates, with the padding cut off from any coupling."""
        reduced = reduced if self.index is None else reduced.gathered(self.index)
        if not isinstance(P := reduced.coupling, ProxJacobian):  # With cones, all are free.
            return reduced
        assert P.direction is not None
        P = P.replace(diagonal=P.diagonal * self.valid, direction=self.valid * P.direction)
        return reduced.replace(coupling=P)


def newton_matrix(
    hessian: Hessian, problems: Tensor | None, packing: Packing, reduced: Reduced
) -> Tensor:
    """The packed Newton matrices, with a positive diagonal as padding."""
    valid = packing.valid
    block = hessian.block(packing.index, problems, valid)
    block = block * valid[:, None] if packing.index is None else block.mul_(valid[:, None])
    diagonal = block.diagonal(dim1=1, dim2=2)
    if reduced.coupling is None:
        block.mul_(valid[:, :, None])
        diagonal.add_(torch.lerp(reduced.scale, reduced.diagonal_shift, valid))
        return block
    diagonal.add_(reduced.diagonal_shift)
    root = reduced.root()
    identity = torch.eye(block.shape[1], dtype=block.dtype, device=block.device)
    return by_rows(root, by_rows(root, block).mT) + by_rows(reduced.penalty_term(), identity)


class BlockFactor(Protocol):
    """The factors of some problems' Newton systems. `pivot` is each one's least, relative."""

    pivot: Tensor

    def solve(self, rhs: Tensor) -> Tensor:
        """The solution `y`, which is zero off the free set."""


class FreeBlock:
    """Solves with the Cholesky factor of order `k`, the size of the free set."""

    def __init__(self, hessian: Hessian, reduced: Reduced, problems: Tensor | None, k: int) -> None:
        reduced = take(reduced, problems)
        self.packing = Packing.of(reduced, k)
        reduced = self.packing.restrict(reduced)
        self.root = None if reduced.coupling is None else reduced.root()
        self.cholesky = self.factorised(hessian, problems, self.packing, reduced)
        self.pivot = self.cholesky.pivot

    def factorised(self, *system: Any) -> Cholesky:
        """For the arguments of `newton_matrix`."""
        return Cholesky(newton_matrix(*system))

    def solve(self, rhs: Tensor) -> Tensor:
        """The solution `y`, which is zero off the free set."""
        rhs = self.packing.pack(rhs)
        if self.root is None:
            return self.packing.unpack(self.cholesky.solve(rhs))
        return self.packing.unpack(self.root(self.cholesky.solve(self.root(rhs))))


class Woodbury:
    """Solves with a factor of order `m`, for a design with fewer rows than free coordinates.

    With `R = (H + diag(diagonal_shift))^(-1/2)` and `C = A R`, the inverse is
    `R (I - C' inverse(I + C C') C) R`.
    """

    def __init__(self, hessian: Hessian, reduced: Reduced, problems: Tensor | None, k: int) -> None:
        assert isinstance(hessian.design, Dense)
        reduced, levels = take(reduced, problems), precision(reduced.scale.dtype)
        self.packing = Packing.of(reduced, k)
        reduced, valid = self.packing.restrict(reduced), self.packing.valid
        # The formula cancels digits as `diagonal_shift` vanishes, so that is kept from it.
        least = levels.regularization * reduced.scale
        diagonal_shift = torch.maximum(reduced.diagonal_shift, least)
        flat = reduced.diagonal_shift < least
        self.scale = inverse_root(reduced, diagonal_shift, valid)
        if reduced.coupling is not None:
            flat = flat & (reduced.coupling.diagonal == 1)
        self.C = by_rows(self.scale, hessian.design.columns(self.packing.index, problems).mT)
        core = self.C @ self.C.mT
        core.diagonal(dim1=1, dim2=2).add_(1)
        self.cholesky = Cholesky(core)
        # Regularization makes a singular system solvable, so its pivot is tiny but not noise.
        singular = (flat * valid).sum(1, keepdim=True) > hessian.rank
        self.pivot = self.cholesky.pivot.sign() * torch.where(singular, levels.noise, 1)

    def solve(self, rhs: Tensor) -> Tensor:
        """The solution `y`, which is zero off the free set."""
        z = self.scale(self.packing.pack(rhs)).unsqueeze(1)
        w = self._inverse(z)
        # One refinement wins back the digits that the formula cancels.
        w += self._inverse(torch.baddbmm(z - w, torch.bmm(w, self.C.mT), self.C, alpha=-1))
        return self.packing.unpack(self.scale(w.squeeze(1)))

    def _inverse(self, z: Tensor) -> Tensor:
        inner = self.cholesky.solve(torch.bmm(z, self.C.mT).squeeze(1))
        return torch.baddbmm(z, inner.unsqueeze(1), self.C, alpha=-1)


def inverse_root(reduced: Reduced, diagonal_shift: Tensor, valid: Tensor) -> ProxJacobian:
    """`(H + diag(diagonal_shift))^(-1/2)` on the free set."""
    P, step = reduced.coupling, reduced.step
    if P is None or step is None:
        return ProxJacobian(diagonal_shift.rsqrt() * valid)
    return P.map_eigenvalues(lambda p: (p / (p * diagonal_shift + (1 - p) / step)).sqrt())


def inverse_factor(Q: Hessian, like: Tensor) -> tuple[Operator, Tensor]:
    """`R` with `inverse(Q) = R' R`, and where `Q` is safely definite. Elsewhere it is `I`."""
    if isinstance(Q.matrix, Diagonal):
        definite = (values := Q.diagonal(like)).amin(1, keepdim=True) > 0
        return Diagonal(torch.where(definite, values, 1).rsqrt_()), definite
    data = Q.block(None, None, like)
    identity = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
    cholesky = Cholesky(data if Q.ridge is None else data + identity * Q.ridge[:, None])
    definite = cholesky.pivot > precision(like.dtype).half
    factor = torch.where(definite[:, None], cholesky.factor, identity)
    return Dense(torch.linalg.solve_triangular(factor, identity, upper=False)), definite
