"""The Newton system of a problem with constraints, whose matrix is symmetric and indefinite.

`condensed.py` eliminates `z`. `dense.py` and `sparse.py` factorise what is left, with a little
regularization, which `linalg/refinement.py` takes out again. `system.py` chooses among them.
"""

from .system import SaddleSystem, factor_bytes
