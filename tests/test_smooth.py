"""`Smooth`, beside closed forms."""

import pytest
import torch
from support import F64, assert_near, eye, nan, normal, tensor, tracked, uniform, violation
from torch.autograd import gradcheck, gradgradcheck
from torch.autograd.functional import hessian, jacobian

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
    assert_near(*(mode(parity)(*inputs) for mode in (torch.func.jacrev, torch.func.jacfwd)))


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


@pytest.mark.parametrize("second", [hessian, lambda f, v: torch.func.hessian(f)(v)])
@pytest.mark.parametrize("g", [None, tc.Box(-9, 9)])
def test_second_derivatives_at_an_identity(second, g):
    b, probe = normal(3), normal(3)

    def ours(A):
        f = tc.Smooth(lambda x, A: (x @ A.T - b).square().sum(-1), (A,))
        return tc.solve(f, g, x0=0 * b).x @ probe

    assert_near(second(ours, eye(3)), hessian(lambda A: A.inverse() @ b @ probe, eye(3)))


def test_second_derivatives_where_only_the_answer_is_uncoupled():
    def ours(q):
        f = tc.Smooth(lambda x, q: (x * x / 2 - q * x).sum(-1) + x.prod(-1) ** 2 * x[..., 0], (q,))
        return tc.solve(f, x0=tensor([1, 0])).x[1]

    # To second order, x[1] = q[1] / (1 + 2 q[0] ** 3).
    assert_near(hessian(ours, tensor([1, 0])), [[0, -2 / 3], [-2 / 3, 0]])


def test_second_derivatives_of_a_separable_function_need_no_matrix():
    (score,) = tracked(normal(200_000))
    x = tc.solve(tc.Smooth(entropy, (score,)), x0=torch.ones(200_000)).x
    (slope,) = torch.autograd.grad(x.sum(), score, create_graph=True)
    assert_near(torch.autograd.grad(slope.sum(), score)[0], (score - 1).exp())


# Each is least at zero, where autograd's second derivative is zero, NaN or counted twice.
DISTANCES = {
    "abs": lambda r: r.abs().square().sum(-1),
    "norm": lambda r: r.norm(dim=-1).square(),
    "relus": lambda r: (r.relu().square() + (-r).relu().square()).sum(-1),
    "clamps": lambda r: (r.clamp(min=0).square() + r.clamp(max=0).square()).sum(-1),
    "mixed": lambda r: (r + r.sum(-1, keepdim=True)).abs().square().sum(-1),
    "power 1.5": lambda r: r.abs().pow(1.5).sum(-1),
    "power 4": lambda r: r.pow(4).sum(-1),
}


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("name", DISTANCES)
def test_a_hessian_that_autograd_gets_wrong_at_the_answer(name, dtype):
    def nearest(target):
        f = tc.Smooth(lambda x, target: DISTANCES[name](x - target), (target,))
        return tc.solve(f, x0=target.detach()).x

    target = tensor([0, 1e-3, -2, 500]).to(dtype)
    for mode in (torch.func.jacrev, torch.func.jacfwd):
        assert_near(mode(nearest)(target), eye(4), 1e-7)


@pytest.mark.parametrize("name", ["abs", "norm", "relus", "clamps"])
def test_a_wrong_hessian_hidden_by_another_term(name, either_path):
    def between(a):
        f = tc.Smooth(lambda x, a: DISTANCES[name](x - a) + 3 * (x - 2).square().sum(-1), (a,))
        return tc.solve(f, x0=torch.full((3,), 2.0)).x

    assert_near(jacobian(between, tensor([2, 2, 2])), eye(3) / 4)


def test_a_wrong_hessian_beside_a_large_offset():
    def delay(times):
        f = tc.Smooth(lambda x, times: DISTANCES["abs"](x + 1.7e9 - times), (times,))
        return tc.solve(f, x0=torch.zeros(2)).x

    assert_near(jacobian(delay, 1.7e9 + tensor([0, 3])), eye(2))


