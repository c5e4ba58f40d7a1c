"""A fluence, its dose, and how it fares against the goals."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array
from torch import Tensor

from ..tensors import ArrayLike, Matrix, as_tensor
from .case import Case
from .criteria import Criterion
from .goals import Goal, GoalLike
from .matrices import exact_dose
from .prescriptions import Prescription
from .protocol import Missing, Protocol, Skipped, apply_goals
from .regions import DrawnRegion


class Result(NamedTuple):
    """A goal's achieved value in `goal.unit`, in the worst scenario, and whether it passes in all of them."""

    goal: Goal
    achieved: float
    met: bool


class Line(NamedTuple):
    """One line of a report. `result` is pass, variation, FAIL, minimized or skipped."""

    goal: str
    understood: str
    judged_on: str
    achieved: float | None
    unit: str
    result: str


@dataclass(frozen=True)
class Plan:
    """A fluence, its dose, and how it fares against the goals, as `optimize` and `evaluate` return it.

    Printing it gives the report.

    Attributes:
        fluence: `(beamlets,)`, in float64. It is empty if only a dose was judged.
        dose: in Gy under the case's own matrix, `(voxels,)`.
        results: for each goal that was judged, a named tuple of the `goal`, the value `achieved` in the worst scenario,
            and whether it is `met`.
        report: a line for each goal: how it was understood, in Gy and cc, the volume that it was judged on, and how it
            fares. Lines for what was minimized or skipped follow.
        skipped: the goals that were not judged, each with its reason.
        base_dose: the earlier course `(voxels,)`, if any. The goals are judged on `total_dose`.
        beam_on_time: in units of fluence, if the case has `beams`. With leaves that slide along x, a beam takes its
            slowest leaf pair's sum of rises. Spots that share a place take their sum.
        scale: the factor by which `normalize` multiplied the fluence.
        coldest: for each structure with a lower limit, its least dose in Gy.

    Example:
        >>> case = rt.Case(torch.tensor([[1.0, 0], [0, 1], [0.1, 0.3]]), {"PTV": [0, 1], "Cord": [2]})
        >>> plan = rt.evaluate(case, ["PTV Dmin >= 50", "Cord Dmax <= 15"], [50.0, 50.0])
        >>> plan.met, plan.missed
        (False, ['Cord Dmax <= 15'])
    """

    fluence: Tensor
    dose: Tensor
    results: list[Result]
    report: list[Line] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    base_dose: Tensor | None = None
    beam_on_time: float | None = None
    scale: float | None = None
    coldest: dict[str, float] = field(default_factory=dict)

    @property
    def met(self) -> bool:
        """Whether every goal that was judged passes, on the full matrix and with no tolerance."""
        return all(result.met for result in self.results)

    @property
    def missed(self) -> list[str]:
        """The text of each goal that was judged and does not pass."""
        return [str(result.goal) for result in self.results if not result.met]

    @property
    def total_dose(self) -> Tensor:
        """`dose` plus `base_dose`."""
        return self.dose if self.base_dose is None else self.dose + self.base_dose

    def table(self) -> list[tuple[str, str, str]]:
        """Lists how each goal fares.

        Returns:
            For each goal, three strings, which are the goal, its achieved value, and "pass" or "FAIL".
        """
        return [(str(goal), f"{value:.5g} {goal.unit}", "pass" if met else "FAIL") for goal, value, met in self.results]

    def notes(self) -> list[str]:
        """What the report says of the plan as a whole."""
        notes = [f"hottest voxel: {float(self.total_dose.max()):.4g} Gy"]
        notes += [f"coldest in {name}: {dose:.4g} Gy" for name, dose in self.coldest.items()]
        notes += [] if self.base_dose is None else ["doses include the base dose"]
        notes += [] if self.scale is None else [f"normalized by a factor of {self.scale:.4f}"]
        return notes + (
            [] if self.beam_on_time is None else [f"beam-on time: {self.beam_on_time:.4g} units of fluence"]
        )

    def __repr__(self) -> str:
        lines = [
            f"{result}  {goal}: {where}"
            if value is None
            else f"{result}  {goal}: {value:.5g} {unit}  [{how}, on {where}]"
            for goal, how, where, value, unit, result in self.report
        ]
        lines = lines or [f"{verdict}  {goal}: {value}" for goal, value, verdict in self.table()]
        return "\n".join([*lines, *self.notes()])


