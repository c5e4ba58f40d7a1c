"""Trend filtering of a signal whose entries are measured one by one: all of them, or some, or with weights."""

import torch
from torch import Tensor

from ...operators.lanczos import random_direction
from ...penalties import TrendFilter
from ...problem import Iterate, Problem
from ...tensors import length, like, nonzero, precision, ratio
from ..loop.driver import Options
from ..solution import Outcome
from .base import Method, Start, measurements, needs_a_layer

_TIE = 1e-5  # of a missing entry to its last value, against the least gradient that acts on it
_MOST_ROUNDS = 30


class TrendFiltering(Method):
    """It works and certifies in float64 on the CPU, then rounds to x's dtype.

    An entry that is not measured is tied weakly to its last value, as in the proximal point method.
    """

    title = "trend filtering"
    passes_on = False

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        if type(problem.penalty) is not TrendFilter or not problem.least_squares or problem.C is not None:
            return "it needs the penalty TrendFilter, a plain b and no C"
        A, squares = problem.A, _diagonal(problem, start.x)
        probe = random_direction(A.shape[1], start.x).expand(squares.shape)
        apart = (A.rmatvec(A.matvec(probe)) - squares * probe).abs()
        diagonal = (apart <= 16 * precision(probe) * squares * probe.abs()).all() and (squares > 0).any(-1).all()
        return needs_a_layer(options) or (None if diagonal else "AᵀA is not diagonal")

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        penalty, x, b = problem.penalty, start.x, measurements(problem, start.x)
        assert isinstance(penalty, TrendFilter)
        self.name = self.title if x.is_cpu else f"{self.title} on the CPU"
        squares, back, weight = (
            part.cpu().double() for part in (_diagonal(problem, x), problem.A.rmatvec(b), penalty.weight.unsqueeze(-1))
        )
        seen, top, target = squares > 0, squares.amax(-1, keepdim=True), back / nonzero(squares)
        unreachable = length(problem.residual(like(target, x))).cpu().double()  # as where an entry is measured twice
        target = target.where(seen, target.sum(-1, keepdim=True) / seen.sum(-1, keepdim=True))
        spread = nonzero(target.amax(-1, keepdim=True) - target.amin(-1, keepdim=True))
        tie = _TIE * squares.where(seen, top).amin(-1, keepdim=True).minimum(nonzero(weight) / spread)
        variances = None if (squares == top).all() else top / squares.where(seen, tie)
        going, result = torch.ones(len(x), dtype=torch.bool, device="cpu"), None
        for _ in range(_MOST_ROUNDS):
            found = penalty.filtered(target, weight / top, variances)
            move = found.x - target
            misfit, proximal = length(move * squares.sqrt()).hypot(unreachable), tie * move * ~seen
            objective = top[..., 0] * found.objective + (unreachable.square() - (proximal * move).sum(-1)) / 2
            # The proximal term's gradient counts over the distance that a missing entry could still be from its place.
            slack = (proximal.abs() * spread).sum(-1)
            optimality = found.optimality + ratio(slack, objective + 1e-18 * (back * target).sum(-1))
            latest = found.x, objective, misfit, top[..., 0] * found.gap + slack, optimality, found.steps
            result = [
                new if result is None else new.where(going.reshape(-1, *[1] * (new.ndim - 1)), result[place])
                for place, new in enumerate(latest)
            ]
            going = going & (optimality > options.tol) & (slack > 0)
            if not going.any():
                break
            target = target.where(seen, found.x)
        assert result is not None
        options.observer.finished(len(x))
        answer, *measures, steps = (like(part, x) for part in result)
        spent = (start.spent + steps.long()).clamp(max=options.max_iter - 1)
        return Outcome.judged(Iterate(answer), measures, spent, options.tol, options.max_iter)


def _diagonal(problem: Problem, x: Tensor) -> Tensor:
    """Of AᵀA, if that is all there is of it."""
    return problem.A.rmatvec(problem.A.matvec(x.new_ones(*problem.A.batch_shape, x.shape[-1])))
