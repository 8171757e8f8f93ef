"""Translates a CVXPY problem, once, into maps from its parameters to the data of `solve`.

`canonical.py` asks CVXPY for a QP, `reduction.py` takes out the variables that it has added, and
`translation.py` turns the result into `maps.py`. Those and `layer.py` need neither CVXPY nor SciPy.
"""

from .layer import CvxpyLayer

__all__ = ["CvxpyLayer"]
