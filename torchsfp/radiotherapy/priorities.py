"""Which goals give way when not all can be met."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .search import Search
from .terms import Term


class _Rank(NamedTuple):
    """Lower ranks are met first."""

    priority: float
    has_variation: bool  # the variation is then a goal of its own, and comes first
    after_coverage: bool


def _ranks(terms: Sequence[Term]) -> dict[Term, _Rank]:
    """Between equals, covering a target comes before the bulk of an organ, though not before its maximum."""
    lower = [term.criterion.goal for term in terms if not term.criterion.goal.upper]
    targets, heaviest = {goal.structure for goal in lower}, max((goal.weight for goal in lower), default=0)
    ranks = {}
    for term in terms:
        goal = term.criterion.goal
        later = term.criterion.is_bulk and goal.structure not in targets and goal.weight <= heaviest
        ranks[term] = _Rank(math.inf if goal.priority is None else goal.priority, goal.variation is not None, later)
    return ranks


def meet_in_order(search: Search, first: Sequence[Term] = (), floors: Sequence[Term] = ()) -> bool:
    """Meet the goals one rank at a time, keeping `first`, which hold already, and what each rank has reached.

    The `floors` give way to the bulk of an organ only if its goals are then met.
    """
    ranks, met, held = _ranks(search.terms), True, list(first)
    asked = {term: term.dose for term in [*search.terms, *floors]}
    covered = min((rank for term, rank in ranks.items() if not term.criterion.goal.upper), default=None)

    def meet(terms: Sequence[Term]) -> bool:
        search.use([*held, *terms])
        return search.meet_goals(held=held)

    levels = sorted(set(ranks.values()))
    if not first and len({level.priority for level in levels}) < len(levels):  # equals are told apart only if need be
        start = search.x
        if meet(search.terms):
            return True
        search.x = start
    for level in levels:
        terms, before = [term for term in search.terms if ranks[term] == level], search.x
        if not meet(terms):
            met = False
            if floors and level.after_coverage and covered is not None and covered < level:
                search.x = before
                if not meet(floors):
                    search.concede()
                held, floors = [*held, *floors], ()
                meet(terms)
            search.concede()
        held += terms
    for term, dose in asked.items():
        term.dose = dose
    search.use(search.terms)
    return met
