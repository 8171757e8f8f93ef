"""Teach a small network where total-variation denoising should smooth, against one weight for all.

Denoising minimises `|x - y|^2 / 2 + sum(w |Dx|)`, where the sparse `D` takes the differences of
neighbouring pixels. That is the term `tc.Composed(tc.L1(w), D)`, and a network predicts `w`.
"""

import torch
import torch.nn.functional as F
from common import Progress, photograph, psnr, report, save, start
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_coderiv as tc

NOISE = 0.1  # standard deviation, for pixels in [0, 1]
SIDE = 16  # of a training crop


def differences(height: int, width: int) -> Tensor:
    """The sparse matrix `D`: a row for each vertical edge, then one for each horizontal edge."""
    pixels = torch.arange(height * width).view(height, width)
    tails = torch.cat([pixels[:-1].flatten(), pixels[:, :-1].flatten()])
    heads = torch.cat([pixels[1:].flatten(), pixels[:, 1:].flatten()])
    indices = torch.stack([torch.arange(len(heads)).repeat(2), torch.cat([heads, tails])])
    signs = torch.tensor([1.0, -1.0]).repeat_interleave(len(heads))
    return torch.sparse_coo_tensor(indices, signs, check_invariants=True)


def denoise(noisy: Tensor, weights: Tensor) -> Tensor:
    """Denoise `(batch, 1, height, width)`. `weights` has two channels: down and right."""
    D = differences(*noisy.shape[-2:]).to(noisy.device)
    y = noisy.flatten(1)
    w = torch.cat([weights[:, 0, :-1].flatten(1), weights[:, 1, :, :-1].flatten(1)], dim=1)
    identity = torch.sparse_coo_tensor(
        torch.arange(y.shape[1]).expand(2, -1), torch.ones(y.shape[1]), check_invariants=True
    )
    fit = tc.LeastSquares(identity.to(y.device), y)
    return tc.solve(fit, None, tc.Composed(tc.L1(w), D)).x.view_as(noisy)


def uniform(noisy: Tensor, weight: float) -> Tensor:
    return torch.full_like(noisy, weight).expand(-1, 2, -1, -1)


def main() -> None:
    args = start(__doc__)
    temple, flower = photograph("china", args.device), photograph("flower", args.device)
    crops = F.unfold(temple, SIDE, stride=4).T.reshape(-1, 1, SIDE, SIDE)

    def sample(count: int) -> tuple[Tensor, Tensor]:
        clean = crops[torch.randint(len(crops), (count,))]
        return clean + NOISE * torch.randn_like(clean), clean

    print("Choosing the single weight on the training photograph")
    noisy, clean = sample(8 if args.quick else 96)
    grid = (0.03, 0.04, 0.05, 0.06, 0.07, 0.09)
    single = max(grid, key=lambda weight: psnr(denoise(noisy, uniform(noisy, weight)), clean))
    print(f"Best on the grid: {single}")

    network = nn.Sequential(
        nn.Conv2d(1, 16, 5, padding=2, padding_mode="replicate"),
        nn.ReLU(),
        nn.Conv2d(16, 16, 3, padding=1, padding_mode="replicate"),
        nn.ReLU(),
        nn.Conv2d(16, 2, 3, padding=1, padding_mode="replicate"),
        nn.Sigmoid(),
    ).to(args.device)

    def learned(noisy: Tensor) -> Tensor:
        # The network sees local contrast, and its weights start near the single one.
        local_mean = F.avg_pool2d(F.pad(noisy, (3,) * 4, mode="replicate"), 7, stride=1)
        return 2 * single * network((noisy - local_mean) / NOISE)

    steps = 6 if args.quick else 120
    optimizer = torch.optim.Adam(network.parameters(), lr=0.005)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    progress = Progress("error / noise", steps)
    for _ in range(steps):
        noisy, clean = sample(8)
        loss = F.mse_loss(denoise(noisy, learned(noisy)), clean) / NOISE**2
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        progress.update(loss)

    print("Denoising the held-out photograph")
    size = 48 if args.quick else 128
    clean = flower[None, :, 30 : 30 + size, 75 : 75 + size]
    noisy = clean + NOISE * torch.randn_like(clean)
    weights = learned(noisy).detach()
    images = {
        "learned weights": denoise(noisy, weights),
        "single weight": denoise(noisy, uniform(noisy, single)),
        "noisy": noisy,
    }
    scores = {name: psnr(image, clean) for name, image in images.items()}
    report("Held-out PSNR in dB", scores, higher=True, digits=2)

    figure = Figure(figsize=(10.5, 2.9))
    *panels, last = figure.subplots(
        1, 4, subplot_kw={"xticks": [], "yticks": [], "frame_on": False}
    )
    for axes, (name, image) in zip(panels, images.items(), strict=True):
        axes.imshow(image[0, 0].cpu().numpy(), cmap="gray", vmin=0, vmax=1)
        axes.set_title(f"{name}: {scores[name]:.2f} dB")
    last.imshow(weights[0].mean(0).cpu().numpy(), cmap="magma")
    last.set_title("the weights: dark keeps an edge")
    save(figure, args.output / "total_variation.png")


if __name__ == "__main__":
    main()
