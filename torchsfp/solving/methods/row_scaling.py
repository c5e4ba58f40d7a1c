"""Feasibility with rows in mixed units, restated with rows that are about equally long."""

from torch import Tensor

from ...linalg import equalising_factors
from ...operators import Dense, Diagonal
from ...problem import Problem, SplitProblem
from ...sets import Box
from ...tensors import length, like
from ..loop.driver import Options
from ..solution import Outcome, Status
from .base import Method, Start

_UNEVEN = 30.0  # of the longest row to the shortest. An operator's norms are only estimates.


class RowScaling(Method):
    """Scaling rows keeps the feasible points, but moves the closest compromise, which is then sought as stated."""

    title = "rows of equal length"
    passes_on, delegates = False, True

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        if isinstance(problem, SplitProblem) or problem.penalty is not None or not problem.convex:
            return "it needs a convex feasibility problem"
        if (box := problem.Q.bounds()) is None or box.has_sum or problem.least_squares or start.x.is_complex():
            return "Q is not a real box"
        if not options.tol:
            return "tol=0 asks for a layer's exact iterations"
        return None if (_factors(problem, start.x) != 1).any() else "they already are"

    def restated(self, problem: Problem, start: Start) -> Problem:
        A, box, factors = problem.A, problem.Q.bounds(), _factors(problem, start.x)
        assert box is not None
        Q = Box(*(None if side is None else like(side, factors) * factors for side in box[:2]))
        return problem.replace(
            A=Dense(factors.unsqueeze(-1) * A.matrix) if isinstance(A, Dense) else Diagonal(factors) @ A, Q=Q
        )

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        self.name = ""
        outcome = self.rest(self.restated(problem, start), start, options)
        residual = length(problem.residual(outcome.iterate.x))
        outcome = outcome._replace(objective=residual.square() / 2, residual=residual, step=None)
        rows = (outcome.status == Status.INFEASIBLE).nonzero().squeeze(-1)
        if not len(rows):
            return outcome
        with options.observer.stage(rows):
            found = self.rest(problem.rows(rows), Start.after(outcome.rows(rows)), options)
        unsettled = (found.status == Status.MAX_ITER) | (found.status == Status.STALLED)
        return outcome.updated(rows, found._replace(status=found.status.masked_fill(unsettled, Status.INFEASIBLE)))


def _factors(problem: Problem, x: Tensor) -> Tensor:
    return equalising_factors(problem.A.row_norms(x), _UNEVEN)
