"""Tactics for problems whose start decides where they end, over whichever method finds the nearest stationary point.

The start is an L1 solution. Where a tiny γ then leaves L1 − αL2 on a dense point, ADMM with a threshold far above γ
wanders past most local minima, which is what makes the weighted ADMM of Lou and Yan (2018) recover more on coherent
matrices.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...layers import ADMM
from ...layers.admm import State
from ...limits import DENSE_FOR_RESTARTS_ENTRIES
from ...operators import Dense
from ...penalties import L1, L1MinusL2
from ...problem import Problem
from ...sets import Set
from ...tensors import nonzero, widest
from ..loop import driver
from ..loop.driver import Options
from ..loop.observer import Observer
from ..solution import Outcome, Status
from .base import Method, Start
from .continuation import approach, critical_weight, rough
from .exact import Exact

_CONCAVE_BELOW = 0.002  # of γ_max: where the L1 start ends and the concave term comes on
_TINY = 1e-4  # of γ_max
_DENSE = 0.7  # of the rows


class _Attempt(NamedTuple):
    length: float  # in iterations for each column of A
    reach: float  # the threshold, against ‖x‖∞
    overshoot: float  # of α

    def iterations(self, n: int) -> int:
        return max(1, int(self.length * min(n, 1500)))


_ATTEMPTS = (_Attempt(0.6, 0.045, 1.0), _Attempt(2.0, 0.045, 1.3))


class _WeightedADMM(ADMM):
    def __init__(self, attempt: _Attempt) -> None:
        super().__init__()
        self.attempt = attempt

    def start(self, problem: Problem, x: Tensor) -> State:
        state = super().start(problem, x)  # its multiplier would hold x at a stationary point
        return state._replace(u=torch.zeros_like(x), w=None if state.w is None else torch.zeros_like(state.w))

    def default_rho(self, problem: Problem, x: Tensor, lipschitz: Tensor) -> Tensor:
        assert problem.penalty is not None
        return problem.penalty.weight / nonzero(self.attempt.reach * x.abs().amax(-1))

    def overrides(self, problem: Problem, k: Tensor) -> dict[str, Tensor]:
        assert isinstance(problem.penalty, L1MinusL2)
        progress = (1.25 * k / self.attempt.iterations(problem.A.shape[1])).clamp(max=1)
        return {"alpha": problem.penalty.alpha * self.attempt.overshoot * progress}


class NonConvex(Method):
    title = "from an L1 start"
    passes_on, delegates = False, True

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        if problem.convex:
            return "the problem is convex"
        if start.warm or not options.tol:
            return "x0, or tol=0, decides the start"
        return None if _relaxation(problem) is not None else "the problem has no convex relaxation"

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        penalty, (m, n) = problem.penalty, problem.A.shape
        if not isinstance(penalty, L1MinusL2) or m >= n or options.observer.needs_iterates:
            return self._descend(problem, start, options)
        if self._is_compiled(problem, start, options) and isinstance(problem.A, Dense):
            return self._escape(problem, self._descend(problem, start, options), options)
        if not _tiny(problem, start.x).any():
            return self._descend(problem, start, options)
        small = m * n * math.prod(problem.A.batch_shape) <= DENSE_FOR_RESTARTS_ENTRIES
        if small and not problem.A.declines_entries() and not isinstance(problem.A, Dense):
            problem = problem.replace(A=Dense(problem.A.entries(start.x)))
        half = replace(options, max_iter=options.max_iter // 2)  # a slow descent must leave room for the attempts
        return self._escape(problem, self._descend(problem, start, half), options)

    def _is_compiled(self, problem: Problem, start: Start, options: Options) -> bool:
        return Exact(self.rest).declines(problem, start, options) is None

    def _descend(self, problem: Problem, start: Start, options: Options) -> Outcome:
        if self._is_compiled(problem, start, options):  # it starts from L1 without a second factorisation
            self.name = ""
            return self.rest(problem, start, options)
        relaxed, penalty = _relaxation(problem), problem.penalty
        assert relaxed is not None and relaxed.penalty is not None
        level = _CONCAVE_BELOW * critical_weight(problem, start.x)
        level = level if penalty is None else level.maximum(penalty.weight)
        with options.observer.stage(torch.arange(len(level), device=level.device)):
            found = self.rest(relaxed.replace(penalty=relaxed.penalty.with_weight(level)), start, rough(options))
        start = Start.after(found)
        # Only a weight on the scale of γ_max can be approached from it.
        if penalty is not None and penalty.slopes(problem.A.shape[1]) is not None:
            start = approach(problem, level, start, options, self.rest)
        return self.rest(problem, start, options)

    def _escape(self, problem: Problem, outcome: Outcome, options: Options) -> Outcome:
        """The outcome, with a lower stationary point wherever one is found."""
        (m, n), x = problem.A.shape, outcome.iterate.x

        def stuck(x: Tensor) -> Tensor:
            return (x != 0).sum(-1) > _DENSE * m

        if not stuck(x).any() or not len(rows := (stuck(x) & _tiny(problem, x)).nonzero().squeeze(-1)):
            return outcome
        quiet, wide = replace(options, observer=Observer(x), compile=False), x[rows].to(widest(x))
        part = problem.rows(rows)
        relaxed = _relaxation(part)
        assert relaxed is not None
        origin = self._descend(relaxed, Start.at(torch.zeros_like(x[rows]), warm=False), quiet).iterate.x.to(wide.dtype)
        precise = part.at_precision(wide).prepared(wide)
        precise = precise.replace(A=precise.A.with_svd()) if isinstance(precise.A, Dense) else precise
        for attempt in _ATTEMPTS:
            iterations, so_far = attempt.iterations(n), outcome.rows(rows)
            some = (stuck(so_far.iterate.x) & (so_far.iterations + iterations < options.max_iter)).nonzero().squeeze(-1)
            if not len(some):
                break
            fixed_count = replace(quiet, tol=0, max_iter=iterations)
            restart = driver.run(_WeightedADMM(attempt), precise.rows(some), origin[some], fixed_count).iterate.x
            before = so_far.rows(some)
            found = self.rest(part.rows(some), Start(restart.to(x.dtype), True, before.iterations + iterations), quiet)
            as_finished = (found.status == Status.CONVERGED) | (before.status != Status.CONVERGED)
            outcome = outcome.updated(rows[some], found, as_finished & (found.objective < before.objective))
            outcome = outcome._replace(iterations=outcome.iterations.index_copy(0, rows[some], found.iterations))
        return outcome


def _relaxation(problem: Problem) -> Problem | None:
    """The convex problem with L1 in place of what is not convex."""
    penalty, sparse = problem.penalty, isinstance(problem.C, Set) and problem.C.sparsity() is not None
    if problem.constrained or (not sparse if penalty is None else not penalty.has_value):
        return None
    convex = L1() if penalty is None else penalty if penalty.convex else penalty.convex_part()
    relaxed = problem.replace(penalty=convex, C=None if sparse else problem.C)
    return relaxed if relaxed.convex else None


def _tiny(problem: Problem, x: Tensor) -> Tensor:
    penalty = problem.penalty
    assert isinstance(penalty, L1MinusL2)
    return (penalty.weight < _TINY * critical_weight(problem, torch.zeros_like(x))) & (
        penalty.weight * penalty.alpha > 0
    )
