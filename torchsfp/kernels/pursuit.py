"""Basis pursuit and its denoising form, as a search for the lasso whose residual has the right length."""

import math

import numpy as np
from numpy import ndarray

from . import cholesky
from .active_set import minimise
from .descent import find_support, highest_level
from .jit import entry, index, inline
from .sample import begin, load_matrix, load_terms, squared_residual
from .vectors import dot
from .workspace import EPS, MULTIPLIER, NO_SUM, OPTIMALITY, ROUNDS, Batch, Matrices, Terms, Work

_SHRINK = 0.25
_RANGE = 1e13  # of γ, either side of γ_max


@inline
def _path_slope(work: Work, x: ndarray, k: int, level: float) -> tuple[float, float]:
    """While the support holds, x moves along a slope as γ falls, which is left in `descent`.

    Returns the curvature in ‖r‖² = floor + γ²·curvature, and the share of x that would cross a limit by γ = 0.
    """
    support, slope = work.support, work.support.descent
    for p in range(k):
        slope[p] = support.sign[p] * work.entries.cost[support.members[p]]
    cholesky.solve_lower(support.R, k, slope)
    curvature, crossed, total = dot(slope, slope, k), 0.0, 0.0
    cholesky.solve_upper(support.R, k, slope)
    for p in range(k):
        end = x[support.members[p]] + level * slope[p]
        crossed += max(support.low[p] - end, end - support.high[p], 0.0)
        total += abs(end)
    return curvature, crossed / total if crossed > 0 else 0.0


@inline
def _pursue(
    data: Matrices,
    work: Work,
    b: ndarray,
    x: ndarray,
    dual: ndarray,
    terms: Terms,
    start: float,
    tol: float,
    budget: int,
) -> tuple[int, float, bool]:
    """Returns the rounds taken, the last γ, and whether the search ended before it fell to `terms.weight`."""
    energy, radius, spent, members = dot(b, b, len(b)), terms.limit, 0, work.support.members
    lasso = Terms(1.0, 0.0, 0.0, NO_SUM, 0.0)
    peak = highest_level(work, lasso) or 1.0
    level, low, high = max(start or peak, terms.weight), 0.0, np.inf
    if not start:
        for j in range(index(len(x))):
            x[j] = 0
        if len(data.coarse) and energy > radius**2:
            lowest = Terms(terms.weight, 0.0, 0.0, NO_SUM, 0.0)
            level = find_support(data, work, x, lowest, peak, energy - radius**2 - 1e-5 * energy, 3 * len(b) // 4)
    k = begin(data, work, x, lasso)
    while True:
        k, rounds = minimise(data, work, x, k, Terms(level, 0.0, 0.0, NO_SUM, 0.0), tol / 8, budget - spent)
        spent += max(rounds, min(budget, 1))
        squared = squared_residual(data, work, b, x)
        idle = level > _RANGE * peak  # the penalty is at its least, within the ball
        for i in range(index(len(b))):
            dual[i] = 0 if idle else -work.residual[i] / level
        if (
            spent >= budget
            or idle
            or level * _RANGE < peak
            or abs(math.sqrt(squared) - radius) <= tol / 8 * radius < np.inf
        ):
            return spent, level, True

        curvature, crossed = _path_slope(work, x, k, level)
        floor = squared - level**2 * curvature
        if radius <= tol / 8 * math.sqrt(energy) and floor <= 1e-6 * squared and crossed <= tol / 8:
            for p in range(k):
                work.support.lowered[p] = x[members[p]]
                end = x[members[p]] + level * work.support.descent[p]
                x[members[p]] = min(max(end, work.entries.lower[members[p]]), work.entries.upper[members[p]])
            if squared_residual(data, work, b, x) <= (tol / 2) ** 2 * energy:
                return spent, level, True
            for p in range(k):
                x[members[p]] = work.support.lowered[p]

        low, high = (low, level) if squared > radius**2 else (level, high)
        if low >= (1 - 4 * EPS) * high or high <= terms.weight:
            return spent, level, high > terms.weight
        guess = math.sqrt((radius**2 - floor) / curvature) if radius**2 > floor and curvature > 0 else 0.0
        level = max(guess, _SHRINK * level, terms.weight)
        if not low < level < high:
            level = (low + high) / 2 if high < np.inf else low / _SHRINK**4


@entry
def pursue_rows(
    shared: Matrices,
    stack: ndarray,
    work: Work,
    batch: Batch,
    c: ndarray,
    x: ndarray,
    dual: ndarray,
    tol: float,
    budget: int,
    out: ndarray,
) -> None:
    """Minimise Σ cost·|x| with ‖Ax − b‖ ≤ limit for each row, letting γ fall no lower than the row's weight.

    `dual` receives the multiplier. `out` holds the γ that a warm x suits, or 0; it receives the last γ, the rounds,
    and an optimality of 0 if the search ended and 1 if the weight stopped it.
    """
    for row in range(len(x)):
        b, terms = batch.b[row], load_terms(batch, row, work.entries)
        data = load_matrix(shared, stack, row, b, c, work)
        rounds, level, ended = _pursue(data, work, b, x[row], dual[row], terms, out[row, MULTIPLIER], tol, budget)
        out[row, ROUNDS], out[row, MULTIPLIER], out[row, OPTIMALITY] = rounds, level, not ended
