"""`torch.compile` and `torch.export`."""

import io
import shutil

import pytest
import torch
from layer_cases import (
    CASES,
    EAGER,
    TRACEABLE,
    assert_same,
    definite,
    draw,
    loss_of,
    tangents_for,
    tracked,
    value_and_gradients,
)
from torch import func
from torch._dynamo.testing import CompileCounterWithBackend
from torch.autograd import forward_ad

import torch_coderiv as tc


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()
    torch.manual_seed(0)


def compiled(function, backend="aot_eager", **settings):
    return torch.compile(function, backend=backend, fullgraph=True, **settings)


class Wrapped(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, *inputs):
        return self.layer(*inputs)


def reloaded(program):
    file = io.BytesIO()
    torch.export.save(program, file)
    return torch.export.load(io.BytesIO(file.getvalue())).module()


def dual_tangent(layer, inputs):
    with forward_ad.dual_level():
        x = layer(*map(forward_ad.make_dual, inputs, tangents_for(inputs)))
        return forward_ad.unpack_dual(x).tangent


@pytest.mark.parametrize("name", TRACEABLE)
def test_one_graph_forward_and_backward(name):
    if name == "custom" and torch.__version__ < "2.13":
        pytest.skip("older versions of Dynamo may not list the attributes of a user's penalty")
    layer, inputs = CASES[name]
    assert_same(value_and_gradients(compiled(layer), inputs), value_and_gradients(layer, inputs))


# Dynamo means to hide this warning of its own, but cannot once warnings are errors.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")
@pytest.mark.parametrize("name", EAGER)
def test_user_functions_and_sparse_tensors_break_the_graph(name):
    layer, inputs = CASES[name]
    with pytest.raises(torch._dynamo.exc.TorchDynamoException):
        compiled(layer)(*inputs)
    torch.compiler.reset()
    broken = torch.compile(layer, backend="aot_eager")
    assert_same(value_and_gradients(broken, inputs), value_and_gradients(layer, inputs))


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")
def test_a_fixed_csr_matrix_under_compile():
    A, *inputs = CASES["lasso"].inputs
    sparse = A.to_sparse_csr()
    broken = torch.compile(lambda b, mu: tc.lasso(sparse, b, mu), backend="eager")
    expected = value_and_gradients(lambda b, mu: tc.lasso(A, b, mu), inputs)
    assert_same(value_and_gradients(broken, inputs), expected)


def test_a_callback_runs_under_compile():
    layer, inputs = CASES["lasso"]
    seen = []
    broken = torch.compile(layer, backend="aot_eager")
    assert_same(broken(*inputs, method="grnm", callback=seen.append), layer(*inputs))
    assert seen


@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a C++ compiler")
def test_inductor_with_transposed_inputs():
    def layer(Q, q, C):
        return 2 * tc.box_qp(Q.mT, q.T, -0.5, 0.5, x0=q.T) + tc.qp(Q, q.T, C.T, 0.1)

    inputs = definite(4), draw(4, 3, seed=1), draw(4, 2, seed=2)
    inductor = compiled(layer, "inductor")
    assert_same(value_and_gradients(inductor, inputs), value_and_gradients(layer, inputs))


def test_cuda_graphs_are_told_to_leave_every_operator_out():
    ops = torch.ops.torch_coderiv
    for operator in (ops.solution.default, ops.solve_newton.default, ops.solve.full):
        assert torch.Tag.cudagraph_unsafe in operator.tags


@pytest.mark.parametrize("kind", ["lasso", "box_qp", "conv"])
def test_dynamic_shapes_need_one_graph(kind):
    def inputs(batch, m, n):
        if kind == "conv":
            return draw(2, 1, 2, 2), draw(batch, 1, 5, 6), torch.tensor(-0.5, dtype=torch.float64)
        matrix, size = (draw(m, n), m) if kind == "lasso" else (definite(n), n)
        return matrix, draw(batch, size, seed=1), draw(n, seed=2).abs()

    layer = CASES["nn.Conv" if kind == "conv" else kind].layer
    counter = CompileCounterWithBackend("aot_eager")
    dynamic = compiled(layer, counter, dynamic=True)
    counts = []
    for sizes in ((3, 7, 5), (4, 9, 6)):
        given = inputs(*sizes)
        assert_same(value_and_gradients(dynamic, given), value_and_gradients(layer, given))
        counts.append(counter.frame_count)
    assert counts[0] == counts[1]


@pytest.mark.parametrize("dynamic", [None, True])
def test_other_numbers_give_other_answers(dynamic):
    A, b, _ = CASES["lasso"].inputs

    def layer(b, mu, upper, tol, steps, smoothing, sigma):
        options = {"tol": tol, "max_iter": steps, "smoothing": smoothing}
        return tc.lasso(A, b, mu, upper=upper, method=tc.GRNM(sigma=sigma), **options)

    graph = compiled(layer, dynamic=dynamic)
    for k in (1, 2):
        numbers = 0.1 * k, 0.3 / k, 1e-12 * k, 100 * k, 0.01 * k, 0.1 * k
        results = [value_and_gradients(lambda b: f(b, *numbers), [b]) for f in (graph, layer)]  # noqa: B023
        assert_same(*results, 1e-12)


