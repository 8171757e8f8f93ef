"""Every kind of problem by name, and the seeded builder of its batches."""

import zlib

import torch

from benchmarks.stress import edges, invalid, singular
from benchmarks.stress.batch import Batch, Draw

SOLVABLE = {kind.__name__: kind for kind in (*singular.KINDS, *edges.KINDS)}
INVALID = {kind.__name__: kind for kind in invalid.KINDS}
KINDS = SOLVABLE | INVALID
DTYPES = {"float64": torch.float64, "float32": torch.float32}

BATCH_SIZE = 32
# Shuffled, so that a short run also meets both small and large problems.
SIZES = (8, 50, 2, 20, 150, 1, 13, 75, 3, 30, 100, 5)


def build(kind: str, dtype: str, index: int, seed: int = 0, device: str = "cpu") -> Batch:
    """Batch number ``index`` of a kind. It depends on no other batch, nor on the device."""
    key = zlib.crc32(f"{kind} {dtype} {index} {seed}".encode())
    draw = Draw(key, BATCH_SIZE, SIZES[index % len(SIZES)], DTYPES[dtype])
    return KINDS[kind](draw).map(lambda tensor: tensor.to(device, DTYPES[dtype]))
