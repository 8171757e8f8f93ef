"""What must hold on any device. As a script, runs it all on the pretend one and prints JSON."""

import contextlib
import functools
import json
import os
import sys
import traceback
import warnings
from pathlib import Path

import torch
from layer_cases import CASES, assert_same, definite, draw, loss_of, tracked, value_and_gradients

import torch_coderiv as tc


def agrees_with_the_cpu(layer, inputs, device, dtype, **options):
    expected = value_and_gradients(layer, inputs, **options)
    actual = value_and_gradients(layer, [v.to(dtype).to(device) for v in inputs], **options)
    assert all(v.device.type == device and v.dtype == dtype for v in actual)
    tol = 1e-8 if dtype == torch.float64 else 1e-3
    assert_same([v.cpu().double() for v in actual], list(expected), tol)


def _failures(Q, q, **options):
    lower = torch.tensor([[-1.0], [2.0]]).to(q)
    return tc.box_qp(Q, q, lower, 1.0, on_failure="ignore", **options).nan_to_num()


def _second_derivative(A, b, mu):
    return torch.autograd.grad(loss_of(tc.lasso(A, b, mu)), mu, create_graph=True)[0]


def _in_cones(Q, q, C, alpha):
    """Each kind of cone, on rows of its own."""
    cones = tc.SecondOrderCone(), tc.ExponentialCone(), tc.PowerCone(alpha), tc.SemidefiniteCone(2)
    parts = zip(cones, C.split([3, 3, 3, 4]), strict=True)
    terms = [tc.Composed(cone, rows, offset=0.1) for cone, rows in parts]
    return tc.solve(tc.Quadratic(Q, q), None, *terms).x


def _cone_as_g(Q, q, alpha):
    return tc.solve(tc.Quadratic(Q, q), tc.PowerCone(alpha)).x


def _chain(n):
    ones = torch.ones(n, dtype=torch.float64)
    Q = torch.diag(2 * ones) - torch.diag(ones[1:], 1) - torch.diag(ones[1:], -1)
    return Q, -1e-2 * torch.linspace(-1, 1, n, dtype=torch.float64) - 1e-3


def _module(make, shape, device, dtype):
    torch.manual_seed(0)
    here, there = make(dtype=dtype), make(device=device, dtype=dtype)
    there.load_state_dict(here.state_dict())
    results = []
    for module in (here, there):
        x = module(draw(*shape).to(dtype).to(module.weight.device))
        results.append([v.cpu() for v in (x, *torch.autograd.grad(loss_of(x), module.weight))])
    assert_same(*results, 1e-8 if dtype == torch.float64 else 1e-3)


def _scenario(layer, inputs, **options):
    return functools.partial(agrees_with_the_cpu, layer, inputs, **options)


_CONES = definite(15), draw(2, 15, seed=1), draw(13, 15, seed=2) / 4, draw(1, seed=3).sigmoid()

SCENARIOS = {
    **{name: _scenario(*case) for name, case in CASES.items() if not name.startswith("nn.")},
    **{
        f"{name}-{method}": _scenario(*CASES[name], method=method)
        for name in ("lasso", "box_qp", "minimize")
        for method in ("gdnm", "grnm")
    },
    "smoothing": _scenario(*CASES["elastic"], smoothing=0.01),
    "smoothed rows": _scenario(*CASES["program"], smoothing=0.01),
    "cones": _scenario(_in_cones, _CONES),
    "cone as g": _scenario(_cone_as_g, (*_CONES[:2], _CONES[3])),
    "failures": _scenario(_failures, CASES["box"].inputs[:2]),
    "second derivative": _scenario(_second_derivative, CASES["lasso"].inputs),
    "wide": _scenario(lambda A, b: tc.lasso(A, b, 0.5), (draw(10, 1200) / 3, draw(10, seed=1))),
    "singular": _scenario(
        lambda A, b: tc.lasso(A.repeat(1, 2), b, 0.3) @ A.repeat(1, 2).T, CASES["lasso"].inputs[:2]
    ),
    "chain": _scenario(lambda Q, q: tc.box_qp(Q, q, 0, 0.2), _chain(30)),
    "nn.Lasso": functools.partial(_module, functools.partial(tc.nn.Lasso, 5, 4), (2, 5)),
    "nn.BoxQP": functools.partial(_module, functools.partial(tc.nn.BoxQP, 4, -1, 1), (2, 4)),
    "nn.Conv": functools.partial(
        _module, functools.partial(tc.nn.ConvLasso2d, 1, 2, 2, 0.5), (1, 3, 3)
    ),
}


def count_waits(kind, batch, device, dtype, counter):
    """`counter()` is a context that yields a function for the number of waits so far."""
    if kind == "lasso":
        smooth, penalty = tc.LeastSquares, tc.L1(0.1)
        inputs = draw(24, 48) / 5, draw(batch, 24, seed=1)
    else:
        smooth, penalty = tc.Quadratic, tc.Box(-1, 1)
        inputs = definite(30, batch, ridge=0.01), draw(batch, 30, seed=1)
    inputs = tracked(v.to(dtype).to(device) for v in inputs)
    with counter() as waits:
        solution = tc.solve(smooth(*inputs), penalty)
        forward = waits()
        solution.x.sum().backward()
        backward = waits() - forward
    return {"steps": int(solution.iterations.max()), "forward": forward, "backward": backward}


WORKLOADS = [(kind, batch) for kind in ("box_qp", "lasso") for batch in (1, 16, 256)]


def main(dtype):
    sys.path.append(str(Path(__file__).resolve().parents[2]))
    from benchmarks.pretend_accelerator import install, meter

    _registrations = install(float64=dtype == torch.float64)
    warnings.simplefilter("error", tc.ConvergenceWarning)

    @contextlib.contextmanager
    def counter():
        meter.waits = meter.largest = 0
        yield lambda: meter.waits

    report = {}
    mixed = functools.partial(torch.add, torch.ones(2), torch.ones(2, device="pretend"))
    for name, scenario in {**SCENARIOS, "mixed": lambda *_: mixed()}.items():
        try:
            if name != "sparse":
                scenario("pretend", dtype)
            report[name] = ""
        except Exception:
            report[name] = traceback.format_exc()
    for kind, batch in WORKLOADS:
        counts = count_waits(kind, batch, "pretend", dtype, counter)
        report[f"{kind}-{batch}"] = {**counts, "largest": meter.largest}
    print(json.dumps(report), flush=True)
    # Autograd's thread for the device may abort if it outlives a backend written in Python.
    os._exit(0)


if __name__ == "__main__":
    main(getattr(torch, sys.argv[1]))
