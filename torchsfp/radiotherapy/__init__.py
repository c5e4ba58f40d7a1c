"""Inverse planning: from a dose matrix and clinical goals to a fluence. For research, not for clinical use."""

from .case import Case
from .goals import Goal, read_goals
from .metrics import dose_at_volume, goal_loss, volume_at_dose
from .modules import Deliverable, Planner
from .plan import Plan, evaluate
from .planning import optimize

__all__ = [
    "Case",
    "Deliverable",
    "Goal",
    "Plan",
    "Planner",
    "dose_at_volume",
    "evaluate",
    "goal_loss",
    "optimize",
    "read_goals",
    "volume_at_dose",
]
