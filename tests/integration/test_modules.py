"""The modules keep torch's conventions, and the files that earlier versions saved."""

import copy
import functools
import pickle
from pathlib import Path

import pytest
import torch
from layer_cases import assert_same, draw, loss_of
from torch import func

import torch_coderiv as tc

MODULES = {
    "lasso": (functools.partial(tc.nn.Lasso, 5, 7, 0.2, learn_mu=True), (5,)),
    "conv_lasso": (functools.partial(tc.nn.ConvLasso2d, 2, 3, (2, 3), [0.6, 0.7, 0.8]), (2, 3, 4)),
    "box_qp": (functools.partial(tc.nn.BoxQP, 3, -0.3, [0.1, 0.2, torch.inf]), (3,)),
}
every_module = pytest.mark.parametrize("name", MODULES)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def build(name, **keywords):
    make, shape = MODULES[name]
    return make(**keywords), draw(2, *shape).to(keywords.get("dtype", torch.float32))


@every_module
def test_a_stored_state_still_gives_the_stored_output(name):
    """These files stand for users' checkpoints: never write them again."""
    stored = torch.load(Path(__file__).parent / "states" / f"{name}.pt", weights_only=True)
    module, _ = build(name, dtype=torch.float64)
    module.load_state_dict(stored["state_dict"])
    assert_same(module(stored["input"]), stored["output"])


@every_module
def test_copies(name):
    module, input = build(name, method=tc.GRNM(sigma=0.2))
    x = module(input)
    x.sum().backward()
    for twin in (copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert_same(twin(input), x, 0)
        assert repr(twin) == repr(module)


@every_module
def test_dtype_as_an_argument_and_by_conversion(name):
    module, input = build(name, dtype=torch.float64)
    assert {v.dtype for v in module.state_dict().values()} == {torch.float64}
    x = module(input)
    assert_same(module.to(torch.float32)(input.float()), x.float(), 1e-4)
    assert module.bfloat16()(input.bfloat16()).dtype == torch.bfloat16


@every_module
def test_the_meta_device_gives_shapes_and_can_be_materialised(name):
    module, input = build(name)
    with torch.device("meta"):
        by_default = MODULES[name][0]()
    for meta in (build(name, device="meta")[0], by_default):
        assert all(v.is_meta for v in meta.state_dict().values()) and repr(meta)
        x = meta(input.to("meta"))
        assert x.is_meta and x.shape == module(input).shape
        x.sum().backward()
        assert meta.weight.grad.shape == module.weight.shape
        torch.manual_seed(0)
        meta.to_empty(device="cpu").reset_parameters()
        assert_same(meta.state_dict(), module.state_dict(), 0)


@every_module
def test_any_batch_shape_and_a_warm_start(name):
    module, input = build(name, dtype=torch.float64)
    x = module(input)
    assert_same(module(input[0]), x[0])
    assert_same(module(input.expand(3, *input.shape))[2], x)
    assert_same(module(input, x0=x), x)
    assert module(input[:0]).shape == x[:0].shape


@every_module
def test_an_ensemble_under_vmap(name):
    members, input = (
        [build(name, dtype=torch.float64)[0] for _ in range(2)],
        build(name)[1].double(),
    )
    members[1].weight.data.mul_(1.3)
    state = func.stack_module_state(members)
    outputs = func.vmap(lambda state: func.functional_call(members[0], state, (input,)))(state)
    assert_same(outputs, torch.stack([member(input) for member in members]), 1e-8)


def test_repr():
    assert [repr(build(name)[0]) for name in MODULES] == [
        "Lasso(in_features=5, out_features=7, mu=0.2, learn_mu=True)",
        "ConvLasso2d(2, 3, kernel_size=(2, 3), mu=..., learn_mu=False)",
        "BoxQP(features=3, lower=-0.3, upper=..., ridge=0.001)",
    ]


def test_repr_shows_the_bounds_that_were_loaded():
    module = tc.nn.BoxQP(3, -1, 1)
    module.load_state_dict(tc.nn.BoxQP(3, -2, 2).state_dict())
    assert "lower=-2, upper=2" in repr(module)


@pytest.mark.parametrize("rate", [1.0, 1e6])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_learned_mu_stays_positive(sign, rate):
    module, input = build("lasso")
    optimizer = torch.optim.SGD([module.log_mu], rate)
    for _ in range(3):
        optimizer.zero_grad()
        (sign * module(input).abs().sum()).backward()
        optimizer.step()
        assert 0 < module.mu < torch.inf


@pytest.mark.parametrize("scale", [0, 1e-20, 1, 1e6])
def test_a_learned_q_stays_definite_for_a_weight_of_rank_one(scale):
    module = tc.nn.BoxQP(30, -1, 1)
    module.weight.data = scale * torch.randn(30, 1) * torch.randn(30)
    assert torch.linalg.eigvalsh(module.Q.double()).min() > 0
    loss_of(module(torch.randn(4, 30))).backward()
    assert module.weight.grad.isfinite().all()


@pytest.mark.parametrize("name", ["lasso", "conv_lasso"])
def test_decode_is_the_map_that_the_codes_are_optimal_for(name):
    module, input = build(name, dtype=torch.float64)
    codes = module(input).detach().requires_grad_()
    (slope,) = torch.autograd.grad((module.decode(codes) - input).square().sum() / 2, codes)
    mu = module.mu if name == "lasso" else module.mu[:, None, None]
    assert codes.any()
    assert_same((slope - codes).clamp(-mu, mu), slope)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: tc.nn.Lasso(0, 3), ValueError, "in_features"),
        (lambda: tc.nn.Lasso(2, 3.0), TypeError, "out_features"),
        (lambda: tc.nn.Lasso(2, 3, 0, learn_mu=True), ValueError, "mu"),
        (lambda: tc.nn.Lasso(2, 3, [1, 2]), ValueError, "mu"),
        (lambda: tc.nn.Lasso(2, 3, toll=1), TypeError, "toll"),
        (lambda: tc.nn.Lasso(2, 3)(torch.ones(4)), ValueError, "input"),
        (lambda: tc.nn.ConvLasso2d(1, 2, (1, 2, 3)), ValueError, "kernel_size"),
        (lambda: tc.nn.ConvLasso2d(1, 2, 3)(torch.ones(2, 4, 4)), ValueError, "input"),
        (lambda: tc.nn.BoxQP(3, [0, 1]), ValueError, "lower"),
        (lambda: tc.nn.BoxQP(3, 1, 0), ValueError, "lower"),
        (lambda: tc.nn.BoxQP(3)(torch.ones(2, 1)), ValueError, "input"),
    ],
)
def test_a_mistake_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()
