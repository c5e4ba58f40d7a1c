"""A goal applied to a case: its rows, its set and its verdict, all from one exact count."""

import math
import operator
from fractions import Fraction

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..errors import warn
from ..sets import Box, DoseVolume, Set
from ..tensors import ArrayLike, like, norm
from .case import Case
from .goals import Goal
from .regions import Region

_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TICKS = 2**24  # in the largest voxel, where voxels differ


class Criterion:
    """Every goal but a mean or a gEUD says that the dose at some `depth` into the hottest volume passes a bound.

    Volumes are whole numbers of ticks, so the set and the reported value cannot disagree by rounding.

    Attributes:
        ticks: each point's volume, or None if each is one tick.
        whole: `total`, and for a lower limit also the ticks where the case has no dose, which count as getting none.
        base: the dose of an earlier course at each point, if any.
    """

    def __init__(self, goal: Goal, case: Case, base_dose: Tensor | None = None, region: Region | None = None) -> None:
        if goal.metric == "index":
            raise ValueError(f"goal {goal.text!r} is an index, not a dose or a volume, so it cannot be judged")
        self.goal, self.region = goal, region or case.region(goal.structure)
        self.rows, self.size, volumes = self.region.rows, self.region.size, self.region.volumes
        self.base = None if base_dose is None else self.region.doses(base_dose)
        if goal.absolute and volumes is None:
            raise ValueError(f"goal {goal.text!r} is in cc, but the case has no voxel volumes: pass volumes=")
        self.ticks, self.tick_cc = _as_ticks(np.ones(1) if volumes is None else volumes)
        self.total = self.size if self.ticks is None else int(self.ticks.sum())
        self.whole = self.total + (0 if goal.upper else self.region.lost * self.total // self.size)
        if self.region.lost and region is None:
            share = f"{self.region.lost / (self.region.lost + self.size):.2%} of {goal.structure!r}"
            warn(f"{share} lies outside the dose grid: upper limits leave it out, and lower limits count it as 0 Gy")
        self.amount = goal.volume / self.tick_cc if goal.absolute else goal.volume * self.whole / 100
        if goal.metric == "D" and self.amount > self.whole:
            raise ValueError(f"goal {goal.text!r}: the structure has only {float(self.whole * self.tick_cc):.4g} cc")
        hot = self.whole - self.amount if goal.cold else self.amount
        # V ≤ v and V > v turn on the first tick past v, and so does the hottest voxel of a cold volume.
        beyond = goal.upper != goal.strict if goal.metric == "V" else goal.cold
        depth = self.whole if goal.metric in ("min", "gEUD") else math.floor(hot) + 1 if beyond else math.ceil(hot)
        self.always_met = goal.metric == "V" and (depth > self.total if goal.upper else depth <= 0)
        self.depth, self.past_the_grid = min(max(depth, 1), self.total), self.whole >= depth > self.total

    @property
    def share(self) -> float:
        """How much of the structure, from its hottest end, the goal is about."""
        return 0.5 if self.goal.metric in ("mean", "gEUD") else self.depth / self.total

    @property
    def is_bulk(self) -> bool:
        """Whether it is about much of the structure, as for a parallel organ, and not about its hottest part."""
        return self.share >= 0.05 and self.goal.exponent < 4

    def doses(self, dose: Tensor) -> Tensor:
        """The dose at the structure's points with any earlier course's, from the dose `(..., voxels)` in the case."""
        own = self.region.doses(dose)
        return own if self.base is None else own + self.base.to(own)

    def deciding_dose(self, dose: Tensor) -> Tensor:
        """The dose that must be on the right side of the goal's, from the dose `(..., voxels)` in the whole case."""
        return self.deciding_among(self.doses(dose))

    def deciding_among(self, own: Tensor) -> Tensor:
        """The same from the structure's own `doses`."""
        ticks = None if self.ticks is None else self.ticks.to(own.device)
        if self.goal.metric == "mean":
            return (own if ticks is None else own * ticks).sum(-1) / self.whole
        if self.goal.metric == "gEUD":
            return _uniform_dose(own, self.shares(own), self.goal.exponent)
        if self.depth in (1, self.total):
            return own.amax(-1) if self.depth == 1 else own.amin(-1)
        if ticks is None:
            return own.kthvalue(self.total - self.depth + 1, -1).values
        hottest, order = own.sort(-1, descending=True)
        return hottest.gather(-1, (ticks[order].cumsum(-1) < self.depth).sum(-1, keepdim=True)).squeeze(-1)

    def shares(self, dose: Tensor) -> Tensor:
        """Each voxel's share of the structure's volume."""
        return (torch.ones(self.size, device="cpu") if self.ticks is None else self.ticks).to(dose) / self.total

    def verdict(self, dose: Tensor) -> tuple[float, bool]:
        """The achieved value in the goal's unit, and whether it passes, with no tolerance."""
        goal, compare = self.goal, _COMPARE[self.goal.relation]
        if goal.metric != "V":
            value = 0.0 if self.past_the_grid else float(self.deciding_dose(dose))
            return value, compare(value, goal.dose)
        hot = self.doses(dose) >= goal.dose
        ticks = int(hot.sum() if self.ticks is None else self.ticks[hot].sum())
        ticks = self.whole - ticks if goal.cold else ticks
        return float(ticks * self.tick_cc) if goal.absolute else 100 * ticks / self.whole, compare(ticks, self.amount)

    def as_set(self, bound: ArrayLike, among: ndarray | slice = slice(None)) -> Set:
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

    def __init__(self, bound: ArrayLike, shares: Tensor, goal: Goal) -> None:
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
    volumes = volumes[:1] if volumes.min() == volumes.max() else volumes
    distinct, which = np.unique(volumes, return_inverse=True)
    if len(distinct) <= 1000:
        exact = [Fraction(f"{volume:.12g}") for volume in distinct]
        tick = Fraction(math.gcd(*(v.numerator for v in exact)), math.lcm(*(v.denominator for v in exact)))
        if exact[-1] / tick <= _TICKS:
            return None if len(exact) == 1 else torch.tensor([int(v / tick) for v in exact], device="cpu")[which], tick
    tick = Fraction(float(distinct[-1])) / _TICKS
    return torch.from_numpy(np.maximum(np.rint(volumes / float(tick)), 1).astype(np.int64)), tick
