"""Wide problems, solved on a growing set of columns so that the whole Gram matrix is never formed."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray

from . import sparse_descent
from .gram import MEASURES, GramSolver, Job, product
from .measures import measure, squared_norm, strongest
from .workspace import Terms

_FIRST_COLUMNS = 64
_LEVEL_SHRINK = 0.1
_SWEEPS = 150  # between looks at the other columns
_FACTORISE_UP_TO = 400  # columns of a sparse matrix; past this, coordinate descent is cheaper


class WorkingSetSolver:
    """Alternates one product with all of A and an exact solve on the columns that matter."""

    def __init__(self, matrix: Any) -> None:
        """`matrix` is a float64 array or SciPy CSC matrix."""
        self.matrix, self.dense = matrix, isinstance(matrix, ndarray)
        self._forget()

    def _forget(self) -> None:
        self.chosen, self.columns, self.gram = (
            np.empty(0, np.int64),
            np.empty((0, self.matrix.shape[0])),
            np.empty((0, 0)),
        )

    def solve(self, b: ndarray, start: ndarray | None, weights: ndarray, job: Job) -> tuple[ndarray, ndarray]:
        x = np.zeros((len(b), self.matrix.shape[1])) if start is None else start.copy()
        out = np.zeros((len(b), MEASURES))
        for row in range(len(b)):
            if start is None or len(b) > 1:  # one warm-started sample is a path, whose columns are worth keeping
                self._forget()
            terms = Terms(*weights[row].tolist(), job.nonnegative)  # type: ignore[call-arg]
            if terms.alpha > 0 and start is None:
                self._solve_one(b[row], x[row], terms._replace(alpha=0.0), job._replace(tol=0.01), out[row])
            self._solve_one(b[row], x[row], terms, job, out[row])
            job.report(1)
        return x, out

    def _solve_one(self, b: ndarray, x: ndarray, terms: Terms, job: Job, out: ndarray) -> None:
        self._choose(np.setdiff1d(np.flatnonzero(x), self.chosen, assume_unique=True))
        level, idle, best = np.inf if not x.any() else terms.weight, 0, np.inf
        while True:
            residual, pull = self._pull(b, x)
            sizes = pull.copy() if terms.nonnegative else np.abs(pull)
            peak = strongest(pull, terms.nonnegative)
            measure(x, pull, squared_norm(residual), terms, out)
            if out[3] <= job.tol or out[4] >= job.budget or idle > 2:
                return
            level = max(terms.weight, _LEVEL_SHRINK * min(level, peak))
            sizes[self.chosen] = -np.inf
            fresh = np.flatnonzero(sizes > (level if x.any() or not terms.alpha else min(level, 0.999 * peak)))
            room = max(_FIRST_COLUMNS if self.dense else len(x) // 100, int(np.count_nonzero(x)))
            if len(fresh) > room:
                fresh = fresh[np.argpartition(sizes[fresh], -room)[-room:]]
            self._choose(np.sort(fresh))
            idle = 0 if len(fresh) or level > terms.weight or out[3] < best / 2 or out[3] > 1e-10 else idle + 1
            best = min(best, out[3])
            # While columns are still arriving in numbers, accuracy on the present ones is wasted.
            rough = level > terms.weight or len(fresh) > 0.02 * len(self.chosen)
            out[4] += max(1, self._restricted(b, x, terms._replace(weight=level), job, rough, int(job.budget - out[4])))

    def _pull(self, b: ndarray, x: ndarray) -> tuple[ndarray, ndarray]:
        """b − Ax and Aᵀ(b − Ax)."""
        if self.dense:
            residual = b - product(x[self.chosen], self.columns)
            return residual, product(residual, self.matrix)
        residual = b - self.block @ x[self.chosen] if len(self.chosen) else b
        return residual, self.matrix.T @ residual

    def _choose(self, fresh: ndarray) -> None:
        if not len(fresh):
            return
        self.chosen = np.concatenate([self.chosen, fresh])
        if not self.dense:
            self.block = self.matrix[:, self.chosen]
            return
        known = len(self.columns)
        added = torch.from_numpy(self.matrix).T.index_select(0, torch.from_numpy(fresh)).numpy()
        self.columns = np.concatenate([self.columns, added])
        gram = np.empty((len(self.chosen), len(self.chosen)))
        gram[:known, :known], gram[known:] = self.gram, product(added, self.columns.T)
        gram[:known, known:] = gram[known:, :known].T
        self.gram = gram

    def _restricted(self, b: ndarray, x: ndarray, terms: Terms, job: Job, rough: bool, budget: int) -> int:
        """Improve x on the chosen columns. Returns the rounds taken."""
        part = x[self.chosen]
        if not len(part):
            return 0
        if not self.dense and len(part) > _FACTORISE_UP_TO and (part.any() or not terms.alpha):
            tol = max(job.tol / 4, 0.05 if rough else 1e-14)
            rounds = sparse_descent.descend(self.block, b, part, terms, tol, min(budget, _SWEEPS))
        else:
            if self.dense:
                solver = GramSolver(self.columns, self.gram)
            else:
                block = self.block[np.unique(self.block.indices)]  # rows that these columns never touch add nothing
                solver, b = GramSolver(block.T.toarray(), (block.T @ block).toarray()), b[np.unique(self.block.indices)]
            # From a poor start, coordinate descent finds the support sooner than the active-set method would.
            warm = terms.alpha > 0 or (not rough and part.any()) or len(part) > len(b) // 2
            inner = Job(job.nonnegative, job.tol, budget)
            parts, out = solver.solve(b[None], part[None] if warm else None, np.array([terms[:3]]), inner)
            part, rounds = parts[0], int(out[0, 4])
        x[self.chosen] = part
        return rounds
