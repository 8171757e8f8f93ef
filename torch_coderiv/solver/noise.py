"""Data of the constraints that are only what rounding has left of a zero.

A side that should be zero is often 1e-16 of the others, with either sign, and so is an entry such
as `cos(pi / 2)`. Taken at their word, they make constraints conflict or leave them no interior.
"""

import torch
from torch import Tensor

from ..batch import any_entry
from ..methods.results import Results
from ..operators.constraints import is_long, split_by_size
from ..problems import Point, Statement
from ..problems.scaling import typical
from ..tolerances import NOISE_OF_ZERO, precision
from .rewriting import Rewriting, with_sides


def without_plain_noise(given: Statement) -> Rewriting | None:
    """For presolve: zero for the tiny sides of a problem, if a cancellation has plainly left all
    of them, and no bound of `x` is tiny too."""
    tiny, least = _tiny_sides(given)
    doubts = [is_long(v) for v in tiny]
    doubts += [(v.abs() < least) & (v != 0) for v in _bounds(given)]
    plain = ~any_entry(torch.cat(doubts, 1))
    tiny = [v * plain for v in tiny]
    return _with_sides_less(given, tiny) if torch.cat(tiny, 1).any() else None


def without_noise(given: Statement, failed: Results) -> Rewriting | None:
    """A second attempt: zero for every tiny side, and for every tiny entry of `C`."""
    (tiny, least), norms = _tiny_sides(given), _row_norms(given)
    kept, dropped = split_by_size(given.C, precision(norms.dtype).noise * norms)
    if not torch.cat([*tiny, dropped.magnitudes.mv(torch.ones_like(given.f.q))], 1).any():
        return None

    def leeway(point: Point) -> tuple[Tensor, Tensor]:
        """An entry was no noise if its variable is so large that it matters."""
        of_entries = dropped.magnitudes.mv(point.x.abs()).fmin(least * norms)
        return dropped.magnitudes.rmv(point.y.abs()), of_entries + tiny[0].abs() + tiny[1].abs()

    return _with_sides_less(given.replace(C=kept), tiny)._replace(leeway=leeway)


def _with_sides_less(given: Statement, tiny: list[Tensor]) -> Rewriting:
    lower, upper = (side - noise for side, noise in zip(given.h.bounds(), tiny, strict=True))
    moved = tiny[0].abs() + tiny[1].abs()
    return with_sides(given, lower, upper)._replace(leeway=lambda _: (0.0, moved))


def _tiny_sides(given: Statement) -> tuple[list[Tensor], Tensor]:
    """The lower and the upper sides where they may be noise, and elsewhere zero. Also the size
    under which an entry of `x` may be."""
    norms = _row_norms(given)
    sides = [torch.zeros_like(norms) + v for v in given.h.bounds()]
    size = typical([*_bounds(given), *[v / norms for v in sides]])
    least = NOISE_OF_ZERO * precision(norms.dtype).eps * size
    return [torch.where(v.abs() < least * norms, v, 0) for v in sides], least


def _row_norms(given: Statement) -> Tensor:
    return given.C.squares.mv(torch.ones_like(given.f.q)).sqrt()


def _bounds(given: Statement) -> list[Tensor]:
    return [v for v in (given.g.lower, given.g.upper) if v is not None]
