"""The term `Composed(penalty, C, offset=d)`, which is `penalty(C x + d)`."""

import pickle

import pytest
import torch
from support import F64, FORMS, apply, assert_near, eye, inf, nan, normal, tensor, tracked
from torch import func
from torch.autograd import gradcheck, gradgradcheck

import torch_coderiv as tc

PENALTIES = {
    "box": tc.Box(-0.2, 0.3),
    "equal": tc.Box([0.1, -inf, -inf, -inf], [0.1, 0, 0, inf]),
    "l1": tc.L1(0.4),
    "bounded l1": tc.L1(0.4, -0.5, 0.2),
    "groups": tc.GroupL1([0.4, 3], [0, 0, 1, 1]),
}
every_penalty = pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)


def nearest(penalty, y, C, d, **options):
    term = tc.Composed(penalty, C, offset=d)
    found = tc.solve(tc.Quadratic(eye(y.shape[-1]).to(y), -y), None, term, **options)
    return found.x, found.multipliers[0], found.objective


def by_a_shift(penalty, y, C, d, **options):
    """The same with no offset, in the variable `x + shift`, where `C shift = d`."""
    shift = apply(torch.linalg.pinv(C), d)
    x, multipliers, objective = nearest(penalty, y + shift, C, None, **options)
    return x - shift, multipliers, objective + (shift * (y + shift / 2)).sum(-1)


def assert_all_near(found, expected, tol=1e-9):
    for pair in zip(found, expected, strict=True):
        assert_near(*pair, tol)


def test_absolute_deviations_give_the_median(either_path):
    (data,) = tracked(tensor([4, -1, 7, 2.5, 100]))
    term = tc.Composed(tc.L1(1), torch.ones(5, 1), offset=-data)
    found = tc.solve(tc.Quadratic(None, tensor([0])), None, term)
    assert_all_near([found.x, found.objective], [[4], 105.5], 1e-14)
    assert_near(found.multipliers[0], [0, 1, -1, 1, -1])
    assert_near(torch.autograd.grad(found.x, data)[0], [1, 0, 0, 0, 0])


def test_distances_give_the_fermat_point():
    """From there the corners of a triangle are 120 degrees apart."""
    corners = tensor([[0, 0], [4, 0], [1, 3]])
    distances = tc.GroupL1(1, [0, 0, 1, 1, 2, 2])
    term = tc.Composed(distances, eye(2).repeat(3, 1), offset=-corners.flatten())
    found = tc.solve(tc.Quadratic(None, tensor([0, 0])), None, term)
    ways = torch.nn.functional.normalize(found.x - corners)
    assert_near(ways @ ways.T, 1.5 * eye(3) - 0.5)
    assert_near(found.multipliers[0], ways.flatten())


@every_penalty
def test_a_batch_of_offsets_in_value_and_gradient(penalty, either_path):
    values, c = tracked(normal(3, 5), normal(4, 5), normal(2, 1, 4)), normal(5)
    results = []
    for solver in (nearest, by_a_shift):
        x, y, objective = solver(penalty, *values)
        loss = (x @ c + y @ c[:4] + objective).sum()
        results.append([x, y, objective, *torch.autograd.grad(loss, values)])
    assert_all_near(*results)


