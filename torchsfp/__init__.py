"""Sparse recovery and split feasibility in PyTorch: classical solvers and unrolled networks."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from . import imaging, nets, renamed, schedules, training
from .data_consistency import DataConsistency
from .equilibrium import Equilibrium
from .errors import ConvergenceWarning, DesignWarning, ParameterWarning
from .io import load, save
from .layers import (
    ADMM,
    CQ,
    DCA,
    FBS,
    FISTA,
    IHT,
    ISTA,
    LBFGS,
    OMP,
    VAMP,
    AcceleratedFBS,
    AnnealedADMM,
    Barycentric,
    DouglasRachford,
    ExtendedCQ,
    GradientCQ,
    Layer,
    MineFukushima,
    ModifiedCQ,
    Newton,
    Passty,
    PlugAndPlay,
    PrimalDual,
    SelfAdaptiveCQ,
    SplitForwardBackward,
    TightFrameCQ,
    is_l_stationary,
)
from .operators import Identity, LinearOperator, Operator, Repeated, RowSharded, Stack, adjoint_error, as_operator
from .operators.conv_dictionary import ConvDictionary
from .penalties import L1, OSCAR, ElasticNet, GroupL1, L1MinusL2, LHalf, MonotoneLinear, Penalty, Slopes, TrendFilter
from .problem import Problem, SplitProblem, gamma_max, multiple_sets, stationary_measurements
from .sets import (
    Affine,
    Bounds,
    Box,
    DoseVolume,
    HalfSpace,
    Intersection,
    L1Ball,
    L2Ball,
    LevelSet,
    LinfBall,
    NonNegative,
    Point,
    Preimage,
    Resolvent,
    Set,
    Simplex,
    Sparse,
)
from .solving import Path, Solution, Status, explain, path, solve
from .training import SparseSignals, nmse_db
from .training.filters import learn_filters
from .unrolled import Unrolled

if TYPE_CHECKING:
    from .training import fit, solve_sharded

__version__ = "0.1.0"

renamed.install_aliases()

__all__ = [
    "ADMM",
    "CQ",
    "DCA",
    "FBS",
    "FISTA",
    "IHT",
    "ISTA",
    "L1",
    "LBFGS",
    "OMP",
    "OSCAR",
    "VAMP",
    "AcceleratedFBS",
    "Affine",
    "AnnealedADMM",
    "Barycentric",
    "Bounds",
    "Box",
    "ConvDictionary",
    "ConvergenceWarning",
    "DataConsistency",
    "DesignWarning",
    "DoseVolume",
    "DouglasRachford",
    "ElasticNet",
    "Equilibrium",
    "ExtendedCQ",
    "GradientCQ",
    "GroupL1",
    "HalfSpace",
    "Identity",
    "Intersection",
    "L1Ball",
    "L1MinusL2",
    "L2Ball",
    "LHalf",
    "Layer",
    "LevelSet",
    "LinearOperator",
    "LinfBall",
    "MineFukushima",
    "ModifiedCQ",
    "MonotoneLinear",
    "Newton",
    "NonNegative",
    "Operator",
    "ParameterWarning",
    "Passty",
    "Path",
    "Penalty",
    "PlugAndPlay",
    "Point",
    "Preimage",
    "PrimalDual",
    "Problem",
    "Repeated",
    "Resolvent",
    "RowSharded",
    "SelfAdaptiveCQ",
    "Set",
    "Simplex",
    "Slopes",
    "Solution",
    "Sparse",
    "SparseSignals",
    "SplitForwardBackward",
    "SplitProblem",
    "Stack",
    "Status",
    "TightFrameCQ",
    "TrendFilter",
    "Unrolled",
    "adjoint_error",
    "as_operator",
    "explain",
    "fit",
    "gamma_max",
    "imaging",
    "is_l_stationary",
    "learn_filters",
    "load",
    "multiple_sets",
    "nets",
    "nmse_db",
    "path",
    "save",
    "schedules",
    "solve",
    "solve_sharded",
    "stationary_measurements",
    "training",
]


def __getattr__(name: str) -> Callable:
    if name in ("fit", "solve_sharded"):  # these import Lightning
        return getattr(training, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
