"""Linear systems on each sample's own support."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from . import cholesky
from .jit import entry, in_parallel, index
from .vectors import dot

_DEPENDENT = 1e-12  # of a diagonal entry: a smaller pivot means that a column depends on the earlier ones


@entry
def _solve_rows(
    gram: ndarray,
    places: ndarray,
    stack: ndarray,
    free: ndarray,
    diagonal: ndarray,
    rank_one: ndarray,
    sides: ndarray,
    singular: ndarray,
    R: ndarray,
    columns: ndarray,
    members: ndarray,
    vectors: ndarray,
) -> None:
    inside, counting, scratch, sizes = members[0], members[1], vectors[0], vectors[1]
    for row in range(len(free)):
        k = 0
        for j in range(free.shape[1]):
            inside[k] = j
            k += free[row, j]
        if len(stack):
            for i in range(columns.shape[1]):
                for p in range(index(k)):
                    columns[p, i] = stack[row, i, inside[p]]
        for p in range(k):
            j = inside[p]
            for q in range(index(p), index(k)):
                R[p, q] = (
                    dot(columns[p], columns[q], columns.shape[1]) if len(stack) else gram[places[j], places[inside[q]]]
                )
            if len(rank_one):
                for q in range(index(p), index(k)):
                    R[p, q] += rank_one[row, j] * rank_one[row, inside[q]]
            R[p, p] += diagonal[row if len(diagonal) > 1 else 0, j if diagonal.shape[1] > 1 else 0]
            sizes[p] = R[p, p] = R[p, p] if R[p, p] > 0 else 1e300
        cholesky.factorise(R, k, counting, scratch)
        for p in range(k):
            if _DEPENDENT * sizes[p] * R[p, p] ** 2 > 1:
                singular[row], R[p, p] = True, 0
        for side in range(sides.shape[1]):
            right = sides[row, side]
            for p in range(index(k)):
                scratch[p] = right[inside[p]]
            cholesky.solve_lower(R, k, scratch)
            cholesky.solve_upper(R, k, scratch)
            for j in range(index(len(right))):
                right[j] = 0
            for p in range(index(k)):
                right[inside[p]] = scratch[p]


def solve_on_supports(
    gram: ndarray, places: ndarray, stack: ndarray, free: ndarray, diagonal: ndarray, rank_one: ndarray, sides: ndarray
) -> ndarray:
    """Solve (AᵀA + diagonal + vvᵀ)u = side on the `free` entries, for `sides` `(batch, count, n)`, in place.

    Either `stack` holds each sample's A, or `gram[places[i], places[j]]` is an entry of the shared AᵀA. `rank_one` is
    v, or empty. Returns whether each system was singular; its dependent entries are then left at zero.
    """
    n, most, singular = free.shape[1], max(1, int(np.count_nonzero(free, axis=1).max())), np.zeros(len(free), np.bool_)

    def make_worker() -> Callable[[int, int], None]:
        members = np.tile(np.arange(n + 1), (2, 1))
        scratch = np.empty((most, most | 8)), np.empty((most, stack.shape[1])), members, np.empty((2, most))

        def worker(first: int, last: int) -> None:
            rows = slice(first, last)
            own = (
                np.require(stack[rows], np.float64, ["C", "W"]),
                free[rows],
                diagonal[rows] if len(diagonal) > 1 else diagonal,
            )
            _solve_rows(gram, places, *own, rank_one[rows], sides[rows], singular[rows], *scratch)

        return worker

    in_parallel(make_worker, len(free), max(1, min(len(free) // 16, 256)))
    return singular
