"""A plan's dose-volume histogram and dose slice."""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..io.writing import literal
from .case import Case
from .plan import Plan

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 5000  # of a curve, at most: a contour on a CT grid has millions


def draw_histogram(axes: "Axes", case: Case, plan: Plan) -> None:
    """Each structure with a goal, with any reference dose dashed, and a triangle pointing to a goal's good side."""
    for name in dict.fromkeys(result.goal.structure for result in plan.results):
        region = case.region(name)
        volumes = np.ones(region.size) if region.volumes is None else region.volumes
        (line,) = axes.plot(*_curve(region.doses(plan.total_dose).numpy(), volumes), label=literal(name))
        if case.reference_dose is not None:
            reference = region.doses(case.one_dose(case.reference_dose)).numpy()
            axes.plot(*_curve(reference, volumes), "--", color=line.get_color(), lw=0.8)
        for goal, _, met in plan.results:
            if goal.structure == name and goal.metric not in ("mean", "gEUD"):
                share = (
                    100 if goal.metric == "min" else float(goal.volume) * (100 / volumes.sum() if goal.absolute else 1)
                )
                style: dict = {"color": line.get_color(), "markeredgecolor": "black" if met else "red"}
                axes.plot(
                    goal.dose,
                    100 - share if goal.cold else share,
                    "<" if goal.upper else ">",
                    markersize=8,
                    clip_on=False,
                    **style,
                )
    axes.set(xlabel="dose, Gy", ylabel="volume, %", ylim=(0, 102), title="For research, not for clinical use")
    axes.set_xlim(left=0)
    axes.legend(fontsize=7)


def _curve(doses: np.ndarray, volumes: np.ndarray) -> tuple[list[float], list[float]]:
    order = np.argsort(-doses)
    shown = np.unique(np.linspace(0, len(order) - 1, _POINTS).astype(int))
    return [*doses[order][shown], 0], [*(100 * volumes[order].cumsum()[shown] / volumes.sum()), 100]


def draw_fluence(figure: "Figure", case: Case, plan: Plan) -> None:
    """Each beam's fluence in its eye view, on one scale."""
    if case.beams is None:
        raise ValueError("the case has no beam geometry, so there are no fluence maps: pass beams=")
    beams, fluence = np.unique(case.beams.beam), plan.fluence.numpy()
    columns = int(np.ceil(len(beams) ** 0.5))
    for position, beam in enumerate(beams, 1):
        axes, own = figure.add_subplot(-(-len(beams) // columns), columns, position), case.beams.beam == beam
        (across, x), (along, z) = (np.unique(line.round(3), return_inverse=True) for line in case.beams.places[own].T)
        picture = np.zeros((len(along), len(across)))
        np.maximum.at(picture, (z, x), fluence[own])
        mesh = axes.pcolormesh(across, along, picture, cmap="inferno", vmin=0, vmax=np.quantile(fluence, 0.999))
        axes.set(title=f"beam {beam}", aspect="equal", xticks=[], yticks=[])
    figure.colorbar(mesh, ax=figure.axes, label="fluence", shrink=0.7)


def draw_slice(axes: "Axes", case: Case, plan: Plan, highest: float | None = None) -> None:
    """The axial slice that holds most of the first target, with the outlines of the structures that have goals."""
    if case.grid is None:
        axes.text(0.5, 0.5, "The case has no grid, so there is no slice to show.", ha="center")
        axes.set_axis_off()
        return
    shape, index = case.grid

    def volume(values: Tensor | float, rows: np.ndarray | slice) -> np.ndarray:
        full = np.zeros(np.prod(shape))
        full[index[rows]] = values
        steps = case.spacing or (0, 0, 0)  # OpenKBP stacks its slices along the last axis
        return np.moveaxis(full.reshape(shape), 2 if steps[0] == steps[1] != steps[2] else 0, 0)

    goals = [result.goal for result in plan.results]
    masks = {goal.structure: volume(1.0, case.region(goal.structure).rows) for goal in goals}
    z = masks[min(goals, key=lambda goal: goal.upper).structure].sum((1, 2)).argmax()
    dose = volume(plan.total_dose, slice(None))[z]
    axes.figure.colorbar(axes.imshow(dose, cmap="inferno", vmin=0, vmax=highest), label="dose, Gy", shrink=0.7)
    for position, mask in reversed([*enumerate(masks.values())]):  # the first on top
        if mask[z].any():
            axes.contour(
                *(np.arange(-1, size + 1) for size in dose.shape[::-1]),
                np.pad(mask[z], 1),
                [0.5],
                colors=f"C{position}",
            )
    y, x = np.nonzero(dose + sum(mask[z] for mask in masks.values()))
    axes.set(xlim=(x.min() - 1.5, x.max() + 1.5), ylim=(y.max() + 1.5, y.min() - 1.5), title=f"slice {z}")
    axes.set_axis_off()
