"""A predictor of doses from prescriptions, trained through `rt.Deliverable` on the example case."""

import numpy as np
import torch
from torch import Tensor, nn

from torchsfp import radiotherapy as rt
from torchsfp.cli.report import print_table
from torchsfp.io.writing import figure_file
from torchsfp.radiotherapy.case import EXAMPLE_GOALS

from .common import Draw, progress
from .plan_scores import total_shortfall

GOALS = EXAMPLE_GOALS[:-1]  # of the target and the core


def prescriptions(count: int, seed: int) -> Tensor:
    """The goals' doses: a target dose of 40 to 70 Gy, and a core limit of 40% to 70% of it."""
    level, sparing = Draw(seed).uniform(2, count, 1).float()
    return (40 + 30 * level) * torch.cat([torch.tensor([1, 1.1, 0.9, 1.2]).expand(count, 4), 0.4 + 0.3 * sparing], 1)


def goals_at(doses: Tensor) -> list[str]:
    return [f"{goal.rpartition(' ')[0]} {dose:.3f}" for goal, dose in zip(GOALS, doses.tolist(), strict=True)]


def shortfall(case: rt.Case, doses: Tensor, fluences: Tensor) -> float:
    """The Gy by which a plan misses its goals in all, on average."""
    plans = [rt.evaluate(case, goals_at(own), fluence) for own, fluence in zip(doses, fluences, strict=True)]
    return sum(map(total_shortfall, plans)) / len(plans)


def predictor(*, depth: int, steps: int, count: int, output: str) -> None:
    """Train a small dose predictor through `rt.Deliverable`, on the goals' loss for the dose that can be delivered."""
    case, held_out, losses = rt.Case.example(), prescriptions(count, 1), []
    deliver = rt.Deliverable(case, depth, weights={"OuterTarget": 1.0, "Core": 0.2}, rest=0.01)
    target, core = (torch.from_numpy(case.rows(name)) for name in ("OuterTarget", "Core"))
    rows = torch.cat([target, core])
    place = torch.tensor(np.stack(np.unravel_index(case.grid.places[rows], case.grid.shape), 1)).float()
    features = torch.cat([(place - place.mean(0)) / place.std(0), torch.isin(rows, core).float()[:, None]], 1)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(5, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
    nn.init.zeros_(net[-1].weight)
    nn.init.zeros_(net[-1].bias)

    def predict(doses: Tensor) -> Tensor:
        """The prescribed dose in each structure, times a learned factor for each voxel."""
        sparing = (doses[:, 4] / doses[:, 0])[:, None, None].expand(-1, len(rows), 1)
        factor = 1 + net(torch.cat([features.expand(len(doses), -1, -1), sparing], -1))[..., 0]
        wanted = torch.where(features[:, -1] > 0, 0.9 * doses[:, 4:], 1.05 * doses[:, :1])
        return torch.zeros(len(doses), case.dose_matrix.shape[0]).index_copy(1, rows, wanted * factor)

    def score() -> str:
        with torch.no_grad():
            return f"{shortfall(case, held_out, deliver(predict(held_out))[0]):.2f}"

    before, optimiser = score(), torch.optim.Adam(net.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for batch in progress(prescriptions(4 * steps, 0).split(4), "training"):
        _, dose = deliver(predict(batch))
        loss = sum(rt.goal_loss(own, case, goals_at(doses)) for own, doses in zip(dose, batch, strict=True)) / len(
            batch
        )
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
    print_table(["predictor", "total shortfall, Gy"], [["the prescription itself", before], ["trained", score()]])
    with figure_file(output, (6, 4)) as figure:
        axes = figure.subplots()
        axes.semilogy(losses)
        axes.set(xlabel="step", ylabel="goal loss of the deliverable dose, Gy²")
