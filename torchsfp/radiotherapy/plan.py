"""A fluence, its dose, and how it fares against the goals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..tensors import as_tensor
from .case import Case
from .criteria import Criterion
from .goals import Goal, GoalLike, as_goals
from .matrices import as_dose_matrix, exact_dose


class Result(NamedTuple):
    """A goal's achieved value in `goal.unit`, in the worst scenario, and whether it passes in all of them."""

    goal: Goal
    achieved: float
    met: bool


@dataclass(frozen=True)
class Plan:
    """The `fluence`, its `dose` in Gy under the case's own matrix, and one of the `results` for each goal."""

    fluence: Tensor
    dose: Tensor
    results: list[Result]

    @property
    def met(self) -> bool:
        """Whether every goal passes, on the full matrix and with no tolerance."""
        return all(result.met for result in self.results)

    @property
    def missed(self) -> list[str]:
        return [str(result.goal) for result in self.results if not result.met]

    def table(self) -> list[tuple[str, str, str]]:
        """Each goal, its achieved value, and pass or FAIL."""
        return [(str(goal), f"{value:.5g} {goal.unit}", "pass" if met else "FAIL") for goal, value, met in self.results]

    def __repr__(self) -> str:
        return "\n".join(f"{verdict}  {goal}: {value}" for goal, value, verdict in self.table())


def evaluate(case: Case, goals: Sequence[GoalLike], fluence: Any, *, scenarios: Sequence[Any] = ()) -> Plan:
    """Judge any fluence, as `optimize` judges its own."""
    criteria, fluence = [Criterion(goal, case) for goal in as_goals(goals)], as_tensor(fluence, "fluence")
    if fluence.shape != case.dose_matrix.shape[1:]:
        raise ValueError(f"fluence must have shape {case.dose_matrix.shape[1:]}, got {tuple(fluence.shape)}")
    return judge(criteria, scenario_matrices(case, scenarios), fluence.detach().cpu().double())


def judge(criteria: list[Criterion], matrices: list[Any], fluence: Tensor) -> Plan:
    doses = [torch.from_numpy(exact_dose(matrix, fluence.numpy())) for matrix in matrices]
    results = []
    for criterion in criteria:
        values, passes = zip(*(criterion.verdict(dose) for dose in doses), strict=True)
        results.append(Result(criterion.goal, max(values) if criterion.goal.upper else min(values), all(passes)))
    return Plan(fluence, doses[0], results)


def scenario_matrices(case: Case, scenarios: Sequence[Any]) -> list[Any]:
    """The case's matrix, then the scenarios'."""
    matrices = [case.dose_matrix, *(as_dose_matrix(getattr(s, "dose_matrix", s), "a scenario") for s in scenarios)]
    if len(shapes := {matrix.shape for matrix in matrices}) > 1:
        raise ValueError(f"each scenario must have the case's shape {matrices[0].shape}, got {sorted(shapes)}")
    return matrices
