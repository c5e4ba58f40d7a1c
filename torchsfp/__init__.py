"""Sparse recovery and split feasibility in PyTorch: classical solvers and unrolled networks."""

from . import schedules
from .errors import ConvergenceWarning, ParameterWarning
from .layers import (
    ADMM, CQ, DCA, FBS, FISTA, IHT, ISTA, VAMP, AcceleratedFBS, Barycentric, DouglasRachford, ExtendedCQ, GradientCQ,
    Layer, MineFukushima, ModifiedCQ, Passty, SelfAdaptiveCQ, SplitForwardBackward, TightFrameCQ, is_l_stationary,
)
from .operators import Identity, LinearOperator, Operator, Stack, adjoint_error, as_operator
from .penalties import L1, OSCAR, ElasticNet, L1MinusL2, LHalf, MonotoneLinear, Penalty
from .problem import Problem, SplitProblem, gamma_max, multiple_sets, stationary_measurements
from .sets import (
    Affine, Box, DoseVolume, HalfSpace, Intersection, L1Ball, L2Ball, LevelSet, LinfBall, NonNegative, Point, Preimage,
    Resolvent, Set, Simplex, Sparse,
)
from .solving import Path, Solution, Status, path, solve
from .unrolled import Unrolled
