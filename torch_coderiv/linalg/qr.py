"""Newton systems of least squares by QR, whose error grows with cond(A) and not with its square."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import memory
from ..batch import take
from ..operators import Dense, Gram, Hessian, Operator
from .blocks import Cholesky, FreeBlock, Packing, Reduced, by_rows, inverse_root

# CUDA factorises a batch of matrices with more rows than this one at a time.
_BATCHED_ROWS = 256


class Orthogonal(Gram):
    """`A' A` for a dense `design`, to be factorised through `A` itself."""

    @staticmethod
    def fits(design: Operator, like: Tensor, largest: int) -> bool:
        """Whether the design is dense, or has at most `largest` entries when it is made so and
        reduced to `n` rows. `like` is `(problems, n)`."""
        (m, n), count = design.shape, 1 if design.shared else len(like)
        small = n * min(m, n) <= largest and count * m * n * like.itemsize <= memory.BUDGET_BYTES
        return small or isinstance(design, Dense)

    @staticmethod
    def from_design(design: Operator, like: Tensor) -> "Orthogonal":
        """From any design that fits."""
        m, n = design.shape
        design = design if isinstance(design, Dense) else read_off(design, like)
        if m > n:
            design = Dense(triangle(design.data), design.slots, design.group)
        return Orthogonal(design)


def read_off(stack: Operator, like: Tensor) -> Dense:
    """The entries, from products with unit vectors along the shorter side."""
    (m, n), count = stack.shape, len(like)
    product = stack.rmv if m < n else stack.mv
    units = torch.eye(min(m, n), dtype=like.dtype, device=like.device)
    if stack.shared:
        images = product(units)[None]
    else:
        images = torch.stack([product(unit.expand(count, -1)) for unit in units], 1)
    return Dense(images if m < n else images.mT)


def newton_root(
    hessian: Hessian,
    problems: Tensor | None,
    packing: Packing,
    reduced: Reduced,
    diagonal: bool = True,
) -> Tensor:
    """Matrices `C` for which `C' C` is the packed Newton matrix, with or without its `diagonal`."""
    assert isinstance(hessian.design, Dense)
    valid, columns = packing.valid, hessian.design.columns(packing.index, problems).mT
    columns = columns * valid[:, None]
    if not diagonal:
        return columns
    if reduced.coupling is None:
        diagonal_shift = torch.lerp(reduced.scale, reduced.diagonal_shift, valid).sqrt()
        return torch.cat([columns, torch.diag_embed(diagonal_shift)], 1)
    ridge = torch.diag_embed(reduced.diagonal_shift.sqrt().expand_as(valid))
    identity = torch.diag_embed(torch.ones_like(valid))
    of_penalty = by_rows(reduced.penalty_term().map_eigenvalues(torch.sqrt), identity)
    return torch.cat([*(by_rows(reduced.root(), v) for v in (columns, ridge)), of_penalty], 1)


def triangle(C: Tensor) -> Tensor:
    """The `R` of `C = Q R`. Off the CPU, tall matrices are first shortened piece by piece."""
    n = C.shape[2]
    while not C.is_cpu and C.shape[1] > _BATCHED_ROWS >= 2 * n > 0:
        pieces = pad(C, (0, 0, 0, -C.shape[1] % _BATCHED_ROWS)).reshape(-1, _BATCHED_ROWS, n)
        C = torch.linalg.qr(pieces, mode="r").R.reshape(len(C), -1, n)
    return torch.linalg.qr(C, mode="r").R


def thin_qr(C: Tensor) -> tuple[Tensor, Tensor]:
    """`Q` and `R`. Off the CPU torch would form each `Q` of a batch by itself, so there it is
    `I - V T V'`, from the Householder vectors `V`."""
    if C.is_cpu:
        return torch.linalg.qr(C)
    (packed, tau), (m, n) = torch.geqrf(C), C.shape[1:]
    identity = torch.eye(m, min(m, n), dtype=C.dtype, device=C.device)
    V = (packed[:, :, :m].tril(-1) + identity) * (tau != 0)[:, None]
    inverse = (V.mT @ V).triu(1) + torch.diag_embed(torch.where(tau != 0, tau, 1).reciprocal())
    top = torch.linalg.solve_triangular(inverse, V[:, :n].mT, upper=True)
    return identity - V @ top, packed[:, :n].triu()


class Triangular(Cholesky):
    """The Cholesky factor of `C' C`, as the `R` of `C = Q R`."""

    def __init__(self, C: Tensor) -> None:
        self.factor = triangle(C).mT
        pivots = self.factor.diagonal(dim1=1, dim2=2) / torch.linalg.vector_norm(C, dim=1)
        self.pivot = pivots.square().amin(1, keepdim=True).nan_to_num_(-1)


class QRBlock(FreeBlock):
    """The same factor, without forming the matrix."""

    def factorised(self, *system: Any) -> Cholesky:
        return Triangular(newton_root(*system))


class WideQR:
    """Solves with factors of order `m`, for a regularized system with many more free coordinates.

    With `S = (H + diag(diagonal_shift))^(-1/2)` and `(A S)' = U R`, the inverse is
    `S (U inverse(I + R R') U' + I - U U') S`.
    """

    def __init__(self, hessian: Hessian, reduced: Reduced, problems: Tensor | None, k: int) -> None:
        assert isinstance(hessian.design, Dense)
        reduced = take(reduced, problems)
        self.packing = Packing.of(reduced, k)
        reduced = self.packing.restrict(reduced)
        self.scale = inverse_root(reduced, reduced.diagonal_shift, self.packing.valid)
        C = by_rows(self.scale, hessian.design.columns(self.packing.index, problems).mT)
        self.U, R = thin_qr(C.mT)
        self.triangular = Triangular(torch.cat([R.mT, torch.diag_embed(R[:, 0] * 0 + 1)], 1))
        self.pivot = self.triangular.pivot

    def solve(self, rhs: Tensor) -> Tensor:
        """The solution `y`, which is zero off the free set."""
        z = self.scale(self.packing.pack(rhs)).unsqueeze(1)
        inside = z @ self.U
        outside = z - inside @ self.U.mT
        # What rounding leaves of the range in `outside` would swamp the answer, so it goes too.
        inside = self.triangular.solve(inside.squeeze(1)).unsqueeze(1) - outside @ self.U
        return self.packing.unpack(self.scale((outside + inside @ self.U.mT).squeeze(1)))
