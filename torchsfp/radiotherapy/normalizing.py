"""Scaling a fluence so that one dose takes a given value."""

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from numpy import ndarray

from .criteria import Criterion
from .matrices import exact_dose

_LARGEST = 1e6  # factor


def normalized(
    criterion: Criterion, matrix: scipy.sparse.csr_array, fluence: ndarray, least: float
) -> tuple[ndarray, float]:
    """The fluence and its factor. An earlier course is not scaled, and no spot that is on falls below `least`."""

    def scaled(factor: float) -> ndarray:
        return np.maximum(factor * fluence, least * (fluence > 0))

    def excess(factor: float) -> float:
        dose = torch.from_numpy(exact_dose(matrix, scaled(factor)))
        return float(criterion.deciding_dose(dose)) - criterion.goal.dose

    if least and excess(0) >= 0:
        raise ValueError(
            f"normalize: with every spot that is on at min_weight, the dose already exceeds {criterion.goal}"
        )
    if criterion.past_the_grid or not excess(0) < 0 < excess(_LARGEST):
        raise ValueError(f"normalize: no multiple of the plan's fluence gives {criterion.goal}")
    # The result errs upwards by a rounding error, so that a goal of at least the same dose passes.
    factor = scipy.optimize.brentq(excess, 0, 2 if excess(2) > 0 else _LARGEST, xtol=1e-30, rtol=1e-14) * (1 + 1e-12)
    return scaled(factor), factor
