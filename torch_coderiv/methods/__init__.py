"""The paper's methods, and the loop in which every method runs.

`newton.py` is the paper. `envelope.py` and `unconstrained.py` apply it to two kinds of function.
"""

from .options import GDNM, GRNM, Options
