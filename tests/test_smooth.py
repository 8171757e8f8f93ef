"""`Smooth`, beside closed forms."""

import pytest
import torch
from support import F64, assert_near, nan, normal, tensor, tracked, uniform, violation
from torch.autograd import gradcheck, gradgradcheck

import torch_coderiv as tc


def entropy(x, score):
    return (x * (x.log() - score)).sum(-1)


def softmax(score, **options):
    start = torch.ones(score.shape[-1])
    return tc.solve(tc.Smooth(entropy, (score,)), tc.Simplex(), x0=start, **options)


@pytest.mark.parametrize("spread", [1, 10, 300])
def test_entropy_gives_softmax_whatever_the_scores(spread, either_path):
    (score,), probe = tracked(spread * normal(6, 9)), normal(6, 9)
    found = softmax(score).x, score.softmax(-1)
    assert_near(*found, 1e-11)
    assert_near(*(torch.autograd.grad((x * probe).sum(), score)[0] for x in found))


@pytest.mark.parametrize("g", [tc.Simplex(), tc.Box(0, 0.5), None])
def test_a_separable_function_needs_no_matrix(g):
    (score,) = tracked(normal(2, 30_000))
    x = tc.solve(tc.Smooth(entropy, (score,)), g, x0=torch.ones(30_000)).x
    free = (score - 1).exp()
    right = score.softmax(-1) if isinstance(g, tc.Simplex) else free.clamp(max=0.5) if g else free
    assert_near(x, right)
    assert_near(*(torch.autograd.grad(v.square().sum(), score)[0] for v in (x, right)))


