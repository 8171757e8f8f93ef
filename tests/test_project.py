"""The layers import one way, the wheel works alone, and the benchmarks' own code runs."""

import ast
import itertools
import re
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from support import assert_near, planted_lasso

import torch_coderiv as tc

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "torch_coderiv"

# From the top down. A module may import its own package, and those that come after it.
LAYERS = [
    "__main__", "__init__", "stored", "nn", "distributed", "functional", "inputs", "autograd",
    "solver", "algorithms", "methods", "termination", "problems", "linalg", "losses",
    "operators", "penalties", "messages", "solution", "kernels", "memory", "batch", "tolerances",
    "hints",
]  # fmt: skip
# The folders that may import optional packages.
OPTIONAL = {
    "cpu": {"numba", "scipy", "qdldl"},
    "programs": {"triton"},
    "cvxpy_layer": {"cvxpy", "scipy"},
}
OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields", "_make"}


def imports(path):
    """The full dotted name of everything that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = path.relative_to(ROOT).parts[: -node.level] if node.level else ()
            module = node.module.split(".") if node.module else ()
            yield from ([*base, *module, alias.name] for alias in node.names)


def test_imports_run_one_way_and_need_only_torch_and_numpy():
    for path in PACKAGE.rglob("*.py"):
        layer = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for top, *rest in imports(path):
            if top == PACKAGE.name:
                assert LAYERS.index(rest[0]) >= layer, f"{path} imports {rest[0]}"
            else:
                optional = {name for folder in path.parts for name in OPTIONAL.get(folder, ())}
                allowed = {"torch", "numpy", *optional, *sys.stdlib_module_names}
                assert top in allowed, f"{path} imports {top}"


def test_no_part_reaches_into_the_private_members_of_another():
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_text())
        own = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        used = {
            node.attr
            for node in ast.walk(tree)
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) != "self"
        }
        used |= {names[-1] for names in imports(path)}
        private = {name for name in used - own if re.match("_[a-zA-Z]", name)} - OF_NAMED_TUPLES
        assert not private or path.name in ("internals.py", "written.py"), f"{path} uses {private}"


def test_every_public_name_is_documented():
    names = [name for name in tc.__all__ if not getattr(tc, name).__doc__]
    assert not names


USE = """
import sys
sys.path.insert(0, sys.argv[1])
sys.modules.update(dict.fromkeys(["scipy", "numba", "triton", "cvxpy"]))  # Their imports now fail.
exec(sys.argv[2])
assert tc.__file__.startswith(sys.argv[1])
print("trained")
"""


def test_the_wheel_runs_the_readme_without_any_extra(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(PACKAGE, source / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
    for path in (ROOT / "pyproject.toml", ROOT / "README.md", *ROOT.glob("LICENSE*")):
        shutil.copy(path, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
    assert (site / PACKAGE.name / "py.typed").exists()
    code = (ROOT / "README.md").read_text().split("```python")[1].split("```")[0]
    command = [sys.executable, "-I", "-c", USE, str(site), code]
    used = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert used.stdout.strip() == "trained", used.stderr


@pytest.fixture
def in_checkout(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)


def test_a_short_stress_run_passes(in_checkout, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["stress", "--count", "1", "--dtype", "float64", "--verbose"])
    with pytest.raises(SystemExit) as caught:
        runpy.run_module("benchmarks.stress", run_name="__main__")
    assert caught.value.code == 0, capsys.readouterr().out


@pytest.mark.parametrize(("name", "steps"), [("fista", 2000), ("admm", 2000), ("ssnal", 12)])
def test_the_baselines_solve_a_planted_lasso(in_checkout, name, steps):
    from benchmarks.paper import baselines

    A, b, x = planted_lasso(20, 10, mu=0.5)
    assert_near(next(itertools.islice(getattr(baselines, name)(A, b, 0.5), steps, None)), x, 1e-6)


def test_a_benchmarked_model_is_judged_by_its_answer(in_checkout, monkeypatch):
    from benchmarks.generators import seeded
    from benchmarks.targets import CASES

    monkeypatch.setattr("benchmarks.models.use_kernels", lambda: None)  # It sets the environment.
    case = CASES["cvxpy single box projection"]
    x, model = case.call()(), seeded(0, case.generate)
    assert model.residual(x) < case.ours.accuracy
    assert all(model.residual(1 - x) > peer.accuracy for peers in case.targets for peer in peers)
