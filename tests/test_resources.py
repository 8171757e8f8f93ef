"""What is allocated, what is kept, and what threads share."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.sparse
import torch
from support import (
    F64,
    FORMS,
    METHODS,
    Watch,
    assert_lasso_optimal,
    assert_near,
    assert_qp_optimal,
    definite,
    normal,
    tracked,
    uniform,
)

import torch_coderiv as tc
from torch_coderiv import memory
from torch_coderiv.operators import Hessian


def largest_tensor(solve):
    """The most entries in one tensor that the forward and the backward pass allocate."""
    with Watch() as watch:
        solve().square().sum().backward()
    return watch.largest


def test_the_watch_sees_inside_the_solver(torch_path):
    Q, q = definite(50), normal(50)
    with Watch() as watch:
        tc.box_qp(Q, q)
    assert watch.largest >= Q.numel()


@pytest.mark.parametrize("method", ["auto", "gdnm"])
@pytest.mark.parametrize("mu", [3.0, 0.0], ids=["sparse answer", "dense answer"])
def test_a_wide_design_never_forms_its_gram_matrix(mu, method):
    A, b = tracked(normal(20, 3000), normal(20))
    assert largest_tensor(lambda: tc.lasso(A, b, mu, l2=5.0, method=method)) <= 2 * A.numel()


def test_grnm_never_forms_a_wide_gram_matrix_either():
    A, b = tracked(normal(10, 1500), normal(10))
    assert largest_tensor(lambda: tc.lasso(A, b, 3.0, l2=5.0, method="grnm")) <= 2 * A.numel()


@pytest.mark.parametrize("problem", ["lasso", "box_qp"])
@pytest.mark.parametrize("sharing", ["shared", "expanded", "partly shared"])
def test_a_shared_matrix_is_not_copied_for_each_problem(problem, sharing):
    count, n = 600, 150
    M, v = tracked(definite(n, *((2, 1) if sharing == "partly shared" else ())), normal(2, 300, n))
    if sharing == "expanded":
        M = M.detach().expand(2, 300, n, n)
    largest = largest_tensor(lambda: getattr(tc, problem)(M, v, 0.3))
    assert largest <= memory.CHUNK_BYTES // 8 < count * n * n / 3


def test_a_sparse_matrix_is_never_made_dense():
    n = 20_000
    Q = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    parts = [torch.tensor(v) for v in (Q.indptr, Q.indices, Q.data)]
    Q, q = tracked(torch.sparse_csr_tensor(*parts, check_invariants=True), normal(n))
    assert largest_tensor(lambda: tc.box_qp(Q, q, 0, 1)) <= 50 * n
    assert largest_tensor(lambda: tc.lasso(Q, q, 1.0)) <= 50 * n


def test_the_graph_holds_no_iterates():
    def saved(**options):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda v: sizes.append(v.numel()), id):
            tc.box_qp(Q, q, -1, 1, method="grnm", on_failure="ignore", **options)
        return sum(sizes)

    Q, q = tracked(definite(30, digits=4), normal(30) / 10)
    assert 0 < saved(max_iter=1) == saved() <= 3 * Q.numel()


def test_a_small_budget_gives_the_same_answers(monkeypatch):
    Q, (q,) = definite(20, digits=3), tracked(normal(40, 20) / 4)
    whole = tc.box_qp(Q, q, -1, 1)
    (expected,) = torch.autograd.grad(whole.sum(), q)
    monkeypatch.setattr(memory, "CHUNK_BYTES", 2**12)
    monkeypatch.setattr(memory, "BUDGET_BYTES", 2**16)
    x = tc.box_qp(Q, q, -1, 1)
    assert_qp_optimal(Q, q, x, -1, 1)
    assert_near(torch.autograd.grad(x.sum(), q)[0], expected)


@pytest.mark.parametrize(
    ("of_Q", "of_q", "remedy"),
    [((10**6, 10**6), (10**6,), "sparse matrix"), ((100, 100), (10**10, 100), "in parts")],
)
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_request_beyond_memory_is_refused_at_once(of_Q, of_q, remedy, dtype):
    one = torch.ones((), dtype=dtype)
    with pytest.raises(MemoryError, match=f"needs .* GiB.*limit.*{remedy}"):
        tc.box_qp(one.expand(of_Q), one.double().expand(of_q), 0, 1)


def test_finished_problems_stop_costing_products():
    Q, q, widths = definite(30, digits=4), normal(50, 30) / 10, []
    q[1:] = 100.0

    def product(x):
        widths.append(len(x))
        return x @ Q

    tc.box_qp(tc.LinearOperator(product, product, (30, 30)), q, -1, 1, method="gdnm")
    assert widths.count(1) > 3 * widths.count(50)


@pytest.mark.parametrize("form", ["dense", "csr", "operator"])
def test_training_leaves_nothing_behind_even_without_the_cycle_collector(form):
    (A,) = tracked(normal(6, 9))

    def step():
        b = normal(3, 6)
        x = tc.lasso(FORMS[form](A), b, 0.5, callback=lambda _: None)
        x.sum().backward()
        return weakref.ref(x), weakref.ref(b)

    def live_tensors():
        return sum(type(v) is torch.Tensor for v in gc.get_objects())

    step()
    gc.disable()
    try:
        before = live_tensors()
        references = [reference for _ in range(10) for reference in step()]
        assert live_tensors() <= before
        assert all(reference() is None for reference in references)
    finally:
        gc.enable()


def test_threads_do_not_interfere():
    def work(task):
        A, b, method = task
        (A,) = tracked(A)
        x = tc.lasso(A, b, 0.5, method=method)
        return x, torch.autograd.grad(x.sum(), A)[0]

    tasks = [(normal(14, 8), normal(3, 14), method) for method in METHODS * 4]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, tasks))
    torch.testing.assert_close(together, list(map(work, tasks)), rtol=0, atol=1e-12)


def test_a_solve_is_repeatable_and_leaves_global_state_alone():
    A, b = FORMS["operator"](normal(300, 20)), normal(300)
    stream, threads = torch.get_rng_state(), torch.get_num_threads()
    assert torch.equal(tc.lasso(A, b, 1.0), tc.lasso(A, b, 1.0))
    assert torch.equal(torch.get_rng_state(), stream)
    assert torch.get_num_threads() == threads


@pytest.mark.parametrize("rows", [3, 20])
def test_cholesky_is_given_both_triangles(rows, monkeypatch):
    factorise, seen = torch.linalg.cholesky_ex, []

    def checked(matrices, **options):
        seen.append(torch.allclose(matrices, matrices.mT, rtol=1e-4, atol=1e-6))
        return factorise(matrices, **options)

    monkeypatch.setenv("TORCH_CODERIV_FAST", "0")
    monkeypatch.setattr(torch.linalg, "cholesky_ex", checked)
    tc.lasso(normal(50, 40), normal(rows, 50), 3.0)
    tc.nn.ConvLasso2d(1, 4, 3, 0.01).double()(normal(1, 1, 24, 24))
    assert seen and all(seen)


@pytest.mark.parametrize("curvature", [0, 1])
def test_many_constraints_need_no_matrix_of_their_order(curvature, torch_path):
    G, x, y = normal(3000, 6), normal(4, 6), 0.5 + uniform(4, 6)
    h = x @ G.T + torch.cat([torch.zeros(4, 6), 0.01 + uniform(4, 2994)], 1)
    Q, q = curvature * torch.eye(6), -curvature * x - y @ G[:6]
    h[3, 2000] = torch.nan
    with Watch() as watch:
        found = tc.qp(Q, q, G, h.requires_grad_(), on_failure="ignore", full_output=True)
    assert found.status.tolist() == [*[tc.Status.CONVERGED] * 3, tc.Status.NOT_FINITE]
    assert watch.largest <= 10 * 4 * G.numel()
    assert_near(found.x[:3], x[:3])
    assert_near(found.multipliers[0][:3, :6], y[:3])
    found.x[:3].sum().backward()
    assert_near(h.grad[:3, :6], G[:6].inverse().sum(0).expand(3, 6))


def test_a_conflict_among_many_constraints_is_found(either_path):
    G, h = normal(2000, 3), torch.ones(2, 2000, dtype=F64)
    G[1500], h[1, 1500] = -G[700], -2
    found = tc.qp(torch.eye(3), normal(3), G, h, on_failure="ignore", full_output=True)
    assert found.status.tolist() == [tc.Status.CONVERGED, tc.Status.INFEASIBLE]


def test_a_batch_is_split_to_keep_its_quickest_method(torch_path, monkeypatch):
    monkeypatch.setattr(memory, "BUDGET_BYTES", 2**17)
    monkeypatch.setattr("torch_coderiv.algorithms.interior_point.InteriorPoint.advance", None)
    G = normal(12, 10, 8)
    assert (G @ tc.qp(torch.eye(8), normal(12, 8), G, 0.1)[..., None]).max() < 0.1 + 1e-12


def test_a_tiny_weight_does_not_fill_the_working_sets(either_path, monkeypatch):
    widths, restrict = [], Hessian.restrict

    def counted(hessian, index, count):
        widths.append(index.shape[1])
        return restrict(hessian, index, count)

    monkeypatch.setattr(Hessian, "restrict", counted)
    A = normal(200, 3000)
    b = A[:, :20] @ normal(20)
    assert_lasso_optimal(A, b, 0.3, tc.lasso(A, b, 0.3))
    assert 0 < max(widths) <= 400
