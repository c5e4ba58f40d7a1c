"""Coordinate descent on the Gram matrix. It only has to find the support, so it runs in float32."""

import numpy as np
from numpy import ndarray

from .jit import index, kernel
from .workspace import Matrices, Terms, Work

_SHRINK = 0.6
_LOWEST_LEVEL = 1e-4


@kernel
def _sweep(data: Matrices, x: ndarray, pull: ndarray, level: float, l2: float, nonnegative: bool) -> tuple[int, int]:
    """Update each coordinate once. Returns the size of the support, and how many entries came or went."""
    gram, n, size, changes = data.coarse, index(len(x)), 0, 0
    for j in range(n):
        old = x[j]
        if old == 0 and abs(pull[j]) <= level:
            continue
        z = pull[j] + data.diagonal[j] * old
        shrunk = max(z - level, np.float32(0)) if nonnegative else z - min(max(z, -level), level)
        new = shrunk / (data.diagonal[j] + l2)
        size += new != 0
        changes += (new != 0) != (old != 0)
        if new != old:
            x[j], change = new, new - old
            for i in range(n):
                pull[i] -= change * gram[j, i]
    return size, changes


@kernel
def find_support(data: Matrices, work: Work, x: ndarray, terms: Terms, peak: float, explained: float, limit: int) -> float:
    """Lower γ from γ_max = `peak`, one sweep a level, and leave the estimate in x. Returns the γ that it reached.

    It stops early when the support outgrows `limit`, or when ‖b‖² − ‖r‖² reaches `explained`.
    """
    n, coarse, pull = index(len(x)), work.coarse_x, work.coarse_pull
    for i in range(n):
        coarse[i], pull[i] = 0, work.c[i] / peak
    goal, level, settling, unit = max(terms.weight / peak, _LOWEST_LEVEL), 1.0, 0, peak / data.scale
    l2 = np.float32(terms.l2 / data.scale + 1e-30)
    while True:
        level = max(level * _SHRINK, goal)
        size, changes = _sweep(data, coarse, pull, np.float32(level), l2, terms.nonnegative)
        settling += level == goal
        # A sweep costs about as much as `size`/16 changes to the factor, so it stops paying at that many.
        if size > limit or (settling and changes <= 1 + size // 32) or settling > 2 + size // 4:
            break
        if explained < np.inf:
            total = 0.0
            for i in range(n):
                total += coarse[i] * (work.c[i] + peak * pull[i])
            if total * unit >= explained:
                break
    for i in range(n):
        x[i] = coarse[i] * unit
    return max(level * peak, terms.weight)
