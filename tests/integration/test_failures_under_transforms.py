"""A problem without an answer is reported, and harms no other, however the layer is run."""

import pytest
import torch
from layer_cases import assert_same, definite, draw
from torch import func
from torch.utils.checkpoint import checkpoint

import torch_coderiv as tc

Q, q = definite(4), draw(3, 4, seed=1)
poisoned = q.index_fill(0, torch.tensor([1]), torch.nan)
SOUND = [0, 2]


class Layer(torch.nn.Module):
    def __init__(self, penalty, **options):
        super().__init__()
        self.penalty, self.options = penalty, options

    def forward(self, Q, q, size):
        g = tc.Box(-size, size) if self.penalty == "box" else tc.Ball(size)
        solution = tc.solve(tc.Quadratic(Q, q), g, **self.options)
        return solution.x + solution.dual + solution.objective[..., None]


def compiled(layer):
    torch.compiler.reset()
    return torch.compile(layer, backend="aot_eager", fullgraph=True)


size = torch.tensor([0.5], dtype=torch.float64)
RUNNERS = {
    "eager": lambda layer: layer,
    "vmap": lambda layer: func.vmap(layer, (None, 0, None)),
    "compile": compiled,
    "export": lambda layer: torch.export.export(layer, (Q, q, size)).module(),
    "checkpoint": lambda layer: lambda *v: checkpoint(layer, *v, use_reentrant=False),
}


@pytest.mark.parametrize("runner", RUNNERS)
def test_raise_and_warn(runner):
    with pytest.raises(tc.SolveError, match="1 of 3") as error:
        RUNNERS[runner](Layer("box"))(Q, poisoned, size)
    assert error.value.solution.status.tolist() == [0, tc.Status.NOT_FINITE, 0]
    del error  # On torch 2.6 a checkpoint's hooks last as long as any exception that it raised.
    with pytest.warns(tc.ConvergenceWarning, match="1 of 3"):
        x = RUNNERS[runner](Layer("box", on_failure="warn"))(Q, poisoned, size)
    assert x[1].isnan().all() and x[SOUND].isfinite().all()


@pytest.mark.parametrize(("penalty", "smoothing"), [("box", 0), ("box", 0.01), ("ball", 0)])
@pytest.mark.parametrize("runner", RUNNERS)
def test_shared_gradients_ignore_the_failed_problem(runner, penalty, smoothing):
    layer = Layer(penalty, on_failure="ignore", smoothing=smoothing)

    def gradients(layer, q):
        shared = [v.clone().requires_grad_() for v in (Q, size)]
        return torch.autograd.grad(layer(shared[0], q, shared[1]).square().sum(), shared)

    assert_same(gradients(RUNNERS[runner](layer), poisoned), gradients(layer, q[SOUND]))


@pytest.mark.parametrize("penalty", ["box", "ball"])
@pytest.mark.parametrize(
    "transform",
    [func.jacfwd, func.hessian, lambda f, k: func.jacrev(func.jacrev(f, k), k)],
    ids=["jacfwd", "hessian", "jacrev-twice"],
)
def test_other_derivatives_ignore_the_failed_problem(penalty, transform):
    layer = Layer(penalty, on_failure="ignore")
    derivative = transform(lambda *v: layer(*v).nan_to_num().square().sum(), (0, 2))
    assert_same(derivative(Q, poisoned, size), derivative(Q, q[SOUND], size))


def test_a_failed_minimize_under_vmap_sends_back_nothing():
    def fn(x, Q, q):
        return x @ Q @ x / 2 + (q * x).exp().sum()

    def gradient(q):
        shared = Q.clone().requires_grad_()
        x0 = torch.zeros(4, dtype=torch.float64)
        solutions = func.vmap(lambda q: tc.minimize(fn, x0, args=(shared, q), on_failure="ignore"))
        solution = solutions(q)
        return torch.autograd.grad(solution.x.square().sum() + solution.objective.sum(), shared)

    assert_same(gradient(poisoned), gradient(q[SOUND]))


@pytest.mark.parametrize("method", ["auto", "gdnm", "grnm"])
def test_a_problem_that_starts_solved_does_not_disturb_the_others(method):
    def layer(q):
        return tc.solve(tc.Quadratic(Q, q), tc.L1(0.1), method=method, x0=torch.zeros_like(q))

    together, alone = func.vmap(layer)(torch.stack([0 * q[0], q[0]])), layer(q[0])
    assert_same(together.x[1], alone.x)
    assert together.iterations.tolist() == [0, alone.iterations]
