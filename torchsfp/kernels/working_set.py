"""Wide problems, solved on a growing set of columns so that the whole Gram matrix is never formed."""

import math

import numpy as np
from numpy import ndarray

from ..limits import GRAM_COLUMNS, SPARSE_FACTOR_COLUMNS
from . import sparse_descent
from .columns import DenseColumns, SparseColumns
from .gram import Job
from .measures import measure, violations
from .workspace import MEASURES, MULTIPLIER, NO_SUM, OPTIMALITY, ROUNDS, TOTAL, Batch, Entries, Terms

_FIRST_COLUMNS = 64
_LEVEL_SHRINK = 0.1
_SWEEPS = 150  # between looks at the other columns
_NEARLY = 0.7  # of γ: before factorising many columns, drop the idle ones whose correlation is below this


class WorkingSetSolver:
    """Alternates one product with all of A and an exact solve on the columns that matter."""

    name = "active set on working sets"

    def __init__(self, columns: DenseColumns | SparseColumns) -> None:
        self.columns = columns

    def solve(self, batch: Batch, start: ndarray | None, job: Job) -> tuple[ndarray, ndarray]:
        """x and its measures."""
        x = np.zeros((len(batch.b), self.columns.shape[1])) if start is None else start.copy()
        out = np.zeros((len(x), MEASURES))
        for row in range(len(x)):
            if job.chained and row:
                x[row] = x[row - 1]
            elif start is None or len(x) > 1:  # one warm-started sample is a path too, whose columns are worth keeping
                self.columns.forget()
            sample = _Sample(self.columns, batch.rows(slice(row, row + 1)), x[row], out[row], warm=start is not None)
            if sample.terms.alpha > 0 and start is None:
                sample.minimise(sample.terms._replace(alpha=0.0), job._replace(tol=0.01))
            sample.minimise(sample.terms, job)
            job.report(1)
        return x, out

    def pursue(self, batch: Batch, job: Job) -> tuple[ndarray, ndarray, ndarray]:
        """The least-L1 x within each limit of b, the multiplier and the measures."""
        size = len(batch.b)
        x, dual, out = np.zeros((size, self.columns.shape[1])), np.zeros_like(batch.b), np.zeros((size, MEASURES))
        for row in range(size):
            self.columns.forget()
            dual[row] = _Sample(self.columns, batch.rows(slice(row, row + 1)), x[row], out[row], warm=False).pursue(job)
            job.report(1)
        return x, dual, out


