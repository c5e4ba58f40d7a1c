"""Penalised least squares within bounds, on a Gram matrix, one sample after another."""

import math

import numpy as np
from numpy import ndarray

from .active_set import minimise
from .descent import find_support, highest_level
from .jit import entry, index, inline
from .measures import measure_sample
from .sample import begin, fill_total, load_matrix, load_terms, squared_residual
from .vectors import copy, dot
from .workspace import MULTIPLIER, NO_SUM, RADIUS, ROUNDS, TOTAL, Batch, Matrices, Terms, Work

_LEVEL_SHRINK = 0.25
_LOWEST_LEVEL = 1e-3
_STAGE_TOL = 0.2
_START_TOL = 0.01  # of the L1 solution from which L1 − αL2 starts


@inline
def _cold_start(data: Matrices, work: Work, x: ndarray, terms: Terms) -> float:
    """Leave a feasible start in x, and return the weight that it suits."""
    for j in range(index(len(x))):
        x[j] = 0
    if terms.kind == TOTAL:
        fill_total(data, work, x, terms)
        return 0.0
    level = highest_level(work, terms) if terms.weight > 0 or terms.kind == RADIUS else 0.0
    if len(data.coarse) and terms.kind == NO_SUM and level > terms.weight:
        limit = len(x) if work.entries.ridge[0] > 0 else 3 * len(work.residual) // 4
        level = find_support(data, work, x, terms, level, np.inf, limit)
    return level


@inline
def _shrink_into_ball(work: Work, x: ndarray, radius: float) -> None:
    entries, least, total = work.entries, 0.0, 0.0
    for j in range(index(len(x))):
        anchor = min(max(0.0, entries.lower[j]), entries.upper[j])
        least, total = least + abs(anchor), total + max(abs(x[j]), abs(anchor))
    if total > radius:
        share = max(radius - least, 0.0) / (total - least)
        for j in range(index(len(x))):
            anchor = min(max(0.0, entries.lower[j]), entries.upper[j])
            x[j] = anchor + share * (min(max(x[j], entries.lower[j]), entries.upper[j]) - anchor)


@entry
def solve_rows(
    shared: Matrices,
    stack: ndarray,
    work: Work,
    batch: Batch,
    c: ndarray,
    x: ndarray,
    warm: bool,
    chained: bool,
    tol: float,
    budget: int,
    out: ndarray,
) -> None:
    """Solve each row, and write its measures to `out`. `c` holds Aᵀb and may be x itself.

    From a cold start γ falls in stages, which keeps the support small on the way, and L1 − αL2 begins as L1.
    """
    for row in range(len(x)):
        b, estimate, terms = batch.b[row], x[row], load_terms(batch, row, work.entries)
        data = load_matrix(shared, stack, row, b, c, work)
        if chained and row:
            copy(estimate, x[row - 1])
        level = 0.0 if warm else _cold_start(data, work, estimate, terms)
        if terms.kind == RADIUS:
            _shrink_into_ball(work, estimate, terms.limit)
        k, spent, last = begin(data, work, estimate, terms), 0, False
        concave, lowest = warm or terms.alpha == 0, level * _LOWEST_LEVEL
        while not last:
            # A ball's multiplier is γ by another name, and its stages end once the ball binds.
            level = 0.0 if terms.kind == RADIUS and work.multiplier[0] > 1.001 * level else level * _LEVEL_SHRINK
            if terms.kind == RADIUS and level > lowest:
                stage, stage_tol = Terms(terms.weight, 0.0, terms.limit, terms.kind, level), 0.0
            elif terms.kind == NO_SUM and level > terms.weight:
                stage, stage_tol = Terms(level, 0.0, terms.limit, terms.kind, 0.0), _STAGE_TOL
            elif not concave:
                stage, stage_tol, concave = Terms(terms.weight, 0.0, terms.limit, terms.kind, 0.0), _START_TOL, True
            else:
                stage, stage_tol, last = terms, tol / 4 if terms.kind == NO_SUM or terms.alpha > 0 else 0.0, True
            k, rounds = minimise(data, work, estimate, k, stage, stage_tol, budget - spent)
            spent += rounds
        if terms.kind != NO_SUM and terms.limit == 0:  # the entry that carries the multiplier may hold a rounding error
            for j in range(index(len(estimate))):
                estimate[j] = 0
        out[row, ROUNDS], out[row, MULTIPLIER] = spent, work.multiplier[0]
        squared, size = squared_residual(data, work, b, estimate), math.sqrt(dot(b, b, len(b)))
        measure_sample(estimate, work.correlation, work.entries, data.norms, terms, squared, size, out[row])
