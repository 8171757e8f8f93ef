"""Two processes on gloo, over the loopback interface, against one."""

import os
import subprocess
import sys

import pytest
import torch
import two_ranks
from layer_cases import assert_same, loss_of, tracked, value_and_gradients
from two_ranks import SIGNALS, SPLITS, bounded, local_rows, network, problem

import torch_coderiv as tc

pytestmark = pytest.mark.skipif(not torch.distributed.is_available(), reason="no torch.distributed")
single = bounded(tc.lasso)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    commands = ([sys.executable, two_ranks.__file__, rank, folder] for rank in "01")
    processes = [subprocess.Popen(command, env=loopback) for command in commands]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in "01"]


def share_of(rank, split, x, A, b, *shared):
    mine = local_rows(rank, split)
    return x, A[mine], b[:, mine], *shared


def test_data_parallel_ranks_get_the_gradients_of_one_process(ranks):
    model = network([])
    model(SIGNALS).square().mean().backward()
    expected = [p.grad for p in model.parameters()]
    assert all(gradient.any() for gradient in expected)
    assert ranks[0]["ddp"]["steps"] < ranks[1]["ddp"]["steps"]
    for results in ranks:
        assert_same(results["ddp"]["gradients"], expected)


@pytest.mark.parametrize("name", SPLITS)
def test_spread_rows_give_the_solution_and_gradients_of_one_process(ranks, name):
    rows, split = SPLITS[name]
    expected = value_and_gradients(single, problem(rows))
    for rank, results in enumerate(ranks):
        assert_same(results[name], share_of(rank, split, *expected))
    assert_same(ranks[0][name][0], ranks[1][name][0], 0)


def test_ill_conditioned_rows_are_as_accurate_as_in_one_process(ranks):
    expected = value_and_gradients(single, two_ranks.ill_conditioned())
    for rank, results in enumerate(ranks):
        for found, wanted in zip(results["flat"][:3], share_of(rank, 11, *expected), strict=False):
            assert (found - wanted).abs().max() <= 1e-6 * wanted.abs().max()


def test_traffic_does_not_grow_with_the_rows(ranks):
    assert ranks[0]["tall traffic"] == ranks[0]["uneven traffic"]
    assert sum(ranks[0]["tall traffic"]) == 5 * 5 + 2 * 5 + 2 * 5


def test_different_losses_are_averaged(ranks):
    rows, split = SPLITS["uneven"]
    inputs = tracked(problem(rows))
    x = single(*inputs)
    expected = torch.autograd.grad((loss_of(x) + loss_of(2 * x)) / 2, inputs)
    for rank, results in enumerate(ranks):
        assert_same(results["own loss"][1:], share_of(rank, split, x, *expected)[1:])


def test_float32_under_autocast(ranks):
    for results in ranks:
        assert_same(results["float32"], [v.float() for v in results["uneven"]], 1e-5)


def test_a_nan_on_one_rank_is_reported_on_all_and_spares_the_shared_rows(ranks):
    rows, split = SPLITS["uneven"]
    A, b, *shared = tracked(problem(rows))
    expected = torch.autograd.grad(loss_of(single(A, b[0], *shared)), [A, shared[0]])
    for rank, results in enumerate(ranks):
        assert results["failure"].startswith("SolveError: NOT_FINITE: 1 of 2")
        x, *gradients = results["ignored"]
        assert x[1].isnan().all()
        assert_same(gradients, [expected[0][local_rows(rank, split)], expected[1]])


def test_a_second_derivative_is_refused(ranks):
    assert all("second derivative" in results["twice"] for results in ranks)


def test_a_process_group_is_needed():
    with pytest.raises(RuntimeError, match="init_process_group"):
        tc.distributed.lasso(*problem(3)[:3])