def evaluate(
    case: Case,
    goals: Sequence[GoalLike],
    fluence: ArrayLike | None = None,
    *,
    dose: ArrayLike | None = None,
    scenarios: Sequence[Matrix] = (),
    prescription: Prescription = None,
    base_dose: ArrayLike | None = None,
    missing: Missing = "error",
) -> Plan:
    """Judges any fluence or dose against goals, as `optimize` judges its own plans.

    A goal passes or fails in float64, on the full matrix and with no tolerance.

    Args:
        case: the `Case`. To judge a dose, it needs no matrix.
        goals: each a `Goal`, or text such as "PTV D95 >= 50".
        fluence: `(beamlets,)`. Give either this or `dose`.
        dose: in Gy, as rows `(voxels,)` or a volume `(z, y, x)`.
        scenarios: more dose matrices, besides the case's own, in each of which the goals must be met too. They need a
            fluence.
        prescription: in Gy, for doses in percent: a number, or a dict with one for each target.
        base_dose: an earlier course in Gy, `(voxels,)` or `(z, y, x)`. The goals are judged on the sum.
        missing: "error", or "skip" to leave out the goals on structures that the case lacks, and list them in
            `Plan.skipped`.

    Returns:
        A `Plan`. That of a `dose` has an empty fluence.

    Example:
        >>> case = rt.Case(None, {"PTV": [0, 1], "Cord": [2]}, voxels=3)
        >>> rt.evaluate(case, ["PTV Dmin >= 50", "Cord Dmax <= 15"], dose=[51.0, 52.0, 20.0]).table()
        [('PTV Dmin >= 50', '51 Gy', 'pass'), ('Cord Dmax <= 15', '20 Gy', 'FAIL')]
    """
    protocol = apply_goals(case, goals, prescription, base_dose=base_dose, missing=missing)
    if (fluence is None) == (dose is None) or (dose is not None and len(scenarios)):
        raise ValueError("give either a fluence or dose=; scenarios need a fluence")
    if dose is not None:
        return _plan(protocol, torch.empty(0, dtype=torch.float64, device="cpu"), [case.one_dose(dose)])
    assert fluence is not None
    weights = as_tensor(fluence, "fluence").detach().cpu().double().numpy()
    if weights.shape != case.matrix().shape[1:]:
        raise ValueError(f"fluence must have shape {case.matrix().shape[1:]}, got {weights.shape}")
    if not np.isfinite(weights).all():
        raise ValueError("fluence holds NaN or inf")
    return judge(case, protocol, case.matrices(scenarios), weights)


def judge(
    case: Case, protocol: Protocol, matrices: list[csr_array], fluence: ndarray, scale: float | None = None
) -> Plan:
    doses = [torch.from_numpy(exact_dose(matrix, fluence)) for matrix in matrices]
    beam_on_time = None if case.beams is None else case.beams.beam_on_time(fluence)
    return _plan(protocol, torch.from_numpy(fluence), doses, beam_on_time, scale)


def worst_result(criterion: Criterion, doses: Sequence[Tensor]) -> Result:
    values, passes = zip(*(criterion.verdict(dose) for dose in doses), strict=True)
    return Result(criterion.goal, max(values) if criterion.goal.relation[0] == "<" else min(values), all(passes))


def _plan(
    protocol: Protocol, fluence: Tensor, doses: list[Tensor], time: float | None = None, scale: float | None = None
) -> Plan:
    results, report = [worst_result(criterion, doses) for criterion in protocol.criteria], []
    for own, variation, (goal, value, met) in zip(protocol.criteria, protocol.variations, results, strict=True):
        verdict = "pass" if met else "variation" if variation and worst_result(variation, doses).met else "FAIL"
        report.append(Line(str(goal), _understood(own), _extent(own), value, goal.unit, verdict))
    for own in protocol.objectives:
        goal, value, _ = worst_result(own, doses)
        report.append(Line(str(goal), f"{goal.structure} {goal.quantity}", _extent(own), value, goal.unit, "minimized"))
    report += [Line(str(goal), "", reason, None, "", "skipped") for goal, reason in protocol.skipped]
    targets = {own.goal.structure: own for own in protocol.criteria if not own.goal.upper}
    coldest = {name: 0.0 if own.region.lost else float(own.doses(doses[0]).min()) for name, own in targets.items()}
    return Plan(fluence, doses[0], results, report, protocol.skipped, protocol.base_dose, time, scale, coldest)


def _understood(criterion: Criterion) -> str:
    goal = criterion.goal
    asides = [] if goal.variation is None else [f"variation {goal.variation.limit:.6g} {goal.unit}"]
    asides += [] if goal.percent_of is None else [f"100% of the dose is {goal.percent_of:g} Gy"]
    if goal.metric in ("D", "V") and not goal.absolute and criterion.region.volumes is not None:
        asides.append(f"{float(goal.volume):g}% is {float(criterion.amount * criterion.tick_cc):.4g} cc")
    text = f"{goal.structure} {goal.quantity} {goal.relation} {goal.limit:.6g} {goal.unit}"
    return f"{text} ({'; '.join(asides)})" if asides else text


def _extent(criterion: Criterion) -> str:
    region = criterion.region
    text = f"{region.size} voxels{' as drawn' * isinstance(region, DrawnRegion)}"
    text = text if region.volumes is None else f"{float(criterion.total * criterion.tick_cc):.4g} cc in {text}"
    return f"{text}, with {region.lost} more outside the dose grid" if region.lost else text
