"""Learn features for few-shot classification through a logistic head, beside a nearest-mean head.

A task gives five examples of each of five digits, and asks for the classes of others. The logistic
head is fitted exactly for each task, and its gradient trains the network that makes the features.
Training sees the digits 0 to 4 in scikit-learn's set, turned and mirrored to make 40 classes. The
test is on the digits 5 to 9. Both heads are also tried on raw pixels, with no training.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from common import Progress, report, save, start
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torch_coderiv as tc

WAYS, SHOTS, QUERIES = 5, 5, 10
Head = Callable[[Tensor, Tensor], Tensor]


def logistic_head(examples: Tensor, queries: Tensor) -> Tensor:
    """Each query's score for each class, from a fit of that class against the rest."""
    labels = torch.eye(WAYS, device=examples.device).repeat_interleave(SHOTS, 1)
    fits = tc.solve(tc.Logistic(examples[:, None], labels, l2=0.1, intercept=True)).x
    return queries @ fits[..., :-1].mT + fits[:, None, :, -1]


def nearest_mean_head(examples: Tensor, queries: Tensor) -> Tensor:
    means = examples.unflatten(1, (WAYS, SHOTS)).mean(2)
    return -10 * (queries[:, :, None] - means[:, None]).square().sum(-1)


def scores_of(head: Head, network: nn.Module, classes: Tensor, tasks: int) -> tuple[Tensor, Tensor]:
    """Draw tasks from `classes`, `(classes, images, 8, 8)`. Returns the scores and the truth."""
    chosen = torch.rand(tasks, len(classes)).argsort()[:, :WAYS, None]
    images = torch.rand(tasks, WAYS, classes.shape[1]).argsort()[..., : SHOTS + QUERIES]
    features = network(classes[chosen, images].view(-1, 1, 8, 8))
    features = F.normalize(features).view(tasks, WAYS, SHOTS + QUERIES, -1)
    examples, queries = (v.flatten(1, 2) for v in features.split([SHOTS, QUERIES], 2))
    truth = torch.arange(WAYS, device=classes.device).repeat_interleave(QUERIES).repeat(tasks)
    return head(examples, queries).flatten(0, 1), truth


def train(name: str, head: Head, classes: Tensor, steps: int) -> nn.Module:
    network = nn.Sequential(
        nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 16, 3, stride=2, padding=1),
        nn.ReLU(), nn.Flatten(), nn.Linear(256, 48),
    ).to(classes.device)  # fmt: skip
    optimizer, progress = torch.optim.Adam(network.parameters(), lr=0.003), Progress(name, steps, 5)
    for _ in range(steps):
        loss = F.cross_entropy(*scores_of(head, network, classes, tasks=4))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        progress.update(loss)
    return network


def main() -> None:
    args, digits = start(__doc__), load_digits()
    images = torch.tensor(digits.images / 16, dtype=torch.float32, device=args.device)
    classes = torch.stack([images[torch.tensor(digits.target) == k][:170] for k in range(10)])
    seen = torch.cat([v.rot90(k, (2, 3)) for v in (classes[:5], classes[:5].mT) for k in range(4)])

    accuracy = {}
    for name, head in (("logistic", logistic_head), ("nearest mean", nearest_mean_head)):
        torch.manual_seed(args.seed)  # Both heads get the same first weights, and the same tasks.
        trained = train(name, head, seen, steps=10 if args.quick else 300)
        for features, network in (("learned features", trained), ("pixels", nn.Flatten())):
            torch.manual_seed(args.seed)
            with torch.no_grad():
                scores, truth = scores_of(head, network, classes[5:], 10 if args.quick else 200)
            accuracy[f"{name}, {features}"] = (
                100 * (scores.argmax(1) == truth).float().mean().item()
            )
    report("Held-out accuracy in %, on digits that were not seen", accuracy, higher=True, digits=1)

    figure = Figure(figsize=(9, 3))
    left, right = figure.subplots(1, 2, width_ratios=[1, 2])
    left.imshow(
        classes[5:, :SHOTS].permute(0, 2, 1, 3).reshape(8 * WAYS, -1).cpu().numpy(), cmap="gray_r"
    )
    left.set(title="The examples of one task", xticks=[], yticks=[])
    right.bar_label(right.barh(list(accuracy), list(accuracy.values())), fmt="%.1f", padding=3)
    right.set(title="Held-out accuracy, %", xlim=(0, 100))
    right.invert_yaxis()
    save(figure, args.output / "few_shot.png")


if __name__ == "__main__":
    main()
