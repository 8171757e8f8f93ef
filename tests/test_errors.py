"""A wrong shape, type or option raises an error that names the argument and what it got."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import aslinearoperator

import torch_coderiv as tc

A, b, Q, q = torch.ones(5, 3), torch.ones(5), torch.eye(3), torch.ones(3)
f = tc.Quadratic(Q, q)


def operator(matvec=torch.clone, rmatvec=torch.clone, shape=(3, 3), params=()):
    return tc.lasso(tc.LinearOperator(matvec, rmatvec, shape, params), q, 0.1)


def minimize(fn=lambda x: x @ x, x0=q, **options):
    return tc.minimize(fn, x0, **options)


WRONG_VALUES = {
    r"A must have at least two dim.*\(5,\)": lambda: tc.lasso(b, b, 1),
    r"Q must have at least two dim.*\(\)": lambda: tc.box_qp(2.0, q),
    r"Q must be square.*\(5, 3\)": lambda: tc.box_qp(A, q),
    r"b must .*5\).*\(5, 3\).*got shape \(3,\)": lambda: tc.lasso(A, q, 1),
    r"b must .*got shape \(5, 1\)": lambda: tc.nnls(A, b[:, None]),
    r"q must .*got shape \(5,\)": lambda: tc.box_qp(Q, b),
    r"mu must .*got shape \(4,\).*\(batch, 1\)": lambda: tc.lasso(A, b.expand(4, 5), b[:4]),
    r"l2 must .*got shape \(5,\)": lambda: tc.lasso(A, b, 1, l2=b),
    r"lower must .*got shape \(5,\)": lambda: tc.box_qp(Q, q, b),
    r"x0 must .*got shape \(5,\)": lambda: tc.box_qp(Q, q, x0=b),
    r"of q, with shape \(4, 3\).*\(2,\)": lambda: tc.box_qp(Q.expand(2, 3, 3), A[:4]),
    r"tensors in q .*\(3,\), \(5,\)": lambda: tc.box_qp(Q, [q, b]),
    r"one device.*Q on cpu and q on meta": lambda: tc.box_qp(Q, q.to("meta")),
    r"method must .*'newton'": lambda: tc.solve(f, method="newton"),
    r"tol must .*got 0": lambda: tc.solve(f, tol=0),
    r"tol must .*got nan": lambda: tc.solve(f, tol=float("nan")),
    r"max_iter must .*got -1": lambda: tc.solve(f, max_iter=-1),
    r"on_failure must .*'skip'": lambda: tc.solve(f, on_failure="skip"),
    r"smoothing must .*got -1": lambda: tc.solve(f, smoothing=-1),
    r"smoothing applies .*Max": lambda: tc.solve(f, tc.Max(1), smoothing=0.1),
    r"sigma must .*got 0.5": lambda: tc.GDNM(sigma=0.5),
    r"beta must .*got 1": lambda: tc.GRNM(beta=1),
    r"gamma must .*got -1": lambda: tc.GDNM(gamma=-1),
    r"c must .*got 0": lambda: tc.GRNM(c=0),
    r"radius must .*got -1": lambda: tc.Ball(-1),
    r"radius must .*got shape \(3,\)": lambda: tc.solve(f, tc.Ball(q)),
    r"total must .*got -2": lambda: tc.Simplex(-2),
    r"groups must .*\(3,\), got \(2,\)": lambda: tc.solve(f, tc.GroupL1(1, [0, 1])),
    r"groups must .*negative.*-1": lambda: tc.solve(f, tc.GroupL1(1, [0, -1, 1])),
    r"mu must .* 2 .*\(3,\)": lambda: tc.solve(f, tc.GroupL1(q, [0, 0, 1])),
    r"mus must .*scalar 0.5": lambda: tc.lasso_path(A, b, 0.5),
    r"mus must .*got shape \(2, 4\)": lambda: tc.lasso_path(A, b, torch.ones(2, 4)),
    r"shape must .*\(3,\)": lambda: operator(shape=(3,)),
    r"A's matvec must .*got \(1, 2\)": lambda: operator(lambda x: x[..., :2]),
    r"A's rmatvec must .*NoneType": lambda: operator(rmatvec=lambda y: None),
    r"matvec failed .*\(1, 3\).*last dimension": lambda: operator(Q.matmul),
    r"not the transpose": lambda: operator(*[lambda x: x.cumsum(-1)] * 2),
    r"rmatvec is not the transpose": lambda: operator(rmatvec=lambda y: 1.01 * y),
    r"not linear": lambda: operator(torch.relu, torch.relu),
    r"requires grad.*params": lambda: operator(q.clone().requires_grad_().mul),
    r"fn must return a scalar.*\(3,\)": lambda: minimize(torch.square),
    r"requires grad.*args": lambda: minimize(q.clone().requires_grad_().dot),
    r"direction must .*\(3,\).*\(5,\)": lambda: minimize(direction=lambda *_: b),
    r"x0 must not be empty": lambda: minimize(x0=[]),
}

WRONG_TYPES = {
    r"A must be real.*complex64": lambda: tc.lasso(A * 1j, b, 1),
    r"b must be real.*complex128": lambda: tc.lasso(A, np.ones(5) * 1j, 1),
    r"mu must be real": lambda: tc.lasso(A, b, 1j),
    r"mu must .*got str": lambda: tc.lasso(A, b, "0.1"),
    r"mu must .*got None": lambda: tc.lasso(A, b, None),
    r"b must .*got NoneType": lambda: tc.nnls(A, None),
    r"Q must .*got dict": lambda: tc.box_qp({}, q),
    r"Q must .*got list, which cannot": lambda: tc.box_qp([[1, 2], [3]], q),
    r"q must be dense.*sparse": lambda: tc.box_qp(Q, q.to_sparse()),
    r"matrix-free A must .*got Matrix": lambda: tc.nnls(aslinearoperator(A.numpy()), b),
    r"f must .*got Tensor": lambda: tc.solve(Q),
    r"g must .*got float": lambda: tc.solve(f, 0.1),
    r"g must .*the class Simplex": lambda: tc.solve(f, tc.Simplex),
    r"'maxiter' is not an option.*max_iter": lambda: tc.nnls(A, b, maxiter=3),
    r"method must .*GDNM'>": lambda: tc.solve(f, method=tc.GDNM),
    r"tol must .*got str": lambda: tc.solve(f, tol="1e-6"),
    r"max_iter must .*got 2.5": lambda: tc.solve(f, max_iter=2.5),
    r"callback must .*got int": lambda: tc.solve(f, callback=1),
    r"groups must .*integers.*float": lambda: tc.solve(f, tc.GroupL1(1, [0, 0.5, 1])),
    r"groups must .*got NoneType": lambda: tc.solve(f, tc.GroupL1(1, None)),
    r"mu must .*got NoneType": lambda: tc.solve(f, tc.GroupL1(None, [0, 0, 1])),
    r"radius must .*got NoneType": lambda: tc.solve(f, tc.Ball(None)),
    r"total must .*got NoneType": lambda: tc.solve(f, tc.Simplex(None)),
    r"weight must .*got NoneType": lambda: tc.solve(f, tc.Max(None)),
    r"rmatvec must be callable.*NoneType": lambda: operator(rmatvec=None),
    r"params must .*got float": lambda: operator(params=(1.0,)),
    r"params must .*got int": lambda: operator(params=1),
    r"A's matvec must return.*complex64": lambda: operator(torch.fft.fft),
    r"A's matvec must return.*float64": lambda: operator(q.double().mul),
    r"fn must be callable.*int": lambda: minimize(3),
    r"fn must return .*got float": lambda: minimize(lambda x: 1.0),
    r"direction must be callable.*int": lambda: minimize(direction=0),
    r"args must be a tuple.*Tensor": lambda: minimize(args=q),
}


@pytest.mark.parametrize("message", WRONG_VALUES)
def test_wrong_values(message):
    with pytest.raises(ValueError, match=message):
        WRONG_VALUES[message]()


@pytest.mark.parametrize("message", WRONG_TYPES)
def test_wrong_types(message):
    with pytest.raises(TypeError, match=message):
        WRONG_TYPES[message]()


def test_settings_are_keyword_only_and_immutable():
    with pytest.raises(TypeError):
        tc.GRNM(0.1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        tc.GRNM().c = 1.0


def test_numpy_numbers_are_valid_options():
    assert tc.solve(f, tol=np.float32(1e-4), max_iter=np.int64(9)).converged
