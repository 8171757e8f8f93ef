"""Hard, degenerate and invalid problems, each judged by an independent certificate.

Run ``python -m benchmarks.stress``. To look at one batch::

    from benchmarks.stress import build

    batch = build("wide", "float64", index=3, seed=0)
    solution = batch.solve()
"""

from benchmarks.stress.catalog import build

__all__ = ["build"]