class _Sample:
    """Improves x and its measures `out` in place. Entries outside the chosen columns rest at their anchors."""

    def __init__(
        self, columns: DenseColumns | SparseColumns, batch: Batch, x: ndarray, out: ndarray, *, warm: bool
    ) -> None:
        self.columns, self.x, self.out, self.b, self.started = columns, x, out, batch.b[0], warm
        self.entries = entries = Entries(*(np.broadcast_to(part[0], len(x)).copy() for part in batch.entries))
        if np.isinf(batch.entries.cost).any():
            held = np.isinf(entries.cost)
            entries.cost[held] = entries.lower[held] = entries.upper[held] = 0
        weight, alpha, limit = batch.numbers[0].tolist()
        self.terms = Terms(weight, alpha * (weight > 0), limit, batch.kind if limit < math.inf else NO_SUM, 0.0)
        resting = np.clip(0.0, batch.entries.lower[0], batch.entries.upper[0])
        self.anchor, self.scores = np.broadcast_to(resting, len(x)), np.empty(len(x))
        self.shifted, self.descent_failed = bool(resting.any()), False
        self.rest = self.b - columns.whole_image(self.anchor.copy()) if self.shifted else self.b
        if warm or self.shifted:
            np.clip(x, entries.lower, entries.upper, out=x)
            missing = x != (0 if alpha else self.anchor)
            missing[columns.chosen] = False
            self._choose(np.flatnonzero(missing))

    def minimise(self, terms: Terms, job: Job) -> None:
        x, out, columns = self.x, self.out, self.columns
        level = math.inf if not self.started and terms.kind == NO_SUM and terms.weight > 0 else terms.weight
        idle, best, size = 0, math.inf, math.sqrt(np.einsum("i,i", self.b, self.b))
        if terms.kind == TOTAL and not self.started:
            self._choose_enough_for_total()
        if terms.kind != NO_SUM and len(columns.chosen):  # the multiplier is not known yet
            self._restricted(terms, job, rough=False)
        while True:
            residual = self._residual()
            correlation = columns.correlate(residual)
            last = (
                out[ROUNDS] >= job.budget
                or idle > 2
                or (self._factorises(terms) and len(columns.chosen) > GRAM_COLUMNS)
            )
            out[OPTIMALITY] = math.inf
            if level == terms.weight or last:
                squared = np.einsum("i,i", residual, residual)
                self.scores[:] = correlation
                measure(x, self.scores, self.entries, columns.norms, terms, squared, size, out)
            if out[OPTIMALITY] <= job.tol or last:
                return
            level = self._next_level(correlation, terms, level) if level > terms.weight else level
            escaping = terms.alpha > 0 and not x.any()
            fresh = self._add_violators(correlation, terms._replace(weight=level * (1 - terms.alpha * escaping)))
            stuck = not fresh and level == terms.weight and not out[OPTIMALITY] < best / 2
            idle, best = (
                idle + 1 if stuck and (self._factorises(terms) or not self.descent_failed) else 0,
                min(best, out[OPTIMALITY]),
            )
            if self.descent_failed and isinstance(columns, SparseColumns):
                near = np.abs(correlation[columns.chosen]) >= _NEARLY * level * self.entries.cost[columns.chosen]
                columns.keep(near | (x[columns.chosen] != 0))
            if self._factorises(terms) and len(columns.chosen) > GRAM_COLUMNS:
                continue  # to measure x, and leave it to another method
            # While columns are still arriving in numbers, accuracy on the present ones is wasted.
            rough = level > terms.weight or fresh > 0.02 * len(columns.chosen)
            self._restricted(terms._replace(weight=level), job, rough)

    def pursue(self, job: Job) -> ndarray:
        """Lower γ in stages until the residual has the right length on all the columns. Returns the multiplier."""
        columns, out, lasso = self.columns, self.out, Terms(0.0, 0.0, math.inf, NO_SUM, 0.0)
        correlation, dual, level, ended = columns.correlate(self._residual()), np.zeros_like(self.b), math.inf, False
        if np.linalg.norm(self.rest) <= self.terms.limit:
            return dual
        while out[ROUNDS] < job.budget:
            lowest = 0.0 if ended else self._next_level(correlation, lasso, level) or _LEVEL_SHRINK * min(level, 1.0)
            if (
                not self._add_violators(
                    correlation, lasso._replace(weight=level * (1 + job.tol / 4) if ended else lowest)
                )
                and ended
            ):
                break
            too_many = len(columns.chosen) > GRAM_COLUMNS or (
                isinstance(columns, SparseColumns) and not columns.can_densify
            )
            if too_many or not len(columns.chosen):
                break
            batch = self._batch(self.terms._replace(weight=lowest))
            start = (self.x[columns.chosen][None], level) if level < math.inf else None
            solver = columns.solver(isinstance(columns, SparseColumns) or start is None)
            part, duals, found = solver.pursue(batch, Job(job.tol, int(job.budget - out[ROUNDS])), start)
            self.x[columns.chosen], dual, level = part[0], duals[0], found[0, MULTIPLIER]
            out[ROUNDS], ended = out[ROUNDS] + found[0, ROUNDS], not found[0, OPTIMALITY]
            correlation = columns.correlate(-level * dual)
        return dual

    def _residual(self) -> ndarray:
        chosen = self.columns.chosen
        return self.rest - self.columns.image(self.x[chosen] - self.anchor[chosen]) if len(chosen) else self.rest

    def _next_level(self, correlation: ndarray, terms: Terms, level: float) -> float:
        peak = violations(self.x, correlation, self.entries, self.columns.norms, terms, 0.0, self.scores)
        return max(terms.weight, _LEVEL_SHRINK * min(level, peak))

    def _add_violators(self, correlation: ndarray, terms: Terms) -> int:
        """Choose the columns whose correlation most exceeds their cost, and return how many."""
        columns, scores = self.columns, self.scores
        violations(self.x, correlation, self.entries, columns.norms, terms, self.out[MULTIPLIER], scores)
        scores[columns.chosen] = 0
        fresh = np.flatnonzero(scores > 0)
        least = _FIRST_COLUMNS if isinstance(columns, DenseColumns) else max(_FIRST_COLUMNS, len(scores) // 100)
        room = max(least, int(np.count_nonzero(self.x[columns.chosen] != self.anchor[columns.chosen])))
        if len(fresh) > room:
            fresh = fresh[np.argpartition(scores[fresh], -room)[-room:]]
        self._choose(np.sort(fresh))
        return len(fresh)

    def _choose(self, fresh: ndarray) -> None:
        if len(fresh):
            self.columns.choose(fresh)

    def _choose_enough_for_total(self) -> None:
        left = self.terms.limit - self.anchor.sum()
        order = np.argsort(left * self.columns.norms**2 / 2 - self.columns.correlate(self.rest))
        enough = np.searchsorted(np.cumsum((self.entries.upper - self.anchor)[order]), left) + _FIRST_COLUMNS
        self._choose(np.setdiff1d(order[:enough], self.columns.chosen))

    def _factorises(self, terms: Terms) -> bool:
        size = len(self.columns.chosen)
        small = size <= SPARSE_FACTOR_COLUMNS or (self.descent_failed and size <= GRAM_COLUMNS)
        beyond_descent = terms.kind != NO_SUM or (terms.alpha > 0 and not self.x.any())
        return isinstance(self.columns, DenseColumns) or small or beyond_descent

    def _batch(self, terms: Terms) -> Batch:
        """The problem on the chosen columns."""
        chosen, b, limit = self.columns.chosen, self.b, terms.limit
        if self.shifted:
            b = self.rest + self.columns.image(self.anchor[chosen])
            limit -= (np.abs(self.anchor).sum() - np.abs(self.anchor[chosen]).sum()) * (terms.kind != NO_SUM)
        entries = Entries(*(part[chosen][None] for part in self.entries))
        return Batch(b[None], np.array([[terms.weight, terms.alpha, limit]]), entries, terms.kind)

    def _restricted(self, terms: Terms, job: Job, rough: bool) -> None:
        """Improve x on the chosen columns."""
        columns, out, batch = self.columns, self.out, self._batch(terms)
        part, inner, rounds = self.x[columns.chosen], Job(job.tol, int(job.budget - out[ROUNDS])), 0
        if isinstance(columns, SparseColumns) and not self._factorises(terms):
            tol, sweeps = max(job.tol / 4, 0.05 if rough else 1e-14), min(inner.budget, _SWEEPS)
            entries = Entries(*(values[0] for values in batch.entries))
            rounds, settled = sparse_descent.descend(columns, batch.b[0], part, entries, terms, tol, sweeps)
            self.descent_failed = not (settled or rough)
        elif isinstance(columns, SparseColumns) and len(part):
            c = (columns.block.T @ columns.centred(batch.b[0]))[None]
            start = part[None] if self.started else None
            parts, found = columns.solver(False).solve(batch._replace(b=np.empty((1, 0))), start, inner, c)
            part, rounds, out[MULTIPLIER] = parts[0], found[0, ROUNDS], found[0, MULTIPLIER]
        elif len(part):
            # From a poor start, coordinate descent finds the support sooner than the active-set method would.
            warm = self.started and (
                terms.alpha > 0 or terms.kind != NO_SUM or not rough or len(part) > len(self.b) // 2
            )
            parts, found = columns.solver(not warm).solve(batch, part[None] if warm else None, inner)
            part, rounds, out[MULTIPLIER] = parts[0], found[0, ROUNDS], found[0, MULTIPLIER]
        self.x[columns.chosen], self.started = part, True
        out[ROUNDS] += max(1, rounds)
