"""The paper's methods, and the loop in which every method runs.

`newton.py` is the paper. `envelope.py` and `smooth.py` are the two kinds of function that it is
applied to, and `composite.py` and `unconstrained.py` guard its steps on them.
"""

from .options import GDNM, GRNM, Options
