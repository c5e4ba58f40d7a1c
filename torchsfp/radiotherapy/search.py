"""The search for fluences that meet the goals: rounds of L-BFGS, between which the objective is revised."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..layers import LBFGS
from ..penalties import L1, L1MinusL2
from ..sets import Box, Product, Sparse
from .criteria import Criterion
from .matrices import exact_dose
from .plan import judge
from .terms import Pull, Term, WorkingRows

_ROUND = 40  # iterations between looks at the full matrix, at first
_MARGIN = 0.004  # of the prescription: bounds are tightened by this, since the distance to a set only tends to zero
_SWAPS = 4  # tries at choosing the beamlets
_PATIENCE = 8  # rounds without a better compromise
_SPARING_ROUNDS = 14
_FIRM, _GROWTH, _FIRMEST = 30.0, 4.0, 1000.0  # a goal's weight against a target voxel's: at first, its factor, at most
_SETTLED = 0.02  # a relative fall of the objective in one round


class Search:
    """Holds x, `(plans, beamlets)`, in scaled variables. Only `spare` takes more than one plan.

    Args:
        doses: each goal's dose in each plan, `(goals, plans)`.
    """

    def __init__(
        self, criteria: list[Criterion], doses: ndarray, matrices: list[Any], max_iter: int, device: torch.device
    ) -> None:
        self.criteria, self.matrices, self.max_iter = criteria, matrices, max_iter
        pairs = [pair for pair in zip(criteria, doses, strict=True) if not pair[0].always_met] or [
            (criteria[0], doses[0])
        ]
        self.terms = [
            Term.of(criterion, scenario, dose) for scenario in range(len(matrices)) for criterion, dose in pairs
        ]
        self.rows = WorkingRows(self.terms, matrices, device)
        self.allowed = self.rows.scales > 0
        self.x = np.tile(self.allowed.astype(float), (doses.shape[1], 1))
        self.reset_terms()

    @property
    def fluence(self) -> ndarray:
        return self.x * self.rows.scales

    def reset_terms(self) -> None:
        heaviest = max(criterion.goal.weight for criterion in self.criteria)
        for term in self.terms:
            term.weight = np.full_like(term.dose, term.criterion.goal.weight / heaviest)
            term.margin = _MARGIN * np.minimum(self.rows.level, 4 * term.dose)

    def review(self) -> dict[Term, ndarray]:
        """Each term's shortfall on the full matrix. The terms note which voxels are hot."""
        doses = [
            torch.from_numpy(np.stack([exact_dose(matrix, own) for own in self.fluence])) for matrix in self.matrices
        ]
        for term in self.rows.terms:
            term.watch(doses[term.scenario])
        return {term: term.shortfall(doses[term.scenario]) for term in self.rows.terms}

    def holds(self, terms: Collection[Term], shortfalls: dict[Term, ndarray]) -> ndarray:
        """Whether each plan meets all of these terms."""
        worst = np.max([shortfalls[term] for term in terms] or [np.full(len(self.x), -1.0)], 0)
        if len(self.x) == 1 and worst[0] == 0:  # only the exact count can tell
            return np.array([judge([t.criterion for t in terms], self.matrices, torch.from_numpy(self.fluence[0])).met])
        return worst < 0

    def _cost(self, shortfalls: dict[Term, ndarray]) -> float:
        return sum(term.criterion.goal.weight * max(shortfalls[term][0], 0) for term in self.rows.terms)

    def _descend(self, iterations: int, penalty: L1 | L1MinusL2 | None = None) -> tuple[Tensor, list[int]]:
        """Returns the last residual, and the sizes of its blocks."""
        problem, layer = self.rows.problem(), LBFGS()
        upper = torch.from_numpy(np.where(self.allowed, np.inf, 0))
        problem = problem.replace(C=Box(0.0, upper), penalty=None if penalty is None else self._tangent(penalty))
        problem, x, _ = problem.flattened(torch.from_numpy(self.x))
        if not x.is_cpu:
            for piece in problem.pieces():
                piece.prepare()
        enough = 0.8 * min(float((term.margin * term.weight**0.5).min()) for term in self.terms) / self.rows.level
        state, may_settle = layer.init(problem, x), penalty is None and self.rows.pull is None
        for done in range(1, iterations + 1):
            state = layer(state, problem)
            if may_settle and done % 5 == 0 and state.residual.abs().max() < enough:
                break
        self.x = state.x.cpu().double().numpy()
        assert isinstance(problem.Q, Product)
        return state.residual.cpu(), problem.Q.sizes

    def _tangent(self, penalty: L1 | L1MinusL2) -> L1:
        """The penalty on the scaled variables, with any concave term linearised at x."""
        fluence = torch.from_numpy(self.fluence[0])
        slope = penalty.threshold(fluence, 1.0)
        slope = slope - penalty.concave_slope(fluence) if isinstance(penalty, L1MinusL2) else slope
        return L1(entry_weights=slope.relu() * torch.from_numpy(self.rows.scales))

    def meet_goals(self, penalty: L1 | L1MinusL2 | None = None, *, held: Collection[Term] = ()) -> bool:
        """Run rounds until the goals are met, or else end on the best compromise. A penalty fades as they go.

        The terms in `held` are met at the start, and no compromise gives them up.
        """
        spent, idle, best, shortfalls = 0, 0, self.x, self.review()
        if not self.rows.present:  # upper limits alone, and no voxel is near them
            return True
        least = self._cost(shortfalls) if held else math.inf
        while spent < self.max_iter and idle < _PATIENCE:
            iterations, present = min(_ROUND + spent // 6, self.max_iter - spent), self.rows.present
            residual, sizes = self._descend(iterations, penalty)
            spent, shortfalls = spent + iterations, self.review()
            if self.holds(self.rows.terms, shortfalls)[0]:
                return True
            cost = self._cost(shortfalls) if self.holds(held, shortfalls)[0] else math.inf
            idle = 0 if cost < 0.98 * least else idle + 1
            least, best = (cost, self.x) if cost < least else (least, best)
            self._reweigh(dict(zip(present, residual[0].split(sizes), strict=True)), shortfalls, held)
            penalty = penalty and penalty.with_weight(penalty.weight / 4)
        self.x = best
        return False

    def _reweigh(self, residuals: dict[Term, Tensor], shortfalls: dict[Term, ndarray], held: Collection[Term]) -> None:
        """Move each missed goal's total pull towards its own weight, as at the least weighted sum of shortfalls."""
        pulls = {t: float(r.abs().sum()) * t.weight[0] ** 0.5 / t.criterion.goal.weight for t, r in residuals.items()}
        slipped = [term for term in held if shortfalls[term][0] >= 0]
        for term in slipped:
            term.weight = term.weight * _GROWTH**2
        for term, pull in pulls.items() if not slipped else ():
            if shortfalls[term][0] > 0 and pull > 0:
                term.weight = term.weight * min(max(pulls.values()) / pull, 3.0)
        heaviest = max(term.weight[0] for term in self.rows.terms)
        for term in self.rows.terms:
            term.weight = np.maximum(term.weight / heaviest, 1e-8)

    def meet_in_order(self) -> bool:
        """Meet the goals one priority at a time. What a higher one has reached, it keeps."""
        ranks = {term: term.criterion.goal.priority for term in self.terms}
        levels, met, doses = (
            sorted(set(ranks.values()), key=lambda rank: math.inf if rank is None else rank),
            True,
            self.doses(),
        )
        held: list[Term] = []
        for level in levels:
            self.rows.terms = held + [term for term in self.terms if ranks[term] == level]
            self.reset_terms()
            if not self.meet_goals(held=held):
                met = False
                self.concede()
            held = self.rows.terms
        self.rows.terms = list(self.terms)
        self.restore(doses)
        return met

    def doses(self) -> list[ndarray]:
        return [term.dose for term in self.terms]

    def restore(self, doses: Sequence[ndarray]) -> None:
        for term, dose in zip(self.terms, doses, strict=True):
            term.dose = dose

    def concede(self) -> None:
        """Ask of each missed goal only what it has reached."""
        for term, shortfall in self.review().items():
            slack = np.where(shortfall < 0, 0, shortfall + 1e-4 * self.rows.level)
            term.dose = term.dose + (slack if term.criterion.goal.upper else -slack)

    def spare(self, pull: Pull, roughness: Any, cap: Term) -> ndarray:
        """Lower the quadratic terms while missed goals gain weight. Returns whether each plan ends meeting them all."""
        self.reset_terms()
        for term in self.terms:  # a mean is one row, but stands for all of its voxels
            term.weight = term.weight * _FIRM * (len(term.criterion.rows) ** 0.5 if term.is_mean else 1)
        firmest = {term: term.weight * _FIRMEST for term in self.terms}
        cap.weight, cap.margin = np.full_like(cap.dose, _FIRM), _MARGIN * cap.dose
        firmest[cap], self.rows.terms = cap.weight * _GROWTH**2, [*self.terms, cap]
        self.rows.add_pull(pull, roughness)
        best, met, past = self.x, np.zeros(len(self.x), bool), np.full(len(self.x), np.inf)
        for _ in range(min(_SPARING_ROUNDS, -(-self.max_iter // _ROUND))):
            residual, sizes = self._descend(min(_ROUND, self.max_iter))
            value = residual[:, sum(sizes[: -1 - (roughness is not None)]) :].square().sum(-1).numpy()
            shortfalls = self.review()
            now = self.holds(self.terms, shortfalls)
            best, met = np.where((now | ~met)[:, None], self.x, best), met | now
            cool = (shortfalls[cap] < 0) | (cap.weight >= firmest[cap])
            if (now & cool & (value > (1 - _SETTLED) * past)).all():
                break
            past = value
            for term, shortfall in shortfalls.items():
                term.weight = np.minimum(np.where(shortfall >= 0, _GROWTH, 1) * term.weight, firmest[term])
        self.x, self.rows.terms = best, list(self.terms)
        self.rows.add_pull(None)
        self.reset_terms()
        return met

    def penalise(self, penalty: L1 | L1MinusL2) -> None:
        """Trade the room that the goals leave for a lower penalty."""
        if not self.fluence.any():
            return
        before, shortfalls = self.x, self.review()
        held = [term for term in self.terms if self.holds([term], shortfalls)[0]]
        voxels = sum(len(term.criterion.rows) for term in self.terms if not term.criterion.goal.upper)
        scaled = penalty.with_weight(penalty.weight.detach().cpu().double() * _MARGIN * voxels / self.fluence.sum())
        for _ in range(3):
            self._descend(min(3 * _ROUND, self.max_iter), scaled)
            self.review()
        if not self.meet_goals(scaled) and not self.meet_goals() and not self.holds(held, self.review())[0]:
            self.x = before

    def prune(self, limit: int) -> bool:
        """Switch off the weakest beamlets a few at a time. If the goals are lost, bring some back and try again."""
        least, best = math.inf, 0 * self.x
        for _ in range(_SWAPS if limit else 0):
            self.reset_terms()
            while (count := int(np.count_nonzero(self.x))) > limit:
                kept = max(limit, min(int(0.85 * count), (count + limit) // 2))
                self.allowed = Sparse(kept).project(torch.from_numpy(self.x[0])).numpy() > 0
                self._settle()
            self.allowed = self.allowed if self.allowed.sum() <= limit else self.x[0] > 0
            if self.meet_in_order():
                return True
            cost = self._cost(self.review())
            if cost >= 0.98 * least:
                break
            least, best = cost, self.x
            self.reset_terms()
            problem, x, _ = self.rows.problem().flattened(torch.from_numpy(self.x))
            pull = (-problem.gradient(x)[0].cpu()).relu() * torch.from_numpy(~self.allowed)
            self.allowed |= Sparse(2 + limit // 3).project(pull).numpy() > 0
            self._settle()
        self.x, self.allowed = best, best[0] > 0
        return False

    def _settle(self) -> None:
        self.x = self.x * self.allowed
        self._descend(min(_ROUND, self.max_iter))
        self.review()
