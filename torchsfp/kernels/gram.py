"""Batches that are solved on Gram matrices: one that they share, or one for each sample."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from .jit import in_parallel
from .workspace import MEASURES, MULTIPLIER, Batch, Matrices, Work, padded

_NO_MATRIX, _NO_STACK = np.empty((0, 0)), np.empty((0, 0, 0))
# The mean squared correlation of two columns, times the rank that they could span, is 1 for a random matrix. Far above
# that, coordinate descent spreads x over look-alike columns, which the active-set method must then drop one by one.
_COHERENT = 2.0
_DESCEND_FROM = 128  # rows; a smaller support is found sooner one entry at a time


class Job(NamedTuple):
    """What is common to the samples of one call."""

    tol: float
    budget: int
    report: Callable[[int], None] = lambda samples: None
    chained: bool = False  # whether each row of a warm start goes on from the answer before it


def product(left: ndarray, right: ndarray) -> ndarray:
    """A matrix product on torch's threads. NumPy's own pool would compete with them."""
    return torch.matmul(torch.from_numpy(left), torch.from_numpy(right)).numpy()


def gram_matrix(columns: ndarray) -> ndarray:
    """columns·columnsᵀ. A large one is built from blocks, half of which come free by symmetry."""
    half = len(columns) // 2
    if half < 128:
        return product(columns, columns.T)
    gram = np.empty((len(columns), len(columns)))
    gram[:half, :half], gram[half:, half:] = gram_matrix(columns[:half]), gram_matrix(columns[half:])
    gram[:half, half:] = product(columns[:half], columns[half:].T)
    torch.from_numpy(gram)[half:, :half] = torch.from_numpy(gram)[:half, half:].T
    return gram


def usable_norms(squares: ndarray) -> ndarray:
    """Columns' norms from their squares, with the least of the others for an empty column."""
    return np.sqrt(np.maximum(squares, squares[squares > 0].min() if (squares > 0).any() else 1.0))


def _cosines(gram: ndarray, norms: ndarray, rows: int) -> ndarray:
    """The float32 matrix for coordinate descent, or an empty one if the columns are too alike for it."""
    some = slice(None, None, max(1, len(gram) // 64))
    spread = np.square(gram[some] / norms / norms[some, None]).sum(1).mean() - 1
    if spread * rows > _COHERENT * len(gram):
        return padded(0, 0)
    coarse = padded(len(gram), len(gram))
    inverse = torch.from_numpy(1 / norms)
    for first in range(0, len(gram), 128):
        block = slice(first, first + 128)
        torch.from_numpy(coarse)[block, : len(gram)] = (torch.from_numpy(gram[block]) * inverse).mul_(
            inverse[block, None]
        )
    return coarse


class GramSolver:
    """Forms AᵀA once, then solves any number of samples on it.

    Args:
        columns: Aᵀ.
        gram: AᵀA, if it is known.
        descend: whether a cold start may begin with coordinate descent.
    """

    name = "active set on the Gram matrix"

    def __init__(self, columns: ndarray, gram: ndarray | None = None, *, descend: bool = True) -> None:
        columns = torch.from_numpy(columns).contiguous().numpy()
        self.shape = columns.shape[::-1]
        gram = gram_matrix(columns) if gram is None else gram
        norms = usable_norms(gram.diagonal())
        coarse = _cosines(gram, norms, self.shape[0]) if descend and min(self.shape) >= _DESCEND_FROM else padded(0, 0)
        self.data = Matrices(gram, columns, norms, 1 / norms, coarse, _NO_MATRIX, np.empty(0, np.bool_))

    def _correlate(self, b: ndarray) -> ndarray:
        return product(b, self.data.columns.T)

    def _matrices(self) -> Matrices:
        return self.data

    def _stack(self, rows: slice) -> ndarray:
        return _NO_STACK

    def solve(self, batch: Batch, start: ndarray | None, job: Job, c: ndarray | None = None) -> tuple[ndarray, ndarray]:
        """x and its measures. `c` is Aᵀb, for a solver that was given AᵀA and no rows of A."""
        from .penalised import solve_rows

        roomy = start is not None or c is not None or bool(batch.entries.ridge.any())
        c, warm = self._correlate(batch.b) if c is None else c, start is not None
        x, out = c if start is None else start.copy(), np.empty((len(c), MEASURES))

        def solve_block(data: Matrices, work: Work, rows: slice) -> None:
            arrays = self._stack(rows), work, batch.rows(rows), c[rows], x[rows]
            solve_rows(data, *arrays, warm, job.chained, *job[:2], out[rows])

        self._spread(solve_block, len(x), roomy, job)
        return x, out

    def pursue(
        self, batch: Batch, job: Job, start: tuple[ndarray, float] | None = None
    ) -> tuple[ndarray, ndarray, ndarray]:
        """The least-L1 x within each limit of b, the multiplier and the measures. A start is x and the γ it suits."""
        from .pursuit import pursue_rows

        c, dual, out = self._correlate(batch.b), np.empty_like(batch.b), np.zeros((len(batch.b), MEASURES))
        x, out[:, MULTIPLIER] = (c, 0.0) if start is None else (start[0].copy(), start[1])

        def solve_block(data: Matrices, work: Work, rows: slice) -> None:
            arrays = c[rows], x[rows], dual[rows]
            pursue_rows(data, self._stack(rows), work, batch.rows(rows), *arrays, *job[:2], out[rows])

        self._spread(solve_block, len(x), False, job)
        return x, dual, out

    def _spread(self, solve_block: Callable[[Matrices, Work, slice], None], size: int, roomy: bool, job: Job) -> None:
        m, n = self.shape

        def make_worker() -> Callable[[int, int], None]:
            data, work = self._matrices(), Work.of(m, n, n if roomy else min(n, 2 * m + 64))

            def worker(first: int, last: int) -> None:
                solve_block(data, work, slice(first, last))
                job.report(last - first)

            return worker

        in_parallel(make_worker, size, size if job.chained else max(1, min(size // 16, 4_000_000 // max(m * n, 1))))


class StackSolver(GramSolver):
    """One small matrix for each sample, `(batch, m, n)`. Only the rows of AᵀA that a support touches are formed."""

    def __init__(self, stack: ndarray) -> None:
        self.stack, self.shape = stack, stack.shape[1:]

    def _correlate(self, b: ndarray) -> ndarray:
        return np.empty((len(b), self.shape[1]))

    def _matrices(self) -> Matrices:
        m, n = self.shape
        vectors = np.empty(n), np.empty(n)
        return Matrices(np.empty((n, n)), np.empty((n, m)), *vectors, padded(0, 0), _NO_MATRIX, np.empty(n, np.bool_))

    def _stack(self, rows: slice) -> ndarray:
        return np.require(self.stack[rows], np.float64, ["C", "W"])
