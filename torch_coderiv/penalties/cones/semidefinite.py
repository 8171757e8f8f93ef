"""The semidefinite cone. Its barrier is `-log det`, and its dual holds symmetric matrices only."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...batch import inf_norm
from ...tolerances import precision
from ..base import whole_number
from ..jacobian import Basis
from .base import Cone, Spectrum, singular_vectors

# A step costs up to the sixth power of the order, which is minutes beyond this.
LARGEST_ORDER = 100


class SemidefiniteCone(Cone):
    """The constraint that a matrix has a positive semidefinite symmetric part, on each block of
    `order ** 2` entries, which are its rows one after the other.

    Args:
        order: That of the matrices, up to 100.
    """

    def __init__(self, order: int) -> None:
        self.size = whole_number("order", order) ** 2
        if order > LARGEST_ORDER:
            raise ValueError(
                f"The order of a SemidefiniteCone is at most {LARGEST_ORDER}, got {order}"
            )

    def __repr__(self) -> str:
        return f"SemidefiniteCone(order={math.isqrt(self.size)})"

    def project(self, u: Tensor) -> Tensor:
        """It is `(X + S X) / 2`, where `S` is the sign of `X`. Autograd's own derivative of
        eigenvectors is NaN where eigenvalues repeat, so the change `D` of `S` is found, one order
        in each round: from `S X = X S` between opposite signs, and from `S S = I` elsewhere."""
        X = _symmetric(u)
        values, V = _eigenvectors(X.detach())
        E, signs = V.mT @ (X - X.detach()) @ V, values.sign()[..., None]
        D, mixed = torch.zeros_like(E), signs != signs.mT
        for _ in range(3):
            across = (2 * E + signs * (D @ E - E @ D)) / _sums(values.abs()).masked_fill(~mixed, 1)
            D = torch.where(mixed, across, -signs * (D @ D) / 2)
        change = E + signs * E + D @ (values.diag_embed() + E)
        rest = _matrices(u) - X + V @ (values.relu().diag_embed() + change / 2) @ V.mT
        return torch.where(values[..., :1] > 0, u, rest.flatten(-2))

    def spectrum(self, u: Tensor) -> Spectrum:
        values, V = _eigenvectors(_symmetric(u))
        return _spectrum(V, _sums(values.relu()) / _sums(values.abs()), skew=1.0)

    def axis(self, like: Tensor) -> Tensor:
        return torch.eye(math.isqrt(self.size), dtype=like.dtype, device=like.device).flatten()

    def centre(self, s: Tensor) -> Tensor:
        return _symmetric(torch.linalg.inv_ex(_symmetric(s)).inverse.flatten(-2)).flatten(-2)

    def scaling(self, s: Tensor, m: Tensor) -> Spectrum:
        """Nesterov and Todd's, which is `X -> G X G` for `G = R R'`."""
        V, roots, _ = singular_vectors(_nesterov_todd(s, m)[0])
        return _spectrum(V, (roots[..., None] * roots[..., None, :]).square(), skew=0.0)

    def correction(self, s: Tensor, m: Tensor, ds: Tensor, dm: Tensor) -> Tensor:
        R, inverse, values = _nesterov_todd(s, m)
        product = (R.mT @ _symmetric(ds) @ R) @ (inverse @ _symmetric(dm) @ inverse.mT)
        return (R @ ((product + product.mT) / _sums(values)) @ R.mT).flatten(-2)

    def approach(self, s: Tensor, m: Tensor, ds: Tensor, dm: Tensor) -> Tensor:
        L, change = _factor(torch.stack([s, m])), _symmetric(torch.stack([ds, dm]))
        half = torch.linalg.solve_triangular(L, change, upper=False)
        relative = torch.linalg.solve_triangular(L, half.mT, upper=False)
        return -torch.linalg.eigvalsh(relative.nan_to_num(0, 0, 0))[..., :1].amin((0, 2))


@dataclass(frozen=True, eq=False)
class Congruence(Basis):
    """The coordinates of `X` come from `V' X V`: those of its symmetric part on and above the
    diagonal, and those of its skew part below."""

    V: Tensor

    def into(self, w: Tensor) -> Tensor:
        return _folded(self.V.mT @ _matrices(w) @ self.V).flatten(-2)

    def out_of(self, w: Tensor) -> Tensor:
        return (self.V @ _folded(_matrices(w)) @ self.V.mT).flatten(-2)

    def of_blocks(self, blocks: Tensor) -> "Congruence":
        return Congruence(self.V[:, blocks])


def _folded(X: Tensor) -> Tensor:
    """It is orthogonal, and its own inverse."""
    return ((X + X.mT).triu(1) + (X.mT - X).tril(-1)) / 2**0.5 + X.triu().tril()


def _spectrum(V: Tensor, symmetric: Tensor, skew: float) -> Spectrum:
    return Congruence(V), (symmetric.triu() + torch.full_like(V, skew).tril(-1)).flatten(-2)


def _nesterov_todd(s: Tensor, m: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`R`, its inverse, and the diagonal that `R' S R` and `inverse(R) M inverse(R)'` both are."""
    of_s, of_m = _factor(torch.stack([s, m]))
    U, values, Vt = singular_vectors(of_m.mT @ of_s)
    scale = values.rsqrt()
    return of_m @ U * scale[..., None, :], scale[..., None] * Vt @ of_s.mT, values


def _matrices(u: Tensor) -> Tensor:
    return u.reshape(*u.shape[:-1], *[math.isqrt(u.shape[-1])] * 2)


def _symmetric(u: Tensor) -> Tensor:
    return (_matrices(u) + _matrices(u).mT) / 2


def _sums(values: Tensor) -> Tensor:
    return values[..., None] + values[..., None, :]


def _factor(s: Tensor) -> Tensor:
    """Cholesky's, or NaN where rounding has taken a point out of the cone."""
    L, info = torch.linalg.cholesky_ex(_symmetric(s))
    return L.masked_fill(info[..., None, None] > 0, torch.nan)


def _eigenvectors(X: Tensor) -> tuple[Tensor, Tensor]:
    """With a hair below zero for rounding. torch would raise for a matrix that is not finite."""
    values, V = torch.linalg.eigh(X.nan_to_num(0, 0, 0))
    levels, sizes = precision(X.dtype), values.abs()
    values = values.masked_fill(sizes <= levels.noise * inf_norm(sizes), -(levels.tiny**0.25))
    return values + 0 * X.sum(-1), V
