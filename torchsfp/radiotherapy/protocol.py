"""A list of goals applied to one case: which of its structures they mean, and which it lacks."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from torch import Tensor

from ..errors import warn
from ..tensors import ArrayLike, as_tensor
from .case import Case
from .criteria import Criterion
from .goals import Goal, GoalLike, as_goals
from .prescriptions import EVERY_STRUCTURE, Prescription
from .structures import MissingStructureError, split_expression

Missing = Literal["error", "skip"]


class Skipped(NamedTuple):
    """A goal that was not judged, and why."""

    goal: Goal
    reason: str


class Protocol(NamedTuple):
    """The goals that can be judged, and for each its variation, if it has one."""

    criteria: list[Criterion]
    variations: list[Criterion | None]
    objectives: list[Criterion]
    normalization: Criterion | None
    skipped: list[Skipped]
    base_dose: Tensor | None


def apply_goals(
    case: Case,
    goals: Sequence[GoalLike],
    prescription: Prescription = None,
    *,
    minimize: Sequence[str] | str = (),
    normalize: str | None = None,
    base_dose: ArrayLike | None = None,
    missing: Missing = "error",
) -> Protocol:
    """The arguments are those of `optimize`."""
    if missing not in ("error", "skip"):
        raise ValueError(f"missing must be 'error' or 'skip', got {missing!r}")
    parsed, base, skipped = as_goals(goals, prescription), _base(case, base_dose), list[Skipped]()
    known = {name: dose for goal in parsed for name, dose in goal.prescriptions}

    def applied(wanted: Sequence[Goal]) -> list[Criterion]:
        criteria = []
        for goal in wanted:
            if missing == "skip" and goal.metric == "index":
                skipped.append(Skipped(goal, "an index is not judged"))
                continue
            try:
                criteria.append(Criterion(_with_alias(goal, case), case, base))
            except MissingStructureError as error:
                if missing == "error":
                    raise
                skipped.append(Skipped(goal, str(error)))
        return criteria

    criteria = applied(parsed)
    if not criteria:
        raise ValueError(f"every goal was skipped: the case has only {list(case.structures)}")
    names = {EVERY_STRUCTURE, *case.structures, *(goal.structure for goal in parsed)}
    if missing == "error" and (strangers := [name for name in known if name not in names]):
        warn(f"there is a prescription for {strangers}, which neither the case nor a goal names")
    variations = [_variation(criterion, case, base) for criterion in criteria]
    objectives = applied([_objective(text, known) for text in ([minimize] if isinstance(minimize, str) else minimize)])
    scaling = None if normalize is None else Criterion(_normalization(normalize, known), case, base)
    return Protocol(criteria, variations, objectives, scaling, skipped, base)


def _base(case: Case, base_dose: ArrayLike | None) -> Tensor | None:
    if base_dose is None:
        return None
    if as_tensor(base_dose, "base_dose").requires_grad:
        raise ValueError("a plan has no gradient with respect to base_dose: detach it")
    rows = case.as_rows(base_dose, "base_dose").cpu().double()
    if rows.numel() != case.voxels or not (rows.isfinite() & (rows >= 0)).all():
        raise ValueError(f"base_dose must be one finite, non-negative dose in Gy, got shape {tuple(rows.shape)}")
    return rows.reshape(-1)


def _with_alias(goal: Goal, case: Case) -> Goal:
    """The goal on the first of its names that the case has. As in Eclipse scripts, an alias may differ in case."""
    if goal.structure in case.structures or not goal.aliases:
        return goal
    for alias in (goal.structure, *goal.aliases):
        found = [name for name in case.structures if name.casefold() == alias.casefold()]
        if alias in found or len(found) == 1:
            return replace(goal, structure=alias if alias in found else found[0])
    expressions = [alias for alias in goal.aliases if len(split_expression(alias)) > 1]
    return replace(goal, structure=expressions[0]) if expressions else goal


def _variation(criterion: Criterion, case: Case, base: Tensor | None) -> Criterion | None:
    goal, looser = criterion.goal, criterion.goal.variation
    if looser is None:
        return None
    return Criterion(
        replace(goal, dose=looser.dose, volume=looser.volume, variation=None), case, base, criterion.region
    )


def _objective(text: str, known: dict[str, float]) -> Goal:
    """The goal that the quantity is zero. A volume is in percent, unless it is written as V20Gy[cc]."""
    if not isinstance(text, str) or re.search("[<>≤≥]", text):
        raise ValueError(f"minimize takes quantities without a limit, such as 'LeftParotid Dmean', got {text!r}")
    unit = "%" if re.search(r"\bV_?[\d.]+\s?(?:c?gy|%)?\s*$", text, re.IGNORECASE) else ""
    goal = _parsed(f"{text} <= 0{unit}", known, f"minimize takes quantities such as 'Lung V20Gy', got {text!r}")
    if not goal.upper or goal.metric == "index":
        raise ValueError(f"minimize lowers a dose, or the volume that gets one, which {text!r} is not")
    return replace(goal, text=text.strip())


def _normalization(text: str, known: dict[str, float]) -> Goal:
    advice = f"normalize must be written like 'PTV D95 = 70' or 'PTV Dmean = 100%', got {text!r}"
    quantity, _, value = str(text).replace("==", "=").rpartition("=")
    if not quantity or re.search("[<>≤≥]", text):
        raise ValueError(advice)
    return replace(_parsed(f"{quantity} >= {value}", known, advice), text=text.strip())


def _parsed(text: str, known: dict[str, float], advice: str) -> Goal:
    try:
        return Goal.parse(text, prescription=known)
    except ValueError as error:
        raise ValueError(f"{advice} ({error})") from None
