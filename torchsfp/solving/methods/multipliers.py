"""The method of multipliers, for small convex problems of any kind on which a first-order layer is slow."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...batched import state_rows
from ...layers.second_order.multipliers import NotDifferentiableError, ProximalMultipliers
from ...limits import MULTIPLIERS_SIDE, MULTIPLIERS_TREND_LENGTH
from ...operators import Dense
from ...penalties import TrendFilter
from ...problem import Problem, SplitProblem
from ...sets import LevelSet
from ...tensors import widest
from ..loop.driver import Options
from ..loop.stopping import shows_infeasible
from ..solution import Outcome, Status, merge
from .base import Method, Solver, Start, needs_a_layer

_ENTRIES = 1 << 23  # of the Jacobians that are held at once
_TRIAL = 100  # first-order iterations, at the least
_MOST_STEPS, _STEPS_A_CHECK = 300, 5
_NEAR, _RETREAT = 1e-2, 6.0


class Multipliers(Method):
    """A first-order layer goes first, for about the time that the Newton steps would take."""

    title = "Newton on multipliers"
    delegates, waits = True, 1

    def __init__(self, rest: Solver) -> None:
        super().__init__(rest)
        self.name = ""

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        if isinstance(problem, SplitProblem) or not problem.convex:
            return "it needs a convex problem"
        if any(isinstance(piece, LevelSet) for piece in problem.pieces()):
            return "a level set has no exact projection"
        if reason := problem.A.declines_entries():
            return reason
        if isinstance(problem.penalty, TrendFilter) and problem.A.shape[1] > MULTIPLIERS_TREND_LENGTH:
            return "the prox's Jacobian would take one trend filter for each entry"
        if _side(problem, start.x) > MULTIPLIERS_SIDE:
            return "A is too large"
        return needs_a_layer(options) or ("max_iter is too low" if options.max_iter < _TRIAL + _MOST_STEPS else None)

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        side = _side(problem, start.x)
        trial = min(_TRIAL + side**2 // 20, options.max_iter - _MOST_STEPS)
        outcome = self.rest(problem, start, replace(options, max_iter=trial))
        rows = outcome.unfinished()
        outcome.status.index_fill_(0, rows, Status.STALLED)  # so that the layer gets them back, if this fails too
        for chunk in rows.split(max(1, _ENTRIES // side**2)) if len(rows) else ():
            left = outcome.rows(chunk)
            try:
                found = _finish(problem.rows(chunk), Start.after(left), options).rounded(start.x)
            except NotDifferentiableError:
                break
            outcome, self.name = outcome.updated(chunk, found, found.improves_on(left)), self.title
        return outcome


def _side(problem: Problem, x: Tensor) -> int:
    m, n = problem.A.shape
    return max(n, m if problem.Q.point() is None else math.isqrt(m * n) // 4) * (1 + x.is_complex())


def _finish(problem: Problem, start: Start, options: Options) -> Outcome:
    """In the widest precision that the device has. Unlike the driver, it lowers the limit on σ between checks."""
    x = start.x.to(widest(start.x))
    problem = problem.replace(A=Dense(problem.A.entries(start.x))).at_precision(x).prepared(x)
    layer, rows, spent = ProximalMultipliers(), torch.arange(len(x), device=x.device), start.spent
    state, pieces, lowest = layer.init(problem, x), [], torch.full_like(x[:, 0].real, math.inf)
    for done in range(_STEPS_A_CHECK, _MOST_STEPS + 1, _STEPS_A_CHECK):
        for _ in range(_STEPS_A_CHECK):
            state = layer(state, problem)
        certificate, count = layer.certify(state, problem), (spent + done).clamp(max=options.max_iter)
        outcome = Outcome.judged(layer.iterate(state, problem), certificate, count, options.tol, options.max_iter)
        worse = outcome.optimality > lowest
        lowest = lowest.fmin(outcome.optimality)
        # Near the end, a larger σ only magnifies rounding.
        max_sigma = torch.where(worse & (lowest < _NEAR), state.sigma / _RETREAT, state.max_sigma)
        state = state._replace(sigma=state.sigma.minimum(max_sigma), max_sigma=max_sigma)
        apart = shows_infeasible(certificate, options.tol) & (outcome.status != Status.CONVERGED)
        outcome.status.masked_fill_(apart, Status.INFEASIBLE)
        going = (outcome.status == Status.STALLED) & (done < _MOST_STEPS)
        leaving, staying = (~going).nonzero().squeeze(-1), going.nonzero().squeeze(-1)
        pieces.append((rows[leaving], outcome.rows(leaving)))
        if not len(staying):
            break
        if len(leaving):
            rows, spent, lowest = rows[staying], spent[staying], lowest[staying]
            problem, state = problem.rows(staying), state_rows(state, staying)
    return merge(pieces, len(x))