@pytest.mark.parametrize("name", ["bounded l1", "groups"])
def test_first_and_second_derivatives(name):
    def layer(C, d):
        return torch.cat([v.flatten() for v in nearest(PENALTIES[name], y, C, d)])

    y, values = normal(5), tracked(normal(4, 5), normal(4))
    assert gradcheck(layer, values, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(layer, values, fast_mode=True)


@pytest.mark.parametrize("name", ["box", "equal", "bounded l1"])
def test_smoothing(name):
    values, c = tracked(normal(5), normal(4, 5), normal(4)), normal(5)
    ours, shifted = (
        torch.autograd.grad(solver(PENALTIES[name], *values, smoothing=0.1)[0] @ c, values[::2])
        for solver in (nearest, by_a_shift)
    )
    assert_all_near(ours, shifted, 1e-7)


@pytest.mark.parametrize(("name", "form"), [("box", "csr"), ("l1", "scipy"), ("groups", "coo")])
def test_a_sparse_matrix(name, form):
    y, C, (d,) = normal(5), normal(4, 5).triu(), tracked(normal(2, 4))
    ours = nearest(PENALTIES[name], y, FORMS[form](C), d)
    shifted = by_a_shift(PENALTIES[name], y, C, d)
    assert_all_near(ours, shifted)
    assert_all_near(*[torch.autograd.grad(v[0].square().sum(), d) for v in (ours, shifted)])


LOSSES = {
    "squares": lambda A, y: tc.LeastSquares(A, y, intercept=True),
    "logistic": lambda A, y: tc.Logistic(A, y.sigmoid(), intercept=True),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_only_some_terms_have_one_and_it_may_be_a_number(loss):
    """The offsets of the reference are a last variable, which is held at one."""
    A, y, C, (d,) = normal(9, 3), normal(9), normal(3, 2, 3), tracked(normal(2))
    penalties = tc.L1(0.3), tc.Box(upper=0.1), tc.Box(0)
    terms = [
        tc.Composed(g, M, offset=v) for g, M, v in zip(penalties, C, (d, None, -0.2), strict=True)
    ]
    ours = tc.solve(LOSSES[loss](A, y), None, *terms)
    wide = torch.cat([C, torch.stack([d, 0 * d, 0 * d - 0.2])[..., None]], -1)
    held = tc.Box([-inf, -inf, -inf, 1], [inf, inf, inf, 1])
    f = LOSSES[loss](torch.cat([A, 0 * y[:, None]], 1), y)
    right = tc.solve(f, held, *map(tc.Composed, penalties, wide))
    assert_all_near([ours.x, *ours.multipliers], [right.x[[0, 1, 2, 4]], *right.multipliers])
    assert_all_near(*[torch.autograd.grad(v.x.sum() + v.objective, d) for v in (ours, right)])


def test_beside_a_simplex_under_a_smooth_loss():
    (floor,) = tracked(tensor([0.5]))
    entropy = tc.Smooth(lambda x: (x * x.log()).sum(-1))
    term = tc.Composed(tc.Box(0), eye(3)[:1], offset=-floor)
    x = tc.solve(entropy, tc.Simplex(), term, x0=tensor([0.2, 0.3, 0.5])).x
    assert_all_near([x, *torch.autograd.grad(x[1], floor)], [[0.5, 0.25, 0.25], [-0.5]])


def test_under_vmap_and_in_an_exported_program():
    class Layer(torch.nn.Module):
        def forward(self, d):
            return nearest(PENALTIES["l1"], y, C, d)[0]

    y, C, d = normal(5), normal(4, 5), normal(3, 4)
    right = func.jacrev(lambda d: by_a_shift(PENALTIES["l1"], y, C, d)[0].sum(0))(d).transpose(0, 1)
    assert_near(func.vmap(func.jacfwd(Layer()))(d), right)
    if torch.__version__ >= "2.13":
        program = torch.export.export(Layer(), (normal(3, 4),)).module()
        assert_near(func.jacrev(lambda d: program(d).sum(0))(d).transpose(0, 1), right)


@pytest.mark.parametrize("name", ["box", "l1", "groups"])
@pytest.mark.parametrize("bad", [nan, -inf])
def test_an_offset_that_is_not_finite_fails_alone(name, bad):
    y, C, d = tracked(normal(5), normal(4, 5), normal(2, 4))
    spoilt = torch.where(torch.arange(8).view(2, 4) == 6, bad, d)
    with pytest.raises(tc.SolveError, match=r"NOT_FINITE.*offset"):
        nearest(PENALTIES[name], y, C, spoilt)
    x = nearest(PENALTIES[name], y, C, spoilt, on_failure="ignore")[0]
    alone = nearest(PENALTIES[name], y, C, d[0])[0]
    assert x[1].isnan().all()
    assert_all_near(*[torch.autograd.grad(v.square().sum(), (y, C, d)) for v in (x[0], alone)])


@pytest.mark.parametrize("penalty", [tc.Box(0, 0), tc.L1(10)], ids=["box", "l1"])
def test_an_offset_far_larger_than_the_change_that_it_asks_for(penalty, either_path):
    times, gaps = 1.6e9 + tensor([0, 10, 23]), eye(3).diff(dim=0)
    term = tc.Composed(penalty, gaps, offset=gaps @ times - 10)
    x = tc.solve(tc.Quadratic(eye(3), tensor([0, 0, 0])), None, term).x
    assert_near(x, [1, 1, -2])
    x = nearest(penalty, times + 1, eye(3), -times)[0]
    assert_near(x - times, [0, 0, 0], 1e-6)


def test_float32_offsets_that_conflict_by_rounding(either_path):
    masses, C = torch.randn(8, 5).softmax(1), torch.cat([torch.eye(5), torch.ones(1, 5)])
    d = -torch.cat([masses, torch.ones(8, 1)], 1)
    x = nearest(tc.Box(0, 0), torch.zeros(5), C, d)[0]
    assert x.dtype == torch.float32
    assert_near(x, masses, 1e-6)


def test_the_dtype_of_an_offset_counts_and_it_survives_pickling():
    term = tc.Composed(tc.Box(0), torch.eye(1), offset=tensor([-0.1]))
    x = tc.solve(
        tc.Quadratic(torch.eye(1), torch.ones(1)), None, pickle.loads(pickle.dumps(term))
    ).x
    assert x.dtype == F64 and x.item() == 0.1


def test_a_wrong_offset_is_named():
    f, C = tc.Quadratic(eye(3), normal(2, 3)), normal(4, 3)
    for error, message, d in [
        (
            ValueError,
            r"offset of term 1 must have shape \(\.\.\., 4\).*got shape \(3,\)",
            normal(3),
        ),
        (ValueError, r"offset of term 1, with shape \(5, 4\), do not broadcast", normal(5, 4)),
        (TypeError, "offset of term 1 must be a tensor", "none"),
        (TypeError, "offset of term 1 must be dense", normal(4).to_sparse()),
    ]:
        with pytest.raises(error, match=message):
            tc.solve(f, None, tc.Composed(tc.Box(0), C), tc.Composed(tc.L1(1), C, offset=d))
    column = tc.Composed(tc.L1(1), C, offset=normal(4, 1))
    with pytest.warns(UserWarning, match=r"offset\.squeeze"):
        tc.solve(tc.Quadratic(eye(3), normal(3)), None, column)
