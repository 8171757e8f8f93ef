"""A problem without an answer gets its status and a remedy, and harms no other."""

import pickle

import pytest
import scipy.sparse
import torch
from support import (
    FORMS,
    METHODS,
    assert_near,
    definite,
    eye,
    inf,
    nan,
    normal,
    tensor,
    tracked,
    uniform,
)

import torch_coderiv as tc
from torch_coderiv import Status

REMEDIES = {
    Status.UNBOUNDED: "Add bounds",
    Status.INFEASIBLE: "(lower <= upper|radius must not|total is not)",
    Status.NOT_CONVEX: "(semidefinite|must not be negative)",
    Status.NOT_FINITE: "(holds|overflow)",
}


def qp(Q, q=(1, -1)):
    return tc.Quadratic(tensor(Q), tensor(q))


def fit(A=((2, 1), (0, 1)), b=(1, 3), l2=0):
    return tc.LeastSquares(tensor(A), tensor(b), l2)


FLAT = [[1, 1], [1, 1]]
CASES = {
    "linear": (Status.UNBOUNDED, qp([[0, 0], [0, 0]]), tc.Box(0)),
    "oblique ray": (Status.UNBOUNDED, qp(FLAT), tc.Box()),
    "ray past a weak l1": (Status.UNBOUNDED, qp(FLAT), tc.L1(0.5)),
    "ray past a weak group": (Status.UNBOUNDED, qp(FLAT), tc.GroupL1(0.5, [0, 0])),
    "ray past a weak max": (Status.UNBOUNDED, qp(FLAT), tc.Max(0.5)),
    "max pulls along a null direction": (Status.UNBOUNDED, fit([[1, -1]], [1]), tc.Max()),
    "crossed bounds": (Status.INFEASIBLE, fit(), tc.Box(1, 0)),
    "bounds crossed by rounding": (Status.INFEASIBLE, fit(), tc.Box(0.1 + 0.2, 0.3)),
    "lower of infinity": (Status.INFEASIBLE, fit(), tc.Box(inf)),
    "infinite mu away from zero": (Status.INFEASIBLE, fit(), tc.L1(inf, lower=1)),
    "negative radius": (Status.INFEASIBLE, fit(), tc.Ball(tensor(-1))),
    "negative total": (Status.INFEASIBLE, fit(), tc.Simplex(tensor(-1))),
    "negative diagonal": (Status.NOT_CONVEX, qp([[1, 0], [0, -1e-3]]), tc.Box(-1, 1)),
    "saddle": (Status.NOT_CONVEX, qp([[1, 2], [2, 1]], [0, 0]), tc.Box(-1, 1)),
    "saddle without a diagonal": (Status.NOT_CONVEX, qp([[0, 1], [1, 0]], [0, 0]), tc.Box()),
    "negative mu": (Status.NOT_CONVEX, fit(), tc.L1([1, -1e-9])),
    "negative l2": (Status.NOT_CONVEX, fit(l2=-1e-9), tc.L1(1)),
    "negative weight": (Status.NOT_CONVEX, fit(), tc.Max(-1)),
    "nan in A": (Status.NOT_FINITE, fit([[1, nan], [0, 1]]), tc.L1(1)),
    "inf in b": (Status.NOT_FINITE, fit(b=[inf, 0]), tc.L1(1)),
    "nan in b against a zero row": (Status.NOT_FINITE, fit([[1, 2], [0, 0]], [1, nan]), tc.L1(1)),
    "nan off the diagonal": (Status.NOT_FINITE, qp([[1, nan], [0, 1]]), tc.Box(0, 1)),
    "inf off the diagonal": (Status.NOT_FINITE, qp([[1, inf], [inf, 1]]), tc.Box(0, 1)),
    "nan in mu": (Status.NOT_FINITE, fit(), tc.L1(nan)),
    "nan in a bound": (Status.NOT_FINITE, fit(), tc.Box(nan)),
    "nan in l2": (Status.NOT_FINITE, fit(l2=nan), tc.L1(1)),
}


def assert_named(status, f, g, **options):
    with pytest.raises(tc.SolveError, match=f"{status.name}.*{REMEDIES[status]}") as caught:
        tc.solve(f, g, **options)
    found = caught.value.solution
    assert (found.status, found.converged) == (status, False)
    assert found.x.isnan().all() and found.objective.isnan()
    assert found.iterations <= 120


@pytest.mark.parametrize("form", ["dense", "csr", "operator"])
@pytest.mark.parametrize("name", CASES)
def test_each_failure_is_named_quickly(name, form):
    status, f, g = CASES[name]
    if isinstance(f, tc.Quadratic):
        assert_named(status, tc.Quadratic(FORMS[form](f.Q), f.q), g)
    else:
        assert_named(status, tc.LeastSquares(FORMS[form](f.A), f.b, f.l2), g)


@pytest.mark.parametrize("name", CASES)
def test_the_papers_methods_name_them_too(name):
    status, f, g = CASES[name]
    assert_named(status, f, g, method="grnm")
    found = tc.solve(f, g, method="gdnm", on_failure="ignore")
    assert found.status in (status, Status.SINGULAR)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("slope", [1.0, 1e-2])