@pytest.mark.parametrize(
    ("name", "transform"), [("lasso", func.jacfwd), ("ball", func.jacrev), ("lasso", func.hessian)]
)
def test_compile_of_a_transform(name, transform):
    layer, inputs = CASES[name]
    derivative = transform(lambda *inputs: loss_of(layer(*inputs)), 1)
    assert_same(compiled(derivative)(*inputs), derivative(*inputs))


def test_compile_of_per_sample_gradients():
    layer, inputs = CASES["lasso"]
    gradients = func.vmap(func.grad(lambda *inputs: loss_of(layer(*inputs))), (None, 0, None))
    assert_same(compiled(gradients)(*inputs), gradients(*inputs))


def test_compile_of_forward_over_forward_is_refused():
    layer, inputs = CASES["lasso"]
    with pytest.raises(RuntimeError, match="Forward mode over forward mode"):
        compiled(func.jacfwd(func.jacfwd(layer)))(*inputs)


@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
@pytest.mark.parametrize("name", ["lasso", "box"])
def test_a_tangent_that_enters_a_compiled_graph_is_kept(name, backend):
    layer, inputs = CASES[name]
    graph = compiled(layer, backend)
    graph(*inputs)
    assert_same(dual_tangent(graph, inputs), dual_tangent(layer, inputs))


def test_autocast_does_not_reach_a_compiled_backward_pass():
    layer, inputs = CASES["box"]
    inputs = [v.float() for v in inputs]
    graph = torch.autocast("cpu", torch.bfloat16)(compiled(layer))
    assert_same(value_and_gradients(graph, inputs), value_and_gradients(layer, inputs), 1e-5)


def test_double_backward_through_a_compiled_graph_raises():
    layer, inputs = CASES["lasso"]
    inputs = tracked(inputs)
    with pytest.raises(RuntimeError, match=r"double backward|create_graph"):
        first = torch.autograd.grad(loss_of(compiled(layer)(*inputs)), inputs, create_graph=True)
        first[0].sum().backward()


@pytest.mark.parametrize(
    ("name", "strict"),
    [(name, False) for name in TRACEABLE if not name.startswith("nn.")]
    + [(name, True) for name in ("lasso", "group")],
)
def test_export_save_load_and_differentiate(name, strict):
    layer, inputs = CASES[name]
    loaded = reloaded(torch.export.export(Wrapped(layer), inputs, strict=strict))
    inputs = tuple(1.1 * v for v in inputs)
    assert_same(value_and_gradients(loaded, inputs), value_and_gradients(layer, inputs))
    assert_same(dual_tangent(loaded, inputs), dual_tangent(layer, inputs))


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: tc.nn.Lasso(5, 4, learn_mu=True), (5,)),
        (lambda: tc.nn.ConvLasso2d(1, 2, 2, mu=0.5), (1, 3, 3)),
        (lambda: tc.nn.BoxQP(4, -0.5, 0.5, smoothing=0.01), (4,)),
    ],
)
def test_modules_export_with_a_free_batch_size(make, shape, strict):
    module, free = make().double(), [{0: torch.export.Dim("batch")}]
    program = torch.export.export(module, (draw(3, *shape),), dynamic_shapes=free, strict=strict)
    results = []
    for twin in (reloaded(program), module):
        x = twin(draw(6, *shape))
        results.append((x, *torch.autograd.grad(loss_of(x), twin.weight)))
    assert_same(*results)


@pytest.mark.filterwarnings("ignore:.*LeafSpec:FutureWarning")
def test_a_decomposed_program_keeps_its_derivatives():
    layer, inputs = CASES["box"]
    lowered = torch.export.export(Wrapped(layer), inputs).run_decompositions().module()
    assert_same(value_and_gradients(lowered, inputs), value_and_gradients(layer, inputs))


@pytest.mark.parametrize(
    "transform",
    [func.jacfwd, func.jacrev, lambda f: func.vmap(f, (0, None, None))],
    ids=["jacfwd", "jacrev", "vmap"],
)
def test_transforms_of_an_exported_program(transform):
    layer, inputs = CASES["lasso"]
    inputs = (torch.stack([inputs[0], 2 * inputs[0]]), *inputs[1:])
    example = inputs if transform in (func.jacfwd, func.jacrev) else (inputs[0][0], *inputs[1:])
    exported = torch.export.export(Wrapped(layer), example).module()
    assert_same(transform(exported)(*inputs), transform(layer)(*inputs))


@pytest.mark.parametrize("name", ["operator", "minimize"])
def test_user_functions_cannot_be_exported(name):
    layer, inputs = CASES[name]
    with pytest.raises(RuntimeError, match="cannot be exported"):
        torch.export.export(Wrapped(layer), inputs, strict=False)
