"""Setting up one sample: its terms, its matrix, and a first support."""

import math

import numpy as np
from numpy import ndarray

from . import cholesky
from .jit import index, inline, kernel
from .vectors import copy, dot
from .workspace import NO_SUM, Batch, Entries, Matrices, Support, Terms, Work


@kernel
def _spread(target: ndarray, source: ndarray, row: int) -> None:
    values = source[row if len(source) > 1 else 0]
    if len(values) > 1:
        copy(target, values)
    else:
        for i in range(index(len(target))):
            target[i] = values[0]


@kernel
def load_terms(batch: Batch, row: int, entries: Entries) -> Terms:
    """Fill `entries` for a row, unless the row before left them right."""
    given = batch.entries
    if not row or max(len(given.cost), len(given.ridge), len(given.lower), len(given.upper)) > 1:
        _spread(entries.cost, given.cost, row)
        _spread(entries.ridge, given.ridge, row)
        _spread(entries.lower, given.lower, row)
        _spread(entries.upper, given.upper, row)
        for j in range(index(len(entries.cost))):
            if entries.cost[j] == np.inf:
                entries.cost[j] = entries.lower[j] = entries.upper[j] = 0
    weight, alpha, limit = batch.numbers[row, 0], batch.numbers[row, 1], batch.numbers[row, 2]
    return Terms(weight, alpha if weight > 0 else 0.0, limit, batch.kind if limit < np.inf else NO_SUM, 0.0)


@kernel
def load_matrix(shared: Matrices, stack: ndarray, row: int, b: ndarray, c: ndarray, work: Work) -> Matrices:
    """The matrices for a row, with Aᵀb in `work.c`. `stack` is empty, or holds each row's own A in place of `c`."""
    if not len(stack):
        copy(work.c, c[row])
        return shared
    matrix, norms, n = stack[row], shared.norms, index(len(work.c))
    for j in range(n):
        work.c[j] = norms[j] = shared.known[j] = 0
    for i in range(index(len(matrix))):
        measured = b[i]
        for j in range(n):
            work.c[j] += measured * matrix[i, j]
            norms[j] += matrix[i, j] * matrix[i, j]
    least = np.inf
    for j in range(n):
        if 0 < norms[j] < least:
            least = norms[j]
    for j in range(n):
        norms[j] = math.sqrt(max(norms[j], least if least < np.inf else 1.0))
        shared.inverse_norms[j] = 1 / norms[j]
    return Matrices(shared.gram, shared.columns, norms, shared.inverse_norms, shared.coarse, matrix, shared.known)


@kernel
def compute_row(matrix: ndarray, j: int, column: ndarray, row: ndarray, counting: ndarray) -> None:
    """Column j of A, and Aᵀ times it."""
    for i in range(index(len(column))):
        column[i] = -matrix[i, j]
    for i in range(index(len(row))):
        row[i] = 0
    cholesky.subtract_rows(row, 0, len(row), matrix, counting, column, len(column))
    for i in range(index(len(column))):
        column[i] = -column[i]


@inline
def fetch(data: Matrices, j: int, counting: ndarray) -> None:
    if len(data.matrix) and not data.known[j]:
        compute_row(data.matrix, j, data.columns[j], data.gram[j], counting)
        data.known[j] = True


@kernel
def add_row(target: ndarray, factor: float, row: ndarray) -> None:
    for i in range(index(len(target))):
        target[i] += factor * row[i]


@inline
def settle(data: Matrices, work: Work, j: int, value: float) -> None:
    """Record that entry j is not free."""
    work.rise[j] = 0 if value == 0 and work.entries.upper[j] > 0 else np.inf
    work.fall[j] = 0 if value == 0 and work.entries.lower[j] < 0 else np.inf
    work.pinned[j] = value != 0
    if value != 0:
        add_row(work.c, -value, data.gram[j])


@inline
def place(support: Support, entries: Entries, p: int, j: int, sign: float, kinked: bool) -> None:
    """Make entry j the support's p-th. If the objective has a kink at zero, it stays on its side of that."""
    support.members[p], support.sign[p] = j, sign
    support.low[p] = max(entries.lower[j], 0.0) if kinked and sign > 0 else entries.lower[j]
    support.high[p] = min(entries.upper[j], 0.0) if kinked and sign < 0 else entries.upper[j]


@kernel
def begin(data: Matrices, work: Work, x: ndarray, terms: Terms) -> int:
    """Clip x to its bounds, take the non-zeros between them as the support, factorise, and return its size."""
    support, entries, k = work.support, work.entries, 0
    work.multiplier[0] = 0
    for j in range(index(len(x))):
        work.rise[j] = 0 if entries.upper[j] > 0 else np.inf
        work.fall[j] = 0 if entries.lower[j] < 0 else np.inf
        work.pinned[j] = False
        x[j] = min(max(x[j] if abs(x[j]) < np.inf else 0.0, entries.lower[j]), entries.upper[j])
    for j in range(len(x)):
        if x[j] == 0:
            continue
        fetch(data, j, support.counting)
        inside = entries.lower[j] < x[j] < entries.upper[j]
        if inside and k < len(support.R):
            kinked = terms.kind != NO_SUM or terms.weight * entries.cost[j] > 0
            place(support, entries, k, j, math.copysign(1.0, x[j]), kinked)
            work.rise[j] = work.fall[j] = np.inf
            k += 1
        else:
            x[j] = min(max(0.0, entries.lower[j]), entries.upper[j]) if inside else x[j]
            settle(data, work, j, x[j])
    for p in range(k):
        j, row = support.members[p], support.R[p]
        for i in range(index(p), index(k)):
            row[i] = data.gram[j, index(support.members[i])]
        row[p] = max(row[p] + entries.ridge[j], cholesky.DAMPING * data.norms[j] ** 2)
    cholesky.factorise(support.R, k, support.counting, support.scratch)
    return k


@kernel
def fill_total(data: Matrices, work: Work, x: ndarray, terms: Terms) -> None:
    """A vertex of the simplex, or of its part within the bounds, at which the objective is low."""
    entries, left = work.entries, terms.limit
    for j in range(len(x)):
        x[j] = entries.lower[j]
        left -= x[j]
    while left > 0:
        best, gain = -1, -np.inf
        for j in range(len(x)):
            rate = work.c[j] - terms.weight * entries.cost[j] - left * data.norms[j] ** 2 / 2
            if rate > gain and x[j] < entries.upper[j]:
                best, gain = j, rate
        if best < 0:
            return
        room = entries.upper[best] - x[best]
        x[best], left = entries.upper[best] if room <= left else x[best] + left, left - room


@kernel
def squared_residual(data: Matrices, work: Work, b: ndarray, x: ndarray) -> float:
    """‖b − Ax‖², leaving b − Ax in `work.residual`. Through the Gram matrix it would cancel badly."""
    count = 0
    for j in range(len(x)):
        if x[j] != 0:
            work.keys[count], work.support.scratch[count] = j, x[j]
            count += 1
    copy(work.residual, b)
    cholesky.subtract_rows(work.residual, 0, len(b), data.columns, work.keys, work.support.scratch, count)
    return dot(work.residual, work.residual, len(b))
