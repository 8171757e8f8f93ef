"""The test that each variant of the programs passes before its first use on a device."""

from collections.abc import Callable

import torch
from torch import Tensor

from .settings import Constants, Variant


def check(launch: Callable[..., list[Tensor]], device: torch.device, variant: Variant) -> None:
    """Solve a box QP and a Lasso whose answers were planted, and their derivatives' systems."""
    n = min(variant.width, variant.order + 8)
    places = torch.arange(n, dtype=torch.float64, device="cpu")
    Q = 0.3 ** (places[:, None] - places).abs()
    x = torch.stack([(2 * places.sin()).clamp(-1, 1), (places + 1).cos() * (places % 7 == 0)])
    free, mu = torch.stack([x[0].abs() < 1, x[1] != 0]), x.new_tensor([[0.0], [0.5]])
    q = -x @ Q - torch.stack([x[0] * ~free[0], x[1].sign() / 2])
    bound, y = x.new_tensor([[1.0], [torch.inf]]), free * places.cos()
    if n > variant.order:  # Only a sparse solution fits.
        x, free, mu, q, bound, y = (v[1:] for v in (x, free, mu, q, bound, y))
    rhs = y @ Q
    Q, free, mu, q, bound, rhs = (v.to(device) for v in (Q[None], free, mu, q, bound, rhs))

    constants, sparse = Constants(tol=1e-13), int(n > variant.order)
    vectors = 0.0, q, mu, -bound, bound, 0.0
    found, _, error, _, _ = launch("forward", Q, vectors, constants, 20, sparse, 0)
    solved, regular = launch("backward", Q, (0.0, free, rhs), constants)
    misses = found.cpu() - x, solved.cpu() - y, error.cpu(), 1.0 * ~regular.cpu()
    if not all(v.abs().max() <= 1e-12 for v in misses):
        raise ArithmeticError("a kernel gave a wrong answer to a known problem")
