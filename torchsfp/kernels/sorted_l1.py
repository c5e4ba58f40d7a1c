"""Least squares with a sorted L1 norm, Σ wₖ·(the k-th largest |x|), for falling weights w."""

import math

import numpy as np
from numpy import ndarray

from .jit import entry, index, kernel
from .measures import norm_gap
from .sample import add_row
from .vectors import copy, dot

_FIRST_COLUMNS = 64
_STEPS_A_CHECK, _MOST_STEPS = 10, 100_000


@kernel
def _pool(values: ndarray, sums: ndarray, counts: ndarray) -> None:
    """Replace the values by their best falling fit, by pooling adjacent violators."""
    blocks = 0
    for i in range(len(values)):
        total, count = values[i], 1.0
        while blocks and sums[blocks - 1] * count <= total * counts[blocks - 1]:
            blocks -= 1
            total, count = total + sums[blocks], count + counts[blocks]
        sums[blocks], counts[blocks], blocks = total, count, blocks + 1
    first = 0
    for block in range(blocks):
        last = first + int(counts[block])
        for i in range(first, last):
            values[i] = sums[block] / counts[block]
        first = last


@entry
def pool_rows(values: ndarray, scratch: ndarray) -> None:
    for row in range(len(values)):
        _pool(values[row], scratch[0], scratch[1])


@kernel
def _sort(sizes: ndarray, order: ndarray) -> None:
    """Falling, by insertion, since the order hardly changes from one step to the next."""
    for i in range(1, len(order)):
        member, place = order[i], i
        while place and sizes[order[place - 1]] < sizes[member]:
            order[place], place = order[place - 1], place - 1
        order[place] = member


@kernel
def _correlate(columns: ndarray, b: ndarray, x: ndarray, residual: ndarray, out: ndarray) -> None:
    """Leave b − Ax in `residual`, and Aᵀ times that in `out`."""
    copy(residual, b)
    for j in range(len(x)):
        if x[j]:
            add_row(residual, -x[j], columns[j])
    for j in range(len(x)):
        out[j] = dot(columns[j], residual, len(b))


@entry
def _accelerate(
    columns: ndarray,
    b: ndarray,
    weights: ndarray,
    x: ndarray,
    signed: bool,
    step: float,
    goal: float,
    budget: int,
    vectors: ndarray,
    residual: ndarray,
    orders: ndarray,
) -> int:
    """FISTA with restarts, until the duality gap is below `goal`. Returns the steps.

    `fista.update` fuses a prox that acts entry by entry, between products in torch. This prox sorts the whole row, and
    on a working set a step costs less than one call into torch.
    """
    y, v, sizes, pooled, order, age = vectors[0], vectors[1], vectors[2], vectors[3], orders[0], 0.0
    copy(y, x)
    for done in range(1, budget + 1):
        _correlate(columns, b, y, residual, v)
        for j in range(index(len(x))):
            v[j] = y[j] + step * v[j]
            sizes[j] = abs(v[j]) if signed else v[j]
        _sort(sizes, order)
        for rank in range(len(x)):
            pooled[rank] = sizes[order[rank]] - step * weights[rank]
        _pool(pooled, vectors[4], vectors[5])
        value = uphill = 0.0
        for rank in range(len(x)):
            j, size = order[rank], max(pooled[rank], 0.0)
            v[j], value = math.copysign(size, v[j]) if size else 0.0, value + weights[rank] * size
            uphill += (y[j] - v[j]) * (v[j] - x[j])
        age = 0.0 if uphill > 0 else age + 1
        for j in range(index(len(x))):
            y[j], x[j] = v[j] + age / (age + 3) * (v[j] - x[j]), v[j]
        if done % _STEPS_A_CHECK == 0:
            _correlate(columns, b, x, residual, v)
            for j in range(index(len(x))):
                sizes[j] = abs(v[j]) if signed else max(v[j], 0.0)
            _sort(sizes, orders[1])
            total, allowed, scale = 0.0, 0.0, 1.0
            for rank in range(len(x)):
                total, allowed = total + sizes[orders[1, rank]], allowed + weights[rank]
                scale = allowed / total if scale * total > allowed else scale
            if norm_gap(scale, dot(residual, residual, len(b)) / 2, value, dot(v, x, len(x))) <= goal:
                return done
    return budget


def solve_sorted(A: ndarray, b: ndarray, weights: ndarray, x: ndarray, *, signed: bool, tol: float, budget: int) -> int:
    """Improve x in place until its relative duality gap is below tol. Returns the rounds.

    On a working set of k columns the problem is the same, with the k largest weights. A is dense or sparse by columns.
    """
    allowed, width, lowest = weights.cumsum(), _FIRST_COLUMNS, math.inf
    for rounds in range(budget):
        support = np.flatnonzero(x)
        residual = b - A[:, support] @ x[support]
        correlations = residual @ A
        sizes = np.abs(correlations) if signed else correlations.clip(0)
        scale = 1 / max(1.0, (np.sort(sizes)[::-1].cumsum() / allowed).max())
        misfit, value = residual @ residual / 2, np.sort(np.abs(x[support]))[::-1] @ weights[: len(support)]
        gap = norm_gap.py_func(scale, misfit, value, correlations @ x)
        if gap <= tol * (misfit + value) or (gap >= lowest and width == len(x)):
            return rounds
        # A gap that did not fall shows that some group of columns outside violates its share of the weights.
        width = min(len(x), max(2 * width if gap >= lowest else _FIRST_COLUMNS, len(support) * 3 // 2 + 16))
        lowest, sizes[support] = min(gap, lowest), np.inf
        chosen = np.argpartition(sizes, -width)[-width:]
        chosen = chosen[np.lexsort((-sizes[chosen], -np.abs(x[chosen])))]
        block = A[:, chosen]
        columns = np.ascontiguousarray(block.T if isinstance(block, ndarray) else block.T.toarray())
        part, goal = x[chosen], max(0.03 * gap, 0.3 * tol * (misfit + value))
        own = b
        if len(b) > 2 * width:  # fewer rows with the same inner products
            both = np.array(np.linalg.qr(np.c_[columns.T, b], "r")).T.copy()
            columns, own = both[:-1], both[-1]
        arrays = np.empty((6, width)), np.empty(len(own)), np.tile(np.arange(width), (2, 1))
        steps = _accelerate(
            columns, own, weights[:width], part, signed, _safe_step(columns), goal, _MOST_STEPS, *arrays
        )
        x[chosen] = part
        if steps == _MOST_STEPS:  # the columns are too ill-conditioned for this method
            return rounds + 1
    return budget


def _safe_step(columns: ndarray) -> float:
    """1/‖G⁸‖^⅛ for the Gram matrix G, which bounds 1/‖G‖ from below, closely and at less cost than its eigenvalues."""
    gram = columns @ columns.T if len(columns) < columns.shape[1] else columns.T @ columns
    size = np.linalg.norm(gram) or 1.0
    return 1 / (size * (np.linalg.norm(np.linalg.matrix_power(gram / size, 8)) ** 0.125 or 1.0))
