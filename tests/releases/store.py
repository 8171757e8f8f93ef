"""Stores each layer in all three forms, and some gradients as programs. Run it once for a release,
with that release installed:

    python tests/releases/store.py tests/releases/<commit>

The files stand for what users have saved, so those of a past release are never made again.
"""

import pickle
import sys
from pathlib import Path

import torch
from torch.fx.experimental.proxy_tensor import make_fx

import torch_coderiv as tc


class Allocation(torch.nn.Module):
    """A user's own module, which holds one of each of the library's other classes."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.randn(5, 4))
        self.penalties = [tc.L1(0.2, -1), tc.Box(0, 1), tc.Simplex(2), tc.Ball(0.5), tc.Max(0.3)]
        self.method, self.path = tc.GDNM(beta=0.6), tc.lasso_path

    def forward(self, b):
        f = tc.LeastSquares(self.weight, b, 0.1)
        parts = [tc.solve(f, g, method=self.method).x for g in self.penalties]
        return torch.cat([*parts, *self.path(self.weight, b, [0.5, 0.1])], -1)


class Constrained(torch.nn.Module):
    """A user's own module with constraints, terms, caps, sample weights and an intercept."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.randn(3, 5))
        self.register_buffer("differences", torch.eye(5).diff(dim=0))
        self.caps, self.groups = tc.Simplex(1, 0.4), tc.GroupL1(0.3, [0, 0, 1, 1])

    def forward(self, q):
        G, D = self.weight, self.differences
        Q, fit = G.mT @ G + D.mT @ D, tc.LeastSquares(G.mT, q, weights=q.square(), intercept=True)
        f, steps = tc.Quadratic(Q, q), tc.Composed(tc.L1(0.1), D)
        priced = tc.solve(f, tc.L1(0.1, -1), tc.Composed(tc.Box(-0.2, 0.1), G), steps)
        parts = [
            tc.qp(Q, q, G[:2], 0.1, G[2:], 0.2, lower=-1),
            tc.qp(0 * Q, q, G, 0.5, lower=-1, upper=1, smoothing=0.05),
            tc.solve(f, self.caps).x,
            tc.solve(f, None, tc.Composed(self.groups, D)).x,
            tc.solve(fit, tc.Box(0), tc.Composed(tc.Box(upper=0.5), G[:1, :3])).x,
        ]
        return torch.cat([*parts, priced.x, *priced.multipliers], -1)


class Smooth(torch.nn.Module):
    """A user's own module with smooth losses, a linear program and its multipliers."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.randn(5, 3))

    def forward(self, v):
        A = self.weight
        priced = tc.qp(None, v, A.mT, 0.5, lower=-1, upper=1, full_output=True)
        parts = [
            tc.solve(tc.Logistic(A, v.sigmoid(), intercept=True), tc.L1(0.05)).x,
            tc.solve(tc.Poisson(A, v.exp(), 0.1), None, tc.Composed(tc.Box(upper=0.1), A[:2])).x,
        ]
        return torch.cat([*parts, priced.x, priced.multipliers[0]], -1)


class Modelled(torch.nn.Module):
    """A user's own module around a model that was written in CVXPY."""

    def __init__(self):
        import cvxpy as cp

        super().__init__()
        self.weight = torch.nn.Parameter(torch.randn(5, 3))
        x, A, b = cp.Variable(3), cp.Parameter((5, 3)), cp.Parameter(5)
        objective, rules = cp.sum_squares(A @ x - b) + 0.3 * cp.norm1(x), [cp.sum(x) <= 0.1]
        problem = cp.Problem(cp.Minimize(objective), rules)
        self.layer = tc.nn.CvxpyLayer(problem, [A, b], [x, rules[0].dual_variables[0]])

    def forward(self, b):
        x, price = self.layer(self.weight, b)
        return torch.cat([x, price[..., None]], -1)


