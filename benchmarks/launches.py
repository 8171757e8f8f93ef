"""Count what a GPU would pay for: launches and host synchronisations, on a pretend accelerator.

A launch is any operation that is not a view or an allocation, forward and backward, for float32
inputs. The device has no sparse tensors, so the grid's matrix is a stencil in a LinearOperator,
whose own operations are counted too. Nothing here is a time.

With TRITON_INTERPRET=1 the Triton kernels run, and each counts as one launch. The interpreter
takes a second for a problem, so choose `--only few`.
"""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

import torch_coderiv as tc

from . import constrained, pretend_accelerator, report
from . import generators as make
from .problems import Problem
from .solvers import solve

Call = Callable[[], object]


def _moved(values: Tensor) -> Tensor:
    return values.float().to("pretend")


def _solved(generate: Callable[[], Problem]) -> Call:
    return partial(solve, generate().to("cpu", torch.float32).to("pretend", torch.float32))


def _constrained(generate: Callable[[], constrained.QP], **changes: object) -> Call:
    problem = generate().to("cpu", torch.float32).to("pretend", torch.float32)
    return partial(problem.run, lambda **data: tc.qp(**data | changes))


def _lassos(m: int, n: int) -> Problem:
    return make.lasso_at(make.gaussian(m, n), make.gaussian(4, m), 0.3, backward=True)


def _programs(*learned: str) -> constrained.QP:
    return replace(constrained.small(4, 8, 6, 2, 8), learned=learned)


def _grid(side: int) -> Call:
    """Elastic-plastic torsion: a loaded membrane within its distance from the boundary."""

    def laplacian(x: Tensor) -> Tensor:
        grid = x.unflatten(-1, (side, side))
        wide = torch.nn.functional.pad(grid, (1, 1, 1, 1))
        around = wide[..., :-2, 1:-1] + wide[..., 2:, 1:-1] + wide[..., 1:-1, :-2]
        return torch.add(around + wide[..., 1:-1, 2:], grid, alpha=-4).neg().flatten(-2)

    s = torch.arange(1, side + 1) / (side + 1)
    edge = torch.minimum(s, 1 - s)
    reach = _moved(torch.minimum(edge[:, None], edge).flatten())
    q = _moved(torch.full((side**2,), -5 / (side + 1) ** 2)).requires_grad_()
    Q = tc.LinearOperator(laplacian, laplacian, (side**2, side**2))
    return lambda: tc.box_qp(Q, q, -reach, reach).sum().backward()


def _convolution(count: int, side: int) -> Call:
    images = _moved(make.photograph_tiles(count, side)[:, None])
    layer = tc.nn.ConvLasso2d(1, 16, 5, tol=1e-4)
    state = {name: _moved(v.detach()) for name, v in layer.state_dict().items()}
    state["weight"].requires_grad_()
    return lambda: torch.func.functional_call(layer, state, images).sum().backward()


WORKLOADS: dict[str, Callable[[], Call]] = {
    "few boxes": partial(_solved, partial(make.box_layer, 4, 10)),
    "few lassos": partial(_solved, partial(_lassos, 30, 12)),
    "few codes": partial(_solved, partial(_lassos, 24, 80)),
    "few QPs": partial(_constrained, partial(_programs, "Q", "q")),
    "few QPs, learned constraints": partial(_constrained, partial(_programs, "Q", "q", "G", "h")),
    "box 1x50": partial(_solved, partial(make.box_layer, 1, 50)),
    "box 128x50": partial(_solved, partial(make.box_layer, 128, 50)),
    "box 4096x10": partial(_solved, partial(make.box_layer, 4096, 10)),
    "codes gaussian": partial(_solved, partial(make.photograph_codes, False, True)),
    "codes cosine": partial(_solved, partial(make.photograph_codes, True, True)),
    "constrained sudoku": partial(_constrained, constrained.sudoku),
    "constrained linear": partial(_constrained, constrained.battery, Q=None),
    "grid 100x100": partial(_grid, 100),
    "convolution 8x28x28": partial(_convolution, 8, 28),
}


def main() -> None:
    parser = report.command_line(__doc__, data=False)
    parser.add_argument("--json", action="store_true", help="print the counts as JSON")
    args, meter, counts = parser.parse_args(), pretend_accelerator.meter, {}
    _registrations = pretend_accelerator.install(float64=True)
    for name in report.select(WORKLOADS, args.only):
        call = make.seeded(args.seed, WORKLOADS[name])
        if name.startswith("few"):
            call()  # The first use of a kernel includes its test.
        meter.launches = meter.waits = 0
        call()
        counts[name] = meter.launches, meter.waits
    if args.json:
        print(json.dumps(counts))
    else:
        report.header("Workload", "Launches", "Synchronisations")
        for name, pair in counts.items():
            report.row(name, *(f"{count:,}" for count in pair))
    sys.stdout.flush()
    os._exit(0)  # Autograd's thread for the device may abort if it outlives the backend.


if __name__ == "__main__":
    main()
