"""Cones, as `g` and as terms, against closed forms and planted solutions."""

import io
import math
import pickle
from dataclasses import replace

import pytest
import scipy.sparse
import torch
from support import assert_near, eye, normal, tensor, tracked, uniform
from torch.func import hessian, jacfwd, jacrev

import torch_coderiv as tc
from benchmarks.stress import cones as planted
from torch_coderiv.linalg.saddle.condensed import Condensed

pytestmark = pytest.mark.usefixtures("torch_path")

# Each takes 12 entries.
CONES = {
    "second_order": tc.SecondOrderCone(4),
    "exponential": tc.ExponentialCone(),
    "power": tc.PowerCone([0.2, 0.5, 0.6, 0.9]),
    "semidefinite": tc.SemidefiniteCone(2),
}
each_cone = pytest.mark.parametrize("cone", CONES.values(), ids=CONES)


def nearest(y, g=None, *terms, **options):
    return tc.solve(tc.Quadratic(eye(y.shape[-1]).to(y.dtype), -y), g, *terms, **options)


def as_term(y, cone, **options):
    return nearest(y, None, tc.Composed(cone, eye(y.shape[-1]).to(y.dtype)), **options)


def with_logarithm(q, g=None, **options):
    """The variables are `t` and `x`, with `t <= log(x)`."""
    term = tc.Composed(tc.ExponentialCone(), tensor([[1, 0], [0, 0], [0, 1]]), offset=[0, 1, 0])
    return tc.solve(tc.Quadratic(None, q), g, term, **options)


@pytest.mark.parametrize("kind", planted.KINDS)
@pytest.mark.parametrize("index", [3])
def test_planted_solutions_and_their_derivatives(kind, index):
    tally = planted.judge(case := planted.build(kind, index), torch.float64)
    assert not tally.failures and tally.checked_gradients == (0 if case.flat else tally.sound)
    assert tally.most_steps <= 40


@pytest.mark.parametrize("weight", [1e-3, 1e-5, 1e-7, 1e-9])
def test_a_nearly_flat_objective_still_finds_its_point(weight):
    """Each pair of variables lies in a disc, and points against its own cost."""
    direction = tensor([3, 4, -5, 12]).requires_grad_()
    discs = [tc.Composed(tc.Ball(1), rows) for rows in eye(4).split(2)]
    x = tc.solve(tc.Quadratic(None, direction * tensor([1, 1, weight, weight])), None, *discs).x
    right = -torch.cat([v / v.norm() for v in direction.split(2)])
    assert_near(x, right, 1e-4)
    assert_near(*(torch.autograd.grad(v.sum(), direction)[0] for v in (x, right)), 1e-4)


def test_a_nearly_flat_direction_across_several_cones():
    case = planted.build("cone_linear", 1, seed=62)
    assert_near(case.solve(torch.float64).x, case.x, 1e-4)


def test_a_multiplier_does_not_jam_on_its_boundary():
    case = planted.cone_linear(path := planted.Path(4025303029, 4), path.decades(-8, -3, 8, 1))
    assert case.solve(torch.float64).converged.all()


def test_short_steps_free_a_multiplier_that_has_jammed():
    """The equalities leave a line, and each cone has a thin part of that."""
    torch.manual_seed(0)
    x, powers = (uniform(256, 12) < 0.5).double(), normal(256, 4, 3).abs() + 0.1
    powers[..., 2] = (powers[..., 0] * powers[..., 1]).sqrt() / 1.01
    sums, G, v = torch.ones(12, 12).double().tril(), normal(12, 12), normal(256, 12)
    v[:, 0] = v[:, 1:].norm(dim=1) + 0.01
    terms = (
        tc.Composed(tc.Box(x.diff(), x.diff()), eye(12).diff(dim=0)),
        tc.Composed(tc.SecondOrderCone(), G, offset=v - x @ G.T),
        tc.Composed(tc.PowerCone(0.5), sums, offset=powers.flatten(1) - x @ sums.T),
    )
    found = tc.solve(tc.Quadratic(None, normal(256, 12) / 1e3), tc.L1(0.01, -1, 1), *terms)
    assert found.iterations.max() <= 45


@pytest.mark.parametrize(("index", "seed"), [(7, 0), (8, 13)])
def test_a_proof_of_a_conflict_stays_symmetric(index, seed):
    assert not planted.judge(planted.build("cone_infeasible", index, seed), torch.float64).failures


def test_a_block_with_a_constant_row_in_extreme_units():
    assert not planted.judge(planted.build("cone_units", 21, seed=1), torch.float64).failures


def test_ties_in_semidefinite_cones_are_exact_too():
    case = replace(planted.build("cone_ties", 14, seed=3), allowed=planted.EXACT)
    assert not planted.judge(case, torch.float64).failures


