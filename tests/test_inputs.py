"""Shapes broadcast, dtypes promote, and data are taken as people hold them."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from support import F64, FORMS, METHODS, assert_near, definite, eye, inf, normal, tensor, tracked

import torch_coderiv as tc

A = np.array([[2.0, 0, 1], [1, 3, 0], [0, 1, 1], [1, 0, 4]])
b = np.array([5.0, -4, 1, 7])
# With mu = 1 the signs of the solution are (+, -, +).
EXPECTED = np.linalg.solve(A.T @ A, A.T @ b - [1, -1, 1])


def read_only(v):
    v = v.copy()
    v.flags.writeable = False
    return v


def frame(v):
    return pd.DataFrame(v) if v.ndim == 2 else pd.Series(v)


HOLDERS = {
    "array": (np.array, F64),
    "float32 array": (np.float32, torch.float32),
    "long double": (lambda v: v.astype(np.longdouble), F64),
    "read-only": (read_only, F64),
    "negative strides": (lambda v: np.flip(np.flip(v).copy()), F64),
    "column-major": (np.asfortranarray, F64),
    "big-endian": (lambda v: v.astype(">f8"), F64),
    "objects": (lambda v: v.astype(object), F64),
    "masked": (np.ma.array, F64),
    "integer array": (lambda v: v.astype(np.int8), torch.float32),
    "list": (lambda v: v.tolist(), torch.float32),
    "list of tensors": (lambda v: list(torch.tensor(v)), F64),
    "pandas": (frame, F64),
    "nullable pandas": (lambda v: frame(v).astype("Float64"), F64),
    "integer tensor": (lambda v: torch.tensor(v).int(), torch.float32),
    "strided tensor": (lambda v: torch.tensor(v).repeat_interleave(2, -1)[..., ::2], F64),
    "parameter": (lambda v: torch.nn.Parameter(torch.tensor(v)), F64),
    "float16": (lambda v: torch.tensor(v).half(), torch.float16),
    "bfloat16": (lambda v: torch.tensor(v).bfloat16(), torch.bfloat16),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_ways_to_hold_the_data(name):
    hold, dtype = HOLDERS[name]
    found = tc.solve(tc.LeastSquares(hold(A), hold(b)), tc.L1(1))
    assert found.x.dtype == found.dual.dtype == found.objective.dtype == dtype
    assert_near(found.x, EXPECTED, max(1e-13, torch.finfo(dtype).eps))


@pytest.mark.parametrize("mu", [1, True, np.int64(1), np.float32(1), [1], (1, 1, 1), np.ones(())])
def test_ways_to_give_a_weight(mu):
    assert_near(tc.lasso(A, b, mu), EXPECTED)


def test_none_in_a_list_of_bounds_means_no_bound():
    assert tc.box_qp(eye(3), [5, 5, -5], [0, None, None], [None, 1, None]).tolist() == [0, -5, 5]


def test_a_list_of_tensors_keeps_its_gradients():
    first, second = tracked(tensor(1), tensor(2))
    tc.box_qp(eye(2), [first, second], [0 * first - 9, None]).sum().backward()
    assert first.grad == second.grad == -1


def test_a_masked_entry_is_missing():
    with pytest.raises(tc.SolveError, match="NOT_FINITE"):
        tc.lasso(A, np.ma.array(b, mask=[0, 1, 0, 0]), 1)


@pytest.mark.parametrize("form", ["dense", "csr", "operator"])
@pytest.mark.parametrize(
    ("left", "right"), list(itertools.permutations([torch.bfloat16, torch.float32, F64], 2))
)
def test_mixed_dtypes_promote_and_each_gradient_keeps_its_own(left, right, form):
    M, v = tracked(torch.tensor(A).to(left), torch.tensor(b).to(right))
    x = tc.lasso(FORMS[form](M), v, 1)
    x.sum().backward()
    assert (x.dtype, M.grad.dtype, v.grad.dtype) == (torch.promote_types(left, right), left, right)
    assert_near(x, EXPECTED, 1e-5)


def test_scalars_arrays_and_starts_do_not_widen_a_tensor():
    x = tc.lasso(torch.tensor(A).float(), b, tensor(1), x0=normal(3))
    assert x.dtype == torch.float32


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, F64])
@pytest.mark.parametrize("lower", [-0.3, [-0.3, -0.3]])
def test_numbers_are_rounded_once(dtype, lower):
    x = tc.box_qp(torch.eye(2, dtype=dtype), [9, -9], lower, 0.1)
    assert torch.equal(x, torch.tensor([-0.3, 0.1], dtype=dtype))


@pytest.mark.parametrize("bound", [10**30, 1e300, inf])
def test_a_number_too_large_for_the_dtype_is_no_bound(bound):
    assert tc.box_qp(torch.eye(1), 2, -bound, bound) == -2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("of_A", "of_b", "of_mu"),
    [((), (), (3,)), ((3,), (), ()), ((2, 1), (3,), ()), ((1, 3), (2, 1), (2, 3)), ((1,), (), ())],
)
def test_a_broadcast_batch_equals_a_loop_in_value_and_gradient(of_A, of_b, of_mu, method):
    leaves = M, v, mu = tracked(normal(*of_A, 6, 4), normal(*of_b, 6), normal(*of_mu, 1).abs())
    batch = torch.broadcast_shapes(of_A, of_b, of_mu)
    rows = [
        w.expand(*batch, *w.shape[-k:]).flatten(0, -k - 1) for w, k in ((M, 2), (v, 1), (mu, 1))
    ]
    looped = torch.stack([tc.lasso(*row) for row in zip(*rows, strict=True)]).view(*batch, 4)
    x = tc.lasso(M, v, mu, method=method)
    assert_near(x, looped)
    for pair in zip(
        *(torch.autograd.grad(y.sin().sum(), leaves) for y in (x, looped)), strict=True
    ):
        assert_near(*pair)


@pytest.mark.parametrize("name", ["q", "lower", "upper", "x0"])
def test_any_one_argument_can_bring_the_batch(name):
    Q, values = definite(3), {"q": 0.3, "lower": -0.5, "upper": 0.5, "x0": 0.0}
    x = tc.box_qp(Q, **values | {name: tensor(values[name]).expand(2, 4, 1)})
    assert_near(x, tc.box_qp(Q, **values).expand(2, 4, 3))


def test_a_vector_of_weights_is_by_coordinate_even_if_the_batch_has_its_length():
    b = torch.full((2, 2), 5.0, dtype=F64)
    assert_near(tc.lasso(eye(2), b, [1, 2]), [[4, 3], [4, 3]])
    assert_near(tc.lasso(eye(2), b, [[1], [2]]), [[4, 4], [3, 3]])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("count", "m", "n"), [(0, 3, 2), (2, 0, 3), (2, 3, 0), (2, 0, 0)])
def test_empty_dimensions(count, m, n, form, method):
    (v,) = tracked(normal(count, m))
    found = tc.solve(tc.LeastSquares(FORMS[form](normal(m, n)), v), tc.L1(1), method=method)
    (found.x.sum() + found.objective.sum()).backward()
    assert_near(found.x, torch.zeros(count, n))
    assert_near(found.objective, v.square().sum(1) / 2)
    assert_near(v.grad, v)
    assert found.converged.tolist() == [True] * count


def test_an_empty_batch_of_matrices():
    (Q,) = tracked(normal(2, 0, 3, 3))
    x = tc.box_qp(Q, normal(3), 0)
    x.sum().backward()
    assert (x.shape, Q.grad.shape) == ((2, 0, 3), Q.shape)


@pytest.mark.parametrize("method", METHODS)
def test_inputs_are_neither_changed_nor_aliased(method):
    inputs = [definite(4), normal(2, 4), -eye(4)[:2], eye(4)[:2]]
    inputs.append(tc.box_qp(*inputs))
    before = [v.clone() for v in inputs]
    tc.box_qp(*inputs[:4], x0=inputs[4], method=method).add_(1)
    for now, then in zip(inputs, before, strict=True):
        assert torch.equal(now, then)
