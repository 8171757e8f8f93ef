"""Second derivatives, forward mode and `torch.func`, for every layer."""

import pytest
import torch
from layer_cases import (
    CASES,
    EAGER,
    assert_same,
    definite,
    draw,
    loss_of,
    tangents_for,
    tracked,
    value_and_gradients,
)
from torch import func
from torch.autograd import gradcheck, gradgradcheck

import torch_coderiv as tc

# torch itself cannot build a sparse tensor from a dual or a transformed one.
DENSE = [name for name in CASES if name != "sparse"]


def along_two_directions(name):
    """The layer on a plane through its inputs, which keeps Jacobians and Hessians small."""
    layer, inputs = CASES[name]
    planes = [draw(*v.shape, 2, seed=20 + i) for i, v in enumerate(inputs)]

    def restricted(t):
        return layer(*(v + plane @ t for v, plane in zip(inputs, planes, strict=True)))

    return restricted, torch.zeros(2, dtype=torch.float64)


def differences(function, t, h=1e-6):
    steps = h * torch.eye(len(t), dtype=t.dtype)
    return torch.stack([(function(t + e) - function(t - e)) / (2 * h) for e in steps], -1)


@pytest.mark.parametrize("name", CASES)
def test_both_modes_to_second_order(name):
    layer, inputs = CASES[name]
    torch.manual_seed(0)
    forward = name in DENSE
    batched = name not in EAGER
    assert gradcheck(
        layer, tracked(inputs), check_forward_ad=forward, check_batched_grad=batched, fast_mode=True
    )
    assert gradgradcheck(layer, tracked(inputs), check_fwd_over_rev=forward, fast_mode=True)


@pytest.mark.parametrize("name", DENSE)
def test_jacobians_and_their_mixtures(name):
    layer, t = along_two_directions(name)
    first = differences(layer, t)
    assert first.abs().max() > 1e-2
    for jacobian in (func.jacrev, func.jacfwd):
        assert_same(jacobian(layer)(t), first, 1e-6)

    def loss(t):
        return loss_of(layer(t))

    second = differences(func.grad(loss), t)
    assert_same(func.hessian(loss)(t), second, 1e-6)
    for inner in (func.jacrev, func.jacfwd):
        assert_same(func.jacrev(inner(loss))(t), second, 1e-6)


@pytest.mark.parametrize("name", ["lasso", "ball", "minimize"])
def test_third_derivatives(name):
    layer, t = along_two_directions(name)
    hessian = func.hessian(lambda t: loss_of(layer(t)))
    assert_same(func.jacrev(hessian)(t), differences(hessian, t), 1e-5)


@pytest.mark.parametrize("name", ["lasso", "operator", "minimize"])
def test_forward_over_forward_is_refused(name):
    layer, t = along_two_directions(name)
    for inner in (func.jacfwd(layer), func.hessian(lambda t: loss_of(layer(t)))):
        with pytest.raises(RuntimeError, match="Forward mode over forward mode"):
            func.jacfwd(inner)(t)


@pytest.mark.parametrize("name", DENSE)
def test_nested_vmap_over_every_argument(name):
    layer, inputs = CASES[name]
    scales = torch.tensor([1.0, 1.2], dtype=torch.float64)

    def both(*inputs):
        x, pull = func.vjp(layer, *inputs)
        return x, *pull(x.cos())

    for outer in range(len(inputs)):
        inner = (outer + 1) % len(inputs)
        stacked = [
            v[..., None] * scales if i in (outer, inner) else v for i, v in enumerate(inputs)
        ]
        dims = [tuple(-1 if i == k else None for i in range(len(inputs))) for k in (inner, outer)]
        mapped = func.vmap(func.vmap(both, dims[0]), dims[1])(*stacked)
        for place in ((0, 1), (1, 0)):
            scale = dict(zip((outer, inner), scales[list(place)], strict=True))
            alone = [v * scale.get(i, 1) for i, v in enumerate(inputs)]
            assert_same([v[place] for v in mapped], both(*alone), 1e-8)


@pytest.mark.parametrize("name", ["lasso", "group", "path", "operator", "minimize", "nn.Conv"])
def test_backward_through_vmap_of_all_arguments(name):
    layer, inputs = CASES[name]
    stacked = [torch.stack([v, 1.1 * v]) for v in inputs]

    def looped(*stacked):
        return torch.stack([layer(*parts) for parts in zip(*stacked, strict=True)])

    expected = value_and_gradients(looped, stacked)
    assert_same(value_and_gradients(func.vmap(layer), stacked), expected, 1e-8)


def test_vmap_over_the_start_alone():
    layer, inputs = CASES["lasso"]
    mapped = func.vmap(lambda x0: layer(*inputs, x0=x0))(draw(3, 4))
    assert_same(mapped, layer(*inputs).expand(3, 2, 4))