def test_the_judge_of_planted_solutions_sees_a_wrong_one():
    case = planted.build("cone_boundary", 2)
    moved = replace(case, x=case.x + 1e-7)
    assert planted.judge(moved, torch.float64).false_converged == planted.BATCH_SIZE
    turned = replace(case, x=case.x + 1e-5 * case.t[:, None])
    assert planted.judge(turned, torch.float64).bad_gradients == planted.BATCH_SIZE


@each_cone
def test_a_projection_splits_a_point_into_orthogonal_parts(cone):
    u = normal(300, 12) * (3 * normal(300, 12)).exp() * (normal(300, 12) > -1)
    x, size = cone.prox(u, 1), u.norm(dim=1, keepdim=True)
    assert_near(cone.prox(x, 1) / size, x / size, 1e-14)
    assert_near(cone.prox(u - x, 1) / size, 0 * x, 1e-14)
    assert ((x * (u - x)).sum(1, True).abs() <= 1e-14 * size**2).all()


@each_cone
def test_a_term_is_exact_and_has_exact_zeros(cone):
    y = 2 * normal(16, 12)
    found, x = as_term(y, cone), cone.prox(y, 1)
    assert_near(found.x, x, 1e-12)
    assert_near(found.multipliers[0], y - x, 1e-12)
    apex = (cone.apart(x) == 0).all(-1)
    assert not cone.apart(found.x)[apex].any() and found.iterations.max() <= 25


@pytest.mark.parametrize("method", ["auto", "gdnm", "grnm"])
@each_cone
def test_a_multiplier_on_the_polar_boundary_leaves_only_rounding(cone, method):
    u, root = normal(8, 12), normal(24, 12)
    polar = u - cone.prox(u, 1)
    x = tc.solve(tc.Quadratic(root.T @ root, -polar), cone, method=method, max_iter=10).x
    assert_near(x, 0 * u, 1e-12)


@each_cone
def test_forward_mode_and_second_derivatives(cone):
    y, w = 2 * normal(12), normal(12)

    def value(y):
        return (as_term(y, cone).x * w).sum().sin()

    def right(y):
        return (cone.prox(y, 1) * w).sum().sin()

    assert_near(jacfwd(value)(y), jacrev(right)(y), 1e-10)
    assert_near(
        hessian(value)(y) @ w,
        (jacrev(right)(y + 1e-6 * w) - jacrev(right)(y - 1e-6 * w)) / 2e-6,
        1e-6,
    )


