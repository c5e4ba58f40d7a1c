"""A penalised distance to a ball or a box, restated as least squares for the CPU kernels."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...limits import DENSE_ENTRIES, SLACK_ROWS, SLACK_ROWS_A_SAMPLE
from ...operators import Dense
from ...penalties.l1 import Separable
from ...problem import Form, Iterate, Problem, certify, describe, form_of
from ...sets import Box, Point
from ...tensors import column, length, like
from ..loop.driver import Options
from ..loop.observer import Observer
from ..solution import Outcome
from .base import Method, Solver, Start, needs_a_layer, no_kernels
from .block_descent import BlockDescent
from .exact import Exact

_MOST_TRIALS, _LONGEST_STRIDE = 40, 3.0  # of the search for a weight, in its logarithm


class SetDistance(Method):
    """A box gets a bounded slack for each row. A ball has the solution of least squares with a heavier penalty."""

    title = "Q through least squares"

    def __init__(self, rest: Solver) -> None:
        super().__init__(rest)
        # Its own, since they keep what they compute from A.
        self.kernels = {False: Exact(rest), True: BlockDescent(rest)}

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        x = start.x
        if problem.least_squares or problem.constrained or problem.penalty is None or not problem.convex:
            return "it needs a convex penalty beside the distance to a set Q"
        if reason := needs_a_layer(options) or no_kernels(problem, x):
            return reason
        if isinstance(form := describe(problem, x), str):
            return form
        if problem.new_memory(x) is not None:
            return "the penalty has no closed prox within C"
        if problem.Q.ball() is not None:
            plain = problem.replace(Q=Point(x.new_zeros(problem.A.shape[0])))
            return self.kernels[form.slopes.groups is not None].declines(plain, start, options)
        if (sides := problem.Q.bounds()) is None or sides.has_sum:
            return f"Q is a {type(problem.Q).__name__}, not an L2 ball or a box"
        if form.bounds.has_sum or form.slopes.groups is not None:
            return "slacks go with no groups and no sum"
        m, n = problem.A.shape
        too_tall = m > min(SLACK_ROWS, SLACK_ROWS_A_SAMPLE * len(x))
        return "A is too large" if too_tall or math.prod((*problem.A.batch_shape, m, m + n)) > DENSE_ENTRIES else None

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        x = start.x.double()
        problem = problem.at_precision(x)
        form = form_of(problem, x)
        kernel = self.kernels[form.slopes.groups is not None]
        solve = _with_slacks if problem.Q.ball() is None else _with_heavier_penalty
        x, rounds = solve(kernel, problem, form, x, replace(options, tol=options.tol / 100, observer=Observer(x)))
        self.name, count = f"{kernel.name}, {self.title}", (start.spent + rounds).clamp(max=options.max_iter - 1)
        outcome = Outcome.judged(Iterate(x), certify(problem, Iterate(x)), count, options.tol, options.max_iter)
        return outcome.rounded(start.x)


def _with_slacks(kernel: Method, problem: Problem, form: Form, x: Tensor, options: Options) -> tuple[Tensor, Tensor]:
    """dist(Ax, Q) is the least ‖Ax − z − b‖ with b + z in Q."""
    (m, n), slopes, sides, matrix = problem.A.shape, form.slopes, problem.Q.bounds(), problem.A.entries(x)
    assert sides is not None
    b = problem.Q.project(x.new_zeros(len(x), m))

    def padded(values: Tensor | None, absent: float) -> Tensor:
        return pad(torch.zeros_like(x) + (absent if values is None else values), (0, m))

    lower, upper = (
        padded(own, far) + pad((far if side is None else like(side, x)) - b, (n, 0))
        for own, side, far in zip(form.bounds[:2], sides[:2], (-math.inf, math.inf), strict=True)
    )
    A = Dense(torch.cat([matrix, -torch.eye(m, dtype=x.dtype, device=x.device).expand(*matrix.shape[:-1], m)], -1))
    penalty = Separable(slopes.weight, padded(slopes.entries, 1), padded(slopes.ridge, 0))
    found = kernel.run(Problem(A, b, Box(lower, upper), penalty=penalty), Start.at(pad(x, (0, m)), warm=False), options)
    return found.iterate.x[:, :n].contiguous(), found.iterations


def _with_heavier_penalty(
    kernel: Method, problem: Problem, form: Form, x: Tensor, options: Options
) -> tuple[Tensor, Tensor]:
    """Find the factor t on the penalty at which (1 − 1/t)·‖Ax − b‖ is the radius. That rises with log(t − 1)."""
    ball, slopes, penalty = problem.Q.ball(), form.slopes, problem.penalty
    assert ball is not None and penalty is not None
    plain, radius = problem.replace(Q=Point(like(ball[0], x).expand(len(x), problem.A.shape[0]))), like(ball[1], x)
    start, place = Start.at(x, warm=False), x.new_zeros(len(x)).where(radius > 0, -50)
    low, high, last = place - math.inf, place + math.inf, None
    for _ in range(_MOST_TRIALS):
        factor = 1 + place.exp()
        heavier = penalty.with_weight(slopes.weight * factor)
        if slopes.ridge is not None:
            entries = x.new_ones(x.shape[-1]) if slopes.entries is None else slopes.entries
            heavier = Separable(heavier.weight, entries, column(factor, x) * slopes.ridge.expand(x.shape))
        start = Start.after(kernel.run(plain.replace(penalty=heavier), start, options))
        miss = (place.sigmoid() * length(plain.residual(start.x)) / radius).log()
        settled = (miss.abs() <= options.tol) | (radius == 0) | ((miss < 0) & (penalty(start.x) == 0))
        if settled.all():
            break
        low, high = place.where(miss < 0, low), place.where(miss > 0, high)
        slope = 1.0 if last is None else ((miss - last[1]) / (place - last[0])).nan_to_num(1).clamp(min=1e-9)
        guess, last = place - (miss / slope).clamp(-_LONGEST_STRIDE, _LONGEST_STRIDE), (place, miss)
        place = place.where(settled, guess.where((low < guess) & (guess < high), (low + high) / 2))
    return start.x, start.spent
