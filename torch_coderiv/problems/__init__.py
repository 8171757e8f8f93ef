"""A flat batch of problems `f(x) + g(x) + h(C x + d)` and its points, as the algorithms see them.

There are three kinds, with one interface: a `Problem` has no `C`, a `Constrained` one has, and a
`FitProblem` is least squares on `A` itself. An algorithm that uses only that interface serves all.
"""

from .composite import Problem
from .constrained import Constrained
from .fit import FitProblem
from .point import Block, Iterate, Point, Statement
from .scaling import Scaling, Sizes
from .setup import set_up
