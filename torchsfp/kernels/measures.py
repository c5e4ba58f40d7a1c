"""A quick bound on the certificate of `problem.certify`, for one sample that is near its solution.

The kernels stop on it in their inner loops, where they cannot call torch.
"""

import math

import numpy as np
from numpy import ndarray

from .jit import entry, index, kernel
from .vectors import dot, weighted_size
from .workspace import EPS, GAP, MULTIPLIER, NO_SUM, OBJECTIVE, OPTIMALITY, RESIDUAL, TOTAL, Entries, Terms

REACH = 10.0  # as in the certificate
_EXACT = 100


@kernel
def norm_gap(scale: float, misfit: float, value: float, alignment: float) -> float:
    """The duality gap of a norm g at the dual point scale·r, from ½‖r‖², g(x) and ⟨Aᵀr, x⟩, where r = b − Ax."""
    return (1 - scale) ** 2 * misfit + value - scale * alignment


@kernel
def _stationarity(
    x: ndarray, correlation: ndarray, entries: Entries, norms: ndarray, terms: Terms, ball_dual: float, noise: float
) -> float:
    """The distance from −∇f to the subdifferential of the penalty and the bounds, against the size of that.

    `noise` is what rounding leaves in the correlation of a unit column.
    """
    length = math.sqrt(dot(x, x, len(x)))
    concavity, relief = (terms.alpha * terms.weight / length, 1.0) if length > 0 else (0.0, 1 - terms.alpha)
    distance = size = 0.0
    for j in range(index(len(x))):
        descent, cost = correlation[j] + concavity * x[j], relief * terms.weight * entries.cost[j] + ball_dual
        up = descent - (cost if x[j] >= 0 else -cost) if x[j] < entries.upper[j] else 0.0
        down = (cost if x[j] > 0 else -cost) - descent if x[j] > entries.lower[j] else 0.0
        distance += max(max(up, down) - noise * norms[j], 0.0) ** 2
        size += min(abs(descent), terms.weight + ball_dual) ** 2
    return math.sqrt(distance / max(size, terms.weight**2))


@kernel
def _gap(
    x: ndarray,
    correlation: ndarray,
    entries: Entries,
    norms: ndarray,
    terms: Terms,
    ball_dual: float,
    smooth: float,
    size: float,
) -> float:
    """Shrink the dual point until no penalised entry that could move exceeds its cost, and charge the others."""
    n, overshoot, energy = index(len(x)), 1.0, 0.0
    for j in range(n):
        energy += (x[j] * norms[j]) ** 2
    if terms.kind == NO_SUM:
        for j in range(n):
            cost = terms.weight * entries.cost[j]
            if abs(correlation[j]) > overshoot * cost > 0 and x[j] != (
                entries.upper[j] if correlation[j] > 0 else entries.lower[j]
            ):
                overshoot = abs(correlation[j]) / cost
    scale, reach, unbounded = 1 / overshoot, REACH * (size + math.sqrt(energy)), 0.0
    gap = (1 - scale) ** 2 * smooth
    for j in range(n):
        descent, cost = scale * correlation[j], terms.weight * entries.cost[j] + ball_dual
        if x[j] == 0 and abs(descent) <= cost:
            continue
        anchor = min(max(0.0, entries.lower[j]), entries.upper[j])
        gap += cost * (abs(x[j]) - abs(anchor)) - descent * (x[j] - anchor)
        if abs(descent) > cost:
            excess, direction = abs(descent) - cost, math.copysign(1.0, descent)
            room = entries.upper[j] - x[j] if descent > 0 else x[j] - entries.lower[j]
            room = room if terms.kind == NO_SUM else min(room, 2 * terms.limit)
            far = room * norms[j] > reach
            gap += excess * (direction * (x[j] - anchor) + (0.0 if far else room))
            unbounded += far * (excess / norms[j]) ** 2
    return gap + reach * math.sqrt(unbounded)


@kernel
def measure_sample(
    x: ndarray,
    correlation: ndarray,
    entries: Entries,
    norms: ndarray,
    terms: Terms,
    squared: float,
    size: float,
    out: ndarray,
) -> None:
    """Fill `out`, which holds the multiplier.

    `correlation` is −∇f(x), and is overwritten. `squared` is ‖r‖², and `size` is ‖b‖.
    """
    n, multiplier = index(len(x)), out[MULTIPLIER]
    shift = multiplier if terms.kind == TOTAL else 0.0
    ridge = total = 0.0
    for j in range(n):
        correlation[j] -= shift + entries.ridge[j] * x[j]
        ridge += entries.ridge[j] * x[j] * x[j]
        total += abs(x[j])
    value = ridge / 2 + terms.weight * weighted_size(x, entries.cost)
    if terms.alpha > 0:
        value -= terms.weight * terms.alpha * math.sqrt(dot(x, x, len(x)))
    out[OBJECTIVE], out[RESIDUAL] = squared / 2 + value, math.sqrt(squared)
    slack = 0.0 if terms.kind == NO_SUM else terms.limit - total
    if terms.alpha > 0:
        gap, optimality = (
            np.nan,
            _stationarity(x, correlation, entries, norms, terms, multiplier - shift, 4 * EPS * size),
        )
    else:
        gap = _gap(x, correlation, entries, norms, terms, multiplier - shift, (squared + ridge) / 2, size)
        gap = min(max(gap + multiplier * slack, 0.0), out[OBJECTIVE])
        optimality = gap / out[OBJECTIVE] if gap != 0 else 0.0
        if value == 0 and squared > 0 and (terms.weight == 0 or out[RESIDUAL] < _EXACT * EPS * size):
            optimality = min(optimality, out[RESIDUAL] / size)
    outside = abs(slack) if terms.kind == TOTAL else -slack
    optimality = max(optimality, outside / max(total, terms.limit)) if outside > 0 else optimality
    out[GAP], out[OPTIMALITY] = gap, EPS if total > 0 and optimality < EPS else optimality


measure = entry(measure_sample.py_func)


@entry
def violations(
    x: ndarray, correlation: ndarray, entries: Entries, norms: ndarray, terms: Terms, multiplier: float, out: ndarray
) -> float:
    """Each entry's violation of its optimality condition, for a unit column. Returns γ_max for that correlation."""
    shift, peak = multiplier if terms.kind == TOTAL else 0.0, 0.0
    for j in range(index(len(x))):
        descent = correlation[j] - shift - entries.ridge[j] * x[j]
        cost = terms.weight * entries.cost[j] + multiplier - shift
        up = descent - (cost if x[j] >= 0 else -cost) if x[j] < entries.upper[j] else -np.inf
        down = (cost if x[j] > 0 else -cost) - descent if x[j] > entries.lower[j] else -np.inf
        out[j] = max(up, down) / norms[j]
    for j in range(index(len(x))):
        if abs(correlation[j]) > peak * entries.cost[j] and entries.cost[j] > 0 and out[j] > 0:
            peak = abs(correlation[j]) / entries.cost[j]
    return peak
