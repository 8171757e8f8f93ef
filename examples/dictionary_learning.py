"""Learn a sparse-coding dictionary from a photograph, and denoise held-out ones with it.

A Lasso layer codes noisy patches, and the loss compares what they decode to with the clean
patches. Its gradient reaches the atoms through the exact solution of each Lasso problem.

Training sees the left half of a flower. The tests are its right half and a photograph of a temple,
whose fine texture is unlike anything in the flower. The baseline is the fixed cosine dictionary.
"""

import math

import torch
import torch.nn.functional as F
from common import Progress, photograph, psnr, report, save, start
from matplotlib.figure import Figure
from torch import Tensor

import torch_coderiv as tc

SIDE = 10  # of a patch, in pixels
ATOMS = 128
NOISE = 0.1  # standard deviation, for pixels in [0, 1]


def centred(patches: Tensor) -> Tensor:
    return patches - patches.mean(-1, keepdim=True)


def train(image: Tensor, steps: int) -> Tensor:
    """A dictionary, with an atom in each column, for the patches of `image` and its rotations."""
    patches = centred(torch.cat([F.unfold(image.rot90(k)[None], SIDE).T for k in range(4)]))
    contrast = patches.norm(dim=-1)  # Flat patches teach little, so draw them less often.

    layer = tc.nn.Lasso(SIDE**2, ATOMS, mu=2.2 * NOISE, device=image.device)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    progress = Progress("learning atoms", steps)
    for batch in torch.multinomial(contrast, steps * 320, replacement=True).view(steps, -1):
        clean = patches[batch]
        codes = layer(centred(clean + NOISE * torch.randn_like(clean)))
        loss = (layer.decode(codes) - clean).square().sum(-1).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():  # Longer atoms would be a way around the penalty.
            layer.weight /= layer.weight.norm(dim=0)
        progress.update(loss)
    return layer.weight.detach()


def cosines(frequencies: int, device: str) -> Tensor:
    """The two-dimensional cosine dictionary, overcomplete if `frequencies` exceeds `SIDE`."""
    angles = torch.outer(torch.arange(SIDE) + 0.5, torch.arange(frequencies) / frequencies)
    waves = torch.cos(math.pi * angles)
    return F.normalize(centred(torch.kron(waves, waves).T[1:])).T.to(device)


def denoise(noisy: Tensor, dictionary: Tensor, mu: float) -> Tensor:
    """Code overlapping patches, all in one batch, and average what they decode to."""
    window = {"kernel_size": SIDE, "stride": 3}
    patches = F.unfold(noisy[None], **window).T
    codes = tc.lasso(dictionary, centred(patches), mu)
    decoded = codes @ dictionary.T + patches.mean(-1, keepdim=True)
    total, count = (F.fold(v.T, noisy.shape, **window) for v in (decoded, torch.ones_like(decoded)))
    return (total / count)[0]


def tune(dictionaries: list[Tensor], noisy: Tensor, clean: Tensor) -> tuple[Tensor, float]:
    """The dictionary and the `mu` that denoise best."""
    grid = [(d, mu * NOISE) for d in dictionaries for mu in (1, 1.25, 1.5, 1.75, 2, 2.5)]
    return max(grid, key=lambda setting: psnr(denoise(noisy, *setting), clean))


def plot_atoms(dictionary: Tensor) -> Figure:
    """The atoms as tiles, from the smoothest to the finest."""
    atoms = dictionary.T.reshape(-1, SIDE, SIDE).cpu()
    roughness = sum(atoms.diff(dim=d).square().sum((1, 2)) for d in (1, 2))
    atoms = (atoms / atoms.abs().amax((1, 2), keepdim=True))[roughness.argsort()]
    tiles = F.pad(atoms, (1, 0, 1, 0), value=math.nan).unflatten(0, (-1, 16))
    mosaic = F.pad(tiles.permute(0, 2, 1, 3).flatten(2).flatten(0, 1), (0, 1, 0, 1), value=math.nan)
    figure = Figure(figsize=(mosaic.shape[1] / 20, mosaic.shape[0] / 20), layout="none")
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(mosaic.numpy(), cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    axes.set_axis_off()
    return figure


def plot_images(rows: list[dict[str, Tensor]]) -> Figure:
    figure = Figure(figsize=(9, 6.3))
    panels = figure.subplots(2, 4)
    for images, row in zip(rows, panels, strict=True):
        for axes, (title, image) in zip(row, images.items(), strict=True):
            if title != "original":
                title += f": {psnr(image, images['original']):.2f} dB"
            axes.imshow(image.cpu().numpy(), cmap="gray", vmin=0, vmax=1)
            axes.set_title(title)
            axes.set_axis_off()
    return figure


def main() -> None:
    args = start(__doc__)
    # Whole patches fit 211 rows.
    seen, unseen = photograph("flower", args.device)[0, :211].chunk(2, dim=1)
    temple = photograph("china", args.device)[0, :211, 20:180]
    learned = train(seen, steps=30 if args.quick else 600)

    print("Choosing mu for each dictionary on the training half")
    part = (slice(70, 110), slice(60, 100)) if args.quick else ...
    clean = seen[part]
    noisy = clean + NOISE * torch.randn_like(clean)
    settings = {
        "learned dictionary": tune([learned], noisy, clean),
        "cosine dictionary": tune([cosines(n, args.device) for n in (SIDE, 13)], noisy, clean),
    }

    rows = []
    for title, clean in (("the flower's other half", unseen[part]), ("the temple", temple[part])):
        noisy = clean + NOISE * torch.randn_like(clean)
        images = {name: denoise(noisy, *setting) for name, setting in settings.items()}
        images["noisy"] = noisy
        scores = {name: psnr(image, clean) for name, image in images.items()}
        report(f"Held-out PSNR in dB, {title}", scores, higher=True, digits=2)
        rows.append({**images, "original": clean})
    save(plot_atoms(learned), args.output / "atoms.png")
    save(plot_images(rows), args.output / "dictionary_learning.png")


if __name__ == "__main__":
    main()
