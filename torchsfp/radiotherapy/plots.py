"""A plan's dose-volume histogram and dose slice."""

from typing import Any

import numpy as np
from torch import Tensor

from ..io.writing import literal
from .case import Case
from .plan import Plan


def draw_histogram(axes: Any, case: Case, plan: Plan) -> None:
    """Each structure with a goal, and a triangle for each goal that points to its allowed side."""
    dose = plan.dose.numpy()
    for name in dict.fromkeys(result.goal.structure for result in plan.results):
        rows = case.rows(name)
        order = rows[np.argsort(-dose[rows])]
        volume = np.broadcast_to(1.0 if case.volumes is None else case.volumes, dose.shape)[order].cumsum()
        (line,) = axes.plot([*dose[order], 0], [*(100 * volume / volume[-1]), 100], label=literal(name))
        for goal, _, met in plan.results:
            if goal.structure == name and goal.metric != "mean":
                share = 100 if goal.metric == "min" else float(goal.volume) * (100 / volume[-1] if goal.absolute else 1)
                style = {"color": line.get_color(), "markeredgecolor": "black" if met else "red"}
                axes.plot(goal.dose, share, "<" if goal.upper else ">", markersize=8, clip_on=False, **style)
    axes.set(xlabel="dose, Gy", ylabel="volume, %", ylim=(0, 102), title="For research, not for clinical use")
    axes.set_xlim(left=0)
    axes.legend()


def draw_slice(axes: Any, case: Case, plan: Plan) -> None:
    """The axial slice that holds most of the first target, with the outlines of the structures that have goals."""
    if case.grid is None:
        axes.text(0.5, 0.5, "The case has no grid, so there is no slice to show.", ha="center")
        axes.set_axis_off()
        return
    shape, index = case.grid

    def volume(values: Tensor | float, rows: Any) -> np.ndarray:
        full = np.zeros(np.prod(shape))
        full[index[rows]] = values
        return full.reshape(shape)

    goals = [result.goal for result in plan.results]
    masks = {goal.structure: volume(1.0, case.rows(goal.structure)) for goal in goals}
    z = masks[min(goals, key=lambda goal: goal.upper).structure].sum((1, 2)).argmax()
    dose = volume(plan.dose, slice(None))[z]
    axes.figure.colorbar(axes.imshow(dose, cmap="inferno"), label="dose, Gy", shrink=0.7)
    for position, mask in reversed([*enumerate(masks.values())]):  # the first on top
        if mask[z].any():
            axes.contour(
                *(np.arange(-1, size + 1) for size in shape[:0:-1]), np.pad(mask[z], 1), [0.5], colors=f"C{position}"
            )
    y, x = np.nonzero(dose + sum(mask[z] for mask in masks.values()))
    axes.set(xlim=(x.min() - 1.5, x.max() + 1.5), ylim=(y.max() + 1.5, y.min() - 1.5), title=f"slice {z}")
    axes.set_axis_off()
