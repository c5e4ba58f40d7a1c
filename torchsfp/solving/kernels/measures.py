"""The certificate of `problem.certify`, for one sample inside a kernel."""

import math

import numpy as np
from numpy import ndarray

from .active_set import EPS
from .jit import index, kernel
from .workspace import Terms


@kernel
def squared_norm(v: ndarray) -> float:
    total = 0.0
    for i in range(index(len(v))):
        total += v[i] * v[i]
    return total


@kernel
def strongest(pull: ndarray, nonnegative: bool) -> float:
    """The largest pull away from zero that the constraint allows."""
    peak = 0.0
    for i in range(index(len(pull))):
        size = pull[i] if nonnegative else abs(pull[i])
        if size > peak:
            peak = size
    return peak


@kernel
def objective(x: ndarray, squared_residual: float, terms: Terms) -> float:
    l1 = 0.0
    for i in range(index(len(x))):
        l1 += abs(x[i])
    energy = squared_norm(x)
    return 0.5 * (squared_residual + terms.l2 * energy) + terms.weight * (l1 - terms.alpha * math.sqrt(energy))


@kernel
def measure(x: ndarray, pull: ndarray, squared_residual: float, terms: Terms, out: ndarray) -> None:
    """Write the objective, ‖r‖, the gap and the optimality to `out`. `pull` is −∇f(x), and is overwritten."""
    n, weight, energy = index(len(x)), terms.weight, squared_norm(x)
    value = objective(x, squared_residual, terms)
    out[0], out[1] = value, math.sqrt(squared_residual)
    if terms.alpha > 0:
        # The distance from −∇f to the penalty's subdifferential, against the size of either.
        tilt = terms.alpha * weight / math.sqrt(energy) if energy > 0 else 0.0
        bar, total = weight if energy > 0 else weight * (1 - terms.alpha), 0.0
        for i in range(n):
            outside = max((pull[i] if terms.nonnegative else abs(pull[i])) - bar, 0.0)
            total += (outside if x[i] == 0 else pull[i] + tilt * x[i] - math.copysign(weight, x[i])) ** 2
        out[2], out[3] = np.nan, math.sqrt(total / max(squared_norm(pull), weight * weight))
    else:
        alignment = 0.0
        for i in range(n):
            pull[i] -= terms.l2 * x[i]
            alignment += pull[i] * x[i]
        scale = weight / max(strongest(pull, terms.nonnegative), weight)
        smooth = 0.5 * (squared_residual + terms.l2 * energy)
        out[2] = max(
            (1 - scale) ** 2 * smooth + (objective(x, 0.0, Terms(weight, 0.0, 0.0, False)) - scale * alignment), 0.0
        )
        out[3] = out[2] / value if out[2] > 0 else 0.0
    if energy > 0 and out[3] < EPS:
        out[3] = EPS
