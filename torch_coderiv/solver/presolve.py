"""Brings a problem from the form in which the user wrote it to the one that is solved."""

from ..operators.constraints import matched
from ..penalties import CappedSimplex, Simplex
from ..problems import Statement


def presolve(given: Statement) -> Statement:
    """The same problem with a symmetric `Q`, and with `Q` and `C` in forms that go together."""
    f, g = given.f.symmetrised(), given.g
    # Every simplex of a `Quadratic` arrives with caps, for any masked entries of `q`.
    if type(g) is CappedSimplex and g.upper.isposinf().all():
        g = Simplex(g.total)
    if given.C is None:
        return Statement(f, g)
    hessian, C = matched(f.hessian, given.C)
    return given.replace(f=f.replace(hessian=hessian), C=C)
