"""Test problems, and checks of their answers that use nothing from the solver."""

import math

import scipy.sparse
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_coderiv as tc

F64 = torch.float64
METHODS = ("auto", "gdnm", "grnm")
inf, nan = math.inf, math.nan


def tensor(values):
    return torch.tensor(values, dtype=F64)


def normal(*shape):
    return torch.randn(shape, dtype=F64)


def uniform(*shape):
    return torch.rand(shape, dtype=F64)


def eye(n):
    return torch.eye(n, dtype=F64)


def decades(first, last, count):
    return torch.logspace(first, last, count, dtype=F64)


def tracked(*tensors):
    return [v.detach().clone().requires_grad_() for v in tensors]


def definite(n, *batch, digits=1):
    """Random matrices whose eigenvalues fall from 1 to `10 ** -digits`."""
    basis = torch.linalg.qr(normal(*batch, n, n)).Q
    return (basis * decades(0, -digits, n)) @ basis.mT


def apply(M, x):
    return torch.einsum("...ij,...j->...i", M, x)


def assert_near(actual, expected, tol=1e-9):
    """The shapes agree, and the entries do to `tol` times the largest expected one, or 1."""
    actual, expected = (torch.as_tensor(v, dtype=F64).detach() for v in (actual, expected))
    scale = max(1.0, expected.abs().max().item()) if expected.numel() else 1.0
    torch.testing.assert_close(actual, expected, rtol=0, atol=tol * scale)


def violation(gradient, x, mu=0.0, lower=-inf, upper=inf):
    """How far each entry of `-gradient` is from the subdifferential of `mu |x|` on a box."""
    assert ((lower <= x) & (x <= upper)).all(), "infeasible"
    mu = torch.as_tensor(mu, dtype=F64)
    least = torch.where(x > 0, mu, -mu).masked_fill(x == lower, -inf)
    most = torch.where(x < 0, -mu, mu).masked_fill(x == upper, inf)
    return (-gradient - (-gradient).clamp(least, most)).abs()


def assert_qp_optimal(Q, q, x, lower=-inf, upper=inf, tol=1e-10):
    Q, q, x = (v.detach().double() for v in (Q, q, x))
    terms = (apply(Q.abs(), x.abs()) + q.abs()).amax(-1, keepdim=True).clamp(min=1e-300)
    assert (violation(apply(Q, x) + q, x, 0.0, lower, upper) / terms).max() <= tol


def assert_lasso_optimal(A, b, mu, x, lower=-inf, upper=inf, l2=0.0, tol=1e-10):
    """Each column is judged in its own units."""
    A, b, x = (v.detach().double() for v in (A, b, x))
    gradient = apply(A.mT, apply(A, x) - b) + l2 * x
    terms = (A.norm(dim=-2) * b.norm(dim=-1, keepdim=True)).clamp(min=1e-300)
    assert (violation(gradient, x, mu, lower, upper) / terms).max() <= tol


def planted_box_qp(Q, *batch, degenerate=False):
    """`q` and the solution on [-1, 1]. If `degenerate`, half the active bounds bear no force."""
    x = (1.5 * normal(*batch, Q.shape[-1])).clamp(-1, 1)
    force = torch.where(x.abs() == 1, x * (0.1 + uniform(*x.shape)), 0)
    if degenerate:
        force = force * (uniform(*x.shape) < 0.5)
    return -apply(Q, x) - force, x


def planted_lasso(m, n, mu):
    """A tall `A`, `b` and the solution."""
    A, x = normal(m, n), normal(n) * (torch.arange(n) % 3 == 0)
    subgradient = torch.where(x != 0, x.sign(), 1.6 * uniform(n) - 0.8)
    return A, A @ x + torch.linalg.pinv(A.T) @ (mu * subgradient), x


def second_differences(n):
    return 2 * eye(n) - eye(n).roll(1, 0).tril() - eye(n).roll(1, 1).triu()


def as_operator(M):
    return tc.LinearOperator(lambda x, M: x @ M.T, lambda y, M: y @ M, M.shape, params=(M,))


FORMS = {
    "dense": lambda M: M,
    "csr": lambda M: M.to_sparse_csr(),
    "csc": lambda M: M.to_sparse_csc(),
    "coo": lambda M: M.to_sparse_coo(),
    "scipy": lambda M: scipy.sparse.csr_array(M.numpy()),
    "operator": as_operator,
}


def history(solver, *arguments, **options):
    """The final `Solution`, and the one after each step."""
    steps = []
    return solver(*arguments, callback=steps.append, **options), steps


class Watch(TorchDispatchMode):
    """Records the most entries in any new dense tensor."""

    def __init__(self):
        super().__init__()
        self.largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "torch_coderiv":  # Stay on inside the package's own operators.
            with self:
                keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
                return func.redispatch(keys, *args, **(kwargs or {}))
        result = func(*args, **(kwargs or {}))
        given = {v.untyped_storage().data_ptr() for v in _dense((args, kwargs))}
        for v in _dense(result):
            if v.untyped_storage().data_ptr() not in given:
                self.largest = max(self.largest, v.untyped_storage().nbytes() // v.element_size())
        return result


def _dense(tree):
    return [v for v in tree_leaves(tree) if torch.is_tensor(v) and v.layout == torch.strided]
