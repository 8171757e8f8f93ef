"""The Newton system of a lifted problem, whose matrix is symmetric and indefinite.

`condensed.py` eliminates `z`. `dense.py` and `sparse.py` factorise what is left, with a little
damping. `system.py` chooses among them, and refines the damping away.
"""

from .dense import DualMatrix, dual_matrix
from .system import SaddleSystem, factor_bytes

__all__ = ["DualMatrix", "SaddleSystem", "dual_matrix", "factor_bytes"]
