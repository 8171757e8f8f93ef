"""The paper's three rivals on the Lasso. Each starts at zero and yields its point after each step.

They are the methods as published, with the usual savings: factorise once, in the smaller
dimension, and use the sparsity of the Newton system.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import softshrink

# Power iteration approaches the norm from below, so FISTA's step keeps a margin.
POWER_STEPS, POWER_MARGIN = 30, 1.05
# SSNAL's penalty, relative to the mean squared column norm. Beyond the last, rounding dominates.
FIRST_PENALTY, PENALTY_GROWTH, LAST_PENALTY = 100.0, 5.0, 1e9
ARMIJO_SLOPE, MOST_HALVINGS = 1e-4, 50


def _shifted_solver(
    M: Tensor, shift: float, gram: Tensor | None = None
) -> Callable[[Tensor], Tensor]:
    """``r -> (M'M + shift I)^-1 r``, by Woodbury's identity if ``M`` is wide.

    ``gram`` is the smaller of ``M M'`` and ``M'M``, if it is known. It is overwritten.
    """
    wide = M.shape[0] < M.shape[1]
    if gram is None:
        gram = M @ M.T if wide else M.T @ M
    gram.diagonal().add_(shift)
    factor = torch.linalg.cholesky(gram)

    def solve(r: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, r[:, None], upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

    return (lambda r: (r - solve(M @ r) @ M) / shift) if wide else solve


def fista(A: Tensor, b: Tensor, mu: float) -> Iterator[Tensor]:
    """Beck and Teboulle's accelerated proximal gradient method, with a constant step."""
    probe = torch.ones_like(A[0])
    for _ in range(POWER_STEPS):
        probe = (A @ (probe / probe.norm())) @ A
    step = 1 / (POWER_MARGIN * float(probe.norm()))
    x = y = torch.zeros_like(probe)
    t = 1.0
    while True:
        previous, x = x, softshrink(y - step * ((A @ y - b) @ A), step * mu)
        next_t = (1 + (1 + 4 * t * t) ** 0.5) / 2
        y, t = x + (t - 1) / next_t * (x - previous), next_t
        yield x


def admm(A: Tensor, b: Tensor, mu: float, rho: float = 1.0) -> Iterator[Tensor]:
    """The alternating direction method of multipliers on the split ``x = z``."""
    solve, correlation = _shifted_solver(A, rho), b @ A
    z = dual = torch.zeros_like(correlation)
    while True:
        x = solve(correlation + rho * (z - dual))
        z = softshrink(x + dual, mu / rho)
        dual = dual + x - z
        yield z


def ssnal(A: Tensor, b: Tensor, mu: float) -> Iterator[Tensor]:
    """Li, Sun and Toh's semismooth Newton augmented Lagrangian method. A step is a Newton step.

    With ``p(y) = prox(x - s A'y)``, Newton's method minimizes ``|y|^2/2 + b'y + |p(y)|^2/(2s)``.
    Once its gradient is small beside ``p - x``, ``x`` moves to ``p`` and ``s`` grows.
    """
    unit = A.shape[1] / float(A.norm()) ** 2
    s, x, y = FIRST_PENALTY * unit, torch.zeros_like(A[0]), torch.zeros_like(b)
    gram = A.T @ A if A.shape[0] >= A.shape[1] else None
    while True:
        u = x - s * (y @ A)
        p = softshrink(u, s * mu)
        gradient = y + b - A @ p
        while True:
            free = p != 0
            block = gram[free][:, free] if gram is not None and free.sum() < len(A) else None
            d = -_shifted_solver(A[:, free].T, 1 / s, block)(gradient) / s
            shift, linear, slope, t = -s * (d @ A), (y + b) @ d, gradient @ d, 1.0
            for _ in range(MOST_HALVINGS):
                trial = softshrink(u + t * shift, s * mu)
                # The change is formed term by term, as the values agree to many digits.
                change = t * linear + t * t * (d @ d) / 2 + (trial - p) @ (trial + p) / (2 * s)
                if change <= ARMIJO_SLOPE * t * slope:
                    break
                t /= 2
            y, u, p = y + t * d, u + t * shift, trial
            yield p
            gradient = y + b - A @ p
            if 4 * s * (gradient @ gradient) <= (p - x) @ (p - x):
                break
        x, s = p, min(PENALTY_GROWTH * s, LAST_PENALTY * unit)