def entmax(score):
    """By bisection, and then a Newton step on the level, which carries the derivatives."""
    low = score.detach().amax(-1, keepdim=True) - 2
    for step in range(60):
        middle = low + 2.0**-step
        low = middle.where((score - middle).relu().square().sum(-1, keepdim=True) >= 4, low)
    gaps = (score - low).relu()
    level = low + (gaps.square().sum(-1, keepdim=True) - 4) / (2 * gaps.sum(-1, keepdim=True))
    return (score - level).relu().square() / 4


@pytest.mark.parametrize("start", [torch.full((12,), 1 / 12), torch.eye(12)[0]], ids=["in", "on"])
def test_a_power_of_one_and_a_half_gives_entmax(start, either_path):
    (score,), probe = tracked(2 * normal(8, 12)), normal(8, 12)
    f = tc.Smooth(lambda x, score: (x**1.5 / 0.75 - score * x).sum(-1), (score,))
    found = tc.solve(f, tc.Simplex(), x0=start).x, entmax(score)
    assert_near(*found)
    assert torch.equal(*(x == 0 for x in found))
    assert_near(*(torch.autograd.grad((x * probe).sum(), score)[0] for x in found))


@pytest.mark.parametrize("power", [1.2, 1.5, 1.8])
def test_market_impact_from_no_trade(power, either_path):
    gain, impact = tracked(normal(4, 10), 0.5 + uniform(10))
    f = tc.Smooth(lambda x, a, c: (c * x.abs() ** power - a * x).sum(-1), (gain, impact))
    right = gain.sign() * ((gain.abs() - 0.4).relu() / power / impact) ** (1 / (power - 1))
    found = tc.solve(f, tc.L1(0.4), x0=torch.zeros(10)).x, right
    assert_near(*found)
    gradients = [torch.autograd.grad(x.sum(), (gain, impact)) for x in found]
    for ours, theirs in zip(*gradients, strict=True):
        assert_near(ours, theirs)


@pytest.mark.parametrize("fault", ["zero", "nan", "count", "infeasible"])
@pytest.mark.parametrize("problems", [2, 3])
def test_a_failed_problem_spares_every_shared_derivative(problems, fault):
    """With three problems, the shapes do not tell the shared arguments from the others."""
    priors, totals = 1 + (9 * uniform(problems, 3)).long(), torch.ones(problems, 1, dtype=F64)
    priors = priors if fault == "count" else priors.double()
    if fault == "infeasible":
        totals[0] = -1
    else:
        priors[0, 1] = nan if fault == "nan" else 0

    def divergence(x, prior, heat, M):
        return (heat[0] * x * (x / prior).log() - (x @ M) * heat).sum(-1)

    def ours(heat, M):
        f = tc.Smooth(divergence, (priors, heat, M))
        found = tc.solve(f, tc.Simplex(totals), x0=torch.ones(3), on_failure="ignore")
        assert found.converged.tolist() == [False] + [True] * (problems - 1)
        return (found.x[1:, 0] + found.objective[1:]).sum()

    def right(heat, M):
        logits = priors[1:].double().log() + M @ heat / heat[0]
        return (logits.softmax(-1)[:, 0] - heat[0] * logits.logsumexp(-1)).sum()

    inputs = 1 + uniform(3), normal(3, 3)
    for mode in (torch.func.jacrev, torch.func.jacfwd):
        found = [mode(f, (0, 1))(*inputs) for f in (ours, right)]
        torch.testing.assert_close(*found)
    torch.testing.assert_close(hessian(ours, inputs), hessian(right, inputs))


def test_a_batch_that_fails_altogether_gives_zeros():
    (heat,) = tracked(tensor(2.0))
    f = tc.Smooth(lambda x, heat: heat * entropy(x, 0), (heat,))
    found = tc.solve(f, x0=-torch.ones(2, 3), on_failure="ignore")
    (found.x[found.converged].sum() + found.objective[found.converged].sum()).backward()
    assert heat.grad == 0


