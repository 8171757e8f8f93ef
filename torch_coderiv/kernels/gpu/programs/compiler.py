"""Which compilers may build the programs, whose threads would hang if they branched apart.

Every branch and loop tests a scalar, of which each thread computes its own copy. The copies have
the same bits, by induction. Arguments and loads from one address agree. An elementwise operation
is rounded once, as IEEE 754 says, since `launch.py` turns fusion off. A reduction swaps partial
results between pairs of lanes, for a sum, maximum or minimum that commutes, and warps read each
other's from shared memory. A fused `fma(a, b, other's product)` is what would not commute.
"""

import hashlib
import logging

import triton
from triton.runtime.cache import get_cache_manager

from ..settings import Variant
from . import backward, forward

# The code that these make for NVIDIA's GPUs keeps to that argument, as `make tritons` checks.
CHECKED = ("3.2", "3.3", "3.4", "3.5", "3.6", "3.7", "3.8", "3.9")


def prepare(variant: Variant) -> None:
    """Refuse any other compiler, and announce a variant that is not yet in Triton's cache."""
    target, version = triton.runtime.driver.active.get_current_target(), triton.__version__
    if target.backend != "cuda" or ".".join(version.split(".")[:2]) not in CHECKED:
        raise RuntimeError(f"Triton {version} for {target.backend} is not known to be safe")
    key = repr((version, target, variant, forward.cache_key, backward.cache_key))
    cache = get_cache_manager(hashlib.sha256(key.encode()).hexdigest())
    if not cache.get_file("announced"):
        logging.getLogger("torch_coderiv").warning(
            "torch_coderiv is compiling its GPU kernels. That takes several seconds for each size "
            "of problem, and they are then kept on disk. TORCH_CODERIV_FAST=0 does without them."
        )
        cache.put(b"", "announced")
