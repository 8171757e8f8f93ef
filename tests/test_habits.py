"""What people do without thinking works, or is told apart from what they meant."""

import inspect
import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from support import assert_near, definite, eye, inf, nan, normal, tensor, tracked, uniform
from torch._subclasses import FakeTensorMode

import torch_coderiv as tc
from torch_coderiv import memory, tolerances

A, b, Q, q = tensor([[1, 0], [0, 1], [1, 1]]), tensor([1, 2, 4]), eye(2), tensor([-1, 3])


@pytest.mark.parametrize(
    "layer",
    [
        lambda v, x0: tc.lasso(A, b * v, 0.1, x0=x0),
        lambda v, x0: tc.qp(Q, q * v, A, b, x0=x0),
        lambda v, x0: tc.minimize(lambda x, v: (x - v).cosh().sum(), x0, args=(v,)).x,
    ],
)
def test_the_last_solution_as_the_next_start(layer):
    (v,), x = tracked(tensor(1)), 0 * q
    for _ in range(2):
        x = layer(v, x)
        x.sum().backward()
    assert_near(v.grad, 2 * torch.autograd.grad(layer(v, 0 * q).sum(), v)[0])


@pytest.mark.parametrize(
    "layer",
    [
        lambda M, v: tc.lasso(M, b * v, 0.1),
        lambda M, v: tc.lasso(A * v, M[:, 0], 0.1, weights=M[:, 1] + 0),
        lambda M, v: tc.qp(Q, -v * b[:2], M, 1),
        lambda M, v: tc.minimize(lambda x, M, v: (M @ x - v).cosh().sum(), q, args=(M, v)).x,
    ],
)
def test_an_array_that_is_refilled_before_backward(layer):
    (v,), buffer = tracked(tensor(1)), A.numpy() + 0.5
    (expected,), x = torch.autograd.grad(layer(buffer, v).prod(), v), layer(buffer, v)
    buffer[:] = 7
    assert_near(torch.autograd.grad(x.prod(), v)[0], expected)


MASKED = np.ma.masked_equal([1, 2, -999], -999)


@pytest.mark.parametrize(
    "target",
    [
        [MASKED, MASKED],
        [[MASKED]],
        [1, 2, np.ma.masked],
        pd.array([1, 2, None], dtype="Float64"),
        pd.Series([1, 2, None], dtype="Int64"),
        pd.DataFrame([[1, 2, None]], dtype="Float64"),
    ],
)
def test_missing_values_are_not_taken_for_numbers(target):
    with pytest.raises(tc.SolveError, match="b holds NaN"):
        tc.nnls(A, target)
    assert_near(tc.nnls(A, target, weights=[1, 1, 0]).flatten()[:2], [1, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tc.box_qp(Q, q[:, None], -1, 1), r"q\.squeeze"),
        (lambda: tc.box_qp(Q, q, -1, b[:2, None]), r"upper\.squeeze"),
        (lambda: tc.lasso(A, b, b[:2, None]), r"mu\.squeeze"),
        (lambda: tc.qp(Q, q, A, b[:, None]), r"h\.squeeze"),
        (lambda: tc.box_qp(Q, q, -Q, b[:2]), r"qp\(Q, q, G, h\)"),
        (lambda: tc.nn.Lasso(3, 2, torch.nn.Parameter(b[0])), "learn_mu"),
        (lambda: tc.nn.ConvLasso2d(1, 2, 3, *tracked(b[0]), learn_mu=True), "log_mu"),
        (lambda: tc.nn.BoxQP(2, upper=torch.nn.Parameter(q)), "upper.*box_qp"),
    ],
)
def test_an_ambiguous_call_works_with_a_warning_at_the_callers_line(call, message):
    with pytest.warns(UserWarning, match=message) as caught:
        call()
    assert caught[0].filename == __file__


def test_a_batch_that_happens_to_have_n_problems_gets_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert tc.lasso(A, normal(2, 3), uniform(2, 1), lower=-uniform(2, 2)).shape == (2, 2)
        assert tc.qp(Q, normal(3, 2), A, uniform(3, 1)).shape == (3, 2)