def test_vmap_is_one_solve_and_one_backward_solve(monkeypatch):
    Q, q, calls = definite(4), draw(3, 5, 4), []
    for owner, name in ((tc.autograd.function, "solve"), (tc.linalg.ExactSolver, "solve")):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, f=original, n=name: calls.append(n) or f(*a))
    gradient = func.grad(lambda q: tc.box_qp(Q, q, -0.5, 0.5).square().sum())
    func.vmap(func.vmap(gradient))(q)
    assert calls == ["solve", "solve"]


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_coo])
def test_a_fixed_sparse_matrix_under_the_transforms(layout):
    A, b, mu = CASES["lasso"].inputs
    A = A * (A.abs() > 0.4)
    transforms = (
        lambda f: func.vmap(f, (0, None))(b, mu),
        lambda f: func.jacfwd(f, (0, 1))(b, mu),
        lambda f: func.jacrev(f, (0, 1))(b, mu),
        lambda f: func.hessian(lambda mu: loss_of(f(b, mu)))(mu),
    )
    sparse = A.to_sparse(layout=layout)
    for transform in transforms:
        expected = transform(lambda b, mu: tc.lasso(A, b, mu))
        assert_same(transform(lambda b, mu: tc.lasso(sparse, b, mu)), expected, 1e-8)


def test_a_tangent_of_sparse_values_raises():
    layer, inputs = CASES["sparse"]
    with pytest.raises(RuntimeError):
        func.jvp(layer, inputs, tangents_for(inputs))


@pytest.mark.parametrize("name", ["operator", "minimize"])
def test_the_older_batching_of_gradients_raises_for_user_functions(name):
    with pytest.raises(RuntimeError, match="Batching rule"):
        torch.autograd.functional.jacobian(*CASES[name], vectorize=True)


def test_a_csr_matrix_has_second_derivatives_in_all_but_its_values():
    A, b, mu = tracked(CASES["lasso"].inputs)
    assert gradgradcheck(lambda b, mu: tc.lasso(A.to_sparse_csr(), b, mu), (b, mu))
    with pytest.raises(RuntimeError, match="second derivative"):
        torch.autograd.grad(loss_of(tc.lasso(A.to_sparse_csr(), b, mu)), A, create_graph=True)


def test_linearize():
    layer, inputs = CASES["lasso"]
    tangents = tangents_for(inputs)
    with pytest.warns(UserWarning, match="get_attr"):
        linear = func.linearize(layer, *inputs)[1]
    assert_same(linear(*tangents), func.jvp(layer, inputs, tangents)[1])


def test_the_result_may_not_be_changed_in_place_before_backward():
    layer, inputs = CASES["lasso"]
    x = layer(*tracked(inputs))
    with pytest.raises(RuntimeError, match="inplace"):
        x.mul_(2).sum().backward()


@pytest.mark.parametrize("name", ["lasso", "ball"])
def test_hessians_in_single_precision(name):
    layer, (matrix, *others) = CASES[name]
    hessian = func.hessian(lambda *inputs: loss_of(layer(*inputs)))
    single = hessian(*(v.float() for v in (matrix, *others)))
    assert_same(single, hessian(matrix, *others).float(), 1e-4)


def test_the_jacobian_of_an_isotonic_fit_with_ties_averages_each_block():
    identity, y = torch.eye(40).double(), (torch.arange(40) * 7 % 3).double()

    def layer(y):
        return tc.qp(identity, -y, identity[:-1] - identity[1:], 0)

    jacobian = func.jacrev(layer)(y)
    assert_same(func.jacfwd(layer)(y), jacobian)
    assert_same(jacobian @ y, layer(y))
    assert_same(jacobian @ jacobian, jacobian)


def test_vmap_over_equalities_beside_sparse_inequalities():
    identity, q, A = torch.eye(4).double(), draw(4), draw(3, 1, 4, seed=1).abs()
    mapped = func.vmap(lambda A: tc.qp(identity, q, (-identity).to_sparse_csr(), 0, A, 1))(A)
    assert_same(mapped, tc.qp(identity, q, A=A, b=1, lower=0))


def test_vectorised_gradients_at_a_degenerate_vertex(either_path):
    (budget,) = tracked([torch.tensor([0.5], dtype=torch.float64)])
    x = tc.qp(None, -torch.arange(5.0).double(), A=[[1] * 5], b=budget, lower=0, upper=0.25)
    (rows,) = torch.autograd.grad(x, budget, torch.eye(5).double(), is_grads_batched=True)
    assert_same(rows.sum(), torch.ones(()).double())


def test_vectorised_gradients_where_part_of_a_batch_shares_a_matrix():
    A, b = tracked([draw(3, 1, 6, 4), draw(2, 1, 5, 6, seed=1)])
    x, cotangents = tc.lasso(A, b, 0.1), draw(2, 2, 3, 5, 4, seed=2)
    together = torch.autograd.grad(x, (A, b), cotangents, True, is_grads_batched=True)
    assert_same([v[1] for v in together], torch.autograd.grad(x, (A, b), cotangents[1]))
