"""A goal applied to a case: its rows, its set and its verdict, all from one exact count."""

import math
import operator
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..sets import Box, DoseVolume, Set
from .case import Case
from .goals import Goal

_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TICKS = 2**24  # in the largest voxel, where voxels differ


class Criterion:
    """Every goal but a mean says that the dose at some `depth` into the hottest volume is above or below a bound.

    Volumes are whole numbers of ticks, so the set and the reported value cannot disagree by rounding.

    Attributes:
        ticks: each voxel's volume, or None if each is one tick.
    """

    def __init__(self, goal: Goal, case: Case) -> None:
        self.goal, self.rows = goal, case.rows(goal.structure)
        if goal.absolute and case.volumes is None:
            raise ValueError(f"goal {goal.text!r} is in cc, but the case has no voxel volumes: pass volumes=")
        volumes = np.broadcast_to(1.0 if case.volumes is None else case.volumes, case.dose_matrix.shape[:1])[self.rows]
        self.ticks, self.tick_cc = _as_ticks(volumes)
        self.total = len(self.rows) if self.ticks is None else int(self.ticks.sum())
        self.amount = goal.volume / self.tick_cc if goal.absolute else goal.volume * self.total / 100
        if goal.metric == "D" and self.amount > self.total:
            raise ValueError(f"goal {goal.text!r}: the structure has only {float(self.total * self.tick_cc):.4g} cc")
        beyond = goal.metric == "V" and goal.upper != goal.strict  # V ≤ v and V > v turn on the first tick past v
        depth = (
            self.total if goal.metric == "min" else math.floor(self.amount) + 1 if beyond else math.ceil(self.amount)
        )
        self.always_met = goal.metric == "V" and (depth > self.total if goal.upper else depth == 0)
        self.depth = min(max(depth, 1), self.total)

    def deciding_dose(self, dose: Tensor) -> Tensor:
        """The dose that must be on the right side of the goal's, from the dose `(..., voxels)` in the whole case."""
        own = dose[..., torch.from_numpy(self.rows).to(dose.device)]
        ticks = None if self.ticks is None else self.ticks.to(dose.device)
        if self.goal.metric == "mean":
            return own.mean(-1) if ticks is None else (own * ticks).sum(-1) / self.total
        if ticks is None:
            return own.kthvalue(self.total - self.depth + 1, -1).values
        hottest, order = own.sort(-1, descending=True)
        return hottest.gather(-1, (ticks[order].cumsum(-1) < self.depth).sum(-1, keepdim=True)).squeeze(-1)

    def shortfall(self, dose: Tensor) -> Tensor:
        """By how many Gy the goal is missed. It is negative where there is room to spare."""
        difference = (self.deciding_dose(dose) - self.goal.dose) * (not self.always_met)
        return difference if self.goal.upper else -difference

    def verdict(self, dose: Tensor) -> tuple[float, bool]:
        """The achieved value in the goal's unit, and whether it passes, with no tolerance."""
        goal, compare = self.goal, _COMPARE[self.goal.relation]
        if goal.metric != "V":
            value = float(self.deciding_dose(dose))
            return value, compare(value, goal.dose)
        hot = dose[self.rows] >= goal.dose
        ticks = int(hot.sum() if self.ticks is None else self.ticks[hot].sum())
        return float(ticks * self.tick_cc) if goal.absolute else 100 * ticks / self.total, compare(ticks, self.amount)

    def as_set(self, bound: Any, among: Any = slice(None)) -> Set:
        """The doses that meet the goal at `bound`, on some of the structure's voxels, or on their mean."""
        excused = self.depth - 1 if self.goal.upper else self.total - self.depth
        if self.goal.metric == "mean" or not excused:
            return Box(upper=bound) if self.goal.upper else Box(lower=bound)
        return DoseVolume(
            bound, excused, upper=self.goal.upper, volumes=None if self.ticks is None else self.ticks[among]
        )


def _as_ticks(volumes: np.ndarray) -> tuple[Tensor | None, Fraction]:
    """Volumes as whole numbers, and the cc in one. That is exact for volumes written with a few decimals."""
    distinct, which = np.unique(volumes, return_inverse=True)
    if len(distinct) <= 1000:
        exact = [Fraction(f"{volume:.12g}") for volume in distinct]
        tick = Fraction(math.gcd(*(v.numerator for v in exact)), math.lcm(*(v.denominator for v in exact)))
        if exact[-1] / tick <= _TICKS:
            return None if len(exact) == 1 else torch.tensor([int(v / tick) for v in exact])[which], tick
    tick = Fraction(float(distinct[-1])) / _TICKS
    return torch.from_numpy(np.maximum(np.rint(volumes / float(tick)), 1).astype(np.int64)), tick
