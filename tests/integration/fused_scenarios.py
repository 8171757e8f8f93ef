"""What must hold of the Triton kernels. As a script, runs it all in Triton's
interpreter on the pretend device, and prints JSON."""

import functools
import json
import os
import sys
import traceback
import warnings
from dataclasses import replace
from pathlib import Path
from unittest import mock

import torch
from layer_cases import assert_same, definite, draw, value_and_gradients

import torch_coderiv as tc
from torch_coderiv import kernels
from torch_coderiv.kernels.gpu import launch

sys.path.append(str(Path(__file__).resolve().parents[2]))

BOX = functools.partial(tc.box_qp, lower=-0.5, upper=0.5), (definite(6, 2), draw(2, 6, seed=1))
LASSO = tc.lasso, (draw(12, 7), draw(2, 12, seed=1), 2 + draw(7, seed=2) / 4)
CODES = functools.partial(tc.lasso, mu=4.0), (draw(16, 70), draw(16, seed=1))
NNLS = tc.nnls, (draw(2, 30, 18), draw(2, 30, seed=1))
QP = (
    functools.partial(tc.qp, lower=-0.6),
    (definite(5), draw(2, 5, seed=1), draw(2, 4, 5, seed=2), 0.1 + draw(4, seed=3).abs() / 4,
     draw(1, 5, seed=4), draw(2, 1, seed=5) / 8),
)  # fmt: skip


def agrees(layer, inputs, device, dtype=torch.float64):
    with mock.patch.dict(os.environ, TORCH_CODERIV_FAST="0"):
        expected = value_and_gradients(layer, [v.to(dtype) for v in inputs])
    actual = value_and_gradients(layer, [v.to(dtype).to(device) for v in inputs])
    assert_same([v.cpu() for v in actual], list(expected), 1e-9 if dtype == torch.float64 else 1e-4)


def route(layer, inputs, device, dtype=torch.float64):
    from benchmarks.routes import route_of

    moved = [v.to(dtype).to(device) for v in inputs]
    return route_of(lambda: value_and_gradients(layer, moved))


def is_fused(layer, inputs, device, dtype=torch.float64):
    """It agrees with the torch path, and needs no part of that."""
    agrees(layer, inputs, device, dtype)
    assert (found := route(layer, inputs, device, dtype)) == ("kernel", "kernel"), found


def keeps_ties_on_their_bounds(device):
    """The budget is used up by whole caps, so a small change in `q` moves nothing."""
    q = torch.tensor([[-2.0, 4, 0, 1, 1, 3, 0, -2], [-5, 2, -1, 0, -5, 0, -1, 3]]).double()
    Q, A, b = torch.eye(8).double() / 1024, torch.ones(1, 8).double(), q.new_tensor([[0.5], [1]])
    Q, A, b = (v.to(device) for v in (Q, A, b))
    x, gradient = value_and_gradients(
        lambda q: tc.qp(Q, q, A=A, b=b, lower=0, upper=0.25), [q.to(device)]
    )
    assert torch.equal(x.cpu(), 0.25 * (q < 0).double()), x
    assert not gradient.any(), gradient


def reports_faults(device):
    Q, q = definite(3).repeat(6, 1, 1), draw(6, 3, seed=1)
    lower = -torch.ones_like(q)
    q[1, 0], Q[2, 0, 1], lower[3, 1], Q[4, 2, 2] = torch.nan, torch.inf, 2, -1
    Q[5], q[5], lower[5] = torch.ones(3, 3), torch.tensor([1.0, -1, 0]), -torch.inf
    upper = torch.where(lower.isinf(), torch.inf, 1)
    data = [v.to(device) for v in (Q, q, lower, upper)]
    found = tc.box_qp(*data, on_failure="ignore", full_output=True).status.tolist()
    names = "CONVERGED NOT_FINITE NOT_FINITE INFEASIBLE NOT_CONVEX UNBOUNDED"
    assert [tc.Status(code).name for code in found] == names.split()


def passes_stress(device):
    from benchmarks.stress import Setting, catalog, judge

    for kind in (
        [*catalog.DEGENERATE][::9] + [*catalog.ILL_CONDITIONED][:1] + [*catalog.INVALID][:1]
    ):
        with mock.patch.object(catalog, "BATCH_SIZE", 2):
            batch = catalog.build(
                kind, "float64", 2 if kind in catalog.DEGENERATE else 0, 0, device
            )
        assert not (tally := judge(batch, Setting("auto", "built"), None)).failures, (kind, tally)


