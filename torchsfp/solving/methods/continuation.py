"""Lowering a penalty's weight in stages, so that each solve starts near its answer."""

from dataclasses import replace

from torch import Tensor

from ...problem import Problem
from ..loop.driver import Options
from .base import Solver, Start

_SHRINK = 0.2
_STAGE_TOL = 0.05


def rough(options: Options) -> Options:
    """For a stage. Stages may use half of the iterations."""
    return replace(options, tol=max(_STAGE_TOL, options.tol), max_iter=options.max_iter // 2)


def critical_weight(problem: Problem, x: Tensor) -> Tensor:
    """About the weight at which x stops being optimal."""
    slopes = None if problem.penalty is None else problem.penalty.slopes(x.shape[-1])
    gradient = problem.gradient(x)
    if slopes is None:
        return gradient.abs().amax(-1)
    sizes = slopes.sizes(gradient)
    return (sizes if slopes.entries is None else (sizes / slopes.entries).nan_to_num(0, 0)).amax(-1)


def approach(problem: Problem, level: Tensor, start: Start, options: Options, solver: Solver) -> Start:
    """A start for the problem, from rough solves at the weights between `level` and the penalty's own."""
    penalty = problem.penalty
    assert penalty is not None
    while not options.observer.stopped:
        level = _SHRINK * level
        wanted = (level > penalty.weight) & (penalty.weight > 0) & (start.spent < rough(options).max_iter)
        rows = wanted.nonzero().squeeze(-1)
        if not len(rows):
            break
        stage = problem.replace(penalty=penalty.with_weight(level)).rows(rows)
        with options.observer.stage(rows):
            outcome = solver(stage, start.rows(rows), rough(options))
        x, spent = start.x.index_copy(0, rows, outcome.iterate.x), start.spent.index_copy(0, rows, outcome.iterations)
        start = Start(x, True, spent)
    return start
