"""The search for a fluence that meets the goals."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.optimize
import torch
from numpy import ndarray
from threadpoolctl import ThreadpoolController
from torch import Tensor

from ..errors import ConvergenceWarning, warn
from ..penalties import L1, L1MinusL2
from ..problem import Problem
from ..sets import Sparse
from ..tensors import as_count
from .case import Case
from .criteria import Criterion
from .goals import GoalLike, as_goals
from .plan import Plan, judge, scenario_matrices
from .terms import Term, WorkingRows

_ROUND = 40  # iterations between looks at the full matrix, at first
_MARGIN = 0.004  # of the prescription: bounds are tightened by this, since the distance to a set only tends to zero
_SWAPS = 4  # tries at choosing the beamlets
_PATIENCE = 8  # rounds without a better compromise
_thread_pools = functools.cache(ThreadpoolController)


def optimize(
    case: Case,
    goals: Sequence[GoalLike],
    *,
    max_beamlets: int | None = None,
    penalty: L1 | L1MinusL2 | None = None,
    scenarios: Sequence[Any] = (),
    max_iter: int = 4000,
) -> Plan:
    """A non-negative fluence that meets the goals. For research, not for clinical use.

    If none is found, it warns and returns the compromise with the least weighted sum of shortfalls in Gy.

    Args:
        goals: text such as "PTV D95 >= 50" (see `Goal.parse`), or pairs of a goal and its weight.
        max_beamlets: the most beamlets or spots that may be on.
        penalty: `L1` for less fluence in all, or `L1MinusL2` for fewer beamlets. It acts on the fluence divided by
            the unpenalised plan's total, so that its weight has no unit, and it is weakened until the goals are met.
        scenarios: more dose matrices, in each of which the goals must be met too.
        max_iter: bounds the quasi-Newton iterations of each search. A penalty or a limit on beamlets adds a few.
    """
    if not isinstance(case, Case):
        raise TypeError(f"case must be a Case, got {type(case).__name__}")
    if penalty is not None and (type(penalty) not in (L1, L1MinusL2) or penalty.batch_shape):
        raise ValueError(f"penalty must be L1 or L1MinusL2 with one weight, got {penalty}")
    if penalty is not None:
        penalty.check_size(case.dose_matrix.shape[1], "penalty")
    limit = None if max_beamlets is None else as_count(max_beamlets, "max_beamlets")
    criteria, matrices = [Criterion(goal, case) for goal in as_goals(goals)], scenario_matrices(case, scenarios)
    # SciPy's BLAS threads would spin between its tiny calls, and starve torch's.
    with _thread_pools().limit(limits=1, user_api="blas"), torch.no_grad():
        search = _Search(criteria, matrices, as_count(max_iter, "max_iter", 1))
        if search.allowed.any():
            search.meet_goals()
            if penalty is not None:
                search.penalise(penalty)
            if limit is not None and np.count_nonzero(search.x) > limit:
                search.prune(limit)
    plan = judge(criteria, matrices, torch.from_numpy(search.fluence))
    if not plan.met:
        warn(f"no plan was found that meets every goal; missed: {'; '.join(plan.missed)}", ConvergenceWarning)
    return plan


class _Search:
    """Rounds of L-BFGS-B on the multiple-sets objective. Between them, hot voxels join and missed goals gain weight."""

    def __init__(self, criteria: list[Criterion], matrices: list[Any], max_iter: int) -> None:
        self.criteria, self.matrices, self.max_iter = criteria, matrices, max_iter
        self.terms = [Term.of(c, scenario) for scenario in range(len(matrices)) for c in criteria if not c.always_met]
        self.terms = self.terms or [Term.of(criteria[0], 0)]
        self.rows = WorkingRows(self.terms, matrices)
        self.allowed = self.rows.scales > 0
        self.x = self.allowed.astype(float)
        self._reset_terms()

    @property
    def fluence(self) -> ndarray:
        return self.x * self.rows.scales

    def _reset_terms(self) -> None:
        heaviest = max(criterion.goal.weight for criterion in self.criteria)
        for term in self.terms:
            goal = term.criterion.goal
            term.weight, term.margin = goal.weight / heaviest, _MARGIN * min(self.rows.level, 4 * goal.dose)

    def _review(self) -> list[float]:
        """Each term's shortfall on the full matrix. The terms note which voxels are hot."""
        doses = [torch.from_numpy(matrix @ self.fluence.astype(matrix.dtype)).double() for matrix in self.matrices]
        for term in self.terms:
            term.watch(doses[term.scenario])
        return [float(term.criterion.shortfall(doses[term.scenario])) for term in self.terms]

    def _cost(self, shortfalls: list[float]) -> float:
        return sum(t.criterion.goal.weight * max(miss, 0) for t, miss in zip(self.terms, shortfalls, strict=True))

    def _passes(self, shortfalls: list[float]) -> bool:
        worst, rounding = max(shortfalls), 1e-5 * self.rows.level
        return worst < -rounding or (
            worst < rounding and judge(self.criteria, self.matrices, torch.tensor(self.fluence)).met
        )

    def _descend(self, problem: Problem, iterations: int, penalty: L1 | L1MinusL2 | None = None) -> None:
        scales, settled = torch.from_numpy(self.rows.scales), False
        enough = 0.8 * min(term.margin * term.weight**0.5 for term in self.terms) / self.rows.level

        def objective(x: ndarray) -> tuple[float, ndarray]:
            nonlocal settled
            residual = problem.residual(torch.from_numpy(x).float()[None])
            settled = penalty is None and float(residual.abs().max()) < enough
            value, gradient = residual.double().square().sum() / 2, problem.A.rmatvec(residual)[0].double()
            if penalty is not None:
                fluence = scales * torch.from_numpy(x)
                value, gradient = value + penalty(fluence), gradient + scales * _slope(penalty, fluence)
            return float(value), gradient.numpy()

        def stop_within_margins(_: ndarray) -> None:
            if settled:
                raise StopIteration

        bounds = scipy.optimize.Bounds(0, np.where(self.allowed, np.inf, 0))
        options = {"maxiter": iterations, "maxfun": 2 * iterations + 20, "ftol": 0, "gtol": 0}
        result = scipy.optimize.minimize(
            objective, self.x, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=stop_within_margins
        )
        self.x = result.x.clip(0)

    def meet_goals(self, penalty: L1 | L1MinusL2 | None = None) -> bool:
        """Run rounds until the goals are met, or else end on the best compromise. A penalty fades as they go."""
        spent, idle, least, best = 0, 0, math.inf, self.x
        self._review()
        while spent < self.max_iter and idle < _PATIENCE:
            iterations = min(_ROUND + spent // 6, self.max_iter - spent)
            problem, present = self.rows.problem(), self.rows.present
            self._descend(problem, iterations, penalty)
            spent += iterations
            shortfalls = self._review()
            if self._passes(shortfalls):
                return True
            cost = self._cost(shortfalls)
            idle = 0 if cost < 0.98 * least else idle + 1
            least, best = (cost, self.x) if cost < least else (least, best)
            self._reweigh(problem, present, dict(zip(self.terms, shortfalls, strict=True)))
            if penalty is not None:
                penalty = penalty.with_weight(penalty.weight / 4)
            del problem
        self.x = best
        return False

    def _reweigh(self, problem: Problem, present: list[Term], shortfalls: dict[Term, float]) -> None:
        """Move each missed goal's total pull towards its own weight, as at the least weighted sum of shortfalls."""
        blocks = problem.residual(torch.from_numpy(self.x).float()[None])[0].split(problem.Q.sizes)
        pulls = [
            float(b.abs().sum()) * t.weight**0.5 / t.criterion.goal.weight for b, t in zip(blocks, present, strict=True)
        ]
        strongest = max(pulls)
        for term, pull in zip(present, pulls, strict=True):
            if shortfalls[term] > 0 and pull > 0:
                term.weight *= min(strongest / pull, 3.0)
        heaviest = max(term.weight for term in self.terms)
        for term in self.terms:
            term.weight = max(term.weight / heaviest, 1e-8)

    def penalise(self, penalty: L1 | L1MinusL2) -> None:
        """Trade the room that the goals leave for a lower penalty."""
        if not self.fluence.any():
            return
        before, met = self.x, self._passes(self._review())
        voxels = sum(len(term.criterion.rows) for term in self.terms if not term.criterion.goal.upper)
        scaled = penalty.with_weight(penalty.weight.detach().double() * _MARGIN * voxels / self.fluence.sum())
        for _ in range(3):
            self._descend(self.rows.problem(), min(3 * _ROUND, self.max_iter), scaled)
            self._review()
        if not self.meet_goals(scaled) and not self.meet_goals() and met:
            self.x = before

    def prune(self, limit: int) -> None:
        """Switch off the weakest beamlets a few at a time. If the goals are lost, bring some back and try again."""
        least, best = math.inf, 0 * self.x
        for _ in range(_SWAPS if limit else 0):
            self._reset_terms()
            while (count := int(np.count_nonzero(self.x))) > limit:
                kept = max(limit, min(int(0.85 * count), (count + limit) // 2))
                self.allowed = Sparse(kept).project(torch.from_numpy(self.x)).numpy() > 0
                self._settle()
            self.allowed = self.allowed if self.allowed.sum() <= limit else self.x > 0
            if self.meet_goals():
                return
            cost = self._cost(self._review())
            if cost >= 0.98 * least:
                break
            least, best = cost, self.x
            self._reset_terms()
            pull = (-self.rows.problem().gradient(torch.from_numpy(self.x).float()[None])[0]).relu()
            self.allowed |= Sparse(2 + limit // 3).project(pull * torch.from_numpy(~self.allowed)).numpy() > 0
            self._settle()
        self.x = best

    def _settle(self) -> None:
        self.x = self.x * self.allowed
        self._descend(self.rows.problem(), min(_ROUND, self.max_iter))
        self._review()


def _slope(penalty: L1 | L1MinusL2, fluence: Tensor) -> Tensor:
    """The penalty's gradient on the non-negative orthant."""
    slope = penalty.threshold(fluence, 1.0)
    return slope - penalty.concave_slope(fluence) if isinstance(penalty, L1MinusL2) else slope
