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
    """The dose Dp, which is the least among the hottest p percent of the voxels.

    For m voxels of equal size it is the ⌈pm/100⌉-th largest dose, without interpolation. That voxel gets the gradient.

    Args:
        dose: of one structure's voxels, `(..., m)`.
        percent: p, from 0 to 100.

    Returns:
        Dp, `(...)`.

    Example:
        >>> float(rt.dose_at_volume(torch.tensor([10.0, 20, 30, 40]), 50))
        30.0
    """
    if not 0 <= percent <= 100:
        raise ValueError(f"percent must lie in 0 to 100, got {percent}")
    voxels = dose.shape[-1]
    return dose.kthvalue(voxels + 1 - max(1, math.ceil(Fraction(str(percent)) * voxels / 100)), -1).values


def volume_at_dose(dose: Tensor, level: float | Tensor, *, softness: float = 0.5) -> Tensor:
    """The volume Vd, which is the percentage of the voxels that get at least the dose d.

        100·mean(sigmoid((dose − level)/softness))

    Args:
        dose: of one structure's voxels in Gy, `(..., m)`. They count as equal in size.
        level: d in Gy, a number or a tensor that broadcasts against `dose`.
        softness: the width in Gy of the sigmoid that stands in for a step. With 0 the value is exact, and has no
            gradient.

    Returns:
        Vd in percent, `(...)`.

    Example:
        >>> float(rt.volume_at_dose(torch.tensor([10.0, 20, 30, 40]), 20, softness=0))
        75.0
    """
    if not softness >= 0:
        raise ValueError(f"softness must be non-negative, got {softness}")
    return 100 * (torch.sigmoid((dose - level) / softness) if softness else (dose >= level).to(dose.dtype)).mean(-1)


def goal_loss(dose: Tensor, case: Case, goals: Sequence[GoalLike]) -> Tensor:
    """A differentiable loss that grows as a dose misses its goals, and is 0 if it meets them.

        Σ weight·mean((d − P(d))²), over the goals

    Here d is the dose in a goal's structure, and P(d) is the nearest dose that meets the goal.

    Args:
        dose: in Gy, as rows `(..., voxels)` or volumes `(..., z, y, x)`.
        case: the `Case`, which need not have a matrix.
        goals: each a `Goal`, its text, or a pair of either and a weight.

    Returns:
        The loss of each dose in Gy², `(...)`.

    Example:
        >>> case = rt.Case(None, {"Cord": [0, 1]}, voxels=2)
        >>> float(rt.goal_loss(torch.tensor([40.0, 47.0]), case, ["Cord Dmax <= 45"]))  # (0² + 2²)/2
        2.0
    """
    dose = case.as_rows(dose)
    total = 0 * dose[..., 0]
    for criterion in apply_goals(case, goals).criteria:
        goal = criterion.goal
        own = criterion.deciding_dose(dose)[..., None] if goal.metric == "mean" else criterion.doses(dose)
        excess = own - criterion.as_set(goal.dose).project(own)
        total = total + goal.weight * (not criterion.always_met) * inner(excess, excess) / own.shape[-1]
    return total
