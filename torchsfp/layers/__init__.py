"""Iterations. Each maps a state and a problem to the next state."""

from .accelerated_fbs import AcceleratedFBS
from .admm import ADMM
from .annealed import AnnealedADMM
from .base import Layer
from .cq import CQ, SelfAdaptiveCQ
from .dca import DCA
from .douglas_rachford import DouglasRachford
from .extended_cq import ExtendedCQ, GradientCQ, SplitForwardBackward, TightFrameCQ
from .fista import FISTA
from .forward_backward import FBS, ISTA
from .iht import IHT, is_l_stationary
from .lbfgs import LBFGS
from .mine_fukushima import MineFukushima
from .modified_cq import ModifiedCQ
from .newton import Newton
from .omp import OMP
from .passty import Barycentric, Passty
from .plug_and_play import PlugAndPlay
from .primal_dual import PrimalDual
from .vamp import VAMP

__all__ = [
    "ADMM",
    "CQ",
    "DCA",
    "FBS",
    "FISTA",
    "IHT",
    "ISTA",
    "LBFGS",
    "OMP",
    "VAMP",
    "AcceleratedFBS",
    "AnnealedADMM",
    "Barycentric",
    "DouglasRachford",
    "ExtendedCQ",
    "GradientCQ",
    "Layer",
    "MineFukushima",
    "ModifiedCQ",
    "Newton",
    "Passty",
    "PlugAndPlay",
    "PrimalDual",
    "SelfAdaptiveCQ",
    "SplitForwardBackward",
    "TightFrameCQ",
    "is_l_stationary",
]
