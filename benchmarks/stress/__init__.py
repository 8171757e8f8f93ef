"""Hard, degenerate and invalid problems, each judged against an independent reference.

Run ``python -m benchmarks.stress``. To look at one batch::

    from benchmarks.stress import build, examine, judge

    batch = build("noisy_box", "float64", index=3, seed=0)
    print(*judge(batch).failures, sep="\\n")
    verdict = examine(batch, batch.solve().x)[0]  # of problem 0
    print(verdict, verdict.accuracy.solution.x)
"""

from benchmarks.stress.catalog import build
from benchmarks.stress.judge import Setting, examine, judge

__all__ = ["Setting", "build", "examine", "judge"]