def test_risk_parity_and_its_derivatives():
    def parity(root, budget):
        def risk(x, root, budget):
            return (x @ root).square().sum(-1) / 2 - (budget * x.log()).sum(-1)

        return tc.solve(tc.Smooth(risk, (root, budget)), x0=torch.ones(4)).x

    root, budget = inputs = tracked(normal(4, 6), 0.1 + uniform(3, 4))
    x = parity(*inputs)
    assert_near(x * (x @ root @ root.T), budget)
    assert gradcheck(parity, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(parity, inputs, fast_mode=True)
    assert_near(*(jacobian(parity)(*inputs) for jacobian in (torch.func.jacrev, torch.func.jacfwd)))


def test_soft_assignment_and_its_derivatives():
    sums = torch.cat([torch.eye(3).repeat_interleave(3, 1), torch.eye(3).repeat(1, 3)[:2]])

    def plan(score, mass):
        term = tc.Composed(tc.Box(mass, mass), sums)
        return tc.solve(tc.Smooth(entropy, (score,)), None, term, x0=torch.ones(9)).x

    score, _ = inputs = tracked(normal(2, 9), torch.ones(5, dtype=F64))
    scaled = score.exp().view(2, 3, 3)
    for step in range(400):
        scaled = scaled / scaled.sum(1 + step % 2, keepdim=True)
    assert_near(plan(*inputs), scaled.flatten(1))
    assert gradcheck(plan, inputs, fast_mode=True) and gradgradcheck(plan, inputs, fast_mode=True)


CENTRED = tensor([0.1, 0.2, -0.3])
SOLVABLE = {
    "flat at the start": (lambda x: (x**4 / 4 - 8 * x).sum(-1), 0, 2, 1e-12),
    "flat at the end": (lambda x: ((x - 1) ** 4).sum(-1) + 1, 0, 1, 1e-3),
    "nearly linear": (lambda x: (1 + (x - 3) ** 2).sqrt().sum(-1), 1e3, 3, 1e-12),
    "zero but for rounding": (
        lambda x: (x[..., None] - CENTRED).square().sum((-2, -1)),
        0,
        0,
        1e-15,
    ),
    "huber": (lambda x: torch.nn.HuberLoss("sum")(x, 0 * x + 50), 0, 50, 1e-12),
    "tiny": (lambda x: (1e9 * x - x.log()).sum(-1), 1, 1e-9, 1e-20),
    "huge": (lambda x: (1e-9 * x - x.log()).sum(-1), 1, 1e9, 1e-3),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_awkward_functions(name):
    function, start, answer, tol = SOLVABLE[name]
    assert (tc.solve(tc.Smooth(function), x0=tensor([start, start])).x - answer).abs().max() <= tol


def test_a_singular_hessian():
    shares = (5 * normal(4, 6)).softmax(-1)
    f = tc.Smooth(lambda x, shares: x.logsumexp(-1) - (shares * x).sum(-1), (shares,))
    assert_near(tc.solve(f, x0=torch.zeros(6)).x.softmax(-1), shares)


@pytest.mark.parametrize(
    ("function", "start", "message"),
    [
        (lambda x: (-x).exp().sum(-1) + 1, 0.0, "no minimiser"),
        (lambda x: -x.log().sum(-1), 1.0, "no minimiser"),
        (lambda x: x.sum(-1), 0.0, "UNBOUNDED"),
        (lambda x: x.cos().sum(-1), 0.5, "negative curvature"),
        (lambda x: x.square().sum(-1) + 3 * x.prod(-1), 0.5, "negative curvature"),
        (lambda x: entropy(x, 0), -1.0, "x0 inside its domain"),
        (lambda x: entropy(x, 0), 0.0, "x0 inside its domain"),
    ],
)
def test_failures_name_their_cause(function, start, message):
    with pytest.raises(tc.SolveError, match=message):
        tc.solve(tc.Smooth(function), x0=tensor([start, start]))


def test_a_failed_problem_spoils_no_gradient():
    score, heat = tracked(normal(3, 4), tensor(2.0))
    score.data[1, 0] = nan
    f = tc.Smooth(lambda x, score, heat: entropy(x, score * heat), (score, heat))
    found = tc.solve(f, tc.Simplex(), x0=torch.ones(4), on_failure="ignore")
    assert found.converged.tolist() == [True, False, True]
    both = found.x[::2, 0], (score[::2] * heat).softmax(-1)[:, 0]
    for ours, right in zip(
        *(torch.autograd.grad(v.sum(), (score, heat)) for v in both), strict=True
    ):
        assert_near(ours, right)


def test_misuse_is_explained():
    (score,) = tracked(normal(2, 3))
    captures = tc.Smooth(lambda x: entropy(x, score))
    with pytest.raises(ValueError, match="would get no gradient"):
        tc.solve(captures, x0=torch.ones(3))
    with pytest.raises(ValueError, match="needs an x0"):
        tc.solve(captures)
    with pytest.raises(ValueError, match="one value for each problem"):
        tc.solve(tc.Smooth(lambda x: x.square().sum()), x0=torch.ones(2, 3))
    with pytest.raises(RuntimeError, match="batch dimensions"):
        torch.vmap(softmax)(score)


def test_float32_with_a_matrix_of_its_own_and_other_modes():
    M, b = torch.randn(8, 3), torch.randn(8)
    f = tc.Smooth(lambda x, power: (x @ M.T - b).pow(power).sum(-1), (2,))
    with torch.inference_mode():
        x = tc.solve(f, x0=torch.zeros(3)).x
    assert x.dtype == torch.float32
    assert_near(x, M.pinverse() @ b, 1e-5)
    score = torch.randn(5)
    assert_near(torch.compile(softmax, backend="aot_eager")(score).x, score.softmax(0), 1e-6)


def test_a_soft_choice_that_saturates():
    score, three = 30 * normal(4, 8), tc.Composed(tc.Box(3, 3), torch.ones(1, 8))
    f = tc.Smooth(lambda x, score: entropy(x, score) + entropy(1 - x, 0), (score,))
    found = tc.solve(f, None, three, x0=torch.full((8,), 0.5))
    assert_near(found.x, (score - found.multipliers[0]).sigmoid())


@pytest.mark.parametrize("scale", [30, 300])
def test_a_robust_fit_that_starts_where_its_loss_is_flat(scale):
    A, b = normal(60, 20), scale * normal(8, 60)

    def log_cosh(x, b):
        return (x @ A.T + torch.nn.functional.softplus(2 * (b - x @ A.T), threshold=40)).sum(-1)

    x = tc.solve(tc.Smooth(log_cosh, (b,)), tc.L1(0.1), x0=torch.zeros(20, dtype=F64)).x
    assert violation((x @ A.T - b).tanh() @ A, x, 0.1).abs().max() < 1e-9


@pytest.mark.parametrize(("offset", "reward"), [(1e12, 1e5), (0, 1e20)])
def test_a_huge_value_excuses_no_error(offset, reward):
    prices = (0.5 + uniform(8, 5)).index_fill(1, torch.tensor(0), reward)
    f = tc.Smooth(lambda x, prices: (x.exp() - prices * x).sum(-1) + offset, (prices,))
    x = tc.solve(f, tc.Box(-9, 9), x0=torch.zeros(5, dtype=F64)).x
    assert_near(x, prices.log().clamp(max=9), 1e-12)
