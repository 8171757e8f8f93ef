"""Every kind of problem by name, and the seeded builder of its batches."""

import warnings
import zlib

import torch

from benchmarks.stress import conditioned, edges, formats, invalid, realistic, singular
from benchmarks.stress.batch import Batch, Draw

DEGENERATE = {kind.__name__: kind for kind in (*singular.KINDS, *edges.KINDS)}
ILL_CONDITIONED = {
    kind.__name__: kind for kind in (*conditioned.KINDS, *realistic.KINDS, *formats.KINDS)
}
SOLVABLE = DEGENERATE | ILL_CONDITIONED
INVALID = {kind.__name__: kind for kind in invalid.KINDS}
KINDS = SOLVABLE | INVALID
DTYPES = {"float64": torch.float64, "float32": torch.float32}

BATCH_SIZE = 32
# Shuffled, so that a short run also meets both small and large problems.
SIZES = (8, 50, 2, 20, 150, 1, 13, 75, 3, 30, 100, 5)
ILL_CONDITIONED_SIZES = (8, 30, 3, 20, 60, 5, 13, 40, 2, 10)
# The most Newton steps that a solved problem may take, unless its kind is ill-conditioned.
STEP_LIMIT = 120


def batch_size(kind: str) -> int:
    return formats.CHAIN_BATCH_SIZE if KINDS[kind] in formats.CHAINS else BATCH_SIZE


def build(kind: str, dtype: str, index: int, seed: int = 0, device: str = "cpu") -> Batch:
    """Batch number ``index`` of a kind. It depends on no other batch, nor on the device."""
    key = zlib.crc32(f"{kind} {dtype} {index} {seed}".encode())
    sizes = ILL_CONDITIONED_SIZES if kind in ILL_CONDITIONED else SIZES
    draw = Draw(key, BATCH_SIZE, sizes[index % len(sizes)], DTYPES[dtype])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return KINDS[kind](draw).map(lambda tensor: tensor.to(device, DTYPES[dtype]))
