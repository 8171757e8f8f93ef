"""Learn to drive like an expert from ten runs, through a filter that never touches an obstacle.

A robot crosses a field of discs. A network proposes each step, and a QP takes the nearest step
that stays on the safe side of every disc's tangent. The expert's steps obey the same constraints,
so a network that is trained through the filter need only learn what the expert intends. The
baseline is the same network, fitted to the steps directly, and tested with and without the filter.
The fields and the expert are synthetic.
"""

from collections.abc import Callable

import torch
from common import BLUE, GREY, ORANGE, Progress, report, save, start
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from torch import Tensor, nn

import torch_coderiv as tc

DISCS, RADIUS, SPEED, STEPS, RUNS = 5, 0.4, 0.25, 28, 10
# A step may use up this share of the distance to a disc: a discrete control barrier function.
SHARE = 0.5
# From what a robot sees of each disc, `(..., discs, 3)`, to a detour ahead and to the left.
Policy = Callable[[Tensor], Tensor]


def fields(count: int, device: str) -> tuple[Tensor, Tensor]:
    """Starts on the left, and the centres of the discs between them and the goal at the origin."""
    starts = torch.tensor([-4.2, -1.0]) + torch.rand(count, 2) * torch.tensor([0.2, 2.0])
    centres = torch.tensor([-3.4, -1.2]) + torch.rand(count, DISCS, 2) * torch.tensor([2.7, 2.4])
    return starts.to(device), centres.to(device)


def clearances(position: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """The distance to each disc's edge, and the unit vector towards it."""
    offsets = centres - position[..., None, :]
    distances = offsets.norm(dim=-1)
    return distances - RADIUS, offsets / distances[..., None]


def safe(step: Tensor, gaps: Tensor, normals: Tensor) -> Tensor:
    """Standing still is always allowed, so there is always a solution."""
    identity, room = torch.eye(2, device=step.device), SHARE * (gaps - 1e-4).clamp(min=0)
    return tc.qp(identity, -step, G=normals, h=room, lower=-SPEED, upper=SPEED)


def expert(seen: Tensor) -> Tensor:
    """Swerve away from each disc that lies ahead, the more the nearer it is."""
    ahead, left, nearness = seen.unbind(-1)
    swerve = -1.5 * ahead.relu() * nearness**2 * torch.tanh(5 * left)
    return torch.stack([torch.zeros_like(swerve), swerve], -1)


def step_of(policy: Policy, position: Tensor, centres: Tensor, filtered: bool) -> Tensor:
    """Head for the goal, with the policy's detour for each disc."""
    gaps, normals = clearances(position, centres)
    ahead = -position / position.norm(dim=-1, keepdim=True).clamp(min=SPEED)
    axes = torch.stack([ahead, torch.stack([-ahead[..., 1], ahead[..., 0]], -1)], -2)
    seen = torch.cat([normals @ axes.mT, (-gaps[..., None]).exp()], -1)
    step = SPEED * (ahead + (policy(seen) @ axes).sum(-2))
    return safe(step, gaps, normals) if filtered else step


def drive(policy: Policy, position: Tensor, centres: Tensor, filtered: bool) -> Tensor:
    """The paths, `(steps, robots, 2)`."""
    path = [position]
    for _ in range(STEPS):
        path.append(path[-1] + step_of(policy, path[-1], centres, filtered))
    return torch.stack(path)


def imitate(paths: Tensor, centres: Tensor, filtered: bool, steps: int) -> nn.Module:
    policy = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 2)).to(paths.device)
    nn.init.zeros_(policy[-1].weight)
    optimizer = torch.optim.Adam(policy.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    progress = Progress("through the filter" if filtered else "fitted directly", steps, lines=5)
    for _ in range(steps):
        error = step_of(policy, paths[:-1], centres, filtered) - paths.diff(dim=0)
        loss = (error / SPEED).square().sum(-1).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        progress.update(loss)
    return policy.requires_grad_(False)


def plot(paths: dict[str, Tensor], wanted: Tensor, centres: Tensor) -> Figure:
    """One field, from several starts, with the expert's paths dashed."""
    figure = Figure(figsize=(10, 2.7))
    panels = figure.subplots(1, len(paths), sharex=True, sharey=True)
    for axes, (name, path) in zip(panels, paths.items(), strict=True):
        for centre in centres.tolist():
            axes.add_patch(Circle(centre, RADIUS, color=GREY, alpha=0.35, linewidth=0))
        inside = clearances(path, centres)[0].amin(-1) < 0
        axes.plot(*wanted.permute(2, 0, 1).cpu().numpy(), "k--", linewidth=0.7)
        axes.plot(*path.permute(2, 0, 1).cpu().numpy(), color=BLUE, linewidth=1)
        axes.plot(*path[inside].T.cpu().numpy(), "x", color=ORANGE, markersize=7, mew=2)
        axes.plot(0, 0, "k*", markersize=12)
        axes.set(title=name, aspect=1)
        axes.set_axis_off()
    return figure


def main() -> None:
    args = start(__doc__)
    starts, centres = fields(RUNS, args.device)
    shown, steps = drive(expert, starts, centres, True), 30 if args.quick else 1500
    through = imitate(shown, centres, True, steps)
    direct = imitate(shown, centres, False, 4 * steps)  # Its steps are cheaper.
    controllers = {
        "trained through the filter": (through, True),
        "fitted directly, then the filter": (direct, True),
        "fitted directly": (direct, False),
    }

    starts, centres = fields(200 if args.quick else 2000, args.device)
    paths = {name: drive(p, starts, centres, on) for name, (p, on) in controllers.items()}
    wanted = drive(expert, starts, centres, True)
    apart = {name: (path - wanted).norm(dim=-1).mean().item() for name, path in paths.items()}
    report("Held-out distance from the expert's path", apart, higher=False)
    paths["the expert"] = wanted
    hit = {name: (clearances(path, centres)[0] < 0).any(-1).any(0) for name, path in paths.items()}
    arrived = {name: (path[-1].norm(dim=-1) < 0.2) & ~hit[name] for name, path in paths.items()}
    for title, flags, higher in (("collisions", hit, False), ("safe arrivals", arrived, True)):
        shares = {name: 100 * flag.float().mean().item() for name, flag in flags.items()}
        report(f"Held-out {title} in %", shares, higher=higher, digits=1)

    telling = hit["fitted directly"] & arrived["the expert"]
    few, field = starts[:8], centres[telling.int().argmax()]
    paths = {name: drive(p, few, field, on) for name, (p, on) in controllers.items()}
    save(plot(paths, drive(expert, few, field, True), field), args.output / "safety_filter.png")


if __name__ == "__main__":
    main()
