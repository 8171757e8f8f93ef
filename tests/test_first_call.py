"""A solve does not wait for the compiler, unless its user asks for that."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import pytest
import torch
from support import assert_near, definite, normal, tracked
from torch.utils.checkpoint import checkpoint

import torch_coderiv as tc

pytest.importorskip("numba")
pytest.importorskip("fcntl")

# A small kernel, which notes each process that is about to compile it, and awaits the file `go`.
KERNEL = """
import os, pathlib, time
from .. import background
from .compiler import kernel

if background.waits():
    with open("compiles", "a") as log:
        print(os.getpid(), os.nice(0), file=log)
    for _ in range(1200):
        time.sleep(0 if pathlib.Path("go").exists() else 0.05)

@kernel("f8(f8)")
def double(x):
    return 2 * x
"""
PRELUDE = """
import os, pathlib, sys, time, torch
from torch_coderiv import kernels

kernels.background.COMPILED[:] = ["torch_coderiv.kernels.cpu.doubling"]
print("the script ran", file=open("scripts", "a"), flush=True)

def load():
    return kernels.load("doubling", torch.zeros(1, dtype=torch.float64))
"""


@pytest.fixture
def start(tmp_path):
    """Starts a script beside a copy of the package that has that kernel."""
    copy = tmp_path / "torch_coderiv"
    shutil.copytree(Path(tc.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "kernels" / "cpu" / "doubling.py").write_text(KERNEL)
    unset = "TORCH_CODERIV_FAST", "NUMBA_CACHE_DIR"
    environment = {k: v for k, v in os.environ.items() if k not in unset}

    def started(code, **variables):
        script = tmp_path / f"script{hash(code)}.py"
        script.write_text(PRELUDE + textwrap.dedent(code))
        pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
        own = environment | variables
        return subprocess.Popen([sys.executable, script], cwd=tmp_path, env=own, text=True, **pipes)

    yield started
    (tmp_path / "go").touch()


def messages(process):
    """It has ended well, and nobody holds its pipes."""
    _, errors = process.communicate(timeout=50)
    assert process.returncode == 0, errors
    return errors.splitlines()


def compiles(folder):
    """The id and the niceness of each process, once there is one."""
    for _ in range(1200):
        if (log := folder / "compiles").exists() and (lines := log.read_text().splitlines()):
            return [tuple(map(int, line.split())) for line in lines]
        time.sleep(0.05)
    raise AssertionError("nothing was compiled")


TAKE_UP = """
    assert load() is None
    pathlib.Path("go").touch()
    while not load():
        time.sleep(0.1)
    assert load().double(2.0) == 4
"""


def test_ranks_start_one_compile_that_outlives_them_and_can_be_killed(start, tmp_path):
    ranks = [start("assert load() is None") for _ in range(2)]
    assert [messages(rank) for rank in ranks] == [[], []]
    ((process, niceness),) = compiles(tmp_path)
    assert niceness == 19
    os.kill(process, signal.SIGKILL)
    assert messages(start(TAKE_UP)) == [
        "torch_coderiv has compiled its CPU kernels, and uses them from now on."
    ]
    assert len(compiles(tmp_path)) == 2
    assert len((tmp_path / "scripts").read_text().splitlines()) == 3


def test_with_no_process_or_no_cache_it_says_so_once(start, tmp_path):
    twice = "assert load() is None; kernels._next_look.clear(); assert load() is None"
    (message,) = messages(start(f"sys.frozen = True; {twice}"))
    assert "python -m torch_coderiv compile" in message
    blocked = tmp_path / "torch_coderiv" / "kernels" / "cpu" / "__pycache__"
    shutil.rmtree(blocked)
    blocked.touch()  # A file in the way of each folder binds the superuser too.
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(blocked))
    (message,) = messages(start(twice, **nowhere))
    assert "NUMBA_CACHE_DIR" in message


def test_determinism_waits_and_a_fork_meanwhile_can_solve(start):
    script = """
        import threading, warnings
        warnings.simplefilter("ignore")
        torch.use_deterministic_algorithms(True)
        threading.Thread(target=load).start()
        while not pathlib.Path("compiles").exists():
            time.sleep(0.01)
        pathlib.Path("go").touch()
        if not os.fork():
            os._exit(load().double(2.0) != 4)
        assert os.wait()[1] == 0
    """
    (message,) = messages(start(script))
    assert "is compiling" in message


def test_the_command_names_each_kernel():
    command = [sys.executable, "-m", "torch_coderiv", "compile"]
    assert "[4/4]" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


LAYERS = {
    "lasso": lambda M, v: tc.lasso(M, v, 0.3),
    "box": lambda M, v: tc.box_qp(M, v, -0.5, 0.5),
    "qp": lambda M, v: tc.qp(M, v, M[:3].flip(1), 0.1),
}
WRAPPERS = {
    "plain": lambda layer: layer,
    "checkpointed": lambda layer: lambda *data: checkpoint(layer, *data, use_reentrant=False),
    "compile": lambda layer: torch.compile(layer, backend="aot_eager", fullgraph=True),
}


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_the_kernels_may_arrive_between_a_pass_and_its_backward(name, wrapper, monkeypatch):
    data, layer = tracked(definite(6), normal(4, 6)), WRAPPERS[wrapper](LAYERS[name])
    gradients = []
    for after in "01":
        monkeypatch.setenv("TORCH_CODERIV_FAST", "0")
        x = layer(*data)
        monkeypatch.setenv("TORCH_CODERIV_FAST", after)
        assert_near(layer(*data), x)
        gradients.append(torch.autograd.grad(x.square().sum(), data))
    for without, changed in zip(*gradients, strict=True):
        assert_near(changed, without, 1e-9)
