"""Iterations. Each maps a state and a problem to the next state.

The classical ones are the modules of this package, starting with `forward_backward`. The subpackages hold the rest.
"""

from .adaptive.primal_dual import PrimalDual
from .admm import ADMM
from .base import Layer
from .cq import CQ, SelfAdaptiveCQ
from .douglas_rachford import DouglasRachford
from .feasibility.extended_cq import ExtendedCQ, GradientCQ, SplitForwardBackward, TightFrameCQ
from .feasibility.modified_cq import ModifiedCQ
from .feasibility.passty import Barycentric, Passty
from .fista import FISTA
from .forward_backward import FBS, ISTA
from .iht import IHT, is_l_stationary
from .learned.annealed import AnnealedADMM
from .learned.plug_and_play import PlugAndPlay
from .learned.vamp import VAMP
from .nonconvex.accelerated_fbs import AcceleratedFBS
from .nonconvex.dca import DCA
from .nonconvex.mine_fukushima import MineFukushima
from .omp import OMP
from .second_order.lbfgs import LBFGS
from .second_order.newton import Newton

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