def test_a_ray_in_a_random_null_space(slope, dtype):
    root = normal(15, 20)
    q = normal(15) @ root + slope * normal(20)
    assert_named(Status.UNBOUNDED, tc.Quadratic((root.T @ root).to(dtype), q.to(dtype)), None)


def test_a_large_sparse_ray():
    # A grid's Laplacian, too large to factorise, is flat along the constant vector.
    steps = scipy.sparse.csr_array(eye(48).diff(dim=0).numpy())
    Q = scipy.sparse.kronsum(steps.T @ steps, steps.T @ steps)
    assert_named(Status.UNBOUNDED, tc.Quadratic(Q, normal(48 * 48) + 0.1), None)


@pytest.mark.parametrize("method", METHODS)
def test_a_large_saddle_is_not_converged(method):
    Q, v = eye(300), normal(300)
    f = tc.Quadratic(Q - 1.05 * torch.outer(v, v) / (v @ v), 0)
    assert_named(Status.NOT_CONVEX, f, tc.Box(-1, 1), method=method)


def test_a_start_that_is_not_finite():
    assert_named(Status.NOT_FINITE, fit(), tc.L1(1), x0=[0, inf])


def test_an_answer_beyond_the_dtype_is_not_converged():
    assert_named(Status.NOT_FINITE, tc.Quadratic(1e-30 * torch.eye(2), 1e30), None)


def test_gdnm_on_a_singular_system_names_another_method():
    with pytest.raises(tc.SolveError, match=r"SINGULAR.*auto.*grnm"):
        tc.lasso(normal(5, 20), normal(5), 1e-3, method="gdnm")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iter": 1}, r"MAX_ITER: 3 of 3 .* 1 steps .*residual .*tolerance .*Raise max_iter"),
        ({"tol": 1e-30}, r"STALLED: 3 of 3 .*tolerance 1\.0e-30.*Raise tol"),
    ],
)
def test_unfinished_solves_say_how_far_they_got(options, message):
    with pytest.raises(tc.SolveError, match=message):
        tc.lasso(normal(30, 20), normal(3, 30), 0.5, method="grnm", **options)


def test_an_error_counts_and_places_each_kind_and_survives_pickling():
    q, upper = normal(4, 2), tensor([[1], [-1], [1], [-1]])
    q[2, 0] = nan
    with pytest.raises(tc.SolveError) as caught:
        tc.box_qp(eye(2), q, 0, upper)
    error = pickle.loads(pickle.dumps(caught.value))
    infeasible, not_finite = str(error).splitlines()
    assert "2 of 4" in infeasible and infeasible.endswith("1, 3.")
    assert "1 of 4" in not_finite and not_finite.endswith(": 2.")
    assert_near(error.solution.x[0], (-q[0]).clamp(0, 1))


def test_a_warning_comes_once_and_points_at_the_caller():
    with pytest.warns(tc.ConvergenceWarning, match="INFEASIBLE") as caught:
        x = tc.box_qp(eye(2), 1, 1, 0, on_failure="warn")
    assert x.isnan().all()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["dense", "operator"])
@pytest.mark.parametrize(
    ("place", "value"), [(1, nan), (1, inf), (2, nan), (2, -1), (3, nan), (3, -1), (4, 9), (4, nan)]
)
def test_one_bad_problem_spoils_nothing(place, value, form, method):
    data = [normal(8, 5), normal(3, 8), uniform(3, 5), uniform(3, 1), -uniform(3, 5), tensor(0.2)]
    data[place][1, 0] = value

    def outputs(rows):
        leaves = A, b, mu, l2, lower, upper = tracked(*data)
        f, g = (
            tc.LeastSquares(FORMS[form](A), b[rows], l2[rows]),
            tc.L1(mu[rows], lower[rows], upper),
        )
        found = tc.solve(f, g, method=method, on_failure="ignore")
        # The loss takes in the NaNs, as an unsuspecting training loop's would.
        loss = found.x.square().sum() + found.objective.sum() + found.dual.square().sum()
        return found.x, *torch.autograd.grad(loss, leaves)

    (x, *gradients), (sound, *expected) = outputs([0, 1, 2]), outputs([0, 2])
    assert x[1].isnan().all()
    assert_near(x[[0, 2]], sound)
    for gradient, wanted in zip(gradients, expected, strict=True):
        assert_near(gradient, wanted)


@pytest.mark.parametrize("bad", [nan, -1.0, 0.0], ids=["not finite", "concave", "unbounded"])
def test_one_bad_matrix_leaves_a_shared_vector_its_gradient(bad):
    Q = definite(4, 3)
    Q[1] *= bad
    Q, q = tracked(Q, normal(4))
    tc.box_qp(Q, q, on_failure="ignore").sum().backward()
    assert_near(q.grad, -Q[[0, 2]].inverse().sum((0, 1)))
    assert Q.grad.isfinite().all() and not Q.grad[1].any()
