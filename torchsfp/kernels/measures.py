"""A quick bound on the certificate of `problem.certify`, for one sample that is near its solution."""

import math

import numpy as np
from numpy import ndarray

from .jit import entry, index, kernel
from .vectors import dot, weighted_size
from .workspace import EPS, GAP, MULTIPLIER, NO_SUM, OBJECTIVE, OPTIMALITY, RESIDUAL, TOTAL, Entries, Terms

REACH = 10.0  # as in the certificate
_EXACT = 100


@kernel
def _stationarity(
    x: ndarray, pull: ndarray, entries: Entries, norms: ndarray, terms: Terms, toll: float, noise: float
) -> float:
    """The distance from −∇f to the subdifferential of the penalty and the bounds, against the size of that.

    `noise` is what rounding leaves in the pull of a unit column.
    """
    length = math.sqrt(dot(x, x, len(x)))
    tilt, relief = (terms.alpha * terms.weight / length, 1.0) if length > 0 else (0.0, 1 - terms.alpha)
    distance = size = 0.0
    for j in range(index(len(x))):
        force, cost = pull[j] + tilt * x[j], relief * terms.weight * entries.cost[j] + toll
        up = force - (cost if x[j] >= 0 else -cost) if x[j] < entries.upper[j] else 0.0
        down = (cost if x[j] > 0 else -cost) - force if x[j] > entries.lower[j] else 0.0
        distance += max(max(up, down) - noise * norms[j], 0.0) ** 2
        size += min(abs(force), terms.weight + toll) ** 2
    return math.sqrt(distance / max(size, terms.weight**2))


@kernel
def _gap(
    x: ndarray, pull: ndarray, entries: Entries, norms: ndarray, terms: Terms, toll: float, smooth: float, size: float
) -> float:
    """Shrink the dual point until no penalised entry that could move pulls beyond its cost, and charge the others."""
    n, overshoot, energy = index(len(x)), 1.0, 0.0
    for j in range(n):
        energy += (x[j] * norms[j]) ** 2
    if terms.kind == NO_SUM:
        for j in range(n):
            cost = terms.weight * entries.cost[j]
            if abs(pull[j]) > overshoot * cost > 0 and x[j] != (entries.upper[j] if pull[j] > 0 else entries.lower[j]):
                overshoot = abs(pull[j]) / cost
    scale, reach, drift = 1 / overshoot, REACH * (size + math.sqrt(energy)), 0.0
    gap = (1 - scale) ** 2 * smooth
    for j in range(n):
        force, cost = scale * pull[j], terms.weight * entries.cost[j] + toll
        if x[j] == 0 and abs(force) <= cost:
            continue
        anchor = min(max(0.0, entries.lower[j]), entries.upper[j])
        gap += cost * (abs(x[j]) - abs(anchor)) - force * (x[j] - anchor)
        if abs(force) > cost:
            excess, direction = abs(force) - cost, math.copysign(1.0, force)
            room = entries.upper[j] - x[j] if force > 0 else x[j] - entries.lower[j]
            room = room if terms.kind == NO_SUM else min(room, 2 * terms.limit)
            far = room * norms[j] > reach
            gap += excess * (direction * (x[j] - anchor) + (0.0 if far else room))
            drift += far * (excess / norms[j]) ** 2
    return gap + reach * math.sqrt(drift)


@kernel
def measure_sample(
    x: ndarray, pull: ndarray, entries: Entries, norms: ndarray, terms: Terms, squared: float, size: float, out: ndarray
) -> None:
    """Fill `out`, which holds the multiplier. `pull` is −∇f(x), and is overwritten; `squared` is ‖r‖², `size` ‖b‖."""
    n, multiplier = index(len(x)), out[MULTIPLIER]
    shift = multiplier if terms.kind == TOTAL else 0.0
    ridge = total = 0.0
    for j in range(n):
        pull[j] -= shift + entries.ridge[j] * x[j]
        ridge += entries.ridge[j] * x[j] * x[j]
        total += abs(x[j])
    value = ridge / 2 + terms.weight * weighted_size(x, entries.cost)
    if terms.alpha > 0:
        value -= terms.weight * terms.alpha * math.sqrt(dot(x, x, len(x)))
    out[OBJECTIVE], out[RESIDUAL] = squared / 2 + value, math.sqrt(squared)
    slack = 0.0 if terms.kind == NO_SUM else terms.limit - total
    if terms.alpha > 0:
        gap, optimality = np.nan, _stationarity(x, pull, entries, norms, terms, multiplier - shift, 4 * EPS * size)
    else:
        gap = _gap(x, pull, entries, norms, terms, multiplier - shift, (squared + ridge) / 2, size)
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
    x: ndarray, pull: ndarray, entries: Entries, norms: ndarray, terms: Terms, multiplier: float, out: ndarray
) -> float:
    """How hard each entry, if it rests at its anchor, pulls away, for a unit column. Returns γ_max for that pull."""
    shift, peak = multiplier if terms.kind == TOTAL else 0.0, 0.0
    for j in range(index(len(x))):
        force = pull[j] - shift - entries.ridge[j] * x[j]
        cost = terms.weight * entries.cost[j] + multiplier - shift
        up = force - (cost if x[j] >= 0 else -cost) if x[j] < entries.upper[j] else -np.inf
        down = (cost if x[j] > 0 else -cost) - force if x[j] > entries.lower[j] else -np.inf
        out[j] = max(up, down) / norms[j]
    for j in range(index(len(x))):
        if abs(pull[j]) > peak * entries.cost[j] and entries.cost[j] > 0 and out[j] > 0:
            peak = abs(pull[j]) / entries.cost[j]
    return peak
