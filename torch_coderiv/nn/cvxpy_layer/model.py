"""A translated problem at some values of its parameters."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...inputs import Term, solve_problem
from ...losses import Loss
from ...operators import Dense, Sparse
from ...penalties import L1, Box
from ...tolerances import WIDENING
from .maps import places_in

_OF_LOSS = "A", "b", "weights", "l2", "Q", "q"
_DATA = *_OF_LOSS, "mu", "lower", "upper", "G", "h", "E", "e", "D", "d", "T", "nu"
_COSTS = "weights", "l2", "Q", "q", "mu", "nu"
_OPTIONS = {"method": "auto", "tol": None, "max_iter": None, "on_failure": "raise", "smoothing": 0}
_NAMES = "a constraint's factor", *["a constraint's side"] * 4


class Model(NamedTuple):
    """The layer's `maps`, and the flat `inputs` that they take.

    The data are formed and solved in the widest dtype, so the model's constants keep their digits.

    Attributes:
        narrow: Which inputs came in a narrower dtype, and so have had its rounding.
        like: A tensor of the widest dtype, on the inputs' device.
    """

    maps: Any
    inputs: list[Tensor]
    narrow: list[bool]
    like: Tensor
    batch: tuple[int, ...]
    options: dict[str, Any]

    def data(self, in_costs: list[Tensor] | None = None) -> dict[str, Any]:
        """The parts of the problem, by the names of their maps. Other inputs may stand `in_costs`,
        which are the factors of the objective's terms."""
        data = {
            name: self.maps[name]((name in _COSTS and in_costs) or self.inputs, self.like)
            for name in _DATA
            if name in self.maps
        }
        if "lower" in data and "upper" in data and (self._eps("lower") or self._eps("upper")):
            gap = (data["lower"] - data["upper"]).detach()
            rounding = 2 * WIDENING * (self._sizes("lower") + self._sizes("upper"))
            crossed = (gap > 0) & (gap <= rounding)
            met = data["upper"].detach() + (data["lower"] - data["lower"].detach())
            data["lower"] = torch.where(crossed, met, data["lower"])  # Each keeps its derivative.
        if "T" in data:
            T = data["T"] if isinstance(data["T"], Sparse) else Dense(data["T"])
            data["q"] = data["q"] + T.rmv(data["nu"])
        return data

    def constraints(self, data: dict[str, Any]) -> list[Term]:
        """Those of `G`, of `E`, and of the cones."""
        terms = []
        for name, side in (("G", "h"), ("E", "e")):
            if name in data:
                box = Box(data[side] if name == "E" else None, data[side])
                sizes = self._sizes(side) if any(self.narrow) else None
                terms.append(Term(box, data[name], None, _NAMES, sizes, self._eps(name)))
        for map_ in self.maps["cones"] if "cones" in self.maps else ():  # noqa: SIM401
            cone, C, offset = map_(self.inputs, self.like)
            terms.append(Term(cone, C, offset, _NAMES[: 2 + len(cone.parameters)]))
        return terms

    def solve(self, data: dict[str, Any], complete: bool, *more: Term) -> tuple[list[Tensor], Any]:
        """`x`, and if it is to be `complete` the multipliers of the constraints, of `D` and then of
        any `more` terms; and also the `Solution` in that case."""
        first = "b" if "b" in data else "q"
        data = data | {first: data[first].expand(*self.batch, -1)}
        f = Loss(**{name: data[name] for name in _OF_LOSS if name in data}, data_eps=self._eps("Q"))
        bounds, terms = (data.get("lower"), data.get("upper")), self.constraints(data)
        g = L1(data["mu"], *bounds) if "mu" in data else Box(*bounds)
        if "D" in data:
            terms.append(Term(L1(data["nu"]), data["D"], data.get("d"), _NAMES))
        options = tuple([self.options.get(name, default) for name, default in _OPTIONS.items()])
        found = solve_problem(f, g, [*terms, *more], None, options, complete)
        return [found.x, *getattr(found, "multipliers", ())] if complete else [found], found

    def _eps(self, name: str) -> float:
        """The rounding unit of the inputs on which this part depends, if that is not its own."""
        places = places_in(self.maps[name]) if name in self.maps and any(self.narrow) else []
        return torch.finfo(torch.float32).eps * any([self.narrow[v] for v in places])  # noqa: C419

    def _sizes(self, name: str) -> Tensor:
        return self.maps[name].magnitudes(self.inputs, self.like)
