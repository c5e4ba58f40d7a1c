"""Penalties, each given by its value and its proximal operator."""

from .base import L1, Penalty
from .group import GroupL1
from .half import LHalf
from .l1 import ElasticNet
from .l1_minus_l2 import L1MinusL2
from .monotone import MonotoneLinear
from .oscar import OSCAR
from .slopes import Slopes
from .trend import TrendFilter

__all__ = [
    "L1",
    "OSCAR",
    "ElasticNet",
    "GroupL1",
    "L1MinusL2",
    "LHalf",
    "MonotoneLinear",
    "Penalty",
    "Slopes",
    "TrendFilter",
]