def passes_everyday_stress(device):
    from benchmarks.stress import referee

    for kind in ("bounds_as_rows", "unreachable_budget"):
        built = referee.build(kind, 2)
        data = {k: v[:2] if v.ndim > 1 + (k in "QGA") else v for k, v in built.data.items()}
        built = replace(built, data=data | {"Q": torch.eye(2).double().numpy()})
        found = referee.solve(built, torch.float64, device)[0]
        with mock.patch.dict(os.environ, TORCH_CODERIV_FAST="0"):
            expected = referee.solve(built, torch.float64)[0]
        assert found.status.tolist() == expected.status.tolist(), kind
        assert_same([found.x.cpu().nan_to_num()], [expected.x.nan_to_num()], 1e-9)


def counts_launches(device):
    from benchmarks import launches, pretend_accelerator
    from benchmarks.generators import seeded

    for name, most in {"few boxes": (60, 2), "few lassos": (100, 3)}.items():
        call, meter = seeded(0, launches.WORKLOADS[name]), pretend_accelerator.meter
        meter.launches = meter.waits = 0
        known = launch._on_device.cache_info().misses
        call()
        copies = launch._on_device.cache_info().misses - known  # Only a first call makes these.
        assert meter.launches - copies <= most[0], (name, meter)
        assert meter.waits - copies <= most[1], (name, meter)


def afresh(patch, warned, device):
    """With something broken from the start, the answers stand, after so many warnings."""
    with (
        patch,
        mock.patch.object(launch, "_tested", set()),
        mock.patch.object(launch, "_given_up", set()),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        agrees(*BOX, device), agrees(*LASSO, device)
    assert [warned in str(w.message) for w in caught] == [True] * bool(warned), caught


def _spoilt(*arguments, launch_program=launch._launch):
    first, *rest = launch_program(*arguments)
    return [first * 1.001, *rest]


def survives_wrong_answers(device):
    agrees(*BOX, device)
    with mock.patch.object(launch, "_launch", _spoilt):
        for case in (BOX, LASSO):
            agrees(*case, device)
        assert (found := route(*BOX, device)) == ("both", "both"), found


def _fallback(warned, *arguments, **options):
    return functools.partial(afresh, mock.patch.object(*arguments, **options), warned)


_NO_COMPILER = RuntimeError("Failed to find C compiler")
AGREEMENTS = {
    "box": functools.partial(is_fused, *BOX),
    "float32": functools.partial(is_fused, *BOX, dtype=torch.float32),
    "lasso": functools.partial(is_fused, *LASSO),
    "nnls": functools.partial(is_fused, *NNLS),
    "codes": functools.partial(is_fused, *CODES),
    "constraints": functools.partial(agrees, *QP),
    "ties": keeps_ties_on_their_bounds,
    "faults": reports_faults,
    "stress": passes_stress,
    "everyday stress": passes_everyday_stress,
}
FALLBACKS = {
    "no Triton": _fallback("", kernels, "_has_triton", bool),
    "no compiler": _fallback("C compiler", launch, "_launch", side_effect=_NO_COMPILER),
    "failed test": _fallback("known problem", launch, "_launch", _spoilt),
    "switched off": functools.partial(
        afresh, mock.patch.dict(os.environ, TORCH_CODERIV_FAST="0"), ""
    ),
    "wrong answers": survives_wrong_answers,
}
# The launches come last, when the kernels have had their tests.
SCENARIOS = AGREEMENTS | FALLBACKS | {"launches": counts_launches}


def _hasten_interpreter():
    """It patches Triton's language at each call of a function. Once for a module and launch do."""
    from triton.runtime.interpreter import InterpretedFunction

    call, run, patched = InterpretedFunction.__call__, InterpretedFunction.run, set()

    def quick_call(self, *arguments, **options):
        if self.fn.__module__ in patched:
            return self.rewrite()(*arguments, **options)
        patched.add(self.fn.__module__)
        return call(self, *arguments, **options)

    def fresh_run(self, *arguments, **options):
        patched.clear()
        return run(self, *arguments, **options)

    InterpretedFunction.__call__, InterpretedFunction.run = quick_call, fresh_run


def main():
    from benchmarks.pretend_accelerator import install

    _hasten_interpreter()
    _registrations, report = install(float64=True), {}
    warnings.filterwarnings("error", module="torch_coderiv")
    for name, scenario in SCENARIOS.items():
        try:
            report[name] = scenario("pretend") or ""
        except Exception:
            report[name] = traceback.format_exc()
    print(json.dumps(report), flush=True)
    os._exit(0)  # Autograd's thread for the device may abort if it outlives the backend.


if __name__ == "__main__":
    main()
