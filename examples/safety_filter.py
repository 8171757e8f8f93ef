"""Train a controller through a safety filter, so that it never touches an obstacle.

A robot crosses a field of discs. A network proposes each step, and a QP takes the nearest step
that stays on the safe side of every disc's tangent. The rows hold to rounding, so the robot is safe
before, during and after training. The baseline learns from a penalty on collisions instead, and is
tested with and without the filter.
"""

import torch
from common import BLUE, GREY, ORANGE, Progress, report, save, start
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from torch import Tensor, nn

import torch_coderiv as tc

DISCS, RADIUS, SPEED, STEPS = 5, 0.4, 0.25, 28
# A step may use up this share of the distance to a disc: a discrete control barrier function.
SHARE = 0.8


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


def drive(policy: nn.Module, position: Tensor, centres: Tensor, filtered: bool) -> Tensor:
    """The path, `(steps, robots, 2)`. The network sees the goal and the three nearest discs."""
    path = [position]
    for _ in range(STEPS):
        gaps, normals = clearances(position, centres)
        nearest = gaps.argsort(-1)[:, :3, None].expand(-1, -1, 2)
        seen = (normals * (-gaps[..., None]).exp()).gather(1, nearest).flatten(1)
        detour = policy(torch.cat([position / 4, seen], 1)) * position.norm(dim=-1, keepdim=True)
        step = SPEED * torch.tanh(detour - 3 * position)
        position = position + (safe(step, gaps, normals) if filtered else step)
        path.append(position)
    return torch.stack(path)


def train(name: str, filtered: bool, steps: int, device: str) -> nn.Module:
    policy = nn.Sequential(nn.Linear(8, 64), nn.Tanh(), nn.Linear(64, 2)).to(device)
    optimizer = torch.optim.Adam(policy.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    progress = Progress(name, steps, lines=5)
    for _ in range(steps):
        starts, centres = fields(128, device)
        path = drive(policy, starts, centres, filtered)
        loss = path.norm(dim=-1).mean()
        if not filtered:
            loss = loss + 300 * (0.05 - clearances(path, centres)[0]).relu().mean()
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        progress.update(loss)
    return policy.requires_grad_(False)


def plot(paths: dict[str, Tensor], centres: Tensor) -> Figure:
    """One field, from many starts."""
    figure = Figure(figsize=(9, 3.3))
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (name, path) in zip(panels, paths.items(), strict=True):
        for centre in centres.tolist():
            axes.add_patch(Circle(centre, RADIUS, color=GREY, alpha=0.35, linewidth=0))
        inside = clearances(path, centres)[0].amin(-1) < 0
        axes.plot(*path.permute(2, 0, 1).cpu().numpy(), color=BLUE, linewidth=0.8)
        axes.plot(*path[inside].T.cpu().numpy(), "x", color=ORANGE, markersize=7, mew=2)
        axes.plot(0, 0, "k*", markersize=12)
        axes.set(title=f"{name}: {inside.any(0).sum()} of {inside.shape[1]} collide", aspect=1)
        axes.set_axis_off()
    return figure


def main() -> None:
    args = start(__doc__)
    steps = 5 if args.quick else 80
    through = train("through the filter", True, steps, args.device)
    penalised = train("with a penalty", False, 10 * steps, args.device)  # Its steps are cheaper.
    controllers = {
        "trained through the filter": (through, True),
        "penalty, then the filter": (penalised, True),
        "penalty only": (penalised, False),
    }
    starts, centres = fields(2000, args.device)
    paths = {name: drive(p, starts, centres, on) for name, (p, on) in controllers.items()}
    hit = {name: (clearances(path, centres)[0] < 0).any(-1).any(0) for name, path in paths.items()}
    arrived = {name: (path[-1].norm(dim=-1) < 0.2) & ~hit[name] for name, path in paths.items()}
    for title, flags, higher in (("collisions", hit, False), ("safe arrivals", arrived, True)):
        shares = {name: 100 * flag.float().mean().item() for name, flag in flags.items()}
        report(f"Held-out {title} in %", shares, higher=higher, digits=1)

    field = centres[hit["penalty only"].int().argmax()]  # The first in which the baseline collides.
    shown = {
        name: drive(
            controllers[name][0], starts[:30], field.expand(30, -1, -1), controllers[name][1]
        )
        for name in ("trained through the filter", "penalty only")
    }
    save(plot(shown, field), args.output / "safety_filter.png")


if __name__ == "__main__":
    main()
