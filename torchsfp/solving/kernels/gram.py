"""Batches that share one Gram matrix."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from .constrained import pursue_rows
from .jit import in_parallel
from .penalised import solve_rows
from .workspace import Matrices, Work

MEASURES = 5  # the objective, ‖r‖, the gap, the optimality and the rounds taken


class Job(NamedTuple):
    """What is common to the samples of one call."""

    nonnegative: bool
    tol: float
    budget: int
    report: Callable[[int], None] = lambda samples: None


def product(left: ndarray, right: ndarray) -> ndarray:
    """A matrix product on torch's threads. NumPy's own pool would compete with them."""
    return torch.matmul(torch.from_numpy(left), torch.from_numpy(right)).numpy()


def gram_matrix(columns: ndarray) -> ndarray:
    """columns·columnsᵀ. A large one is built from blocks, half of which come free by symmetry."""
    half = len(columns) // 2
    if half < 512:
        return product(columns, columns.T)
    gram = np.empty((len(columns), len(columns)))
    gram[:half, :half], gram[half:, half:] = gram_matrix(columns[:half]), gram_matrix(columns[half:])
    gram[:half, half:] = product(columns[:half], columns[half:].T)
    torch.from_numpy(gram)[half:, :half] = torch.from_numpy(gram)[:half, half:].T
    return gram


class GramSolver:
    """Forms AᵀA once, then solves any number of samples on it."""

    def __init__(self, columns: ndarray, gram: ndarray | None = None) -> None:
        columns = np.ascontiguousarray(columns)
        self.data = Matrices.of(gram_matrix(columns) if gram is None else gram, columns)

    def solve(self, b: ndarray, start: ndarray | None, weights: ndarray, job: Job) -> tuple[ndarray, ndarray]:
        """x and its measures. `weights` has the columns γ, l2 and α."""
        c = product(b, self.data.columns.T)
        x, out = c if start is None else start.copy(), np.empty((len(b), MEASURES))
        warm, roomy = start is not None, start is not None or bool(weights[:, 1].any())

        def solve_block(work: Work, rows: slice) -> None:
            options = (job.nonnegative, job.tol, job.budget)
            solve_rows(self.data, work, b[rows], c[rows], x[rows], warm, weights[rows], *options, out[rows])

        self._spread(solve_block, len(b), roomy, job)
        return x, out

    def pursue(self, b: ndarray, radius: ndarray, job: Job) -> tuple[ndarray, ndarray, ndarray]:
        """The least-L1 x within `radius` of b, the multiplier, and the rounds taken."""
        x, dual, rounds = product(b, self.data.columns.T), np.empty_like(b), np.empty(len(b), np.int64)

        def solve_block(work: Work, rows: slice) -> None:
            options = (job.nonnegative, job.tol, job.budget)
            pursue_rows(self.data, work, b[rows], x[rows], dual[rows], radius[rows], *options, rounds[rows])

        self._spread(solve_block, len(b), False, job)
        return x, dual, rounds

    def _spread(self, solve_block: Callable[[Work, slice], None], size: int, roomy: bool, job: Job) -> None:
        n, m = self.data.columns.shape

        def make_worker() -> Callable[[int, int], None]:
            work = Work.of(m, n, n if roomy else min(n, 2 * m + 64))

            def worker(first: int, last: int) -> None:
                solve_block(work, slice(first, last))
                job.report(last - first)

            return worker

        in_parallel(make_worker, size, max(1, min(size // 16, 4_000_000 // (m * n))))
