"""Inverse planning: from a dose matrix and clinical goals to a fluence. For research, not for clinical use."""

from .case import Case
from .goal_files import read_goals
from .goals import Goal
from .metrics import dose_at_volume, goal_loss, volume_at_dose
from .modules import Deliverable, Planner
from .plan import Plan, evaluate
from .planning import optimize
from .scores import conformity, homogeneity, openkbp_scores

__all__ = [
    "Case",
    "Deliverable",
    "Goal",
    "Plan",
    "Planner",
    "conformity",
    "dose_at_volume",
    "evaluate",
    "goal_loss",
    "homogeneity",
    "openkbp_scores",
    "optimize",
    "read_goals",
    "volume_at_dose",
]
