"""Random CVXPY models give Clarabel's answers, and the slopes of its differences."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch

pytest.importorskip("cvxpy")
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.stress import cases, models
from benchmarks.stress.judge import Tally

both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["64", "32"])


def assert_faithful(batches, dtype, judged=0.9):
    """Also that the reference had something to say: a kink beside a point leaves it no slope."""
    tallies = [cases.judge(case, dtype) for case in batches]
    assert not {index: tally.failures for index, tally in enumerate(tallies) if tally.failures}
    total = sum(tallies, Tally())
    assert total.solved >= judged * total.sound and total.named == total.invalid
    decided = [pair for pair in zip(batches, tallies, strict=True) if not pair[1].undecided]
    checked = sum(tally.checked_gradients for _, tally in decided)
    assert checked >= 0.8 * sum(len(case.inputs) for case, _ in decided)


@both_dtypes
@pytest.mark.parametrize("kind", [kind.__name__ for kind in (*models.SOLVABLE, *models.INVALID)])
def test_random_models(kind, dtype):
    """The constants are float64 whatever the parameters are."""
    batches = [cases.build(kind, index, seed=dtype.itemsize) for index in range(4)]
    # Clarabel gives up on some of the badly scaled models with cones.
    assert_faithful(batches, dtype, 0.8 if kind == "awkward_conic_model" else 0.9)


@pytest.mark.parametrize("atom", models.COSTS)
def test_each_cost_at_a_weight_of_zero(atom):
    rng, style = np.random.default_rng(0), models.Style(idle=(atom,))
    assert_faithful([models.model(rng, 4, style) for _ in range(3)], torch.float64)


@both_dtypes
def test_random_models_without_kernels(dtype, torch_path):
    kinds = "random_model", "scaled_model", "zero_weight_model", "failing_model"
    assert_faithful([cases.build(kind, 0, seed=dtype.itemsize + 1) for kind in kinds], dtype)
