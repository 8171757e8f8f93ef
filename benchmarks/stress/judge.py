"""Solve one batch, run its backward pass, and count what went right and wrong."""

from __future__ import annotations

from dataclasses import dataclass, field, fields

import torch
from torch import Tensor

import torch_coderiv as tc
from benchmarks.stress.batch import Batch
from benchmarks.stress.certificate import Verdict, certify

# The most Newton steps that a solved problem may take.
STEP_LIMIT = 120


@dataclass(frozen=True)
class Tally:
    """Counts of problems. ``sound`` ones have an answer and ``invalid`` ones have none."""

    sound: int = 0
    solved: int = 0
    invalid: int = 0
    named: int = 0
    false_converged: int = 0
    bad_gradients: int = 0
    slow: int = 0
    crashed: int = 0
    most_steps: int = 0
    failures: list[str] = field(default_factory=list)

    def __add__(self, other: Tally) -> Tally:
        sums = {f.name: getattr(self, f.name) + getattr(other, f.name) for f in fields(self)}
        return Tally(**sums | {"most_steps": max(self.most_steps, other.most_steps)})


def judge(batch: Batch) -> Tally:
    """Solve with default options. A problem is solved if it is ``CONVERGED`` and certified."""
    invalid = torch.zeros(len(batch), dtype=torch.bool) if batch.invalid is None else batch.invalid
    counts = {"sound": int((~invalid).sum()), "invalid": int(invalid.sum())}
    batch = batch.map(lambda tensor: tensor.clone().requires_grad_())
    try:
        solution = batch.solve()
        finite = _finite_gradients(batch, solution.x)
    except Exception as error:  # One crash should not hide the results of the other batches.
        return Tally(**counts, crashed=len(batch), failures=[f"raised {error!r}"])

    verdict = certify(batch, solution.x)
    status, steps = solution.status.cpu(), solution.iterations.cpu()
    converged = status == tc.Status.CONVERGED
    solved = converged & verdict.right & ~invalid
    expected = torch.tensor([tc.Status[name] for name in batch.expected], dtype=status.dtype)
    named = invalid & torch.isin(status, expected)
    faults = {
        "false CONVERGED": converged & ~solved,
        "unsolved": ~converged & ~invalid,
        f"expected {' or '.join(batch.expected)}": invalid & ~named,
        "non-finite gradient": (solved | named) & ~finite,
        "slow": solved & (steps > STEP_LIMIT),
    }
    return Tally(
        **counts,
        solved=int(solved.sum()),
        named=int(named.sum()),
        false_converged=int(faults["false CONVERGED"].sum()),
        bad_gradients=int(faults["non-finite gradient"].sum()),
        slow=int(faults["slow"].sum()),
        most_steps=int(steps.max()),
        failures=[
            f"problem {row}: {fault} ({_describe(row, solution, verdict)})"
            for fault, rows in faults.items()
            for row in rows.nonzero().flatten().tolist()
        ],
    )


def _finite_gradients(batch: Batch, x: Tensor) -> Tensor:
    """Whether each problem's gradients are finite. A shared input counts for all of them."""
    weights = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    if batch.unit is not None:
        weights /= batch.unit  # A loss of order one, whose true gradients fit the dtype.
    inputs, shared = zip(*batch.inputs(), strict=True)
    gradients = torch.autograd.grad(x, inputs, weights.to(x))
    finite = torch.ones(len(batch), dtype=torch.bool)
    for gradient, is_shared in zip(gradients, shared, strict=True):
        entries = gradient.isfinite().cpu()
        finite &= entries.all() if is_shared else entries.flatten(1).all(1)
    return finite


def _describe(row: int, solution: tc.Solution, verdict: Verdict) -> str:
    return (
        f"{tc.Status(int(solution.status[row])).name} in {int(solution.iterations[row])} steps, "
        f"{'feasible' if verdict.feasible[row] else 'infeasible'}, "
        f"residual {verdict.residual[row]:.1e}, excess {verdict.excess[row]:.1e}"
    )
