"""What is to be solved, and how to tell that it is."""

from .certificate import Certificate, Iterate, certify, fixed_point
from .construct import gamma_max, multiple_sets, stationary_measurements
from .problem import Problem, SplitProblem

__all__ = [
    "Certificate",
    "Iterate",
    "Problem",
    "SplitProblem",
    "certify",
    "fixed_point",
    "gamma_max",
    "multiple_sets",
    "stationary_measurements",
]
