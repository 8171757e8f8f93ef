"""The protocol of a cone."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..base import Indicator, converting
from ..jacobian import Basis

# An orthonormal basis of eigenvectors for each block, and the eigenvalues.
Spectrum = tuple[Basis, Tensor]


class Cone(Indicator):
    """The constraint that each consecutive block of `size` entries lies in a convex cone.

    The methods below the first two take the blocks apart, as `(..., blocks, size)`. `s` is a
    point inside the cone, and `m` one inside its dual.
    """

    size: Any

    @converting
    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return self.project(self.apart(u)).flatten(-2)

    @converting
    def jacobian(self, u: Tensor, step: Tensor) -> Callable[[Tensor], Tensor]:  # type: ignore[override]
        """The product with a Jacobian of the projection."""
        basis, values = self.spectrum(self.apart(u))
        return lambda w: basis.out_of(values * basis.into(self.apart(w))).flatten(-2)

    def conform_parameters(self, values: list[Any], n: int) -> list[Any]:
        if n % (self.size or 1):
            raise ValueError(
                f"{type(self).__name__} takes blocks of {self.size} entries, which {n} do not fill"
            )
        return values

    def apart(self, u: Tensor) -> Tensor:
        """The blocks of a vector."""
        return u.reshape(*u.shape[:-1], -1, self.size or u.shape[-1])

    @abstractmethod
    def project(self, u: Tensor) -> Tensor:
        """The nearest point of the cone. Autograd can differentiate it three times."""

    @abstractmethod
    def spectrum(self, u: Tensor) -> Spectrum:
        """That of the projection's Jacobian. A tie counts as held on the boundary."""

    @abstractmethod
    def axis(self, like: Tensor) -> Tensor:
        """A block far inside the cone, with entries of about 1."""

    @abstractmethod
    def centre(self, s: Tensor) -> Tensor:
        """Minus the gradient of the cone's logarithmic barrier."""

    @abstractmethod
    def scaling(self, s: Tensor, m: Tensor) -> Spectrum:
        """That of a matrix that maps `s` to `m`. On the central path it is the barrier's Hessian,
        times the weight."""

    def cleared(self, s: Tensor, m: Tensor, step: Tensor) -> Tensor:
        """`m` after a `step`, off the dual's boundary if the scaling would not keep it so."""
        return m

    @abstractmethod
    def correction(self, s: Tensor, m: Tensor, ds: Tensor, dm: Tensor) -> Tensor:
        """Mehrotra's second-order term."""

    @abstractmethod
    def approach(self, s: Tensor, m: Tensor, ds: Tensor, dm: Tensor) -> Tensor:
        """For each problem, the inverse of the longest step that keeps both inside."""


def singular_vectors(X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin decomposition. torch would raise for a matrix that is not finite."""
    U, values, Vt = torch.linalg.svd(X.nan_to_num(0, 0, 0), full_matrices=False)
    return U, values + 0 * X.sum(-1), Vt
