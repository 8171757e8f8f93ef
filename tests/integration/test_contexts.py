"""Autocast, half precision, inference mode, checkpointing, and the state of the process."""

import subprocess
import sys

import pytest
import torch
from layer_cases import CASES, assert_same, loss_of, precision, tangents_for, value_and_gradients
from torch import func
from torch.utils.checkpoint import checkpoint

import torch_coderiv as tc
from torch_coderiv.autograd.guards import full_precision

every_layer = pytest.mark.parametrize("name", CASES)


@every_layer
def test_autocast_changes_nothing(name):
    layer, inputs = CASES[name]
    inputs = tuple(v.float() for v in inputs)

    def results():
        found = value_and_gradients(layer, inputs)
        if name == "sparse":
            return found
        return *found, func.jvp(layer, inputs, tangents_for(inputs))[1]

    with torch.autocast("cpu", torch.bfloat16):
        cast = results()
        assert torch.is_autocast_enabled("cpu")
    assert_same(cast, results(), 1e-5)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@every_layer
def test_half_precision_is_solved_in_a_wider_type(name, dtype):
    layer, inputs = CASES[name]
    inputs = [v.to(dtype) for v in inputs]
    half = value_and_gradients(lambda *v: layer(*v).double(), inputs)
    assert layer(*inputs).dtype == dtype and all(v.dtype == dtype for v in half[1:])
    for actual, exact in zip(half, value_and_gradients(layer, [v.double() for v in inputs])):  # noqa: B905
        assert (actual - exact).abs().max() <= 8 * torch.finfo(dtype).eps * (1 + exact.abs().max())


@every_layer
def test_inference_mode_and_no_grad(name):
    layer, inputs = CASES[name]
    expected = layer(*inputs)
    with torch.inference_mode():
        made_inside = [v.clone() for v in inputs]
        assert_same(layer(*made_inside), expected, 0)
    assert_same(layer(*made_inside), expected, 0)
    with torch.no_grad():
        assert not layer(*(v.clone().requires_grad_() for v in inputs)).requires_grad


@pytest.mark.parametrize("reentrant", [False, True])
@every_layer
def test_checkpointing(name, reentrant):
    layer, inputs = CASES[name]
    leaves = [v.clone().requires_grad_() for v in inputs]
    x = checkpoint(layer, *leaves, use_reentrant=reentrant)
    loss_of(x).backward()
    assert_same((x, *(v.grad for v in leaves)), value_and_gradients(layer, inputs), 1e-12)


@every_layer
def test_saved_tensors_may_be_offloaded(name):
    layer, inputs = CASES[name]
    with torch.autograd.graph.save_on_cpu():
        offloaded = value_and_gradients(layer, inputs)
    assert_same(offloaded, value_and_gradients(layer, inputs), 1e-12)


def settings():
    backends = torch.backends
    products = backends.mkldnn.matmul, backends.mkldnn.conv, backends.cuda.matmul
    return (
        torch.get_rng_state().tolist(),
        torch.get_default_dtype(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
        torch.is_autocast_enabled("cpu"),
        torch.are_deterministic_algorithms_enabled(),
        [backend.fp32_precision for backend in (*products, backends.cudnn.conv)],
    )


@pytest.fixture
def reduced_products():
    """The counterpart of TF32 on the CPU."""
    with precision(torch.backends.mkldnn.matmul, "bf16"):
        yield torch.backends.mkldnn.matmul


@every_layer
def test_a_solve_repeats_exactly_and_leaves_no_trace(name, reduced_products):
    layer, inputs = CASES[name]
    results = []
    for seed in (0, 1):
        torch.manual_seed(seed)
        before = settings()
        results.append(value_and_gradients(layer, inputs))
        assert settings() == before
    assert_same(*results, 0)


@pytest.mark.parametrize("name", ["lasso", "minimize"])
def test_an_error_leaves_no_trace(name, reduced_products):
    layer, inputs = CASES[name]
    with torch.autocast("cpu"):
        before = settings()
        with pytest.raises(tc.SolveError):
            layer(*inputs, method="grnm", max_iter=1)
        with pytest.raises(ZeroDivisionError):
            layer(*inputs, method="grnm", callback=lambda _: 1 / 0)
        assert settings() == before


def test_a_users_products_have_full_precision_in_both_passes(reduced_products):
    torch.manual_seed(0)
    A, b = torch.randn(96, 64), torch.randn(64, 96)

    def layer(b):
        return tc.lasso(tc.LinearOperator(lambda x: x @ A.mT, lambda y: y @ A, A.shape), b, 2.0)

    reduced = value_and_gradients(layer, [b])
    with precision(reduced_products, "ieee"):
        assert_same(reduced, value_and_gradients(layer, [b]), 1e-4)


def test_products_are_widened_under_tf32_and_the_setting_stays():
    a = torch.tensor([[2.0**30, 1, -(2.0**30)]])
    with precision(torch.backends.cuda.matmul, "tf32"):
        before = settings()
        with full_precision(torch.device("cuda"), torch.float32):
            assert settings() == before and (a @ torch.ones(3, 1)).item() == 1


def test_a_solve_leaves_every_setting_alone(reduced_products):
    layer, inputs = CASES["minimize"].layer, [v.float() for v in CASES["minimize"].inputs]
    before, seen = settings(), []
    layer(*inputs, callback=lambda _: seen.append(settings()))
    assert seen and all(during[-1] == before[-1] for during in seen)


def test_an_inherited_precision_is_still_inherited_afterwards():
    layer, inputs = CASES["lasso"]
    before = settings()
    with precision(torch.backends, "tf32"):
        layer(*inputs)
    assert settings() == before


def test_importing_and_a_plain_lasso_do_not_load_the_compiler():
    script = """
import sys, torch, torch_coderiv as tc
assert "torch._dynamo" not in sys.modules, "on import"
A, b, mu = (v.requires_grad_() for v in (torch.eye(3), torch.ones(3), torch.ones(1) / 2))
tc.solve(tc.LeastSquares(A, b), tc.L1(mu)).objective.backward()
assert "torch._dynamo" not in sys.modules, "in use"
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
