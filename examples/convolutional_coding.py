"""Learn filters that describe a photograph with few codes, through `tc.nn.ConvLasso2d`.

The loss is the Lasso's own objective: the error of the picture plus the cost of its codes. Training
sees crops of a temple, and the test is a flower. The baselines are fixed cosine filters, and the
learned filters with 10 or 100 steps of FISTA in place of the exact solve.
"""

import math

import torch
import torch.nn.functional as F
from common import Progress, photograph, report, save, start
from matplotlib.figure import Figure
from torch import Tensor

import torch_coderiv as tc

FILTERS, SIDE, CROP, MU = 15, 5, 24, 0.1


def detail(image: Tensor) -> Tensor:
    """The image less its local mean. Smooth shading would take many codes, and teach nothing."""
    return image - F.avg_pool2d(F.pad(image, (3,) * 4, mode="reflect"), 7, stride=1)


def objective(layer: tc.nn.ConvLasso2d, codes: Tensor, images: Tensor) -> Tensor:
    return ((layer.decode(codes) - images).square().sum() / 2 + MU * codes.abs().sum()) / len(
        images
    )


def train(image: Tensor, steps: int) -> tc.nn.ConvLasso2d:
    crops = F.unfold(image, CROP, stride=4).T.reshape(-1, 1, CROP, CROP)
    layer = tc.nn.ConvLasso2d(1, FILTERS, SIDE, MU, device=image.device)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    progress = Progress("learning filters", steps)
    for batch in torch.multinomial(crops.flatten(1).norm(dim=1), 6 * steps, True).view(steps, -1):
        images = crops[batch]
        loss = objective(layer, layer(images), images) / images.square().sum() * 2 * len(images)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():  # Longer filters would be a way around the penalty.
            layer.weight /= layer.weight.flatten(1).norm(dim=1).view(-1, 1, 1, 1)
        progress.update(loss)
    return layer.requires_grad_(False)


def cosines(device: str) -> tc.nn.ConvLasso2d:
    """The 15 lowest frequencies, without the constant."""
    waves = torch.cos(math.pi / SIDE * torch.outer(torch.arange(4.0), torch.arange(SIDE) + 0.5))
    layer = tc.nn.ConvLasso2d(1, FILTERS, SIDE, MU, device=device).requires_grad_(False)
    layer.weight.copy_(F.normalize(torch.kron(waves, waves)[1:]).view_as(layer.weight))
    return layer


def fista(layer: tc.nn.ConvLasso2d, images: Tensor, steps: int) -> Tensor:
    step = 1 / torch.fft.rfft2(layer.weight, (64, 64)).abs().square().sum(0).max().item()
    codes = ahead = images.new_zeros(len(images), FILTERS, *images.shape[-2:])
    for k in range(steps):
        gradient = F.conv2d(layer.decode(ahead) - images, layer.weight, padding=SIDE // 2)
        previous, codes = codes, F.softshrink(ahead - step * gradient, step * MU)
        ahead = codes + k / (k + 3) * (codes - previous)
    return codes


def plot(layer: tc.nn.ConvLasso2d, image: Tensor, codes: Tensor) -> Figure:
    figure = Figure(figsize=(10.5, 3))
    tiles = F.pad(layer.weight[:, 0], (1, 1, 1, 1), value=math.nan).unflatten(0, (5, 3))
    panels = {
        "Learned filters": tiles.permute(0, 2, 1, 3).flatten(2).flatten(0, 1),
        "Held-out detail": image[0, 0],
        f"Its {codes.count_nonzero():,} codes": -(codes[0] != 0).any(0).float(),
        "Decoded": layer.decode(codes)[0, 0],
    }
    every = figure.subplots(1, 4, width_ratios=(0.6, 1, 1, 1))
    for axes, (title, picture), limit in zip(
        every, panels.items(), (0.5, 0.15, 1, 0.15), strict=True
    ):
        top = 0 if limit == 1 else limit
        axes.imshow(picture.cpu().numpy(), cmap="gray", vmin=-limit, vmax=top)
        axes.set_title(title)
        axes.set_axis_off()
    return figure


def main() -> None:
    args = start(__doc__)
    temple, flower = (detail(photograph(name, args.device)) for name in ("china", "flower"))
    learned, fixed = train(temple, steps=10 if args.quick else 150), cosines(args.device)
    size, (top, left) = 40 if args.quick else 96, torch.randint(30, (2,)).tolist()
    image = flower[None, :, 45 + top : 45 + top + size, 100 + left : 100 + left + size]
    found = {
        "learned filters": (learned, learned(image)),
        "the same, by 10 FISTA steps": (learned, fista(learned, image, 10)),
        "the same, by 100 FISTA steps": (learned, fista(learned, image, 100)),
        "cosine filters": (fixed, fixed(image)),
    }
    values = {name: objective(*pair, image).item() for name, pair in found.items()}
    counts = {name: codes.count_nonzero().item() for name, (_, codes) in found.items()}
    report("Held-out objective", values, higher=False, digits=2)
    report("Held-out codes that are not zero", counts, higher=False, digits=0)
    picture = plot(learned, image, found["learned filters"][1])
    save(picture, args.output / "convolutional_coding.png")


if __name__ == "__main__":
    main()
