"""The one-sided derivative in a weight that is zero.

CVXPY states `huber`, `pos` or `max` through variables of its own. With a weight of zero they have
no cost, so their values are arbitrary, and so is the derivative through them. But as the weight
grows, the term acts on the rest as a force: its gradient at the solution, times the weight. That is
the multiplier which holds the rest in place while the term alone is minimised.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ...autograd.internals import are_plain, is_recording
from ...inputs import Term
from ...penalties import Box
from .model import Model


def has_zero_weight(model: Model, signs: dict[int, int]) -> bool:
    """Whether a derivative may be taken in one. A transform or a graph hides the values."""
    if not signs or model.options.get("smoothing"):
        return False
    weights = [model.inputs[place] for place in signs]
    if torch.compiler.is_compiling():
        return torch.compiler.is_exporting() or any([v.requires_grad for v in weights])  # noqa: C419
    if not (is_recording() and are_plain(weights)):
        return is_recording()
    tracked = [v for v in weights if v.requires_grad or unpack_dual(v).tangent is not None]
    return any(bool((v == 0).any()) for v in tracked)


def solve_at_zero_weights(model: Model, signs: dict[int, int]) -> tuple[list[Tensor], Any]:
    """As `Model.solve` when it is complete."""
    fixed = [v.detach() for v in model.inputs]
    raised, others = list(fixed), list(model.inputs)
    for place, sign in signs.items():
        weight = model.inputs[place]
        raised[place] = torch.where(weight == 0, weight + sign, fixed[place])
        others[place] = torch.where(weight == 0, fixed[place], weight)

    quiet = model._replace(inputs=fixed, options={"on_failure": "ignore"})
    (x,), _ = quiet.solve(quiet.data(), False)
    held = model.maps["costs"].magnitudes(fixed, model.like) > 0
    pins = Box(torch.where(held, x, -torch.inf), torch.where(held, x, torch.inf))
    term = Term(pins, model.maps["identity"](fixed, model.like), names=("x",) * 5)
    (_, *multipliers), _ = quiet.solve(quiet.data(raised), True, term)
    *changes, reaction = [(v - v.detach()).nan_to_num(0) for v in multipliers]

    data = model.data(others)  # A weight that is also in a constraint acts there as any input does.
    (x, *multipliers), solution = model.solve(data | {"q": data.get("q", 0) - reaction}, True)
    return [x, *[v + change for v, change in zip(multipliers, changes, strict=True)]], solution
