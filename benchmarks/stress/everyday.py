"""QPs and LPs as people make them: outliers, tails, ties, softmax outputs and bounds as rows.

A kind returns the arguments of `tc.qp` for a batch, as NumPy arrays. Where a reference solver could
not take those, it also returns a tamer statement with the same answers.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from benchmarks.stress.everyday_parts import (
    BATCH_SIZE,
    Everyday,
    Rng,
    as_rows,
    exact,
    hessian,
    normalised,
    polytope,
    transport,
)


def forbidding_cost(rng: Rng, n: int) -> Everyday:
    data = polytope(rng, n)
    if rng.random() < 0.25:
        data = {k: v for k, v in data.items() if k not in "GhAb"} | {"Q": data.get("Q", np.eye(n))}
    q, tame = data["q"].copy(), {"upper": np.r_[0, data["upper"][1:]]}
    q[:, 0] = 2.0 ** rng.integers(30, 100, BATCH_SIZE)
    return Everyday(data | {"q": q}, tame | {"q": data["q"]})


def forbidden_pairs(rng: Rng, n: int) -> Everyday:
    """An assignment in which up to half of the pairs cost too much, and not always the same."""
    k = 2 + n // 4
    data = transport(rng, np.ones((BATCH_SIZE, 2, k)))
    forbidden = (rng.random((BATCH_SIZE, k * k)) < rng.uniform(0.1, 0.5)) & (np.eye(k).ravel() == 0)
    q = np.where(forbidden, 2.0 ** rng.integers(25, 80, rng.choice([1, k * k])), data["q"])
    return Everyday(data | {"q": q}, {"q": data["q"], "upper": np.where(forbidden, 0, np.inf)})


def bound_for_none(rng: Rng, n: int) -> Everyday:
    G, h = exact(rng.random((BATCH_SIZE, n // 2 + 1, n))) + 0.125, 1 + exact(rng.random(n // 2 + 1))
    data = hessian(rng, n) | {
        "q": -exact(rng.random((BATCH_SIZE, n))),
        "G": G,
        "h": h,
        "lower": np.zeros(n),
    }
    huge = np.full(n, 2.0 ** rng.integers(30, 100))
    if rng.random() < 0.5:
        return Everyday(data | {"upper": huge}, {"upper": huge * np.inf})
    wider = {
        "G": np.concatenate([G, exact(rng.normal(size=G.shape))], 1),
        "h": np.r_[h, huge[: len(h)]],
    }
    return Everyday(data | wider, data)


def outlying_entry(rng: Rng, n: int) -> Everyday:
    """One tiny entry, one idle row of tiny entries, and one row in huge units."""
    data = polytope(rng, n)
    G, h = np.broadcast_to(data["G"], (BATCH_SIZE, n + 1, n)).copy(), data["h"].copy()
    tame = {"G": G.copy(), "h": h.copy()}
    G[:, 0, 0], tame["G"][:, 0, 0] = 2.0 ** -rng.integers(40, 100), 0
    unit = 2.0 ** rng.integers(-60, 60)
    G[:, 1], h[:, 1] = unit * G[:, 1], unit * h[:, 1]
    idle = np.full((BATCH_SIZE, 1, n), 2.0 ** -rng.integers(40, 100))
    return Everyday(
        data | {"G": np.concatenate([G, idle], 1), "h": np.c_[h, np.ones(BATCH_SIZE)]}, tame
    )


def gaussian_rows(rng: Rng, n: int) -> Everyday:
    distance = np.linspace(0, 1, 2 * n + 3)[:, None] - rng.random((BATCH_SIZE, 1, n))
    G = np.exp(-(distance**2) / 2 / rng.uniform(0.02, 0.2) ** 2).astype(np.float32).astype(float)
    q, h = -exact(rng.random((BATCH_SIZE, n))), 0.5 + exact(rng.random((BATCH_SIZE, 2 * n + 3)))
    return Everyday(
        hessian(rng, n) | {"q": q, "G": G, "h": h, "lower": np.zeros(n), "upper": np.full(n, 10.0)}
    )


def bell_curves(rng: Rng, n: int) -> Everyday:
    """Transport between densities whose tails go down to 1e-60."""
    grid = np.linspace(0, 1, 2 + n // 3)
    centres, widths = rng.uniform(0.15, 0.85, (BATCH_SIZE, 2, 1)), rng.uniform(0.05, 0.2, (2, 1))
    masses = normalised(np.exp(-((grid - centres) ** 2) / 2 / widths**2))
    cost = np.tile(exact((grid[:, None] - grid) ** 2).ravel(), (BATCH_SIZE, 1))
    return Everyday(transport(rng, masses, cost), rounded=True)


def softmax_masses(rng: Rng, n: int) -> Everyday:
    """Computed in float32, whatever dtype they are then given in."""
    scores = (rng.uniform(1, 6) * rng.normal(size=(BATCH_SIZE, 2, 2 + n // 3))).astype(np.float32)
    masses = normalised(np.exp(scores)).astype(float)
    data = transport(rng, masses)
    tame = {"b": normalised(masses).reshape(BATCH_SIZE, -1)}
    return Everyday(as_rows(data) if rng.random() < 0.3 else data, tame, rounded=True)


def earth_mover(rng: Rng, n: int) -> Everyday:
    """Inequalities for the marginals, and a total that was summed in float32."""
    k = 2 + n // 3
    weights = rng.normal(size=(BATCH_SIZE, 2, k)).clip(min=0).astype(np.float32) + np.float32(1e-3)
    masses = np.float32(k) * normalised(weights)
    data = transport(rng, masses.astype(float))
    total = {"A": np.ones((1, k * k)), "b": masses.sum(-1).min(-1, keepdims=True).astype(float)}
    tame = {"b": masses.astype(float).sum(-1).min(-1, keepdims=True)}
    return Everyday(as_rows(data | {"G": data["A"], "h": data["b"]} | total), tame, rounded=True)


def tied_paths(rng: Rng, n: int) -> Everyday:
    """Shortest paths through a grid whose edges cost small whole numbers."""
    k = 2 + n // 8
    edges = [(i, i + 1) for i in range(k * k) if (i + 1) % k] + [
        (i, i + k) for i in range(k * k - k)
    ]
    A = np.zeros((k * k, len(edges)))
    for edge, ends in enumerate(edges):
        A[ends, edge] = 1, -1
    q, b = (
        rng.integers(rng.integers(2), 3, (BATCH_SIZE, len(edges))) * 1.0,
        np.eye(k * k)[0] - np.eye(k * k)[-1],
    )
    ridge = {"Q": np.eye(len(edges)) / 1024} if rng.random() < 0.5 else {}
    data = ridge | {
        "q": q,
        "A": A,
        "b": b,
        "lower": np.zeros(len(edges)),
        "upper": np.ones(len(edges)),
    }
    return Everyday(as_rows(data) if rng.random() < 0.3 else data)


def whole_numbers(rng: Rng, n: int) -> Everyday:
    """Many zeros, and many constraints that are tight at one point."""
    G, A = (
        rng.integers(-1, 2, (m, n)) * (rng.random((m, n)) < 0.5) * 1.0 for m in (2 * n, n // 3 + 1)
    )
    point = rng.integers(0, 3, (BATCH_SIZE, n)) * (rng.random((BATCH_SIZE, n)) < 0.5)
    h = point @ G.T + rng.integers(0, 2, (BATCH_SIZE, 2 * n))
    data = {
        "q": rng.integers(-2, 3, (BATCH_SIZE, n)) * 1.0,
        "G": G,
        "h": h,
        "A": A,
        "b": point @ A.T,
    }
    return Everyday(hessian(rng, n) | data | {"lower": np.zeros(n), "upper": np.full(n, 2.0)})


def bounds_as_rows(rng: Rng, n: int) -> Everyday:
    """Some twice and in other units, and each equality as two inequalities."""
    data = polytope(rng, n)
    rows = as_rows({k: v for k, v in data.items() if k not in "Ab"})
    G, h = [rows["G"], 3 * rows["G"][:, -n:]], [rows["h"], 3 * rows["h"][:, -n:]]
    if "A" in data:
        A = np.broadcast_to(data["A"], (BATCH_SIZE, *data["A"].shape[-2:]))
        G, h = [*G, A, -A], [*h, data["b"], -data["b"]]
    return Everyday(rows | {"G": np.concatenate(G, 1), "h": np.concatenate(h, 1)})


def decaying_state(rng: Rng, n: int) -> Everyday:
    """A controller that brings a stable system to rest long before its horizon."""
    n, rate = n + 1, 2.0 ** -rng.integers(1, 5)
    A, b = np.c_[np.eye(n) - rate * np.eye(n, k=-1), -np.eye(n)], np.zeros((BATCH_SIZE, n))
    b[:, 0] = exact(4 * rng.normal(size=BATCH_SIZE))
    limit = np.r_[np.full(n, np.inf), np.full(n, 0.25)]
    data = {"Q": np.eye(2 * n), "q": np.zeros((BATCH_SIZE, 2 * n)), "A": A, "b": b}
    return Everyday(data | {"lower": -limit, "upper": limit})


def capped_weights(rng: Rng, n: int) -> Everyday:
    """A budget that a whole number of caps uses up."""
    scores, budget = (
        rng.integers(-5, 6, (BATCH_SIZE, n)) * 1.0,
        rng.integers(0, n + 1, (BATCH_SIZE, 1)) / 4,
    )
    data = {
        "q": scores,
        "A": np.ones((1, n)),
        "b": budget,
        "lower": np.zeros(n),
        "upper": np.full(n, 0.25),
    }
    return Everyday(hessian(rng, n) | data)


def uniform_masses(rng: Rng, n: int) -> Everyday:
    data = transport(rng, np.ones((BATCH_SIZE, 2, 2 + n // 5)))
    return Everyday(as_rows(data) if rng.random() < 0.3 else data)


def signed_flows(rng: Rng, n: int) -> Everyday:
    """Each is the difference of two parts that cannot be negative, and half of them are zero."""
    k = n // 2
    root = np.eye(k) + np.tril(rng.integers(-1, 2, (k, k)), -1) / 4
    flows = rng.integers(-2, 3, (BATCH_SIZE, k)) * (rng.random((BATCH_SIZE, k)) < 0.5)
    split = np.c_[root, -root]
    data = {"Q": split.T @ split, "q": -flows @ root.T @ split, "lower": np.zeros(2 * k)}
    return Everyday(as_rows(data) if rng.random() < 0.5 else data)


def unequal_masses(rng: Rng, n: int) -> Everyday:
    """In every other problem, one side has 1e-4 to 1e-1 more than the other."""
    masses = rng.integers(1, 9, (BATCH_SIZE, 1, 2 + n // 3)) * 1.0
    masses = np.concatenate([masses, rng.permuted(masses, axis=2)], 1)
    masses[1::2, 0] *= 1 + 2.0 ** -rng.integers(3, 14, (BATCH_SIZE // 2, 1))
    return Everyday(transport(rng, masses), conflicts=tuple(range(1, BATCH_SIZE, 2)))


def unreachable_budget(rng: Rng, n: int) -> Everyday:
    """In every other problem, an inequality asks for more than the box has."""
    problem = Everyday(polytope(rng, n))
    G, h = problem.data["G"], problem.data["h"].copy()
    least = np.broadcast_to(G[..., 0, :].clip(max=0).sum(-1), BATCH_SIZE)
    h[1::2, 0] = least[1::2] - 2.0 ** -rng.integers(0, 8, BATCH_SIZE // 2)
    data = problem.data | {"h": h}
    return replace(
        problem,
        data=as_rows(data) if rng.random() < 0.5 else data,
        conflicts=tuple(range(1, BATCH_SIZE, 2)),
    )


SOLVABLE = (
    forbidding_cost, forbidden_pairs, bound_for_none, outlying_entry, gaussian_rows, bell_curves,
    softmax_masses, earth_mover, tied_paths, whole_numbers, bounds_as_rows, decaying_state,
    capped_weights, uniform_masses, signed_flows,
)  # fmt: skip
DEGENERATE = (
    tied_paths,
    whole_numbers,
    bounds_as_rows,
    capped_weights,
    uniform_masses,
    signed_flows,
)
INVALID = (unequal_masses, unreachable_budget)
