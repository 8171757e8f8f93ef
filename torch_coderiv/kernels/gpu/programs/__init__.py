"""The code that runs on the device.

A vector is a block of `N` entries, padded with coordinates that are fixed at zero. A matrix is
symmetric and has a unit diagonal, and is only ever summed along its first axis, which keeps it in
registers. `tl.max` drops NaN, so no test here relies on seeing one.
"""

from .backward import backward
from .forward import forward
