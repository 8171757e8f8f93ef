"""Translates a CVXPY problem, once, into maps from its parameters to the data of `solve`.

`canonical.py` asks CVXPY for a QP, `reduction.py` takes out the variables that it has added, and
`translation.py` turns the result into `maps.py`. The other files need neither CVXPY nor SciPy.
"""

from .layer import CvxpyLayer

__all__ = ["CvxpyLayer"]
