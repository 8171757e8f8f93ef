"""Time solvers side by side: one at a time, and each package in a process of its own."""

from __future__ import annotations

import math
import signal
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial

import torch

from . import generators, logistic, meters
from .constrained import QP, safety_filter
from .problems import BoxQP, Logistic, Problem
from .processes import Worker, WorkerError, in_fresh_process
from .public import PublicQP
from .routes import Route, route_of
from .solvers import OURS, Call, Solver

SETTLE_SECONDS = 0.2  # Idle OpenMP and OpenBLAS threads spin for up to this long.
GRACE_SECONDS = 0.5  # For an interrupted solver to return to Python before it is killed.
ALWAYS_ALLOWED_SECONDS = 1.0  # A peer this quick is timed even when far behind.
WARM_UP_SECONDS = 300  # For imports, building the inputs and compiling.


@dataclass(frozen=True)
class Job:
    """A solver and picklable recipes for its problem and, if `miniature` has none, a tiny one."""

    solver: Solver
    build: Callable[[], Problem]
    device: str = "cpu"
    dtype: torch.dtype = torch.float64
    build_tiny: Callable[[], Problem] | None = None

    @property
    def where(self) -> str:
        return self.device if self.solver.on_device else "cpu"


@dataclass(frozen=True)
class Result:
    """`note` says why there is no time; `accurate` is whether the time may be compared."""

    seconds: float = math.nan
    residual: float = math.nan
    tol: float | None = None
    accurate: bool = False
    note: str = ""


def miniature(problem: Problem) -> Problem:
    """A tiny problem of the same kind, to load and compile a solver without filling its caches."""
    if isinstance(problem, PublicQP):
        return problem
    if isinstance(problem, QP):
        return replace(safety_filter(2), learned=("h",) if problem.learned else ())
    if isinstance(problem, BoxQP):
        sparse = problem.Q.layout != torch.strided
        small = generators.chain_qp(20) if sparse else generators.box_layer(2, 5)
        if isinstance(problem.lower, torch.Tensor):
            small = replace(small, lower=-torch.ones_like(small.q), upper=torch.ones_like(small.q))
        return replace(small, backward=problem.backward)
    if isinstance(problem, Logistic):
        return logistic.like(problem)
    b = generators.gaussian(2, 20) if problem.b.dim() > 1 else generators.gaussian(20)
    small = generators.lasso_at(generators.gaussian(20, 40), b, 0.05, problem.backward)
    sparse = problem.A.layout != torch.strided
    return replace(small, A=small.A.to_sparse_csr()) if sparse else small


@contextmanager
def _interrupted_after(seconds: float) -> Iterator[None]:
    """Raise TimeoutError in a solver that returns to Python now and then.

    That spares its process, and with it any code that it has compiled.
    """
    if not hasattr(signal, "setitimer"):
        yield
        return
    deadline = time.perf_counter() + seconds
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, seconds)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except (KeyboardInterrupt, Exception):  # Compiled code may wrap the interrupt.
        if time.perf_counter() < deadline:
            raise
        raise TimeoutError from None


def _is_busy() -> bool:
    """Whether this process goes on using the CPU once its thread pools have had time to rest."""
    time.sleep(SETTLE_SECONDS)
    before = time.process_time()
    time.sleep(SETTLE_SECONDS)
    return time.process_time() - before > SETTLE_SECONDS / 20


@cache
def _install_pretend_device() -> object:
    from .pretend_accelerator import install

    return install(float64=True)


