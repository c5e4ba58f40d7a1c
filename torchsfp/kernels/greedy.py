"""Greedy choices of k columns: orthogonal matching pursuit, forward selection, and the latter run on and pruned."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from . import cholesky
from .jit import entry, in_parallel, index, kernel
from .sample import compute_row
from .vectors import copy, pack, strongest

_DEPENDENT = 1e-12  # of a column's squared norm: with less left outside the chosen ones' span, it adds nothing
_ROUNDING = 1e-28  # of ‖b‖²


class Scratch(NamedTuple):
    """`basis` holds Aᵀq for an orthonormal basis q of the chosen columns, and `fit` holds qᵀb."""

    basis: ndarray
    members: ndarray
    fit: ndarray
    inverse: ndarray
    correlation: ndarray
    outside: ndarray
    keys: ndarray
    weights: ndarray
    column: ndarray
    counting: ndarray


@kernel
def _select(
    gram: ndarray, matrix: ndarray, c: ndarray, squares: ndarray, work: Scratch, count: int, floor: float, forward: bool
) -> int:
    """Add the column that best matches the residual or, if `forward`, that lowers it most. Returns the count."""
    n, correlation, outside, keys = index(len(c)), work.correlation, work.outside, work.keys
    copy(correlation, c)
    copy(outside, squares)
    for k in range(count):
        for i in range(n):
            gain = correlation[i] * correlation[i] / (outside[i] if forward else squares[i])
            keys[i] = pack(gain if outside[i] > _DEPENDENT * squares[i] else 0.0, i)
        gain, j = strongest(keys)
        if not gain > floor:
            return k
        row = work.basis[k]
        if len(gram):
            copy(row, gram[j])
        else:
            compute_row(matrix, j, work.column, row, work.counting)
        for p in range(k):
            work.weights[p] = work.basis[p, j]
        cholesky.subtract_rows(row, 0, len(row), work.basis, work.counting, work.weights, k)
        inverse = 1 / math.sqrt(outside[j])
        fit = correlation[j] * inverse
        for i in range(n):
            row[i] *= inverse
            correlation[i] -= fit * row[i]
            outside[i] -= row[i] * row[i]
        work.members[k], work.fit[k], outside[j] = j, fit, 0.0
    return count


@kernel
def _offer(work: Scratch, k: int, x: ndarray, best: float) -> float:
    """Put the fit on the first k members in x if it explains more of ‖b‖² than `best`. Returns the greater."""
    explained, weights = 0.0, work.weights
    for p in range(k):
        explained += work.fit[p] ** 2
    if not explained > best:
        return best
    for i in range(index(len(x))):
        x[i] = 0
    for p in range(k - 1, -1, -1):
        total = work.fit[p]
        for q in range(p + 1, k):
            total -= work.basis[p, work.members[q]] * weights[q]
        x[work.members[p]] = weights[p] = total / work.basis[p, work.members[p]]
    return explained


@kernel
def _prune(work: Scratch, k: int, wanted: int, x: ndarray, best: float) -> None:
    """Drop the members whose loss costs least until `wanted` remain, and offer the fit on those.

    With W = R⁻¹, a member's loss is (Wᵢ·fit)²/‖Wᵢ‖², and dropping it projects its row out of the others.
    """
    W, fit, explained = work.inverse, work.fit, 0.0
    for p in range(k - 1, -1, -1):
        for q in range(index(k)):
            W[p, q] = q == p
        for q in range(p + 1, k):
            work.weights[q - p - 1] = work.basis[p, work.members[q]]
        cholesky.subtract_rows(W[p], p, k, W, work.counting[p + 1 :], work.weights, k - p - 1)
        scale, explained = 1 / work.basis[p, work.members[p]], explained + fit[p] ** 2
        for q in range(index(p), index(k)):
            W[p, q] *= scale
    size = k
    while True:
        loss, victim, length = np.inf, 0, 1.0
        for p in range(size):
            value = square = 0.0
            for q in range(index(k)):
                value += W[p, q] * fit[q]
                square += W[p, q] * W[p, q]
            work.weights[p] = value
            if value * value < loss * square:
                loss, victim, length = value * value / square, p, square
        if size == wanted:
            break
        size, explained = size - 1, explained - loss
        if not explained > best * (1 + 1e-10):
            return
        for q in range(index(k)):
            W[victim, q], W[size, q] = W[size, q], W[victim, q]
        work.members[victim] = work.members[size]
        for p in range(size):
            overlap = 0.0
            for q in range(index(k)):
                overlap += W[p, q] * W[size, q]
            for q in range(index(k)):
                W[p, q] -= overlap / length * W[size, q]
    for i in range(index(len(x))):
        x[i] = 0
    for p in range(size):
        x[work.members[p]] = work.weights[p]


@entry
def _choose_rows(
    gram: ndarray, stack: ndarray, squares: ndarray, energy: ndarray, x: ndarray, c: ndarray, k: int, work: Scratch
) -> None:
    for row in range(len(x)):
        copy(c, x[row])
        own, floor = row if len(stack) > 1 else 0, _ROUNDING * energy[row]
        matrix, norms = stack[own], squares[own]
        best = _offer(work, _select(gram, matrix, c, norms, work, k, floor, False), x[row], -1.0)
        count = _select(gram, matrix, c, norms, work, len(work.members), floor, True)
        best = _offer(work, min(count, k), x[row], best)
        if count > k:
            _prune(work, count, k, x[row], best)


def choose(
    gram: ndarray, stack: ndarray, squares: ndarray, energy: ndarray, x: ndarray, k: int, report: Callable[[int], None]
) -> None:
    """Replace each row of x, which holds Aᵀb, with the best of the three k-sparse fits.

    Args:
        gram: AᵀA, or empty.
        stack: A, `(1, m, n)` or one for each row, and `squares` has its columns' squared norms.
        energy: each ‖b‖².
    """
    m, n = stack.shape[1:]
    k = min(k, m, n)
    most = min(k + max(4, k // 2), m, n)

    def make_worker() -> Callable[[int, int], None]:
        ranks, counting = np.empty(n, np.int64), np.arange(max(m, most + 1))
        chosen = np.empty((most, n)), np.empty(most, np.int64), np.empty(most), np.empty((most, most))
        work, c = Scratch(*chosen, np.empty(n), np.empty(n), ranks, np.empty(most), np.empty(m), counting), np.empty(n)

        def worker(first: int, last: int) -> None:
            own = slice(first, last) if len(stack) > 1 else slice(None)
            _choose_rows(gram, stack[own], squares[own], energy[first:last], x[first:last], c, k, work)
            report(last - first)

        return worker

    in_parallel(make_worker, len(x), max(1, len(x) // 16))
