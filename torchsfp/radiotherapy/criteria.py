"""A goal applied to a case: its rows, its set and its verdict, all from one exact count."""

import math
import operator
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..sets import Box, DoseVolume, Set
from ..tensors import like, norm
from .case import Case
from .goals import Goal

_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TICKS = 2**24  # in the largest voxel, where voxels differ


class Criterion:
    """Every goal but a mean or a gEUD says that the dose at some `depth` into the hottest volume passes a bound.

    Volumes are whole numbers of ticks, so the set and the reported value cannot disagree by rounding.

    Attributes:
        ticks: each voxel's volume, or None if each is one tick.
    """

    def __init__(self, goal: Goal, case: Case) -> None:
        self.goal, self.rows = goal, case.rows(goal.structure)
        if goal.absolute and case.volumes is None:
            raise ValueError(f"goal {goal.text!r} is in cc, but the case has no voxel volumes: pass volumes=")
        volumes = np.broadcast_to(1.0 if case.volumes is None else case.volumes, case.voxels)[self.rows]
        self.ticks, self.tick_cc = _as_ticks(volumes)
        self.total = len(self.rows) if self.ticks is None else int(self.ticks.sum())
        self.amount = goal.volume / self.tick_cc if goal.absolute else goal.volume * self.total / 100
        if goal.metric == "D" and self.amount > self.total:
            raise ValueError(f"goal {goal.text!r}: the structure has only {float(self.total * self.tick_cc):.4g} cc")
        hot = self.total - self.amount if goal.cold else self.amount
        # V ≤ v and V > v turn on the first tick past v, and so does the hottest voxel of a cold volume.
        beyond = goal.upper != goal.strict if goal.metric == "V" else goal.cold
        depth = self.total if goal.metric == "min" else math.floor(hot) + 1 if beyond else math.ceil(hot)
        self.always_met = goal.metric == "V" and (depth > self.total if goal.upper else depth <= 0)
        self.depth = min(max(depth, 1), self.total)

    def deciding_dose(self, dose: Tensor) -> Tensor:
        """The dose that must be on the right side of the goal's, from the dose `(..., voxels)` in the whole case."""
        own = dose[..., torch.from_numpy(self.rows).to(dose.device)]
        ticks = None if self.ticks is None else self.ticks.to(dose.device)
        if self.goal.metric == "mean":
            return own.mean(-1) if ticks is None else (own * ticks).sum(-1) / self.total
        if self.goal.metric == "gEUD":
            return _uniform_dose(own, self.shares(own), self.goal.exponent)
        if ticks is None:
            return own.kthvalue(self.total - self.depth + 1, -1).values
        hottest, order = own.sort(-1, descending=True)
        return hottest.gather(-1, (ticks[order].cumsum(-1) < self.depth).sum(-1, keepdim=True)).squeeze(-1)

    def shares(self, dose: Tensor) -> Tensor:
        """Each voxel's share of the structure's volume."""
        return (torch.ones(len(self.rows), device="cpu") if self.ticks is None else self.ticks).to(dose) / self.total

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
        ticks = self.total - ticks if goal.cold else ticks
        return float(ticks * self.tick_cc) if goal.absolute else 100 * ticks / self.total, compare(ticks, self.amount)

    def as_set(self, bound: Any, among: Any = slice(None)) -> Set:
        """The doses that meet the goal at `bound`, on some of the structure's voxels, or on their mean."""
        if self.goal.metric == "gEUD":
            return _UniformDoseLimit(bound, self.shares(torch.empty(0, dtype=torch.float64, device="cpu")), self.goal)
        excused = self.depth - 1 if self.goal.upper else self.total - self.depth
        if self.goal.metric == "mean" or not excused:
            return Box(upper=bound) if self.goal.upper else Box(lower=bound)
        return DoseVolume(
            bound, excused, upper=self.goal.upper, volumes=None if self.ticks is None else self.ticks[among]
        )


def _uniform_dose(dose: Tensor, shares: Tensor, exponent: float) -> Tensor:
    """The gEUD of Niemierko (1999): (Σ shareᵢ·doseᵢᵃ)^(1/a)."""
    return ((shares.log() + exponent * dose.clamp(min=1e-12).log()).logsumexp(-1) / exponent).exp()


class _UniformDoseLimit(Set):
    """A limit on the gEUD. Its projection is onto the tangent half-space, which is exact to first order."""

    bound: Tensor
    shares: Tensor

    def __init__(self, bound: Any, shares: Tensor, goal: Goal) -> None:
        super().__init__()
        self.register_data("bound", bound, dims=1)
        self.register_data("shares", shares, dims=1)
        self.exponent, self.upper = goal.exponent, goal.upper

    def project(self, x: Tensor) -> Tensor:
        shares = like(self.shares, x)
        value = _uniform_dose(x, shares, self.exponent).unsqueeze(-1)
        slope = shares * (x.clamp(min=1e-12) / value) ** (self.exponent - 1)
        excess = value - like(self.bound, x)
        return x - slope * (excess.relu() if self.upper else excess.clamp(max=0)) / norm(slope).square()


def _as_ticks(volumes: np.ndarray) -> tuple[Tensor | None, Fraction]:
    """Volumes as whole numbers, and the cc in one. That is exact for volumes written with a few decimals."""
    distinct, which = np.unique(volumes, return_inverse=True)
    if len(distinct) <= 1000:
        exact = [Fraction(f"{volume:.12g}") for volume in distinct]
        tick = Fraction(math.gcd(*(v.numerator for v in exact)), math.lcm(*(v.denominator for v in exact)))
        if exact[-1] / tick <= _TICKS:
            return None if len(exact) == 1 else torch.tensor([int(v / tick) for v in exact], device="cpu")[which], tick
    tick = Fraction(float(distinct[-1])) / _TICKS
    return torch.from_numpy(np.maximum(np.rint(volumes / float(tick)), 1).astype(np.int64)), tick
