"""The compiled active-set method: between a `Problem` and the CPU kernels' arrays."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...limits import DENSE_ENTRIES, GRAM_COLUMNS, STACK_COLUMNS, STACK_ENTRIES
from ...operators import Centred, Dense, Operator, SparseMatrix
from ...problem import Form, Iterate, Problem, certify, describe, form_of
from ..loop.driver import Options
from ..refinement import recertified
from ..solution import Outcome
from .base import Method, Solver, Start, measurements, needs_a_layer, no_kernels

if TYPE_CHECKING:  # importing the kernels loads Numba
    from ...kernels.gram import GramSolver, Job
    from ...kernels.working_set import WorkingSetSolver
    from ...kernels.workspace import Batch

_STAGES_A_SOLVE = 30  # of a path, which together cost about one cold solve


class Exact(Method):
    """It works and certifies in float64, then rounds to x's dtype. From a cold start, L1 − αL2 begins as L1."""

    title = "active set"

    def __init__(self, rest: Solver) -> None:
        super().__init__(rest)
        self.shared: GramSolver | WorkingSetSolver | None = None

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        if reason := needs_a_layer(options) or no_kernels(problem, start.x):
            return reason
        if not isinstance(problem.A, Dense | SparseMatrix | Centred):
            return f"it cannot read a {type(problem.A).__name__}"
        form = describe(problem, start.x)
        if isinstance(form, str):
            return form
        if form.slopes.groups is not None:
            return "the penalty has groups"
        if not problem.constrained:
            return None if problem.least_squares else f"Q is a {type(problem.Q).__name__}, not a plain b"
        if problem.Q.point() is None and problem.Q.ball() is None:
            return f"Q is a {type(problem.Q).__name__}, not a point or an L2 ball"
        plain = form.slopes.ridge is None and form.slopes.alpha is None and not form.bounds.has_sum
        return None if plain else "with constrained=True it takes only L1 and bounds"

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        from ...kernels.gram import Job

        x = start.x.double()
        exact = problem if start.x is x or problem.A.batch_shape else problem.at_precision(x)  # a stack goes in blocks
        form = form_of(problem, x)
        job = Job(
            float(options.tol), options.max_iter - int(start.spent.max()), options.observer.finished, start.chained
        )
        solve = self._pursue if problem.constrained else self._penalised
        iterate, measures, rounds = solve(exact, form, start._replace(x=x), job)
        outcome = Outcome.judged(iterate, measures, start.spent + rounds, options.tol, options.max_iter)
        if len(outcome.unfinished()):
            outcome = recertified(problem.at_precision(x), outcome, options.tol)
        return outcome if start.x is x else outcome.rounded(start.x)

    def _penalised(
        self, problem: Problem, form: Form, start: Start, job: "Job"
    ) -> tuple[Iterate, list[Tensor], Tensor]:
        x, b, center = start.x, measurements(problem, start.x), form.bounds.center
        # A dense start would only slow a convex solve, whose answer does not depend on it.
        usable = start.warm and (not problem.convex or int(form.free(x).sum(-1).max()) <= problem.A.shape[0])
        if usable and form.bounds.total is not None:
            assert problem.C is not None
            x = problem.C.project(x)
        if center is not None:
            x, b = x - center, b - problem.A.matvec(center.expand_as(x))
            lower, upper = (None if side is None else side - center for side in form.bounds[:2])
            form = form._replace(bounds=form.bounds._replace(lower=lower, upper=upper))
        batch, first = _batch(form, b), _array(x) if start.chained or (usable and x.any()) else None
        parts = [
            solver.solve(batch.rows(rows), None if first is None else first[rows], job)
            for solver, rows in self._solvers(problem.A, 1 + len(x) // _STAGES_A_SOLVE if start.chained else len(x))
        ]
        solution, out = _joined(parts)
        *measures, rounds, _ = out.T.contiguous()
        return Iterate(solution if center is None else solution + center), measures, rounds.long()

    def _pursue(self, problem: Problem, form: Form, start: Start, job: "Job") -> tuple[Iterate, list[Tensor], Tensor]:
        from ...kernels.workspace import ROUNDS

        x = start.x
        b, radius = problem.Q.ball() or (measurements(problem, x), x.new_zeros(()))
        batch = _batch(form, b.expand(len(x), problem.A.shape[0]))
        batch.numbers[:, 0], batch.numbers[:, 2] = 0, _array(radius)
        parts = [solver.pursue(batch.rows(rows), job) for solver, rows in self._solvers(problem.A, len(x))]
        solution, dual, out = _joined(parts)
        iterate = Iterate(solution, None, form.slopes.weight.unsqueeze(-1) * dual)
        return iterate, list(certify(problem.at_precision(x), iterate)), out[:, ROUNDS].long()

    def _solvers(self, A: Operator, samples: int) -> Iterator[tuple["GramSolver | WorkingSetSolver", slice]]:
        """Solvers, each with the rows that it serves."""
        from ...kernels.gram import StackSolver

        if not A.batch_shape:
            self.shared = self.shared or _solver(A, samples)
            self.name = self.shared.name
            yield self.shared, slice(None)
            return
        assert isinstance(A, Dense)
        if math.prod(A.shape) <= STACK_ENTRIES and A.shape[1] <= STACK_COLUMNS:
            self.name = StackSolver.name
            yield StackSolver(A.matrix.numpy()), slice(None)
            return
        for row, matrix in enumerate(A.matrix):
            solver = _solver(Dense(matrix.double()), 1)
            self.name = solver.name
            yield solver, slice(row, row + 1)


def gram_pays(A: Operator, samples: int) -> bool:
    """Forming AᵀA costs n/2 products with A, done at full speed; working sets cost about 250 such for each sample."""
    m, n = A.shape
    fits = n <= GRAM_COLUMNS and (isinstance(A, Dense) or m * n <= DENSE_ENTRIES)
    return fits and (n <= 500 * samples or m * n * n <= 1e8)


def _solver(A: Operator, samples: int) -> "GramSolver | WorkingSetSolver":
    from ...kernels.columns import DenseColumns, SparseColumns
    from ...kernels.gram import GramSolver
    from ...kernels.working_set import WorkingSetSolver

    if gram_pays(A, samples):
        return GramSolver(A.entries().T.numpy())
    if isinstance(A, Dense):
        return WorkingSetSolver(DenseColumns(A.matrix.numpy()))
    if isinstance(A, Centred):
        return WorkingSetSolver(SparseColumns(A.matrix.to_scipy().tocsc(), _array(A.direction)))
    assert isinstance(A, SparseMatrix)
    return WorkingSetSolver(SparseColumns(A.to_scipy().tocsc()))


def _batch(form: Form, b: Tensor) -> "Batch":
    from ...kernels.workspace import NO_SUM, RADIUS, TOTAL, Batch, Entries

    slopes, bounds = form
    kind, limit = (TOTAL, bounds.total) if bounds.radius is None else (RADIUS, bounds.radius)
    numbers = np.empty((len(b), 3))
    for position, (value, absent) in enumerate(((slopes.weight, 0.0), (slopes.alpha, 0.0), (limit, math.inf))):
        numbers[:, position] = absent if value is None else value.numpy()
    given = (slopes.entries, 1.0), (slopes.ridge, 0.0), (bounds.lower, -math.inf), (bounds.upper, math.inf)
    entries = (np.full((1, 1), absent) if value is None else _array(torch.atleast_2d(value)) for value, absent in given)
    return Batch(_array(b), numbers, Entries(*entries), NO_SUM if limit is None else kind)


def _joined(parts: Sequence[tuple[ndarray, ...]]) -> list[Tensor]:
    return [torch.from_numpy(np.concatenate(same) if len(same) > 1 else same[0]) for same in zip(*parts, strict=True)]


def _array(tensor: Tensor) -> ndarray:
    return tensor.double().contiguous().numpy()
