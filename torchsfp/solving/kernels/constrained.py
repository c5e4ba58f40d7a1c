"""Basis pursuit and its denoising form, as a search for the lasso whose residual has the right length."""

import math

from numpy import ndarray

from . import active_set, cholesky
from .descent import find_support
from .jit import index, kernel
from .measures import squared_norm, strongest
from .penalised import squared_residual
from .workspace import Matrices, Terms, Work

_SHRINK = 0.25


@kernel
def _pursue(
    data: Matrices,
    work: Work,
    b: ndarray,
    x: ndarray,
    dual: ndarray,
    radius: float,
    nonnegative: bool,
    tol: float,
    budget: int,
) -> int:
    energy, peak, spent = squared_norm(b), strongest(work.c, nonnegative), 0
    x[:] = 0
    dual[:] = 0
    if energy <= radius**2 or peak == 0 or not budget:
        return 0
    start = Terms(0.0, 0.0, 0.0, nonnegative)
    level = find_support(data, work, x, start, peak, energy - radius**2 - 1e-5 * energy, 3 * len(b) // 4)
    k, low, high, slope = active_set.begin(data, work, x, 0.0), 0.0, peak, work.saved
    while True:
        k, rounds = active_set.minimise(data, work, x, k, Terms(level, 0.0, 0.0, nonnegative), tol / 8, budget - spent)
        spent += max(rounds, 1)
        squared = squared_residual(data, work, b, x, k)
        for i in range(index(len(b))):
            dual[i] = -work.residual[i] / level
        if spent >= budget or level < 1e-13 * peak or abs(math.sqrt(squared) - radius) <= tol / 8 * radius:
            return spent

        # While the support holds, x moves along `slope` as γ falls, and ‖r‖² = floor + γ²·curvature.
        for p in range(k):
            slope[p] = work.sign[p]
        cholesky.solve(work.R, k, slope)
        curvature = flipped = total = 0.0
        for p in range(k):
            curvature += work.sign[p] * slope[p]
            limit = work.sign[p] * (x[work.support[p]] + level * slope[p])
            flipped, total = flipped + max(-limit, 0.0), total + abs(limit)
        floor = squared - level**2 * curvature
        if radius <= tol / 8 * math.sqrt(energy) and floor <= 1e-6 * squared and flipped <= tol / 8 * total:
            for p in range(k):
                x[work.support[p]] += level * slope[p]
            if squared_residual(data, work, b, x, k) <= (tol / 2) ** 2 * energy:
                return spent
            for p in range(k):
                x[work.support[p]] -= level * slope[p]

        low, high = (low, level) if squared > radius**2 else (level, high)
        if high - low <= 4 * active_set.EPS * high:
            return spent
        guess = math.sqrt((radius**2 - floor) / curvature) if radius**2 > floor and curvature > 0 else 0.0
        level = max(guess, _SHRINK * level)
        if not low < level < high:
            level = (low + high) / 2


@kernel
def pursue_rows(
    data: Matrices,
    work: Work,
    b: ndarray,
    x: ndarray,
    dual: ndarray,
    radius: ndarray,
    nonnegative: bool,
    tol: float,
    budget: int,
    rounds: ndarray,
) -> None:
    """Minimise ‖x‖₁ with ‖Ax − b‖ ≤ radius for each row. x arrives holding Aᵀb; `dual` receives the multiplier."""
    for row in range(len(b)):
        for i in range(index(x.shape[1])):
            work.c[i] = x[row, i]
        rounds[row] = _pursue(data, work, b[row], x[row], dual[row], radius[row], nonnegative, tol, budget)
