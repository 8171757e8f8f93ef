"""Places in the tensor of constants. Triton would round a float argument to float32."""

import triton.language as tl

from ..settings import Constants

TOL, FINEST, NOISE, WEAK, SIGMA, DAMPING, TIE, NEAR, REACH, SMALLEST, MOST_CONDITION = (
    tl.constexpr(place) for place in range(len(Constants._fields))
)
