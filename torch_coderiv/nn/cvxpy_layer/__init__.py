"""Translates a CVXPY problem, once, into maps from its parameters to the data of `solve`.

`written.py` checks the problem, `canonical.py` asks CVXPY for a cone program, `reduction.py` takes
out the variables that it has added, and `translation.py` turns the result into `maps.py`. Only the
first two use CVXPY's private parts. A layer that has been made needs neither CVXPY nor SciPy.
"""

from .layer import CvxpyLayer
