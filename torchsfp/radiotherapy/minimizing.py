"""Lowering a dose or a volume as far as the goals allow."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
from torch import Tensor

from .case import Case
from .criteria import Criterion
from .plan import worst_result
from .search import MARGIN
from .sparing import Sparing
from .terms import Term

# The quantity's multiplier, as that of an error of so many prescriptions in every target voxel.
_MULTIPLIERS = (0.01, 0.04, 0.16, 0.64)
_STEP = 0.1  # each round asks for this share less than it has
_ROUNDS = 8  # at most, for each multiplier
_GAIN = 0.005  # a smaller relative fall is not worth another round
_SLIP = 1.01  # the room that is given back for later objectives


def minimize(
    sparing: Sparing, case: Case, objective: Criterion, base: Tensor | None, held: Sequence[Term]
) -> list[Term]:
    """Weigh the quantity ever more while `held` hold. Returns the terms that keep it near what it reached."""
    search, targets = sparing.search, np.count_nonzero(sparing.aims.doses.any(0))
    is_volume = objective.goal.metric == "V"

    def reached() -> float:
        return worst_result(objective, [dose[0] for dose in search.doses()]).achieved

    def at_most(value: float) -> list[Term]:
        goal = replace(objective.goal, volume=Fraction(value)) if is_volume else replace(objective.goal, dose=value)
        criterion = Criterion(goal, case, base, objective.region) if is_volume else objective
        terms = [Term.of(criterion, place, [goal.dose]) for place in range(len(search.matrices))]
        return [] if criterion.always_met else terms

    def lowering(value: float, multiplier: float) -> list[Term]:
        """Terms that ask for a little less, with weights whose weighted excesses sum to the multiplier."""
        terms, doses = at_most((1 - _STEP) * value), search.doses()
        for term in terms:
            term.margin[:] = _STEP * term.dose / 4 if is_volume else 0
            term.dual = doses[0].new_zeros(1, len(term.watched))
            term.review(doses[term.scenario])
            excess, term.dual = float(term.dual.abs().sum()) * term.density, None
            term.weight[:] = (
                multiplier * search.rows.level * targets / max(excess, 1e-3 * search.rows.level) / len(terms)
            )
        return terms

    best = search.x
    least = value = reached()
    with sparing.holding(held):
        others = search.rows.terms
        for multiplier in _MULTIPLIERS:
            before = least
            for _ in range(_ROUNDS if least > 0 else 0):
                search.rows.terms = [*others, *lowering(value, multiplier)]
                feasible, past, value = sparing.round().grade[0] > 0, value, reached()
                if feasible and value < least:
                    least, best = value, search.x
                if feasible and value > (1 - _GAIN) * past:
                    break
            if multiplier > _MULTIPLIERS[1] and least > (1 - _GAIN) * before:
                break
    search.x = best
    return at_most(_SLIP * least + (0 if is_volume else 2 * MARGIN * min(search.rows.level, 4 * least) + 1e-9))