@pytest.mark.parametrize("options", [{}, {"smoothing": 1e-9}, {"method": "grnm"}])
@pytest.mark.parametrize("upper", [None, 0.6])
def test_masked_scores_on_a_simplex_are_left_out(upper, options):
    H, g = definite(5), tc.Simplex(upper=upper)
    (scores,) = tracked(torch.cat([normal(4, 3) / 3, tensor([[inf, inf]] * 4)], 1))
    masked = tc.solve(tc.Quadratic(H, scores), g, **options)
    short = tc.solve(tc.Quadratic(H[:3, :3], scores[:, :3]), g)
    assert not masked.x[:, 3:].any()
    assert_near(masked.objective, short.objective)
    assert_near(*(torch.autograd.grad(v.x[:, 0].sum(), scores)[0] for v in (masked, short)), 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tc.lasso(A * nan, b, 1), "A holds NaN"),
        (lambda: tc.lasso(A, b * inf, nan), "b holds inf, and mu holds NaN"),
        (lambda: tc.box_qp(Q, q, x0=[0, inf]), "x0 holds inf"),
        (lambda: tc.qp(Q, q, A, b * nan, Q, q), r": h holds NaN\."),
        (lambda: tc.qp(Q, q, A, b, Q * nan, q), r": A holds NaN\."),
        (lambda: tc.nnls(A * 1e200, b), "overflow"),
        (lambda: tc.lasso(A, b, -1), r": mu must not be negative\.$"),
        (lambda: tc.lasso(A, b, 1, l2=-1), ": l2 must not be negative"),
        (lambda: tc.box_qp(-Q, q), "Q must be positive semidefinite"),
        (lambda: tc.lasso(A, normal(3, 5), 1), r"b\.mT"),
        (lambda: tc.lasso(A, b, 1, lowr=0), r"mean lower.*l2, lower, upper, weights, .*callback"),
        (lambda: tc.nn.BoxQP(2, rige=0), "mean ridge"),
    ],
)
def test_a_message_names_the_argument(call, message):
    with pytest.raises((tc.SolveError, TypeError, ValueError), match=message):
        call()


@pytest.mark.filterwarnings("ignore")
def test_jit_trace_points_to_export():
    with pytest.raises(RuntimeError, match=r"torch\.export"):
        torch.jit.trace(tc.nn.BoxQP(2).requires_grad_(False), q.float())


def test_a_solution_prints_its_statuses_by_name():
    f = tc.Quadratic(Q, tensor([[1, 1], [nan, 0]]))
    assert "status=[CONVERGED, NOT_FINITE]," in repr(tc.solve(f, on_failure="ignore"))
    many = tc.solve(tc.Quadratic(Q, normal(9, 2)), None, tc.Composed(tc.Box(0), A))
    assert "\n    status=<9 CONVERGED>,\n" in str(many) and "multipliers=" in str(many)


CALLABLES = [getattr(tc, name) for name in tc.__all__ if inspect.isfunction(getattr(tc, name))]
CALLABLES += [tc.distributed.lasso, tc.nn.Lasso, tc.nn.ConvLasso2d, tc.nn.BoxQP, tc.LeastSquares]
CALLABLES += [tc.Quadratic, tc.L1, tc.Box, tc.GroupL1, tc.Simplex, tc.Ball, tc.Max, tc.Composed]


@pytest.mark.parametrize("function", CALLABLES, ids=lambda v: v.__name__)
def test_signatures_show_every_option_with_a_type(function):
    for parameter in inspect.signature(function).parameters.values():
        assert parameter.kind is not parameter.VAR_KEYWORD
        assert parameter.annotation is not parameter.empty and "Any" not in str(parameter)


def test_what_a_device_has_is_asked_of_it_and_not_misremembered(monkeypatch):
    device, empty = torch.device("meta", 7), torch.empty

    def refusing(error):
        def refuse(*_, **__):
            raise error

        return refuse

    monkeypatch.setattr(torch, "empty", refusing(torch.OutOfMemoryError()))
    with pytest.raises(torch.OutOfMemoryError):
        tolerances.widest_dtype(device)
    monkeypatch.setattr(torch, "empty", empty)
    with FakeTensorMode():
        assert tolerances.widest_dtype(device) == torch.float64
    memory.require(2**50, device, "A request", "The host's memory is not this device's.")


WITHOUT = """
import functools, os, sys, torch, torch._dynamo
for path in sys.argv[1:]:  # Each in a child of its own, for which torch is already imported.
    if not os.fork():
        break
    assert os.wait()[1] == 0, path
else:
    sys.exit()
owner, _, name = path.rpartition(".")
owner = functools.reduce(getattr, owner.split("."), torch)
hidden = getattr(owner, name, None)
hidden and delattr(owner, name)
import torch_coderiv as tc
hidden and setattr(owner, name, hidden)  # torch itself may need it.
layer = lambda b: tc.lasso(torch.eye(2), b, 1).square().sum()
b = torch.tensor([3.0, 0.5], requires_grad=True)
assert torch.autograd.grad(layer(b), b)[0].tolist() == [4, 0]
assert torch.vmap(torch.func.grad(layer))(b[None]).tolist() == [[4, 0]]
try:
    assert torch.func.jacfwd(torch.func.jacfwd(layer))(b)[0, 0] == 2
except RuntimeError:
    pass
"""


PRIVATE = [
    "_C._AutoDispatchBelowAutograd",
    "_C._autograd._top_saved_tensors_default_hooks",
    "_C._are_functorch_transforms_active",
    "_C._functorch.get_interpreter_stack",
    "_C._functorch.is_legacy_batchedtensor",
]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_missing_private_function_costs_no_import_and_no_answer(torch_path):
    run = subprocess.run([sys.executable, "-c", WITHOUT, *PRIVATE], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
