"""OSCAR by working sets: between a `Problem` and the CPU kernel's arrays."""

import torch

from ...operators import Dense, SparseMatrix
from ...penalties import OSCAR
from ...problem import Iterate, Problem, certify
from ...sets import NonNegative
from ..loop.driver import Options
from ..solution import Outcome
from .base import Method, Start, measurements, needs_a_layer, no_kernels

_MOST_ROUNDS = 60


class SortedL1(Method):
    """It works and certifies in float64, then rounds to x's dtype."""

    title = "FISTA on working sets"

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        penalty = problem.penalty
        if type(penalty) is not OSCAR or not problem.least_squares:
            return "it needs the penalty OSCAR and a plain b"
        if not (problem.C is None or type(problem.C) is NonNegative):
            return "it takes no C but NonNegative"
        if not isinstance(problem.A, Dense | SparseMatrix):
            return f"it cannot read a {type(problem.A).__name__}"
        unweighted = (penalty.rank_weights(start.x)[..., 0] == 0).any()
        return needs_a_layer(options) or no_kernels(problem, start.x) or ("a weight is zero" if unweighted else None)

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        from ...kernels.sorted_l1 import solve_sorted

        x = (start.x if problem.C is None else start.x.relu()).to(torch.float64, copy=True).contiguous()
        exact = problem.at_precision(x)
        A, penalty, spent = exact.A, exact.penalty, start.spent.clone()
        assert isinstance(penalty, OSCAR)
        matrix = A.to_scipy().tocsc() if isinstance(A, SparseMatrix) else A.entries().numpy()
        b, weights = (
            part.contiguous().numpy() for part in (measurements(exact, x), penalty.rank_weights(x).expand(x.shape))
        )
        for row in range(len(x)):
            own, budget = (
                matrix[row] if A.batch_shape else matrix,
                min(_MOST_ROUNDS, options.max_iter - int(spent[row])),
            )
            settings = {"signed": problem.C is None, "tol": 0.9 * options.tol, "budget": budget}
            spent[row] += solve_sorted(own, b[row], weights[row], x[row].numpy(), **settings)  # type: ignore[arg-type]
            options.observer.finished(1)
        outcome = Outcome.judged(Iterate(x), certify(exact, Iterate(x)), spent, options.tol, options.max_iter)
        return outcome.rounded(start.x)