def test_the_start_gives_the_dtype_only_if_no_argument_does():
    score, M, start = torch.randn(4), torch.eye(4), torch.full((4,), 1 - 1e-12, dtype=F64)
    f = tc.Smooth(lambda x, score: entropy(x, score) + entropy(1 - x, 0), (score,))
    torch.testing.assert_close(tc.solve(f, x0=start).x, score.sigmoid())
    f = tc.Smooth(lambda x, score: (x @ M - score).square().sum(-1), (score,))
    torch.testing.assert_close(tc.solve(f, x0=start.numpy()).x, score)
    f = tc.Smooth(lambda x: x.square().sum(-1))
    torch.testing.assert_close(tc.solve(f, tc.Box(2), x0=start).x, tensor([2] * 4))


def test_an_array_among_float32_arguments_keeps_its_digits():
    times, shift = 1.7e9 + tensor([1, 2]).numpy(), torch.tensor([0.5, 0.5])
    f = tc.Smooth(lambda x, t, s: (x + 1.7e9 - t - s).square().sum(-1), (times, shift))
    torch.testing.assert_close(tc.solve(f, x0=torch.zeros(2)).x, torch.tensor([1.5, 2.5]))


@pytest.mark.parametrize("g", [None, tc.L1(1), tc.Simplex()])
@pytest.mark.parametrize("start", [(3,), (0, 3)])
def test_an_empty_batch(start, g):
    score, heat = tracked(normal(0, 3), tensor(2.0))
    f = tc.Smooth(lambda x, score, heat: heat * entropy(x, score), (score, heat))
    found = tc.solve(f, g, x0=torch.ones(start))
    (found.x.sum() + found.objective.sum()).backward()
    assert found.x.shape == score.grad.shape == (0, 3) and heat.grad == 0


@pytest.mark.parametrize("name", ["abs", "norm", "clamps"])
def test_the_objective_and_the_dual_where_autograd_gets_the_hessian_wrong(name):
    def solved(a):
        f = tc.Smooth(lambda x, a: DISTANCES[name](x - a) + x.square().sum(-1), (a,))
        return tc.solve(f, tc.Box([0, -9], [0, 9]), x0=torch.zeros(2))

    origin = tensor([0, 0])
    assert_near(hessian(lambda a: solved(a).objective, origin), [[2, 0], [0, 1]])
    assert_near(torch.func.jacfwd(lambda a: solved(a).dual)(origin), [[2, 0], [0, 0]])


def test_entmax_with_entries_that_all_but_vanish():
    score = normal(16, 300)
    f = tc.Smooth(lambda x, score: (x**1.25 * 3.2 - score * x).sum(-1), (score,))
    x = tc.solve(f, tc.Simplex(), x0=torch.full((300,), 1 / 300)).x
    level = (score - 4 * x**0.25).gather(1, x.argmax(1, keepdim=True))
    assert_near(x, ((score - level).relu() / 4) ** 4)
    assert_near(x.sum(1), torch.ones(16))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("gap", [1e-9, 1e-12, 1e-15])
def test_a_start_beside_a_barrier_is_no_answer(gap, dtype, either_path):
    price, start = (2 + uniform(3)).to(dtype), tensor([0.5, 1 - gap, 0.9])
    f = tc.Smooth(lambda x, price: -((1 - x).log() + price * x).sum(-1), (price,))
    torch.testing.assert_close(tc.solve(f, x0=start).x, 1 - 1 / price)
    f = tc.Smooth(lambda x, price: entropy(x, price) + entropy(1 - x, 0), (price,))
    torch.testing.assert_close(tc.solve(f, x0=start).x, price.sigmoid())


def test_newton_steps_that_hop_across_the_answer():
    target = 3 * normal(6, 4)
    f = tc.Smooth(lambda x, target: DISTANCES["power 1.5"](x - target), (target,))
    assert_near(tc.solve(f, x0=torch.zeros(4)).x, target)
