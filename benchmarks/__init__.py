"""Benchmarks. Run each from the root of the checkout, as in `python -m benchmarks.speed`."""

import os

os.environ.setdefault("TORCH_CODERIV_FAST", "1")  # They wait for the kernels.
