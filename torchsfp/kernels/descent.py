"""Coordinate descent on the columns' correlations. It only has to find the support, so it runs in float32."""

import numpy as np
from numpy import ndarray

from .jit import index, kernel
from .workspace import RADIUS, Matrices, Terms, Work

_LOWEST_LEVEL = 1e-4
_X, _CORRELATION, _COST, _RIDGE, _LOWER, _UPPER = range(6)  # the rows of `work.coarse`


@kernel
def _sweep(gram: ndarray, rows: ndarray, level: float, shortfall: float) -> tuple[int, int]:
    """Update each coordinate once. Returns the size of the support, and how many entries came or went.

    The curvature is understated by the factor `shortfall`, above ½, which over-relaxes each update.
    """
    x, correlation, cost, size, changes, zero = rows[_X], rows[_CORRELATION], rows[_COST], 0, 0, np.float32(0)
    # The last few updates wait here, to reach `correlation` in one pass. Until then they apply entry by entry.
    a = b = c = index(0)
    da = db = dc = zero
    waiting = 0
    for j in range(index(len(gram))):
        old, bar = x[j], level * cost[j]
        if old == 0 and abs(correlation[j]) <= bar:
            continue
        z = correlation[j] - da * gram[a, j] - db * gram[b, j] - dc * gram[c, j] + shortfall * old
        new = min(max((z - min(max(z, -bar), bar)) / (shortfall + rows[_RIDGE, j]), rows[_LOWER, j]), rows[_UPPER, j])
        if new == old:
            continue
        size += new != 0
        changes += (new != 0) != (old != 0)
        x[j], change = new, new - old
        if waiting < 3:
            a, b, c, da, db, dc, waiting = j, a, b, change, da, db, waiting + 1
            continue
        for i in range(index(len(correlation))):
            correlation[i] -= change * gram[j, i] + da * gram[a, i] + db * gram[b, i] + dc * gram[c, i]
        da = db = dc = zero
        waiting = 0
    if waiting:
        for i in range(index(len(correlation))):
            correlation[i] -= da * gram[a, i] + db * gram[b, i] + dc * gram[c, i]
    return size, changes


@kernel
def find_support(
    data: Matrices, work: Work, x: ndarray, terms: Terms, peak: float, explained: float, limit: int
) -> float:
    """Lower γ from γ_max = `peak`, one sweep a level, and leave the estimate in x. Returns the γ that it reached.

    It stops early when the support outgrows `limit`, or when ‖b‖² − ‖r‖² reaches `explained`.
    """
    n, rows, entries, inverse = index(len(x)), work.coarse, work.entries, data.inverse_norms
    unit = peak * inverse[0]  # keeps the numbers within float32's range
    for j in range(n):
        rows[_X, j], rows[_CORRELATION, j] = 0, work.c[j] * inverse[j] / unit
        rows[_COST, j] = entries.cost[j] * inverse[j] * (peak / unit)
        rows[_RIDGE, j] = entries.ridge[j] * inverse[j] ** 2
    for j in range(n):
        rows[_LOWER, j] = entries.lower[j] * data.norms[j] / unit
        rows[_UPPER, j] = entries.upper[j] * data.norms[j] / unit
    goal, level, settling, size = max(terms.weight / peak, _LOWEST_LEVEL), 1.0, 0, 0
    while True:
        # The fuller the support, the slower the descent settles, and the gentler each fall must be. Longer
        # steps make up for much of that.
        fill = size / len(work.residual)
        level = max(level * min(0.45 + 0.7 * fill, 0.87), goal)
        size, changes = _sweep(data.coarse, rows, np.float32(level), np.float32(1 / (1 + 1.2 * min(fill, 0.5))))
        settling += level == goal
        if size > limit or (settling and changes <= 2) or settling > 2 + size // 4:
            break
        if explained < np.inf:
            fitted = 0.0
            for j in range(n):
                fitted += rows[_X, j] * (work.c[j] * inverse[j] + unit * rows[_CORRELATION, j])
            if fitted * unit >= explained:
                break
    for j in range(n):
        x[j] = rows[_X, j] * unit * inverse[j]
    for j in range(n):  # an entry at a bound must not come back a rounding error inside it
        if rows[_X, j] != 0 and (rows[_X, j] == rows[_LOWER, j] or rows[_X, j] == rows[_UPPER, j]):
            x[j] = entries.lower[j] if rows[_X, j] == rows[_LOWER, j] else entries.upper[j]
    return max(level * peak, terms.weight)


@kernel
def highest_level(work: Work, terms: Terms) -> float:
    """γ_max, if no entry were unpenalised or held away from zero."""
    entries, peak = work.entries, 0.0
    for j in range(index(len(work.c))):
        correlation, cost = work.c[j], 1.0 if terms.kind == RADIUS else entries.cost[j]
        if (
            abs(correlation) > peak * cost
            and cost > 0
            and (entries.upper[j] > 0 if correlation > 0 else entries.lower[j] < 0)
        ):
            peak = abs(correlation) / cost
    return peak
