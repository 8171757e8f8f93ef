"""Random problems and loaders of outside data. All draw from torch's global generator."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .problems import BoxQP, Lasso, multiply

T = TypeVar("T")

DATA_HELP = """\
The folder given as --data holds NumPy archives of public data that is not shipped here.
  lasso_leukemia.npz, lasso_mpg.npz, lasso_housing.npz
      Arrays A (samples x features) and b: Golub's leukemia study (38 x 3,051, from the CRAN
      package plsgenomics), Auto MPG (392 x 7, from the CRAN package ISLR) and Boston housing
      (506 x 13, LIBSVM's scaled copy).
  boxqp_TORSIONA.npz, boxqp_JNLBRNG1.npz, boxqp_JNLBRNG2.npz
      The CUTEst problems of those names with 10,000 variables, evaluated from S2MPJ: q, lower,
      upper, and the whole symmetric Q in CSR form as Q_data, Q_indices and Q_indptr.
  large/qp_NAME.npz
      Maros and Meszaros's QPs and Netlib's LPs: Q, q, lower and upper as above, the constraints'
      matrix as C_data, C_indices and C_indptr, their bounds c_lower and c_upper, the objective's
      constant, and its least value as computed.
A workload whose file is absent is named and skipped."""


def seeded(seed: int, generate: Callable[..., T], *args: object) -> T:
    torch.manual_seed(seed)
    return generate(*args)


def gaussian(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def uniform(*shape: int) -> Tensor:
    return torch.rand(shape, dtype=torch.float64)


def unit_columns(matrix: Tensor) -> Tensor:
    return matrix / torch.linalg.vector_norm(matrix, dim=0)


def to_torch(matrix: scipy.sparse.sparray) -> Tensor:
    """A SciPy matrix as a torch CSR tensor."""
    rows = scipy.sparse.csr_array(matrix, dtype=np.float64)
    rows.sum_duplicates()
    indices = (torch.from_numpy(part).long() for part in (rows.indptr, rows.indices))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        values = torch.from_numpy(rows.data)
        return torch.sparse_csr_tensor(*indices, values, rows.shape, check_invariants=False)


def lasso_at(A: Tensor, b: Tensor, fraction: float, backward: bool = False) -> Lasso:
    """The Lasso whose weight is `fraction` of the least that gives x = 0."""
    return Lasso(A, b, fraction * multiply(A.mT, b).abs().max().item(), backward)


def box_layer(batch: int, n: int, shared: bool = False) -> BoxQP:
    """Q = LL'/n + 0.01 I with Gaussian L and q, and bounds -1 and 1."""
    factor = gaussian(n, n) if shared else gaussian(batch, n, n)
    Q = factor @ factor.mT / n
    Q.diagonal(dim1=-2, dim2=-1).add_(0.01)
    return BoxQP((Q + Q.mT) / 2, gaussian(batch, n), -1.0, 1.0, backward=True)


def chain_qp(n: int) -> BoxQP:
    """A tridiagonal box QP whose conditioning does not depend on n."""
    Q = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return BoxQP(to_torch(Q), gaussian(n), -0.5, 0.5, backward=True)


def cutest_qp(file: Path) -> BoxQP:
    with np.load(file) as arrays:
        q, lower, upper = (
            torch.from_numpy(arrays[key]).double() for key in ("q", "lower", "upper")
        )
        parts = tuple(arrays[key] for key in ("Q_data", "Q_indices", "Q_indptr"))
    return BoxQP(to_torch(scipy.sparse.csr_array(parts, (len(q), len(q)))), q, lower, upper)


def paper_lasso(m: int, n: int) -> Lasso:
    """The paper's random instances: Gaussian A, uniform b and mu = 0.001."""
    return Lasso(gaussian(m, n), torch.rand(m, dtype=torch.float64), 1e-3)


def planted_lasso(A: Tensor, support: int) -> Lasso:
    """Noisy observations of a vector of `support` random signs, at a tenth of mu_max."""
    m, n = A.shape
    truth = torch.zeros(n, dtype=torch.float64)
    truth[torch.randperm(n)[:support]] = gaussian(support).sign()
    return lasso_at(A, A @ truth + 0.01 * gaussian(m), 0.1, backward=True)


def noise_lasso(m: int, n: int, fraction: float) -> Lasso:
    """Gaussian A and b, so that the support grows steadily as the weight falls."""
    return lasso_at(unit_columns(gaussian(m, n)), gaussian(m), fraction)


def sparse_lasso(n: int, per_column: int = 5) -> Lasso:
    """A sparse design with n / 10 rows, in which one column in 200 is a true feature."""
    m = n // 10
    rows = torch.randint(m, (per_column * n,)).numpy()
    columns = np.tile(np.arange(n), per_column)
    values = unit_columns(gaussian(per_column, n)).flatten().numpy()
    A = to_torch(scipy.sparse.coo_array((values, (rows, columns)), (m, n)))
    return planted_lasso(A, support=n // 200)


def read_regression(file: Path) -> tuple[Tensor, Tensor]:
    with np.load(file) as arrays:
        return torch.from_numpy(arrays["A"]).double(), torch.from_numpy(arrays["b"]).double()


def standardized_lasso(file: Path) -> Lasso:
    """Centred data with unit columns, at mu_max / 1000."""
    A, b = read_regression(file)
    return lasso_at(unit_columns(A - A.mean(0)), b - b.mean(), 1e-3)


def polynomial_lasso(file: Path) -> Lasso:
    """All monomials up to degree 7 of features mapped onto [-1, 1], at mu_max / 1000."""
    from sklearn.preprocessing import PolynomialFeatures

    features, b = read_regression(file)
    low, high = features.aminmax(dim=0)
    features = (2 * features - low - high) / (high - low)
    A = PolynomialFeatures(degree=7).fit_transform(features.numpy())
    return lasso_at(torch.from_numpy(A), b, 1e-3)


def photograph_tiles(count: int, side: int) -> Tensor:
    """Random centred grey tiles, of shape (count, side, side), from a scikit-learn photograph."""
    from sklearn.datasets import load_sample_image

    image = torch.tensor(load_sample_image("china.jpg"), dtype=torch.float64).mean(-1) / 255
    tiles = image.unfold(0, side, side).unfold(1, side, side).flatten(0, 1)
    tiles = tiles - tiles.mean((1, 2), keepdim=True)
    textured = tiles[torch.linalg.matrix_norm(tiles) > 0.1]  # Flat sky would be only JPEG noise.
    return textured[torch.randperm(len(textured))[:count]]


def cosine_dictionary() -> Tensor:
    """Products of 16 cosines along each side of an 8 x 8 patch: 64 x 256."""
    pixel, frequency = (torch.arange(size, dtype=torch.float64) for size in (8, 16))
    cosines = torch.outer(pixel, frequency * torch.pi / 16).cos()
    cosines = cosines - cosines.mean(0) * (frequency > 0)
    return unit_columns(torch.kron(cosines, cosines))


def photograph_codes(cosine: bool, backward: bool, count: int = 1024) -> Lasso:
    """Sparse codes of unit-norm 8 x 8 patches in a dictionary of 256 atoms, at mu = 0.1."""
    patches = torch.nn.functional.normalize(photograph_tiles(count, 8).flatten(1))
    dictionary = cosine_dictionary() if cosine else unit_columns(gaussian(64, 256))
    return Lasso(dictionary, patches, 0.1, backward)
