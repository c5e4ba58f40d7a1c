"""Anderson extrapolation (Bertrand and Massias, 2021), for loops that run in Numba and cannot call torch."""

import numpy as np
from numpy import ndarray

from . import cholesky
from .jit import entry, kernel
from .vectors import dot


@kernel
def mix_steps(steps: ndarray, size: int, R: ndarray, mix: ndarray, scratch: ndarray, counting: ndarray) -> None:
    """Fill `mix` with the weights, of sum 1, that make the mixture of `steps[: len(mix), :size]` shortest."""
    count = len(mix)
    for p in range(count):
        mix[p] = 1
        for q in range(p, count):
            R[p, q] = dot(steps[p], steps[q], size)
    cholesky.factorise(R, count, counting, scratch)
    cholesky.solve_lower(R, count, mix)
    total = dot(mix, mix, count)
    cholesky.solve_upper(R, count, mix)
    for p in range(count):
        mix[p] /= total


_mix_steps = entry(mix_steps.py_func)


def anderson_weights(steps: ndarray) -> ndarray:
    """`mix_steps` for a caller in Python. The weights are NaN if a step is zero."""
    count, size = steps.shape
    mix = np.empty(count)
    _mix_steps(steps, size, np.empty((count, count)), mix, np.empty(count), np.arange(count))
    return mix
