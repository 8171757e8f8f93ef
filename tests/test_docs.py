"""The code in the README, the manual and the docstrings runs, each block on its own."""

import importlib.util
import re
import textwrap
from pathlib import Path

import pytest

import torch_coderiv as tc

ROOT = Path(__file__).resolve().parents[1]
SOURCES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("torch_coderiv/**/*.py")]
# A block of code, and the output that is shown straight after it, if any.
BLOCK = re.compile(r"```python\n(.*?)^ *```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
PEERS = ("qpth", "cvxpylayers")

BLOCKS = [
    pytest.param(textwrap.dedent(code), shown, id=f"{path.name}-{number}")
    for path in sorted(SOURCES)
    for number, (code, shown) in enumerate(BLOCK.findall(path.read_text(encoding="utf-8")))
]


@pytest.mark.filterwarnings("ignore:::(qpth|cvxpy|diffcp|scs)")
@pytest.mark.parametrize(("code", "shown"), BLOCKS)
def test_a_block_runs_and_prints_what_is_shown(code, shown, capsys):
    for peer in PEERS:
        if f"from {peer}" in code and importlib.util.find_spec(peer) is None:
            pytest.skip(f"{peer} is not installed; `make peers` installs it")
    exec(compile(code, "<block>", "exec"), {"__name__": "block"})
    assert capsys.readouterr().out == shown


def test_the_reference_covers_the_interface():
    listed = set(
        re.findall(r"^::: torch_coderiv\.(\S+)", (ROOT / "docs/reference.md").read_text(), re.M)
    )
    nested = {
        f"{name}.{member}" for name in ("nn", "distributed") for member in getattr(tc, name).__all__
    }
    assert listed == set(tc.__all__) - {"nn", "distributed"} | nested
