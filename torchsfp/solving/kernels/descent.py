"""Coordinate descent on the Gram matrix. It only has to find the support, so it runs in float32."""

import numpy as np
from numpy import ndarray

from .jit import index, kernel
from .workspace import Matrices, Terms, Work

_LOWEST_LEVEL = 1e-4


@kernel
def _sweep(
    data: Matrices, x: ndarray, pull: ndarray, level: float, l2: float, nonnegative: bool, shortfall: float
) -> tuple[int, int]:
    """Update each coordinate once. Returns the size of the support, and how many entries came or went.

    The curvature is understated by the factor `shortfall`, above ½, which over-relaxes each update.
    """
    gram, size, changes, zero = data.coarse, 0, 0, np.float32(0)
    # The last few updates wait here, to reach `pull` in one pass. Until then they are applied entry by entry.
    a = b = c = index(0)
    da = db = dc = zero
    waiting = 0
    for j in range(index(len(x))):
        old = x[j]
        if old == 0 and abs(pull[j]) <= level:
            continue
        curvature = data.diagonal[j] * shortfall
        z = pull[j] - da * gram[a, j] - db * gram[b, j] - dc * gram[c, j] + curvature * old
        shrunk = max(z - level, zero) if nonnegative else z - min(max(z, -level), level)
        new = shrunk / (curvature + l2)
        size += new != 0
        changes += (new != 0) != (old != 0)
        x[j], change = new, new - old
        if waiting < 3:
            a, b, c, da, db, dc, waiting = j, a, b, change, da, db, waiting + 1
            continue
        for i in range(index(len(pull))):
            pull[i] -= change * gram[j, i] + da * gram[a, i] + db * gram[b, i] + dc * gram[c, i]
        da = db = dc = zero
        waiting = 0
    if waiting:
        for i in range(index(len(pull))):
            pull[i] -= da * gram[a, i] + db * gram[b, i] + dc * gram[c, i]
    return size, changes


@kernel
def find_support(
    data: Matrices, work: Work, x: ndarray, terms: Terms, peak: float, explained: float, limit: int
) -> float:
    """Lower γ from γ_max = `peak`, one sweep a level, and leave the estimate in x. Returns the γ that it reached.

    It stops early when the support outgrows `limit`, or when ‖b‖² − ‖r‖² reaches `explained`.
    """
    n, coarse, pull = index(len(x)), work.coarse_x, work.coarse_pull
    for i in range(n):
        coarse[i], pull[i] = 0, work.c[i] / peak
    goal, level, settling, unit = max(terms.weight / peak, _LOWEST_LEVEL), 1.0, 0, peak / data.scale
    l2, size = np.float32(terms.l2 / data.scale + 1e-30), 0
    while True:
        # The fuller the support, the slower the descent settles, and the gentler each fall must be. Longer
        # steps make up for much of that.
        fill = size / len(work.residual)
        level = max(level * min(0.45 + 0.7 * fill, 0.87), goal)
        shortfall = np.float32(1 / (1 + 1.2 * min(fill, 0.5)))
        size, changes = _sweep(data, coarse, pull, np.float32(level), l2, terms.nonnegative, shortfall)
        settling += level == goal
        if size > limit or (settling and changes <= 2) or settling > 2 + size // 4:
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
