"""Split feasibility with a box for C and a box for Q, which is the first phase of a linear program."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...batched import map_state
from ...limits import LINEAR_PROGRAM_ENTRIES
from ...operators import Dense, Operator, SparseMatrix
from ...problem import Iterate, Problem, SplitProblem, certify
from ...sets import Bounds
from ...tensors import like
from ..loop.driver import Options
from ..solution import Outcome, Status
from .base import Method, Solver, Start, needs_a_layer
from .linear_program import count_entries, sides_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A layer goes first, for about as long as the simplex method would take: so many iterations, and so many more for each
# entry of a typical row. It finishes most dense problems, whose simplex steps are dear.
_TRIAL, _TRIAL_PER_ENTRY = 50, 20


class LinearFeasibility(Method):
    """SciPy's HiGHS decides what a short run of a layer leaves open, one sample at a time on the CPU."""

    title = "HiGHS"
    delegates, waits = True, 2

    def __init__(self, rest: Solver) -> None:
        super().__init__(rest)
        self.name = ""

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        if isinstance(problem, SplitProblem) or problem.penalty is not None or problem.least_squares:
            return "it needs a feasibility problem with no penalty"
        boxes = problem.Q.bounds(), Bounds() if problem.C is None else problem.C.bounds()
        if start.x.is_complex() or any(box is None or box.has_sum for box in boxes):
            return "C and Q are not both real boxes"
        if not problem.A.is_matrix:
            return f"A is a {type(problem.A).__name__}, not a matrix"
        return "A is too large" if count_entries(problem.A) > LINEAR_PROGRAM_ENTRIES else needs_a_layer(options)

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        trial = _TRIAL + _TRIAL_PER_ENTRY * count_entries(problem.A) // sum(problem.A.shape)
        outcome = self.rest(problem, start, replace(options, max_iter=min(trial, options.max_iter)))
        rows = ((outcome.status != Status.CONVERGED) & (outcome.iterations < options.max_iter)).nonzero().squeeze(-1)
        if not len(rows):
            return outcome
        self.name = self.title if start.x.is_cpu else f"{self.title} on the CPU"
        found = _decide(problem.rows(rows), outcome.rows(rows), options)
        return outcome.updated(rows, found)


def _decide(problem: Problem, left: Outcome, options: Options) -> Outcome:
    from .polyhedra import Polyhedron, closest_compromise, feasible_point

    there = left.iterate.x
    x = there.cpu().double().nan_to_num(0, 0, 0)
    exact = problem.map_data(lambda data, _: data.cpu()).at_precision(x)
    box = Bounds() if exact.C is None else exact.C.bounds()
    sides = [*sides_of(box, *x.shape), *sides_of(exact.Q.bounds(), len(x), exact.A.shape[0])]
    empty, matrix = torch.zeros(len(x), dtype=torch.bool), None
    for row in range(len(x)):
        if matrix is None or exact.A.batch_shape:
            matrix = _sparse(Dense(exact.A.entries()[row]) if exact.A.batch_shape else exact.A, x)
        polyhedron = Polyhedron(matrix, *(side[row] for side in sides))
        point, empty[row] = feasible_point(polyhedron)
        x[row] = torch.from_numpy(closest_compromise(polyhedron) if point is None else point)
    spent = left.iterations.cpu().clamp(max=options.max_iter - 1)
    outcome = Outcome.judged(Iterate(x), certify(exact, Iterate(x)), spent, options.tol, options.max_iter)
    # A compromise that is within tol of Q is an answer, as where only the data's rounding keeps the sets apart.
    status = outcome.status.masked_fill(empty & (outcome.status != Status.CONVERGED), Status.INFEASIBLE)
    return map_state(lambda part: part.to(there.device), outcome._replace(status=status).rounded(there))


def _sparse(A: Operator, x: Tensor) -> "csr_array":
    import scipy.sparse

    return scipy.sparse.csr_array(A.to_scipy() if isinstance(A, SparseMatrix) else like(A.entries(x), x).numpy())
