"""An upper Cholesky factor R of the Gram matrix on a changing support. Its diagonal is stored inverted."""

import math

from numpy import ndarray

from .jit import index, kernel

# Added to the diagonal, relatively. Dependent columns then give a long step along their null direction, which the
# active-set method cuts short at the first entry to reach zero.
DAMPING = 1e-13


@kernel
def subtract_rows(
    target: ndarray, first: int, last: int, matrix: ndarray, rows: ndarray, weights: ndarray, k: int
) -> None:
    """target[first:last] −= Σ weights[p]·matrix[rows[p], first:last], four rows to a pass."""
    p = 0
    while p + 4 <= k:
        a, b, c, d = index(rows[p]), index(rows[p + 1]), index(rows[p + 2]), index(rows[p + 3])
        wa, wb, wc, wd = weights[p], weights[p + 1], weights[p + 2], weights[p + 3]
        for i in range(index(first), index(last)):
            target[i] -= wa * matrix[a, i] + wb * matrix[b, i] + wc * matrix[c, i] + wd * matrix[d, i]
        p += 4
    for rest in range(p, k):
        a, wa = index(rows[rest]), weights[rest]
        for i in range(index(first), index(last)):
            target[i] -= wa * matrix[a, i]


@kernel
def factorise(R: ndarray, k: int, counting: ndarray, scratch: ndarray) -> None:
    """Replace the upper triangle of R[:k, :k] with its factor."""
    for p in range(k):
        row = R[p]
        diagonal = row[p]
        for i in range(index(p)):
            scratch[i] = R[i, p]
        subtract_rows(row, p, k, R, counting, scratch, p)
        inverse = 1 / math.sqrt(max(row[p], 0.0) + DAMPING * diagonal)
        for i in range(index(p), index(k)):
            row[i] *= inverse
        row[p] = inverse


@kernel
def solve_lower(R: ndarray, k: int, v: ndarray) -> None:
    """v ← R⁻ᵀv, two rows to a pass."""
    p = index(0)
    one, two = index(1), index(2)
    while p + two <= index(k):
        q = p + one
        first = v[p] * R[p, p]
        second = (v[q] - first * R[p, q]) * R[q, q]
        v[p], v[q] = first, second
        for i in range(p + two, index(k)):
            v[i] -= first * R[p, i] + second * R[q, i]
        p += two
    if p < index(k):
        v[p] *= R[p, p]


@kernel
def solve_upper(R: ndarray, k: int, v: ndarray) -> None:
    """v ← R⁻¹v, two rows to a pass."""
    end = k
    if end % 2:
        end -= 1
        v[end] *= R[end, end]
    while end:
        p, q = index(end - 2), index(end - 1)
        first = second = 0.0
        for i in range(index(end), index(k)):
            first += R[p, i] * v[i]
            second += R[q, i] * v[i]
        v[q] = (v[q] - second) * R[q, q]
        v[p] = (v[p] - first - R[p, q] * v[q]) * R[p, p]
        end -= 2


@kernel
def append(R: ndarray, k: int, column: ndarray, diagonal: float, scale: float) -> None:
    """Extend the factor from k columns to k + 1, given the Gram matrix's new column, which becomes the factor's."""
    solve_lower(R, k, column)
    pivot = diagonal
    for i in range(index(k)):
        R[i, k] = column[i]
        pivot -= column[i] * column[i]
    R[k, k] = 1 / math.sqrt(max(pivot, 0.0) + DAMPING * scale)


@kernel
def remove(R: ndarray, k: int, position: int, scratch: ndarray) -> None:
    """Delete a column. Its row is folded into the rows below by Givens rotations."""
    for p in range(index(position)):
        for i in range(index(position), index(k - 1)):
            R[p, i] = R[p, i + index(1)]
    for i in range(index(position), index(k - 1)):
        scratch[i] = R[position, i + index(1)]
    for p in range(position, k - 1):
        diagonal, row, below = 1 / R[p + 1, p + 1], R[p], R[p + 1]
        inverse = 1 / math.sqrt(diagonal * diagonal + scratch[p] * scratch[p])
        cosine, sine = diagonal * inverse, scratch[p] * inverse
        row[p] = inverse
        for i in range(index(p + 1), index(k - 1)):
            entry = below[i + index(1)]
            row[i] = cosine * entry + sine * scratch[i]
            scratch[i] = cosine * scratch[i] - sine * entry
