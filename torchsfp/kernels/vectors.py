"""Small loops that the kernels share."""

import numpy as np
from numpy import ndarray

from .jit import index, inline, kernel

_POSITIONS = (1 << 24) - 1


@kernel
def copy(target: ndarray, source: ndarray) -> None:
    for i in range(index(len(target))):
        target[i] = source[i]


@kernel
def dot(u: ndarray, v: ndarray, k: int) -> float:
    total = 0.0
    for i in range(index(k)):
        total += u[i] * v[i]
    return total


@kernel
def weighted_size(x: ndarray, weights: ndarray) -> float:
    total = 0.0
    for i in range(index(len(x))):
        total += abs(x[i]) * weights[i]
    return total


@inline
def pack(score: float, position: int) -> np.int64:
    """A score with its position in the low bits. Integers' maxima vectorise, and floats' do not."""
    return (np.float64(score).view(np.int64) | _POSITIONS) - np.int64(position)


@kernel
def strongest(keys: ndarray) -> tuple[np.float64, np.int64]:
    """The largest of the packed scores, rounded, and its position. Ties go to the lowest position."""
    best = np.int64(0)
    for i in range(index(len(keys))):
        best = max(best, keys[i])
    return np.int64(best & ~_POSITIONS).view(np.float64), _POSITIONS - (best & _POSITIONS)
