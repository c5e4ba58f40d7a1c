"""One small dose predictor for real patients, trained through `rt.Deliverable` and without it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor, nn

from torchsfp import radiotherapy as rt
from torchsfp.cli.report import print_table
from torchsfp.io.writing import figure_file
from torchsfp.radiotherapy.plots import draw_histogram

from ..common import progress
from ..plan_scores import total_shortfall

_REACHES = (2.0, 10.0, 40.0)  # mm
_GOAL_WEIGHT = 10.0  # few voxels miss a goal, so its mean square is small
_GRAY = 70.0  # for an output of 1


class Patient(NamedTuple):
    name: str
    case: rt.Case
    features: Tensor
    deliver: rt.Deliverable


def _features(case: rt.Case, goals: list[rt.Goal]) -> Tensor:
    """For each voxel and reach: the targets' doses, falling with distance, and the nearness of two kinds of organ."""
    columns = np.zeros((len(_REACHES), 3, case.voxels))
    for goal in goals:
        outside = np.ones(case.grid.shape, bool)
        outside.flat[case.grid.places[case.rows(goal.structure)]] = False
        distance = scipy.ndimage.distance_transform_edt(outside, case.spacing).ravel()[case.grid.places]
        kind, size = (1 + (goal.metric == "mean"), 1 - goal.dose / _GRAY) if goal.upper else (0, goal.dose / _GRAY)
        columns[:, kind] = np.maximum(columns[:, kind], size * np.exp(-distance / np.array(_REACHES)[:, None]))
    return torch.tensor(columns.reshape(-1, case.voxels).T, dtype=torch.float32)


def _predict(net: nn.Module, patient: Patient) -> Tensor:
    return _GRAY * net(patient.features)[:, 0]


def _train(patients: list[Patient], goals: list[rt.Goal], steps: int, through: bool, seed: int) -> nn.Module:
    """The prediction's mean squared error, plus the goals' loss on the delivered dose or else on the prediction."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        width = patients[0].features.shape[1]
        net = nn.Sequential(nn.Linear(width, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1))
    nn.init.constant_(net[-1].bias, 0.5)  # a dose below zero gets no fluence, and so no gradient
    optimiser = torch.optim.Adam(net.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in progress(range(steps), "training"):
        patient = patients[step % len(patients)]
        dose = _predict(net, patient)
        missed = rt.goal_loss(patient.deliver(dose)[1] if through else dose, patient.case, goals)
        loss = (dose - patient.case.reference_dose.float()).square().mean() + _GOAL_WEIGHT * missed
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return net


def compare(*, data: str, depth: int, steps: int, seed: int, output: str) -> None:
    """Each `.npz` case in the folder `data` is held out in turn, and judged on the dose that is delivered for it."""
    goals, patients, rows = rt.read_goals(Path(data, "criteria.txt")), [], []
    for path in sorted(Path(data).glob("*.npz")):
        case = rt.Case.load(path)
        features = _features(case, goals)
        patients.append(Patient(path.stem.rpartition("_")[2], case, features, rt.Deliverable(case, depth)))
    if len(patients) < 2:
        raise ValueError(f"{data} must hold at least two .npz cases, one to train on and one to hold out")
    with figure_file(output, (11, 4 * len(patients))) as figure:
        for patient, panels in zip(patients, figure.subplots(len(patients), 2), strict=True):
            for through, axes in zip((False, True), panels, strict=True):
                net = _train([other for other in patients if other is not patient], goals, steps, through, seed)
                with torch.no_grad():
                    plan = rt.evaluate(patient.case, goals, patient.deliver(_predict(net, patient))[0])
                name = f"{patient.name}: {'through the layer' if through else 'without it'}"
                error, met = (plan.dose - patient.case.reference_dose).abs().mean(), sum(r.met for r in plan.results)
                scores = f"{error:.2f}", f"{met} of {len(goals)}", f"{total_shortfall(plan):.1f}"
                rows.append([name, *scores, f"{plan.beam_on_time:.0f}"])
                draw_histogram(axes, patient.case, plan)
                axes.set_title(name)
    print_table(["held out, and training", "error, Gy", "goals met", "total shortfall, Gy", "beam-on"], rows)
