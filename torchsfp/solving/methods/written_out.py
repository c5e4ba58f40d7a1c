"""A small operator as its matrix, which opens the exact methods to it."""

import math

from ...limits import DENSE_AT_ONCE_ENTRIES, WRITTEN_OUT_SIDE
from ...operators import Dense, Repeated
from ...problem import Problem, SplitProblem
from ...sets import Point
from ..loop.driver import Options
from ..solution import Outcome
from .base import Method, Start, needs_a_layer
from .joint import declines_joint


class WrittenOut(Method):
    title = "A as a matrix"
    passes_on, delegates = False, True

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        A, penalty = problem.A, problem.penalty
        if A.is_matrix:
            return "it already is one"
        if reason := A.declines_entries():
            return reason
        if isinstance(A, Repeated) and A.count > 1 and (start.x.is_complex() or not start.x.is_cpu):
            lasso = (
                problem.replace(Q=Point(0.0), constrained=False)
                if problem.constrained and problem.Q.ball()
                else problem
            )
            if declines_joint(lasso, start.x) is None:
                return "the measurement vectors share a much smaller matrix"
        if min(A.shape) > WRITTEN_OUT_SIDE or math.prod((*A.batch_shape, *A.shape)) > DENSE_AT_ONCE_ENTRIES:
            return "A is too large"
        on_images = penalty is not None and (penalty.splits(problem.C) or not penalty.has_value)
        if on_images or isinstance(problem, SplitProblem):
            return "only products with A are needed"
        return needs_a_layer(options)

    def restated(self, problem: Problem, start: Start) -> Problem:
        return problem.replace(A=Dense(problem.A.entries(start.x).contiguous()))

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        self.name = ""  # the later methods name themselves
        return self.rest(self.restated(problem, start), start, options)