LAYERS = {
    "lasso": (lambda: tc.nn.Lasso(5, 7, 0.2, learn_mu=True, method=tc.GRNM(sigma=0.2)), (5,)),
    "conv_lasso": (lambda: tc.nn.ConvLasso2d(2, 3, (2, 3), [0.6, 0.7, 0.8], l2=0.1), (2, 3, 4)),
    "box_qp": (lambda: tc.nn.BoxQP(3, -0.3, [0.1, 0.2, torch.inf], smoothing=0.01), (3,)),
    "allocation": (Allocation, (5,)),
    "constrained": (Constrained, (5,)),
    "smooth": (Smooth, (5,)),
    "modelled": (Modelled, (5,)),
}


def waves(*shape):
    """Data that rest on no random stream."""
    return torch.arange(torch.Size(shape).numel()).double().square().sin().view(shape)


def penalised():
    A = waves(5, 4)
    return lambda v: [
        tc.box_qp(A @ A.T + torch.eye(5), v, -0.3, 0.3, smoothing=0.05),
        tc.solve(tc.LeastSquares(A, v), tc.Ball(0.3)).x,
    ]


def with_terms():
    G = waves(3, 5)
    Q = G.T @ G + torch.eye(5)
    return lambda v: [tc.qp(Q, v, G, v[:, :3] / 9, lower=-0.4, smoothing=s) for s in (0, 0.05)]


def sparse():
    import cvxpy as cp

    x, y = cp.Variable(260), cp.Parameter(5)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - y @ x[:10:2]), [cp.diff(x) <= 0.1])
    return tc.nn.CvxpyLayer(problem, [y], [x])


# A program that holds a backward pass calls operators of its own.
GRADIENTS = {make.__name__: make for make in (penalised, with_terms, sparse)}


def gradient_of(name):
    layer = GRADIENTS[name]()
    return torch.func.grad(lambda v: sum((x + 1).square().sum() for x in layer(v)))


def save_program(module, input, path):
    program = torch.export.export(module, (input,))
    for node in program.graph.nodes:  # It would name the files of whoever ran this.
        node.meta.pop("stack_trace", None)
    torch.export.save(program, path)


def save_gradient(name, folder):
    """`export` takes a transform only once that has been traced."""
    trace = make_fx(gradient_of(name), tracing_mode="fake", _allow_non_fake_inputs=True)
    save_program(trace(waves(2, 5)), waves(2, 5), folder / f"{name}.gradient.pt2")


def objects():
    """An instance of each public class that is not a module. New ones go at the end."""
    solution = tc.solve(tc.Quadratic([[2.0]], [-1.0]))
    term = tc.Composed(tc.Box(upper=0.25), [[1.0]])
    return [
        tc.GDNM(sigma=0.3), tc.GRNM(c=2.0), tc.Quadratic([[2.0]], [-1.0]),
        tc.LeastSquares([[2.0]], [1.0], 0.5), tc.LinearOperator(torch.neg, torch.neg, (2, 2)),
        tc.L1(1.0), tc.Box(0), tc.GroupL1(1.0, [0, 0]), tc.Simplex(), tc.Ball(1.0), tc.Max(),
        tc.ProxJacobian(torch.ones(1)), solution, tc.SolveError("failed", solution),
        tc.Status.STALLED, tc.ConvergenceWarning("slow"),
        term, tc.solve(tc.Quadratic([[2.0]], [-1.0]), None, term),
        tc.Logistic([[1.0]], [0.3]), tc.Poisson([[1.0]], [2.0]), tc.Smooth(torch.sum),
    ]  # fmt: skip


def main(folder):
    for name, (make, shape) in LAYERS.items():
        torch.manual_seed(0)
        layer, input = make().double(), torch.randn(2, *shape, dtype=torch.float64)
        layer.weight.data += 0.2 * torch.randn_like(layer.weight)
        save_program(layer, input, folder / f"{name}.pt2")
        torch.save(layer, folder / f"{name}.module")
        output = layer(input.requires_grad_())
        (gradient,) = torch.autograd.grad(output.square().sum(), input)
        values = {"input": input, "output": output.detach(), "gradient": gradient}
        torch.save({"state_dict": layer.state_dict(), **values}, folder / f"{name}.pt")
    for name in GRADIENTS:
        save_gradient(name, folder)
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects()))


if __name__ == "__main__":
    import store  # So that the pickles name this module, and not __main__.

    store.main(Path(sys.argv[1]))
