r"""# A plan, and a dose predictor trained through it

You have a patient's dose matrix and a list of clinical goals, and you want a radiotherapy plan. After that you want a
network that predicts doses which the machine can really deliver. **This is for research, not for clinical use.**

## Make a plan

Each beam is split into beamlets, and their intensities $x \ge 0$ are called the fluence. The dose is $Ax$, where the
dose matrix $A$ has a row for each voxel. The example case is the phantom of AAPM Task Group 119 (Ezzell et al.,
2009), whose C-shaped target wraps around a core that must be spared.

Write the goals as a planner would. `D95 >= 50` says that 95% of the structure gets at least 50 Gy.
"""

import sys

import matplotlib.pyplot as plt
import torch
from torch import nn

from torchsfp import radiotherapy as rt

QUICK = "--quick" in sys.argv
torch.manual_seed(0)


def goals_for(core_limit, margin=0):
    return [
        f"OuterTarget D95 >= {50 + margin}",
        f"OuterTarget D10 <= {55 - margin}",
        f"Core D10 <= {core_limit - margin}",
        f"BODY Dmax <= {60 - margin}",
    ]


case = rt.Case.example()
plan = rt.optimize(case, goals_for(25), spare=not QUICK)
for row in plan.table():
    print(*row, sep=" | ")

r"""```text
OuterTarget D95 >= 50 | 50.124 Gy | pass
OuterTarget D10 <= 55 | 53.78 Gy | pass
Core D10 <= 25 | 24.805 Gy | pass
BODY Dmax <= 60 | 49.506 Gy | pass
```

In this case, BODY is the tissue outside the other two structures, so its maximum can lie below the target's dose.

A dose-volume histogram shows, for each dose, the share of a structure that gets at least that much.
"""

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
levels = torch.linspace(0, 62, 200)
masks = {name: torch.zeros(case.voxels).index_fill(0, torch.tensor(case.rows(name)), 1) for name in case.structures}
middle = case.as_volume(masks["OuterTarget"]).sum((1, 2)).argmax()
figure.colorbar(right.imshow(case.as_volume(plan.dose)[middle], cmap="inferno"), label="dose, Gy", shrink=0.6)
for name, mask in masks.items():
    (line,) = left.plot(levels, rt.volume_at_dose(plan.dose[mask > 0], levels[:, None], softness=0), label=name)
    if name != "BODY":
        right.contour(case.as_volume(mask)[middle], [0.5], colors=line.get_color())
left.set(xlabel="dose, Gy", ylabel="volume, %")
left.legend()
y, x = case.as_volume(plan.dose)[middle].nonzero().T
right.set(xlim=(x.min(), x.max()), ylim=(y.max(), y.min()), xticks=[], yticks=[])
figure.savefig("dose_plan.png")

r"""![The plan's histogram, and its dose in one slice](../docs/images/dose_plan.png)

## Train a predictor through the physics

A network can predict any dose, even one that no beams could give. `Deliverable` is a layer that finds the nearest dose
that they can, for a prediction $d$ and a weight $w_i$ on each voxel:

$$\min_{x \ge 0} \ \sum_i w_i \left((Ax)_i - d_i\right)^2$$

Gradients pass through it, so the loss can judge what is delivered. Our predictor is small. From a voxel's place, its
structure and the limit on the core, it gives that voxel's dose. The loss is `goal_loss`, the mean squared distance
from doses that meet the goals, so training needs no finished plans. We tighten each goal by 1 Gy for it, and
give BODY a large weight, since a few hot voxels count for little in a mean over so many.
"""

deliver = rt.Deliverable(case, depth=20, weights={"OuterTarget": 1.0, "Core": 0.2}, rest=0.01)

rows = (masks["OuterTarget"] + masks["Core"]).nonzero()[:, 0]
places = torch.stack(torch.unravel_index(torch.tensor(case.grid.places)[rows], case.grid.shape), 1).float()
in_core = masks["Core"][rows]
features = torch.column_stack([(places - places.mean(0)) / places.std(0), in_core])

net = nn.Sequential(nn.Linear(5, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
nn.init.zeros_(net[-1].weight)
nn.init.zeros_(net[-1].bias)


def predict(core_limit):
    """An ideal dose, with nothing outside the two structures, times a factor that the network learns."""
    ideal = torch.where(in_core > 0, 0.9 * core_limit, 52.5)
    factor = 1 + net(nn.functional.pad(features, (0, 1), value=(core_limit - 25) / 5))[:, 0]
    return torch.zeros(case.voxels).index_copy(0, rows, ideal * factor)


@torch.no_grad()
def judged(core_limit):
    fluence, _ = deliver(predict(core_limit))
    return rt.evaluate(case, goals_for(core_limit), fluence)


before = judged(25)
steps = 20 if QUICK else 400
optimizer = torch.optim.Adam(net.parameters(), 0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
for core_limit in (20 + 10 * torch.rand(steps)).tolist():
    _, dose = deliver(predict(core_limit))
    loss = rt.goal_loss(dose, case, list(zip(goals_for(core_limit, margin=1), [3, 3, 1, 100], strict=True)))
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()
after = judged(25)

r"""## Finish the prediction

A loss makes misses small, but does not rule them out. `optimize(reference=...)` finds a plan near a given dose that
does meet the goals.
"""

final = rt.optimize(case, goals_for(25), reference=after.dose)

print(f"{'':24}{'untrained':>16}{'trained':>16}{'finished':>16}")
for results in zip(before.results, after.results, final.results, strict=True):
    cells = [f"{result.achieved:.1f} Gy {'pass' if result.met else 'FAIL'}" for result in results]
    print(f"{results[0].goal!s:24}" + "".join(f"{cell:>16}" for cell in cells))

r"""```text
                               untrained         trained        finished
OuterTarget D95 >= 50       50.9 Gy pass    48.4 Gy FAIL    50.2 Gy pass
OuterTarget D10 <= 55       54.4 Gy pass    55.0 Gy pass    54.8 Gy pass
Core D10 <= 25              30.1 Gy FAIL    27.0 Gy FAIL    24.8 Gy pass
BODY Dmax <= 60             79.8 Gy FAIL    62.1 Gy FAIL    59.8 Gy pass
```

Untrained, the predictor asks for the ideal dose, and what is delivered overdoses the core and leaves a hot spot of
80 Gy. Training cuts the sum of the misses from 25 Gy to under 6, but gives up some of the target's dose to do it, and
three goals still fail. Only the finished plan meets all four.

This predictor knows one phantom, and says nothing about new patients. [Radiotherapy](../docs/radiotherapy.md) shows
how to load your own cases and protocols, and what training through the layer gave on real patients.
"""
