"""Each example runs with `--quick`, and is judged by what it prints and saves."""

import math
import re
import runpy
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import matplotlib
import matplotlib.image
import pytest
import torch

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
Run = Callable[[str], str]


def flags(output: Path) -> list[str]:
    return ["--quick", "--device", "cpu", "--output", str(output)]


def check_picture(path: Path, printed: str) -> None:
    assert f"Saved {path}" in printed
    pixels = matplotlib.image.imread(path)[..., :3]
    assert min(pixels.shape[:2]) > 250
    assert pixels.std() > 0.05


def scores(printed: str, title: str) -> dict[str, float]:
    """The table under `title`, once it is seen to mark its best scores and no others."""
    table = re.search(rf"^{re.escape(title)}.*\((\w+) is better\)\n((?:  .*\n)+)", printed, re.M)
    assert table, printed
    rows = re.findall(r"^  (.+?) {2,}(\S+)(  <- best)?$", table[2], re.M)
    values = {name: float(value) for name, value, _ in rows}
    assert len(values) >= 2 and all(map(math.isfinite, values.values()))
    best = (max if table[1] == "higher" else min)(values.values())
    assert all(bool(mark) == (values[name] == best) for name, _, mark in rows)
    return values


def loss_falls(printed: str, label: str) -> bool:
    losses = re.findall(rf"^{label}  step .* loss (\S+)$", printed, re.M)
    return float(losses[-1]) < float(losses[0])


@pytest.fixture
def run(
    tmp_path: Path, monkeypatch: pytest.MonkeyPatch, capsys: pytest.CaptureFixture[str]
) -> Iterator[Run]:
    """Runs a script in this process, which saves its imports and makes its warnings errors."""

    def run(name: str) -> str:
        monkeypatch.setattr(sys, "argv", [name, *flags(tmp_path / "new")])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        printed = capsys.readouterr().out
        check_picture(tmp_path / "new" / f"{name}.png", printed)
        return printed

    monkeypatch.syspath_prepend(EXAMPLES)
    with matplotlib.rc_context(), torch.random.fork_rng(devices=[]):
        yield run


def test_dictionary_learning(run: Run, tmp_path: Path) -> None:
    printed = run("dictionary_learning")
    assert loss_falls(printed, "learning atoms")
    psnr = scores(printed, "Held-out PSNR in dB, the flower")
    assert min(psnr["learned dictionary"], psnr["cosine dictionary"]) > psnr["noisy"] + 2
    assert scores(printed, "Held-out PSNR in dB, the temple").keys() == psnr.keys()
    atoms = tmp_path / "new" / "atoms.png"
    check_picture(atoms, printed)
    assert atoms.stat().st_size < 200_000


def test_convolutional_coding(run: Run) -> None:
    values = scores(run("convolutional_coding"), "Held-out objective")
    assert values["learned filters"] < values["the same, by 10 FISTA steps"]


def test_safety_filter(run: Run) -> None:
    printed = run("safety_filter")
    assert loss_falls(printed, "through the filter")
    collisions = scores(printed, "Held-out collisions")
    assert collisions["trained through the filter"] == 0 < collisions["fitted directly"]


def test_sudoku(run: Run) -> None:
    printed = run("sudoku")
    assert loss_falls(printed, "rules") and len(scores(printed, "Held-out puzzles solved")) == 2


def test_risk_limit(run: Run) -> None:
    printed = run("risk_limit")
    assert loss_falls(printed, "through the cone")
    misplaced = scores(printed, "Held-out share of the fund misplaced")
    assert min(misplaced, key=misplaced.get) == "limit learned through the cone"
    digits = scores(printed, "Correct digits of the gradient")
    assert digits["torch_coderiv"] > 9 and digits["torch_coderiv, float32"] > 5


def test_predictive_control(run: Run) -> None:
    printed = run("predictive_control")
    assert loss_falls(printed, "controller")
    error = scores(printed, "Held-out RMS error in the force, synthetic")
    assert error["learned controller"] < error["neural network"] < 0.4


def test_shortest_paths(run: Run) -> None:
    printed = run("shortest_paths")
    assert loss_falls(printed, "cost of the paths")
    regret = scores(printed, "Held-out regret")
    assert regret["through the program"] < regret["through it, without smoothing"]
    assert regret["through it, without smoothing"] == regret["predict first"]


def test_total_variation(run: Run) -> None:
    psnr = scores(run("total_variation"), "Held-out PSNR")
    assert min(psnr["learned weights"], psnr["single weight"]) > psnr["noisy"] + 5


def test_every_example_is_tested_and_documented() -> None:
    page = (ROOT / "docs" / "examples.md").read_text()
    for name in {path.stem for path in EXAMPLES.glob("*.py")} - {"common"}:
        assert f"test_{name}" in globals()
        assert f"examples/{name}.py" in page