class _Trial:
    """The job that a worker has in hand. Its steps are separate so that each has a time limit."""

    job: Job
    reference: Problem
    problem: Problem
    call: Call

    @classmethod
    def load(cls, job: Job) -> None:
        if job.where == "pretend":
            _install_pretend_device()
        cls.job, cls.reference = job, job.build()
        cls.problem = cls.reference.to(job.where, job.dtype)
        if job.device != "cpu" and job.solver.module == OURS.module:
            # A device compiles or loads other kernels for each size, so no miniature would do.
            job.solver.prepare(cls.problem, None)()
            return
        small = job.build_tiny() if job.build_tiny else miniature(cls.reference)
        job.solver.prepare(small.to(job.where, job.dtype), job.solver.tolerances[-1])()

    @classmethod
    def prepare(cls, tol: float | None) -> None:
        cls.call = cls.job.solver.prepare(cls.problem, tol)

    @classmethod
    def attempt(cls, limit: float) -> tuple[float, float] | None:
        """The time and residual of one call, or None if it passed the limit."""
        try:
            with _interrupted_after(limit):
                seconds, x = meters.timed(cls.call, cls.job.where)
        except TimeoutError:
            return None
        return seconds, cls.reference.residual(torch.as_tensor(x).cpu().double())

    @classmethod
    def repeat(cls, first: float, budget: float) -> float:
        return meters.median_time(cls.call, cls.job.where, first, budget)

    @classmethod
    def route(cls) -> Route:
        return route_of(cls.call)

    @classmethod
    def memory(cls, job: Job) -> float:
        cls.load(job)
        cls.prepare(job.solver.tolerances[-1])
        return meters.peak_memory(cls.call, job.where)


class Bench:
    """Times jobs, repeating each accurate call for about `budget` seconds, then resting."""

    def __init__(
        self, budget: float, settle: float = SETTLE_SECONDS, deadline: float | None = None
    ) -> None:
        self._budget = budget
        self._settle = settle
        self._deadline = deadline
        self._workers: dict[str, Worker] = defaultdict(partial(Worker, deadline))

    def time(self, job: Job, limit: float) -> Result:
        """The time at the loosest accurate tolerance, giving up on a call over `limit` seconds."""
        if not job.solver.installed:
            return Result(note="not installed")
        try:
            return self._search(job, limit)
        except TimeoutError:
            late = self._deadline is not None and time.monotonic() >= self._deadline
            return Result(note="out of time" if late else "set-up too slow")
        except WorkerError as error:
            return Result(note=f"failed ({error})")
        finally:
            time.sleep(self._settle)

    def _search(self, job: Job, limit: float) -> Result:
        worker = self._workers[job.solver.module]
        ours = job.solver.module == OURS.module
        worker.call(_Trial.load, job, timeout=WARM_UP_SECONDS)
        for tol in job.solver.tolerances:
            worker.call(_Trial.prepare, tol, timeout=limit + 2)
            try:
                outcome = worker.call(_Trial.attempt, limit, timeout=limit + GRACE_SECONDS)
            except TimeoutError:
                outcome = None
            if outcome is None:
                # An interrupted solver's threads may run on, and would slow whoever comes next.
                if worker.running and worker.call(_is_busy):
                    worker.close()
                return Result(tol=tol, note=f"over {limit:.3g} s")
            seconds, residual = outcome
            accurate = residual <= job.solver.accuracy or job.solver.inexact
            if accurate:
                break
        if accurate or ours:
            seconds = worker.call(_Trial.repeat, seconds, self._budget)
        return Result(seconds, residual, tol, accurate)

    def route(self) -> Route:
        """Which code served the job of this library that was timed last."""
        return self._workers[OURS.module].call(_Trial.route)

    def race(
        self, peers: Sequence[Solver], job: Job, limit: float
    ) -> Iterator[tuple[Solver, Result]]:
        """Time each peer on the job's problem, stopping those that can no longer be fastest."""
        for peer in peers:
            result = self.time(replace(job, solver=peer), limit)
            if result.accurate and peer.rival:
                limit = min(limit, max(ALWAYS_ALLOWED_SECONDS, 2 * result.seconds))
            yield peer, result

    def __enter__(self) -> Bench:
        return self

    def __exit__(self, *exception: object) -> None:
        for worker in self._workers.values():
            worker.close()


def peak_memory(job: Job) -> float:
    """The peak extra bytes of one call, in a fresh process."""
    return in_fresh_process(_Trial.memory, job)
