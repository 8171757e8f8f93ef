"""Child processes, which keep solvers' thread pools and heaps apart and can be stopped."""

from __future__ import annotations

import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, TypeVar

import torch

T = TypeVar("T")

THREAD_VARIABLES = ("OMP", "MKL", "OPENBLAS", "RAYON", "NUMBA")


class WorkerError(RuntimeError):
    """A call raised an exception, or its process died."""


def _serve(connection: Connection) -> None:
    warnings.simplefilter("ignore")  # The certificates judge the answers.
    # Without this, the torch path could be timed under the kernels' name.
    warnings.filterwarnings("error", "torch_coderiv cannot use its Triton kernels")
    while True:
        try:
            function, args = connection.recv()
        except EOFError:
            return
        try:
            connection.send((function(*args), None))
        except Exception as error:
            summary = str(error).strip().partition("\n")[0][:240]
            connection.send((None, f"{type(error).__name__}: {summary}"))


def _context() -> Any:
    """Children that run every thread pool at torch's size, and start without importing torch."""
    for library in THREAD_VARIABLES:
        os.environ[f"{library}_NUM_THREADS"] = str(torch.get_num_threads())
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch", "scipy.sparse"])
    return context


class Worker:
    """A child process that keeps its state between calls, until one of them runs out of time.

    No call lasts beyond the `deadline`, on the clock of `time.monotonic`.
    """

    def __init__(self, deadline: float | None = None) -> None:
        self._process: Any = None
        self._deadline = deadline

    @property
    def running(self) -> bool:
        return self._process is not None

    def call(self, function: Callable[..., T], *args: Any, timeout: float | None = None) -> T:
        if self._deadline is not None:
            if (left := self._deadline - time.monotonic()) <= 0:
                raise TimeoutError
            timeout = min(timeout or left, left)
        if self._process is None:
            context = _context()
            self._connection, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
            self._process.start()
            theirs.close()
        self._connection.send((function, args))
        if not self._connection.poll(timeout):
            self.close()
            raise TimeoutError
        try:
            result, error = self._connection.recv()
        except (EOFError, ConnectionError):
            self.close()
            raise WorkerError("the process died, perhaps for lack of memory") from None
        if error is not None:
            raise WorkerError(error)
        return result

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._connection.close()
            self._process = None


def in_fresh_process(function: Callable[..., T], *args: Any) -> T:
    worker = Worker()
    try:
        return worker.call(function, *args)
    finally:
        worker.close()
