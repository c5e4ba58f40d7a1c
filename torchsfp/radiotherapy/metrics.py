"""Dose-volume metrics and goal losses that pass gradients back to the dose."""

import math
from collections.abc import Sequence
from fractions import Fraction

import torch
from torch import Tensor

from ..tensors import inner
from .case import Case
from .goals import GoalLike
from .protocol import apply_goals


def dose_at_volume(dose: Tensor, percent: float) -> Tensor:
    """Dp: the least dose among the hottest `percent` of the equal voxels in the last dimension."""
    if not 0 <= percent <= 100:
        raise ValueError(f"percent must lie in 0 to 100, got {percent}")
    voxels = dose.shape[-1]
    return dose.kthvalue(voxels + 1 - max(1, math.ceil(Fraction(str(percent)) * voxels / 100)), -1).values


def volume_at_dose(dose: Tensor, level: float | Tensor, *, softness: float = 0.5) -> Tensor:
    """Vd: the percentage of the voxels in the last dimension that get at least `level`.

    The step at `level` is a sigmoid `softness` Gy wide. With 0 the value is exact, and has no gradient.
    """
    if not softness >= 0:
        raise ValueError(f"softness must be non-negative, got {softness}")
    return 100 * (torch.sigmoid((dose - level) / softness) if softness else (dose >= level).to(dose.dtype)).mean(-1)


def goal_loss(dose: Tensor, case: Case, goals: Sequence[GoalLike]) -> Tensor:
    """For each dose, rows or a volume, the weighted sum of its mean squared distances in Gy² from the goals' sets."""
    dose = case.as_rows(dose)
    total = 0 * dose[..., 0]
    for criterion in apply_goals(case, goals).criteria:
        goal = criterion.goal
        own = criterion.deciding_dose(dose)[..., None] if goal.metric == "mean" else criterion.doses(dose)
        excess = own - criterion.as_set(goal.dose).project(own)
        total = total + goal.weight * (not criterion.always_met) * inner(excess, excess) / own.shape[-1]
    return total
