"""Trend filtering of a signal that is measured directly, which is one exact prox."""

import torch

from ...operators.lanczos import random_direction
from ...penalties import TrendFilter
from ...problem import Iterate, Problem
from ...tensors import length, like
from ..loop.driver import Options
from ..solution import Outcome
from .base import Method, Start, measurements, needs_a_layer


class TrendFiltering(Method):
    """It works and certifies in float64 on the CPU, then rounds to x's dtype."""

    title = "trend filtering"
    passes_on = False

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        if type(problem.penalty) is not TrendFilter or not problem.least_squares or problem.C is not None:
            return "it needs the penalty TrendFilter, a plain b and no C"
        probe = random_direction(problem.A.shape[1], start.x).expand(*problem.A.batch_shape, -1)
        return needs_a_layer(options) or (None if torch.equal(problem.A.matvec(probe), probe) else "A is not I")

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        penalty, x = problem.penalty, start.x
        assert isinstance(penalty, TrendFilter)
        self.name = self.title if x.is_cpu else f"{self.title} on the CPU"
        b = measurements(problem, x)
        found = penalty.filtered(b, penalty.weight.unsqueeze(-1))
        measures = found.objective, length(found.x - b.cpu()), found.gap, found.optimality
        options.observer.finished(len(x))
        spent = (start.spent + found.steps.long().to(x.device)).clamp(max=options.max_iter - 1)
        iterate = Iterate(like(found.x, x))
        return Outcome.judged(iterate, [like(part, x) for part in measures], spent, options.tol, options.max_iter)
