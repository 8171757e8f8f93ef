"""The kinds that `written.py` judges, by name, and the seeded builder of their batches."""

import zlib

import numpy as np

from benchmarks.stress import functions, models, terms
from benchmarks.stress.written import Case, judge

__all__ = ["INVALID", "KINDS", "SOLVABLE", "build", "judge"]

SOLVABLE = {k.__name__: k for k in (*models.SOLVABLE, *terms.SOLVABLE, *functions.SOLVABLE)}
INVALID = {k.__name__: k for k in (*models.INVALID, *functions.INVALID)}
KINDS = SOLVABLE | INVALID
SIZES = (4, 3, 8, 2, 6, 5, 12)


def build(kind: str, index: int, seed: int = 0) -> Case:
    """Batch number `index` of a kind."""
    rng = np.random.default_rng(zlib.crc32(f"{kind} {index} {seed}".encode()))
    return KINDS[kind](rng, SIZES[index % len(SIZES)])
