"""Learn a controller's cost from demonstrations, through box-constrained model predictive control.

The data are synthetic: an expert with a hidden quadratic cost steadies two masses on springs with
bounded forces, and we see its actions through noise. The learner knows the dynamics and the form
of the cost. The baseline, a neural network from state to action, knows only the bounds.
"""

import copy

import torch
import torch.nn.functional as F
from common import BLUE, GREY, ORANGE, Progress, report, save, start
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_coderiv as tc

HORIZON, STATES, FORCES = 15, 4, 2


class Controller(nn.Module):
    """Plans `HORIZON` steps of forces in [-1, 1] at the least cost, and applies the first.

    A state is two positions and two velocities. A step costs `sum(weights * state^2) + |force|^2`.
    """

    def __init__(self, weights: list[float]) -> None:
        super().__init__()
        self.log_weights = nn.Parameter(torch.tensor(weights).log())
        rates = torch.zeros(STATES + FORCES, STATES + FORCES)
        rates[:4, 2:] = torch.eye(4)  # Velocities change positions, and forces change velocities.
        rates[2:4, :2] = torch.tensor([[-2.0, 1.0], [1.0, -2.0]])  # the springs
        A, B = torch.matrix_exp(0.2 * rates)[:STATES].split(STATES, dim=1)
        self.register_buffer("A", A)
        self.register_buffer("B", B)

        # The states to come are drift @ state + push @ plan.
        powers = [A.matrix_power(t) for t in range(HORIZON + 1)]
        blocks = [
            [powers[t - s] @ B if s <= t else 0 * B for s in range(HORIZON)] for t in range(HORIZON)
        ]
        self.register_buffer("drift", torch.cat(powers[1:]))
        self.register_buffer("push", torch.cat([torch.cat(row, dim=1) for row in blocks]))

    def forward(self, states: Tensor) -> Tensor:
        weighted = self.log_weights.exp().repeat(HORIZON)[:, None] * self.push
        Q = self.push.T @ weighted + torch.eye(HORIZON * FORCES, device=states.device)
        plans = tc.box_qp(Q, states @ self.drift.T @ weighted, lower=-1, upper=1)
        return plans[..., :FORCES]


def fit(
    name: str, model: nn.Module, states: Tensor, actions: Tensor, steps: int, lr: float
) -> None:
    """Imitate four fifths of the demonstrations, and keep the step that does best on the rest."""
    cut = len(states) * 4 // 5
    optimizer = torch.optim.Adam(model.parameters(), lr=lr)
    progress, best = Progress(name, steps, lines=5), torch.inf
    for _ in range(steps):
        errors = (model(states) - actions).square()
        if errors[cut:].mean() < best:
            best, kept = errors[cut:].mean().item(), copy.deepcopy(model.state_dict())
        loss = errors[:cut].mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        progress.update(loss)
    model.load_state_dict(kept)


def plot(policies: dict[str, nn.Module], expert: Controller, states: Tensor) -> Figure:
    figure = Figure(figsize=(9.5, 3.3))
    left, right = figure.subplots(1, 2)
    controllers = {"hidden": (expert, GREY), "learned": (policies["learned controller"], BLUE)}
    for shift, (name, (controller, colour)) in zip((-0.2, 0.2), controllers.items(), strict=True):
        places = [i + shift for i in range(STATES)]
        left.bar(places, controller.log_weights.exp().tolist(), 0.4, label=name, color=colour)
    left.set_xticks(range(STATES), ["position 1", "position 2", "velocity 1", "velocity 2"])
    left.set_title("The expert's cost is recovered")
    left.legend()
    for (name, policy), colour in zip(reversed(policies.items()), (ORANGE, BLUE), strict=True):
        forces = (v(states)[:, 0].tolist() for v in (expert, policy))
        right.plot(*forces, ".", markersize=3, color=colour, label=name)
    right.set(title="Forces in held-out states", xlabel="expert", ylabel="imitator")
    right.legend(markerscale=4)
    return figure


def main() -> None:
    args = start(__doc__)
    expert = Controller([8.0, 2.0, 0.5, 3.0]).to(args.device).requires_grad_(False)
    states, test_states = torch.randn(1200, STATES).to(args.device).split([200, 1000])
    actions = expert(states) + 0.1 * torch.randn(200, FORCES).to(args.device)

    learner = Controller([1.0] * STATES).to(args.device)
    fit("controller", learner, states, actions, steps=30 if args.quick else 200, lr=0.1)
    for name, model in (("hidden", expert), ("learned", learner)):
        print(f"{name:>7} cost weights:", *(f"{w:.2f}" for w in model.log_weights.exp().tolist()))

    network = nn.Sequential(
        nn.Linear(STATES, 64), nn.Tanh(), nn.Linear(64, FORCES), nn.Hardtanh()
    ).to(args.device)
    fit("network", network, states, actions, steps=200 if args.quick else 2000, lr=0.01)

    policies = {"learned controller": learner, "neural network": network}
    with torch.no_grad():
        scores = {
            name: F.mse_loss(policy(test_states), expert(test_states)).sqrt().item()
            for name, policy in policies.items()
        }
        report("Held-out RMS error in the force, synthetic data", scores, higher=False)
        save(plot(policies, expert, test_states), args.output / "predictive_control.png")


if __name__ == "__main__":
    main()
