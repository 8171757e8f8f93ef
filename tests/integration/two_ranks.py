"""One of two ranks: `two_ranks.py RANK FOLDER` writes what it computes to `FOLDER/RANK.pt`."""

import datetime
import sys
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from layer_cases import draw, loss_of, tracked, value_and_gradients

import torch_coderiv as tc

# Rank 0's signals are so small that its codes are zero, and need no Newton step.
SIGNALS = torch.stack([1e-3 * draw(3, 6), draw(3, 6, seed=1)])
SPLITS = {"uneven": (30, 7), "empty": (30, 0), "tall": (3000, 1000)}


def network(steps):
    torch.manual_seed(0)
    coder = tc.nn.Lasso(6, 9, learn_mu=True, callback=steps.append)
    return torch.nn.Sequential(coder, torch.nn.Linear(9, 4), tc.nn.BoxQP(4, -0.3, 0.3)).double()


def problem(rows):
    """`A`, `b`, `mu`, `l2` and `upper`."""
    return draw(rows, 5), draw(2, rows, seed=1), *(draw(5, seed=k).abs() / 4 for k in (2, 3, 4))


def local_rows(rank, split):
    return slice(split, None) if rank else slice(split)


def bounded(lasso):
    return lambda A, b, mu, l2, upper, **options: lasso(A, b, mu, l2=l2, upper=upper, **options)


def _data_parallel(rank):
    steps = []
    model = torch.nn.parallel.DistributedDataParallel(network(steps))
    for _ in range(2):  # DDP notices a missing gradient only in the next pass.
        model.zero_grad()
        model(SIGNALS[rank]).square().mean().backward()
    return {"gradients": [p.grad for p in model.parameters()], "steps": len(steps)}


def ill_conditioned():
    """Two columns that differ by 1e-7, and a misfit outside the range of each rank's rows."""
    A, b, *shared = problem(30)
    A[:, 1] = A[:, 0] + 1e-7 * A[:, 1]
    return A, A.sum(1) / 20 + 1e-9 * b, *(0 * v for v in shared[:2]), *shared[2:]


def _sharded(rank, rows, split, dtype=torch.float64):
    A, b, *shared = (v.to(dtype) for v in problem(rows))
    mine = local_rows(rank, split)
    return A[mine], b[:, mine], *shared


def _error(function):
    try:
        function()
    except (RuntimeError, ValueError) as error:
        return f"{type(error).__name__}: {error}"
    return ""


def main(rank, folder):
    timeout = datetime.timedelta(seconds=120)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timeout, world_size=2, rank=rank)
    results, layer = {"ddp": _data_parallel(rank)}, bounded(tc.distributed.lasso)
    for name, sizes in SPLITS.items():
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
            results[name] = value_and_gradients(layer, _sharded(rank, *sizes))
        results[f"{name} traffic"] = [call.args[0].numel() for call in spy.call_args_list]
    A, b, *shared = ill_conditioned()
    mine = local_rows(rank, 11)
    results["flat"] = value_and_gradients(layer, [A[mine], b[:, mine], *shared])
    inputs = _sharded(rank, *SPLITS["uneven"])
    results["own loss"] = value_and_gradients(lambda *v: (1 + rank) * layer(*v), inputs)
    with torch.autocast("cpu"):
        results["float32"] = value_and_gradients(layer, [v.float() for v in inputs])
    A, b, *shared = tracked(inputs)
    broken = b * torch.tensor([[1.0], [torch.nan if rank else 1.0]])
    results["failure"] = _error(lambda: layer(A, broken, *shared))
    x = layer(A, broken, *shared, on_failure="ignore")
    results["ignored"] = x.detach(), *torch.autograd.grad(loss_of(x[0]), [A, shared[0]])
    loss = loss_of(layer(A, b, *shared))
    results["twice"] = _error(lambda: torch.autograd.grad(loss, b, create_graph=True))
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
