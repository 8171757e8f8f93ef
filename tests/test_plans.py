"""A call that reuses the plan of an earlier one behaves as if it were the first."""

import gc
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from support import F64, FORMS, assert_near, eye, nan, normal, tensor, tracked, uniform

import torch_coderiv as tc
from torch_coderiv.inputs import plan


@pytest.fixture(autouse=True)
def plans(monkeypatch):
    """An empty cache with room for four."""
    monkeypatch.setattr(plan, "_plans", {})
    monkeypatch.setattr(plan, "_MOST_PLANS", 4)
    return plan._plans


def shrunk(v, mu):
    return v.sign() * (v.abs() - mu).relu()


def test_other_values_share_a_plan_and_old_plans_are_forgotten(plans):
    for mu in (0.1, 0.2, 0.3):
        assert_near(tc.lasso(eye(2), b := normal(2), mu), shrunk(b, mu))
    assert len(plans) == 1
    for n in [*range(1, 8), 2]:
        assert_near(tc.lasso(eye(n), b := normal(n), 0.1), shrunk(b, 0.1))
    assert len(plans) == 4


def test_threads_that_evict_each_others_plans(plans):
    def error(b):
        return (tc.lasso(eye(len(b)), b, 0.3) - shrunk(b, 0.3)).abs().max()

    vectors, interval = [normal(1 + k % 7) for k in range(70)], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert max(pool.map(error, vectors)) < 1e-12
    finally:
        sys.setswitchinterval(interval)
    assert 0 < len(plans) <= 4  # Two threads may make the same plan, and each evict one.


CALLS = {
    "fit": lambda M, v: tc.lasso(M, v, v.abs(), x0=v, weights=v.square()),
    "path": lambda M, v: tc.lasso_path(M, v, v.abs()[:2]),
    "terms": lambda M, v: (
        tc.solve(
            tc.LeastSquares(M, v), tc.Simplex(), tc.Composed(tc.GroupL1(1, [0, 0, 1]), M, offset=v)
        ).x
    ),
    "sparse": lambda M, v: tc.nnls(M.to_sparse(), v),
    "arrays": lambda M, v: tc.nnls(M.detach().numpy(), v),
    "operator": lambda M, v: tc.nnls(FORMS["operator"](M), v),
    "smooth": lambda M, v: tc.solve(tc.Smooth(lambda x, v: (x - v).cosh().sum(-1), (v,)), x0=v).x,
    "callback": lambda M, v: tc.nnls(M, v, callback=lambda _: M is None),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_plan_keeps_no_tensor_alive(name):
    def references():
        values = tracked(normal(3, 3) + 3 * eye(3), normal(3))
        (x := CALLS[name](*values)).sum().backward()
        return [weakref.ref(v.untyped_storage()) for v in (x, *values)]

    found = references()
    if any(v() is not None for v in found):
        gc.collect()
    assert all(v() is None for v in found)


@pytest.mark.parametrize("form", ["tensor", "array", "list", "coo"])
def test_data_that_are_changed_in_place(form):
    Q, q, h = eye(2), tensor([-3, -1]), np.array([2.0])
    G = {"tensor": tensor, "array": np.array, "list": list}.get(form, tensor)([[1.0, 0.0]])
    G = G.to_sparse() if form == "coo" else G
    assert tc.qp(Q, q, G, h).tolist() == [2, 1]
    (G.values() if form == "coo" else G[0])[0] = 4.0
    Q[1, 1], q[1], h[0] = 2, 1, 1
    assert_near(tc.qp(Q, q, G, h), [0.25, -0.5])


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        *[(name, nan, "NOT_FINITE") for name in ("A", "b", "mu", "l2", "weights", "lower")],
        *[(name, -1.0, "NOT_CONVEX") for name in ("mu", "l2", "weights")],
        ("lower", 2.0, "INFEASIBLE"),
    ],
)
def test_values_are_checked_on_every_call(name, value, status, plans):
    given = {"A": normal(4, 3), "b": normal(4), "weights": uniform(4), "mu": 0.1, "l2": 0.1}
    given |= {"lower": -uniform(3), "upper": 1}
    tc.lasso(**given)
    with pytest.raises(tc.SolveError, match=status):
        tc.lasso(**given | {name: 0 * given[name] + value})
    assert len(plans) == 1