def test_derivatives_in_alpha():
    y, alpha = tracked(tensor([[1, -0.5, 2, 0.3, 0.2, -1]]), tensor([0.3, 0.6]))

    def layer(y, alpha):
        return nearest(y, tc.PowerCone(alpha)).x

    options = {"fast_mode": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(layer, (y, alpha), check_forward_ad=True, **options)


def test_smoothing_reaches_alpha_where_the_cone_is_idle():
    y, alpha, weight = tensor([2.0, 1.5, 0.4]), tensor([0.3]).requires_grad_(), 0.1

    def barrier(x, alpha):
        mean = x[0] ** alpha * x[1] ** (1 - alpha)
        logs = (mean**2 - x[2] ** 2).log() + (1 - alpha) * x[0].log() + alpha * x[1].log()
        return (x - y).square().sum() / 2 - weight * logs.sum()

    found = tc.solve(tc.Quadratic(eye(3), -y), tc.PowerCone(alpha), smoothing=weight).x
    central = tc.minimize(barrier, y, args=(alpha,)).x
    slope, right = (torch.autograd.grad(x.sum(), alpha)[0] for x in (found, central))
    assert right.abs() > 1e-3
    assert_near(slope, right, 1e-6)


@pytest.mark.parametrize(("alpha", "slope"), [(0.3, 0), (0.5, 1 / 3), (0.7, 1)])
def test_the_power_cone_where_z_is_zero(alpha, slope):
    y = tensor([1, -1, 0])

    def layer(y):
        return nearest(y, tc.PowerCone(alpha)).x

    assert layer(y).tolist() == [1, 0, 0]
    assert_near(jacrev(layer)(y), tensor([1, 0, slope]).diag(), 1e-12)
    mixed = 2 / 9 * (alpha == 0.5)
    assert_near(hessian(layer)(y)[2, 2], tensor([mixed, mixed, 0]), 1e-12)


@pytest.mark.parametrize("values", [[2, 2, -1, -1], [1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 0, 0]])
def test_repeated_eigenvalues(values):
    V = torch.linalg.qr(normal(4, 4)).Q
    (y,), cone = tracked((V * tensor(values) @ V.T).flatten()), tc.SemidefiniteCone(4)
    for x in nearest(y, cone).x, as_term(y, cone).x:
        (gradient,) = torch.autograd.grad(x.square().sum() / 2, y, create_graph=True)
        assert_near(gradient, (V * tensor(values).relu() @ V.T).flatten(), 1e-9)
        assert torch.autograd.grad(gradient @ normal(16), y)[0].abs().max() < 10


@pytest.mark.parametrize("price", [1e-4, 1, 1e4])
def test_a_block_whose_entries_are_digits_apart(price):
    (q,) = tracked(tensor([-1, price]))
    x = with_logarithm(q).x[1] * price
    assert abs(x - 1) < 1e-11
    assert_near(torch.autograd.grad(x, q)[0] * q, tensor([1, -1]), 1e-7)


def test_an_objective_that_grows_without_a_ray_gets_no_false_status():
    found = with_logarithm(tensor([-1, 0]), on_failure="ignore")
    assert found.status == tc.Status.STALLED


def test_a_ball_as_a_term_and_beside_terms():
    y, radius = tracked(3 * normal(5, 3), tensor([[0], [0.5], [1], [2], [50]]))
    right = y * (radius / y.norm(dim=1, keepdim=True)).clamp(max=1)
    idle = tc.Composed(tc.Box(upper=100), eye(3))
    for x in as_term(y, tc.Ball(radius)).x, nearest(y, tc.Ball(radius), idle).x:
        assert_near(x, right, 1e-12)
        found, expected = (
            torch.autograd.grad(v[1:].sum(), radius, retain_graph=True)[0] for v in (x, right)
        )
        assert_near(found, expected, 1e-10)
    assert_near(as_term(y, tc.Ball(math.inf)).x, y, 1e-13)
    assert_near(nearest(y, tc.Ball(math.inf), idle).x, y, 1e-13)


def test_groups_beside_terms():
    y, g = 2 * normal(4, 6), tc.GroupL1(2.5, [0, 0, 0, 1, 1, 1])
    x = nearest(y, g, tc.Composed(tc.Box(upper=100), normal(1, 6))).x
    assert_near(x, g.prox(y, 1), 1e-12)
    assert torch.equal(x == 0, g.prox(y, 1) == 0)


@each_cone
def test_a_failed_problem_spoils_no_neighbour(cone):
    y, C = tracked(normal(3, 12).index_fill(0, torch.tensor(1), torch.nan), eye(12))
    found = nearest(y, None, tc.Composed(cone, C), on_failure="ignore")
    assert found.converged.tolist() == [True, False, True]
    gradients = torch.autograd.grad(found.x[::2].square().sum() / 2, (y, C))
    assert_near(gradients[0], found.x.nan_to_num(), 1e-11)
    assert gradients[1].isfinite().all()


@each_cone
@pytest.mark.parametrize("weight", [0.1, 1e-7])
def test_smoothing_is_the_derivative_of_the_barrier_problem(cone, weight):
    """The barrier's point is found by Newton's method, with autograd's Hessian."""

    def barrier(x):
        blocks = cone.apart(x)
        if isinstance(cone, tc.SemidefiniteCone):
            return -torch.logdet((blocks.view(-1, 2, 2) + blocks.view(-1, 2, 2).mT) / 2).sum()
        if isinstance(cone, tc.SecondOrderCone):
            return -(blocks[:, 0] ** 2 - blocks[:, 1:].square().sum(1)).log().sum()
        a, b, c = blocks.T
        if isinstance(cone, tc.ExponentialCone):
            return -((b * (c / b).log() - a) * b * c).log().sum()
        alpha = tensor(cone.alpha)
        mean = a**alpha * b ** (1 - alpha)
        return -((mean**2 - c**2) * a ** (1 - alpha) * b**alpha).log().sum()

    x = (
        cone.prox(normal(12), 1)
        + weight * cone.axis(cone.apart(normal(12))).expand_as(cone.apart(normal(12))).flatten()
    )
    (y,), w = tracked(x + weight * jacrev(barrier)(x)), normal(12)
    right = torch.linalg.solve(eye(12) + weight * hessian(barrier)(x), w)
    found = nearest(y, cone, smoothing=weight).x
    assert_near(found, cone.prox(y, 1), 1e-6)
    assert_near(torch.autograd.grad(found, y, w)[0], right, 1e-5)


@each_cone
def test_float32_vmap_and_pickling(cone):
    y = normal(3, 12)
    single = torch.vmap(lambda y: as_term(y, pickle.loads(pickle.dumps(cone))).x)(y.float())
    assert single.dtype == torch.float32
    assert_near(single.double(), cone.prox(y, 1), 1e-6)


def test_a_logistic_loss_with_an_intercept():
    A, labels, cone = normal(30, 4), (normal(30) > 0).double(), tc.SecondOrderCone()
    f = tc.Logistic(A, labels, intercept=True)
    x = tc.solve(f, cone).x
    misfit = (A @ x[:4] + x[4]).sigmoid() - labels
    assert_near(cone.prox(x[:4] - misfit @ A, 1), x[:4], 1e-12)
    assert abs(misfit.sum()) < 1e-12
    assert_near(tc.solve(f, None, tc.Composed(cone, eye(4))).x, x, 1e-11)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="needs torch 2.13")
