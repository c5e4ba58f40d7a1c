"""The search for fluences that meet the goals: rounds of L-BFGS, between which the objective is revised."""

import math
from collections.abc import Collection, Sequence

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array
from torch import Tensor

from ..layers import LBFGS
from ..penalties import L1, L1MinusL2
from ..sets import Box, Product
from .criteria import Criterion
from .matrices import exact_dose
from .plan import worst_result
from .terms import Term, WorkingRows

ROUND = 40  # iterations between looks at the full matrix, at first
MARGIN = 0.004  # of the prescription: bounds are tightened by this, since the distance to a set only tends to zero
GROWTH = 4.0  # the factor on a missed goal's weight
_PATIENCE = 8  # rounds without a better compromise

Shortfalls = dict[Term, ndarray]


class Search:
    """Holds x, `(plans, beamlets)`, in scaled variables. Only sparing takes more than one plan.

    Args:
        doses: each goal's dose in each plan, `(goals, plans)`.

    Attributes:
        terms: those of the goals. `rows.terms` are those of the problem in hand, which may be fewer or more.
        allowed: the beamlets that may be on.
        least: each variable's lower bound.
    """

    def __init__(
        self, criteria: list[Criterion], doses: ndarray, matrices: list[csr_array], max_iter: int, device: torch.device
    ) -> None:
        self.matrices, self.max_iter = matrices, max_iter
        pairs = [pair for pair in zip(criteria, doses, strict=True) if not pair[0].always_met]
        self.terms = [
            Term.of(criterion, scenario, dose)
            for scenario in range(len(matrices))
            for criterion, dose in pairs or [(criteria[0], doses[0])]
        ]
        self.rows = WorkingRows(self.terms, matrices, device)
        self.allowed, self.least = self.rows.scales > 0, np.zeros(len(self.rows.scales))
        self.x = np.tile(self.allowed.astype(float), (doses.shape[1], 1))
        self.use(self.terms)

    @property
    def fluence(self) -> ndarray:
        return self.x * self.rows.scales

    def use(self, terms: Sequence[Term]) -> None:
        """Make these the terms of the problem, each with its goal's own weight."""
        self.rows.terms, heaviest = list(terms), max(term.criterion.goal.weight for term in terms)
        for term in terms:
            term.weight, term.dual = np.full_like(term.dose, term.criterion.goal.weight / heaviest), None
            term.margin = np.maximum(MARGIN * np.minimum(self.rows.level, 4 * term.dose), term.least_margin)

    def doses(self) -> list[Tensor]:
        """In each scenario, `(plans, voxels)`."""
        return [torch.from_numpy(np.stack([exact_dose(matrix, x) for x in self.fluence])) for matrix in self.matrices]

    def review(self) -> Shortfalls:
        """Each term's shortfall on the full matrix. The terms note which voxels are hot."""
        doses = self.doses()
        return {term: term.review(doses[term.scenario]) for term in self.rows.terms}

    def holds(self, terms: Collection[Term], shortfalls: Shortfalls) -> ndarray:
        """Whether each plan meets all of these terms."""
        worst = np.max([shortfalls[term] for term in terms] or [np.full(len(self.x), -1.0)], 0)
        if len(self.x) == 1 and worst[0] == 0:  # only the exact count can tell
            doses, ties = [dose[0] for dose in self.doses()], [term for term in terms if shortfalls[term][0] == 0]
            return np.array([all(worst_result(term.criterion, doses).met for term in ties)])
        return worst < 0

    def cost(self, shortfalls: Shortfalls) -> float:
        return sum(term.criterion.goal.weight * max(shortfalls[term][0], 0) for term in self.rows.terms)

    def descend(self, iterations: int, penalty: L1 | L1MinusL2 | None = None) -> tuple[Tensor, list[int]]:
        """Returns the last residual, and the sizes of its blocks."""
        problem, layer = self.rows.problem(), LBFGS()
        bounds = Box(torch.from_numpy(self.least * self.allowed), torch.from_numpy(np.where(self.allowed, np.inf, 0)))
        problem = problem.replace(C=bounds, penalty=None if penalty is None else self._tangent(penalty))
        problem, x, _ = problem.flattened(torch.from_numpy(self.x))
        problem = problem if x.is_cpu else problem.prepared_copy()
        enough = 0.8 * min(float((term.margin * term.root).min()) for term in self.rows.terms) / self.rows.level
        state, may_settle = layer.init(problem, x), penalty is None and self.rows.quadratic is None
        for done in range(1, min(iterations, self.max_iter) + 1):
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

    def meet_goals(
        self, penalty: L1 | L1MinusL2 | None = None, *, held: Collection[Term] = (), patience: int = _PATIENCE
    ) -> bool:
        """Run rounds until the goals are met, or else end on the best compromise. A penalty fades as they go.

        The terms in `held` are met at the start, and no compromise gives them up.
        """
        spent, idle, best, shortfalls = 0, 0, self.x, self.review()
        if not self.rows.present:  # upper limits alone, and no voxel is near them
            return True
        least = self.cost(shortfalls) if held else math.inf
        while spent < self.max_iter and idle < patience:
            iterations, present = min(ROUND + spent // 6, self.max_iter - spent), self.rows.present
            residual, sizes = self.descend(iterations, penalty)
            spent, shortfalls = spent + iterations, self.review()
            if self.holds(self.rows.terms, shortfalls)[0]:
                return True
            cost = self.cost(shortfalls) if self.holds(held, shortfalls)[0] else math.inf
            idle = 0 if cost < 0.98 * least else idle + 1
            least, best = (cost, self.x) if cost < least else (least, best)
            self._reweigh(dict(zip(present, residual[0].split(sizes), strict=True)), shortfalls, held)
            penalty = penalty and penalty.with_weight(penalty.weight / 4)
        self.x = best
        return False

    def _reweigh(self, residuals: dict[Term, Tensor], shortfalls: Shortfalls, held: Collection[Term]) -> None:
        """Move each missed goal's multiplier towards its own weight, as at the least weighted sum of shortfalls."""
        multipliers = {t: float(r.abs().sum()) * t.root[0] / t.criterion.goal.weight for t, r in residuals.items()}
        slipped = [term for term in held if shortfalls[term][0] >= 0]
        for term in slipped:
            term.weight = term.weight * GROWTH**2
        for term, multiplier in multipliers.items() if not slipped else ():
            if shortfalls[term][0] > 0 and multiplier > 0:
                term.weight = term.weight * min(max(multipliers.values()) / multiplier, 3.0)
        heaviest = max(term.weight[0] for term in self.rows.terms)
        for term in self.rows.terms:
            term.weight = np.maximum(term.weight / heaviest, 1e-8)

    def concede(self, slip: float = 0.0) -> None:
        """Ask of each missed term only what it has reached, less the share `slip` of that or of its shortfall."""
        for term, shortfall in self.review().items():
            sign = 1 if term.criterion.goal.upper else -1
            given = slip * np.minimum(5 * shortfall, term.dose + sign * shortfall)
            slack = shortfall + given + (MARGIN if slip else 1e-4) * self.rows.level
            term.dose = term.dose + sign * np.where(shortfall < 0, 0, slack)
