"""The pieces from which the kinds of `everyday.py` are made."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

BATCH_SIZE = 32
Rng = np.random.Generator
Data = dict[str, np.ndarray]


@dataclass(frozen=True)
class Everyday:
    """`data` goes to the library, and `data | tame` to the reference.

    Attributes:
        rounded: Whether the constraints were summed in float32, and may conflict by that.
        conflicts: The problems that are made to be infeasible.
        degenerate: Whether its derivatives are judged by one-sided differences.
    """

    data: Data
    tame: Data = field(default_factory=dict)
    rounded: bool = False
    conflicts: tuple[int, ...] = ()
    degenerate: bool = False


def exact(values: np.ndarray) -> np.ndarray:
    """On a grid that float32 has too, so that both dtypes get the same problem."""
    return np.round(values * 256) / 256


def hessian(rng: Rng, n: int) -> Data:
    """None, a small ridge, a singular matrix or a definite one."""
    root = rng.integers(-2, 3, (n, n)) / 2
    choices = (
        None,
        np.eye(n) / 1024,
        root[:, : n // 2] @ root[:, : n // 2].T,
        root @ root.T + np.eye(n),
    )
    chosen = choices[rng.integers(4)]
    return {} if chosen is None else {"Q": chosen}


def polytope(rng: Rng, n: int) -> Data:
    """Inequalities and a few equalities around a point of the unit box."""
    batch, inside = (BATCH_SIZE,) * rng.integers(2), rng.integers(2, 15, (BATCH_SIZE, n)) / 16
    G, A = (exact(rng.normal(size=(*batch, m, n))) for m in (n + 1, n // 4))
    inside[:, 0] = 0
    h = (G @ inside[..., None])[..., 0] + exact(rng.random((BATCH_SIZE, n + 1))) + 1 / 256
    equalities = {"A": A, "b": (A @ inside[..., None])[..., 0]} if n > 3 else {}
    box = {"lower": np.zeros(n), "upper": np.ones(n)}
    return (
        hessian(rng, n)
        | {"q": exact(rng.normal(size=(BATCH_SIZE, n))), "G": G, "h": h}
        | equalities
        | box
    )


def marginals(k: int) -> np.ndarray:
    return np.r_[np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))]


def transport(rng: Rng, masses: np.ndarray, cost: np.ndarray | None = None) -> Data:
    k = masses.shape[-1]
    cost = exact(rng.random((BATCH_SIZE, k * k))) if cost is None else cost
    ridge = {"Q": np.eye(k * k) / 2 ** rng.integers(3, 20)} if rng.random() < 0.4 else {}
    return ridge | {
        "q": cost,
        "A": marginals(k),
        "b": masses.reshape(-1, 2 * k),
        "lower": np.zeros(k * k),
    }


def normalised(masses: np.ndarray) -> np.ndarray:
    return masses / masses.sum(-1, keepdims=True)


def as_rows(data: Data) -> Data:
    """Bounds as rows of `G`, and a copy of each matrix for each problem."""
    data, n = dict(data), data["q"].shape[1]
    rows = [(data["G"], data["h"])] if "G" in data else []
    rows += [
        (sign * np.eye(n), sign * data.pop(k))
        for k, sign in (("lower", -1), ("upper", 1))
        if k in data
    ]
    data["G"] = np.concatenate(
        [np.broadcast_to(G, (BATCH_SIZE, *G.shape[-2:])) for G, _ in rows], 1
    )
    data["h"] = np.concatenate([np.broadcast_to(h, (BATCH_SIZE, h.shape[-1])) for _, h in rows], 1)
    return {
        k: np.broadcast_to(v, (BATCH_SIZE, *v.shape[-1 - (k in "QGA") :])).copy()
        for k, v in data.items()
    }
