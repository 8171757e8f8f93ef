"""`python -m torch_coderiv compile` fills the cache of every CPU kernel, and waits for that."""

import argparse
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed

from .kernels.background import COMPILED, WAITING

_PROGRAM = """
from torch_coderiv.kernels.cpu import compiler
assert compiler.cache_folder(), "Set NUMBA_CACHE_DIR to a folder that can be written"
import {name}
"""


def _compile(name: str) -> subprocess.CompletedProcess:
    command = [sys.executable, "-c", _PROGRAM.format(name=name)]
    return subprocess.run(command, env=os.environ | WAITING, capture_output=True, text=True)


def main() -> None:
    """Each kernel has a process of its own."""
    parser = argparse.ArgumentParser("python -m torch_coderiv", description=__doc__)
    parser.add_argument("command", choices=["compile"])
    parser.parse_args()
    print(f"Compiling {len(COMPILED)} kernels, which takes about a minute.", flush=True)
    with ThreadPoolExecutor(len(COMPILED)) as threads:
        names = {threads.submit(_compile, name): name for name in COMPILED}
        for count, job in enumerate(as_completed(names), 1):
            if (done := job.result()).returncode:
                sys.exit(f"{done.stderr}\nKernels need the extra `fast`, and a cache to write to.")
            print(f"[{count}/{len(names)}] {names[job]}", flush=True)


if __name__ == "__main__":
    main()
