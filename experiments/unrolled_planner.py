"""A trained `rt.Planner` beside untrained methods, on prescriptions that it has not seen."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

import torchsfp as sfp
from torchsfp import radiotherapy as rt
from torchsfp.cli.report import print_table
from torchsfp.io.writing import figure_file
from torchsfp.radiotherapy.case import EXAMPLE_GOALS

from .common import Draw
from .plan_scores import cpu_timed, total_shortfall


def prescriptions(goals: list[rt.Goal], count: int, seed: int) -> Tensor:
    """All doses times 0.8 to 1.1. Then a limit near the targets' doses moves by ±3%, and a lower one by −50% to 3%."""
    doses, draws = torch.tensor([goal.dose for goal in goals]), Draw(seed).uniform(count, 1 + len(goals)).float()
    lowest = torch.where(doses < min(goal.dose for goal in goals if not goal.upper), 0.5, 0.97)
    return doses * (0.8 + 0.3 * draws[:, :1]) * (lowest + (1.03 - lowest) * draws[:, 1:])


def _at(goals: list[rt.Goal], doses: Tensor) -> list[rt.Goal]:
    return [replace(goal, dose=dose) for goal, dose in zip(goals, doses.tolist(), strict=True)]


def _untrained(planner: rt.Planner, usual: Tensor, depths: list[int]) -> dict[str, Callable[[Tensor], Tensor]]:
    """A warm start is the solution for the mean prescription. Both starts are scaled by the first goal's dose."""
    even = torch.ones_like(planner.scales)
    starts = {"": even, ", warm": sfp.Unrolled(sfp.LBFGS(), 2 * max(depths), tied=True)(planner.problem(usual), even)}

    def method(stack: sfp.Unrolled, start: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda doses: planner.scales * stack(planner.problem(doses), start * doses[0] / usual[0])

    return {
        f"{name}{kind}, {depth} steps": method(sfp.Unrolled(layer, depth, tied=True), start)
        for name, layer in {"FISTA": sfp.FISTA(), "L-BFGS": sfp.LBFGS()}.items()
        for kind, start in starts.items()
        for depth in depths
    }


def compare(
    *, case: str | None, goals: str | None, depth: int, steps: int, others: list[int], count: int, output: str
) -> None:
    """`case` and `goals` are files, or else the example is used. Goals on BODY are left out."""
    patient = rt.Case.load(case) if case else rt.Case.example()
    wanted = rt.read_goals(goals) if goals else [rt.Goal.parse(goal) for goal in EXAMPLE_GOALS]
    wanted = [goal for goal in wanted if goal.structure != "BODY"]
    planner, seen, held_out = (
        rt.Planner(patient, wanted, depth),
        *(prescriptions(wanted, *own) for own in ((2000, 0), (count, 1))),
    )
    training = cpu_timed(sfp.fit, planner, seen, validation=prescriptions(wanted, 16, 2), steps=steps, batch_size=8)[1]

    def search(doses: Tensor) -> Tensor:
        return rt.optimize(patient, _at(wanted, doses), spare=False, max_iter=max(others)).fluence.float()

    rows, curves = [], dict[str, list[tuple[float, float]]]()
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", sfp.ConvergenceWarning)
        methods = {f"Planner, {depth} layers": planner, **_untrained(planner, seen.mean(0), others)}
        for name, method in (methods | {f"optimize(spare=False), max_iter={max(others)}": search}).items():
            fluences, seconds = zip(*(cpu_timed(method, doses) for doses in held_out), strict=True)
            plans = [rt.evaluate(patient, _at(wanted, own), x) for own, x in zip(held_out, fluences, strict=True)]
            time, objective = (
                1e3 * sum(seconds) / count,
                float(planner.objective(held_out, torch.stack(fluences)).mean()),
            )
            rows.append([name, f"{time:.0f}", f"{objective:.1f}", f"{sum(map(total_shortfall, plans)) / count:.2f}"])
            curves.setdefault(name.rpartition(",")[0], []).append((time, objective))
    with figure_file(output, (6, 4)) as figure:
        axes = figure.subplots()
        for name, points in curves.items():
            axes.loglog(*zip(*points, strict=True), "o-", label=name)
        axes.set(xlabel="ms for each plan", ylabel="objective, Gy²")
        axes.legend()
    print_table(["method", "ms", "objective, Gy²", "total shortfall, Gy"], rows)
    print(f"training took {training:.0f} s")
