"""What is to be solved, and how to tell that it is."""

from .certificate import Certificate, Iterate, certify, certify_pair, fixed_point
from .construct import gamma_max, multiple_sets, stationary_measurements
from .form import Form, describe, form_of
from .problem import Problem, SplitProblem

__all__ = [
    "Certificate",
    "Form",
    "Iterate",
    "Problem",
    "SplitProblem",
    "certify",
    "certify_pair",
    "describe",
    "fixed_point",
    "form_of",
    "gamma_max",
    "multiple_sets",
    "stationary_measurements",
]