def test_in_a_graph():
    class Layer(torch.nn.Module):
        def forward(self, y):
            term = tc.Composed(tc.Ball(y[:, :1].exp()), eye(4), offset=0.1)
            return nearest(y, None, term, tc.Composed(tc.SemidefiniteCone(2), eye(4))).x

    file, shapes = io.BytesIO(), [{0: torch.export.Dim("batch")}]
    torch.export.save(torch.export.export(Layer(), (normal(2, 4),), dynamic_shapes=shapes), file)
    file.seek(0)
    compiled = torch.compile(Layer(), backend="aot_eager", fullgraph=True)
    (y,) = tracked(normal(3, 4))
    right = torch.autograd.grad(Layer()(y).sin().sum(), y)[0]
    for layer in torch.export.load(file).module(), compiled:
        assert_near(torch.autograd.grad(layer(y).sin().sum(), y)[0], right, 1e-12)


@pytest.mark.parametrize(("size", "n"), [(3, 3000), (None, 10_000)])
def test_no_dense_matrix_of_the_order_of_many_entries(size, n, monkeypatch, either_path):
    monkeypatch.delattr(Condensed, "densified")
    cone, identity, (y,) = (
        tc.SecondOrderCone(size),
        scipy.sparse.eye(n, format="csr"),
        tracked(normal(n)),
    )
    found = tc.solve(tc.Quadratic(identity, -y), None, tc.Composed(cone, identity))
    assert_near(found.x, cone.prox(y, 1), 1e-12)
    assert_near(torch.autograd.grad(found.x.square().sum() / 2, y)[0], found.x, 1e-11)
    assert found.iterations <= 25


NAN, SLACK = tensor(math.nan), tc.Composed(tc.Box(upper=9), eye(3))


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (tc.Ball(tensor(-1)), "INFEASIBLE.*radius.* must not be negative"),
        (tc.Ball(NAN), "NOT_FINITE.*radius.* holds NaN"),
        (tc.Ball(tensor(math.inf)), "NOT_FINITE.*radius.* holds inf"),
        (tc.PowerCone(NAN), "NOT_FINITE.*alpha.* holds NaN"),
        (tc.PowerCone(tensor(1)), "NOT_CONVEX.*alpha.* between 0 and 1"),
        (tc.GroupL1(tensor(-1), [0, 0, 1]), "NOT_CONVEX.*mu.* must not be negative"),
    ],
)
def test_the_parameter_at_fault_is_named(penalty, message):
    for arguments in (penalty, SLACK), (None, SLACK, tc.Composed(penalty, eye(3))):
        with pytest.raises(tc.SolveError, match=message):
            nearest(normal(3), *arguments)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: tc.SemidefiniteCone(101), ValueError, "at most 100"),
        (lambda: tc.SecondOrderCone(0), ValueError, "positive"),
        (lambda: tc.SecondOrderCone(2.0), TypeError, "integer"),
        (lambda: tc.SecondOrderCone(2), ValueError, "blocks of 2 entries"),
        (lambda: tc.PowerCone(1), ValueError, "between 0 and 1"),
        (lambda: tc.PowerCone([0.1, 0.2]), ValueError, "one value a block"),
        (lambda: tc.PowerCone(None), TypeError, "alpha must be"),
        (lambda: tc.Ball(None), TypeError, "radius must be"),
        (type("Mine", (tc.ExponentialCone,), {}), TypeError, "Mine"),
    ],
)
def test_bad_input_is_refused(make, error, message):
    for layer in nearest, as_term:
        with pytest.raises(error, match=message):
            layer(normal(3), make())


@pytest.mark.parametrize(("cone", "n"), [(tc.SecondOrderCone(), 3), (tc.SemidefiniteCone(2), 4)])
def test_a_cone_as_g_under_an_uneven_diagonal(cone, n):
    diagonal = torch.logspace(0, 3, n, dtype=torch.float64)
    f = tc.Quadratic(diagonal.diag(), normal(32, n) * diagonal)
    found = tc.solve(f, cone)
    assert found.iterations.max() <= 20
    assert_near(found.x, tc.solve(f, None, tc.Composed(cone, eye(n))).x)