@pytest.mark.parametrize(
    ("message", "call", "right", "wrong"),
    [
        ("y must", lambda y: tc.solve(tc.Logistic(eye(2), tensor(y), 1)), [0, 1], [-1, 1]),
        (
            "groups must",
            lambda v: tc.solve(tc.Quadratic(eye(2), 1), tc.GroupL1(1, v)),
            [0, 1],
            [0, -1],
        ),
        (
            "mu must",
            lambda v: tc.solve(tc.Quadratic(eye(3), 1), tc.GroupL1([1, 2], v)),
            [0, 1, 1],
            [0, 1, 2],
        ),
        ("max_iter must", lambda v: tc.box_qp(eye(2), 1, max_iter=v), 1, True),
        ("max_iter must", lambda v: tc.box_qp(eye(2), 1, max_iter=v), 9, 9.0),
        ("tol must", lambda v: tc.box_qp(eye(2), 1, tol=v), 1e-3, [1e-3]),
    ],
)
def test_a_wrong_argument_is_refused_after_a_right_one(message, call, right, wrong):
    call(right)
    with pytest.raises((TypeError, ValueError), match=message):
        call(wrong)


def test_a_warning_about_shapes_comes_every_time():
    for _ in range(2):
        with pytest.warns(UserWarning, match="batch of 3 problems"):
            tc.box_qp(eye(3), normal(3, 1))


def results(Q=None, q=None, g=None, terms=(), **options):
    (scale,) = tracked(torch.tensor(1.0))
    Q = torch.tensor([[2.0, 1], [1, 3]]) if Q is None else Q
    q = scale * (torch.tensor([-4.0, 1]) if q is None else q)
    found = tc.solve(tc.Quadratic(Q, q), g or tc.Box(0, 1), *terms, on_failure="ignore", **options)
    gradient = torch.autograd.grad(found.x[..., 0].sum(), scale)[0]
    return [(v.dtype, v.tolist()) for v in (*found[:5], gradient)]


def test_calls_that_differ_in_one_thing_do_not_take_each_others_plan(plans, monkeypatch):
    row, fine = torch.ones(1, 2), np.array([[2 + 1e-9, 1], [1, 3]])
    calls = [
        {}, {"Q": fine}, {"Q": fine.tolist()}, {"Q": torch.from_numpy(fine)},
        {"Q": torch.eye(2).to_sparse()}, {"q": torch.ones(1)}, {"q": torch.ones(3, 2)},
        {"q": tensor([-4, 1])}, {"q": tensor(-1)}, {"max_iter": 0}, {"smoothing": 0.1},
        {"smoothing": 0.2}, {"method": tc.GRNM(c=1)}, {"method": tc.GRNM(c=99)},
        {"g": tc.Box(0)}, {"g": tc.Box(None, 0)}, {"g": tc.Ball(1)}, {"g": tc.Max(1)},
        {"terms": [tc.Composed(tc.Box(0, 0.5), row)]},
        {"terms": [tc.Composed(tc.Box(0, 0.5), row, offset=0.2)]},
        {"terms": [tc.Composed(tc.L1(3), row)]},
    ]  # fmt: skip
    monkeypatch.setattr(plan, "_MOST_PLANS", 99)
    first = []
    for call in calls:
        plans.clear()
        first.append(results(**call))
    assert [results(**call) for call in calls] == first
    assert len(plans) == len(calls)


def test_the_default_dtype_is_read_on_every_call():
    counts = torch.eye(2, dtype=torch.int64), torch.tensor([1, 2])
    assert tc.nnls(*counts).dtype == torch.float32
    torch.set_default_dtype(F64)
    try:
        assert tc.nnls(*counts).dtype == F64
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_plan_that_was_made_without_gradients_or_kernels_serves_training(monkeypatch):
    monkeypatch.setenv("TORCH_CODERIV_FAST", "0")
    with torch.inference_mode():
        tc.qp(eye(2), normal(2), A=[[1.0, 1.0]], b=1)
    monkeypatch.setenv("TORCH_CODERIV_FAST", "1")
    slopes = torch.func.jacrev(lambda q: tc.qp(eye(2), q, A=[[1.0, 1.0]], b=1))(normal(2))
    assert_near(slopes, 0.5 - eye(2))
