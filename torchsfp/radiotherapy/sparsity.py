"""Fewer beamlets or spots: by a penalty, by a limit on their number, or by a least weight for each."""

import math
from collections.abc import Callable

import numpy as np
import torch

from ..penalties import L1, L1MinusL2
from ..sets import Sparse
from .priorities import meet_in_order
from .search import MARGIN, ROUND, Search
from .terms import Term

_SWAPS = 4  # tries at choosing the beamlets
_MOST_LOST = 0.3  # of the spots or of the fluence, in one step of rounding
_ROUNDING_STEPS = (0.1, 0.2, 0.3, 0.4, 0.5)  # of the least weight: how far from 0 or from it a spot is moved there


def penalise(search: Search, penalty: L1 | L1MinusL2) -> None:
    """Trade the room that the goals leave for a lower penalty."""
    if not search.fluence.any():
        return
    before, shortfalls = search.x, search.review()
    held = [term for term in search.terms if search.holds([term], shortfalls)[0]]
    voxels = sum(len(term.criterion.rows) for term in search.terms if not term.criterion.goal.upper)
    scaled = penalty.with_weight(penalty.weight.detach().cpu().double() * MARGIN * voxels / search.fluence.sum())
    for _ in range(3):
        search.descend(3 * ROUND, scaled)
        search.review()
    if not search.meet_goals(scaled) and not search.meet_goals() and not search.holds(held, search.review())[0]:
        search.x = before


def prune(search: Search, limit: int) -> bool:
    """Switch off the weakest beamlets a few at a time. If the goals are lost, bring some back and try again."""
    least, best = math.inf, 0 * search.x
    for _ in range(_SWAPS if limit else 0):
        search.use(search.terms)
        while (count := int(np.count_nonzero(search.x))) > limit:
            kept = max(limit, min(int(0.85 * count), (count + limit) // 2))
            search.allowed = Sparse(kept).project(torch.from_numpy(search.x[0])).numpy() > 0
            settle(search)
        search.allowed = search.allowed if search.allowed.sum() <= limit else search.x[0] > 0
        if meet_in_order(search):
            return True
        cost = search.cost(search.review())
        if cost >= 0.98 * least:
            break
        least, best = cost, search.x
        search.use(search.terms)
        problem, x, _ = search.rows.problem().flattened(torch.from_numpy(search.x))
        descent = (-problem.gradient(x)[0].cpu()).relu() * torch.from_numpy(~search.allowed)
        search.allowed |= Sparse(2 + limit // 3).project(descent).numpy() > 0
        settle(search)
    search.x, search.allowed = best, best[0] > 0
    return False


def round_to_least_weight(search: Search, weight: float, adjust: Callable[[], object]) -> None:
    """Make each spot 0 or at least `weight`. The clearest choices come first, and `adjust` lets the rest make up."""
    least = weight / np.where(search.rows.scales > 0, search.rows.scales, 1)
    for step in _ROUNDING_STEPS:
        share = search.x[0] / least
        # Where most of the dose comes from weak spots, they go a few at a time, so that the others can grow.
        while (on := search.x[0] > 0).sum() > 1 and share[share < step].sum() > _MOST_LOST * share.sum():
            weakest = np.argsort(np.where(on, share, np.inf))[: math.ceil(_MOST_LOST * on.sum())]
            search.allowed = search.allowed & on & ~np.isin(np.arange(len(on)), weakest)
            search.x = search.x * search.allowed
            adjust()
            share = search.x[0] / least
        search.allowed = search.allowed & (share >= step)
        search.least = np.where(share >= 1 - step, least, search.least)
        search.x = np.maximum(search.x, search.least) * search.allowed
        if not search.allowed.any():
            return
        adjust()


def switch_off_hot_spots(search: Search, ceiling: Term) -> bool:
    """While spots at their least weight break the ceiling, drop those that heat most. Returns whether all is met."""
    terms, lowest, best = [*search.terms, ceiling], math.inf, (search.x, search.allowed)
    while search.allowed.any():
        search.use(terms)
        if search.meet_goals(patience=3):
            return True
        shortfalls = search.review()
        if (cost := search.cost(shortfalls)) < lowest:
            lowest, best = cost, (search.x, search.allowed)
        pinned = search.allowed & (search.x[0] <= 1.01 * search.least)
        if shortfalls[ceiling][0] < 0 or not pinned.any():
            break
        hottest = int(search.doses()[0][0].argmax())
        heat = np.where(pinned, search.matrices[0][[hottest]].toarray()[0] * search.fluence[0], 0)
        if not heat.any():
            break
        search.allowed = search.allowed.copy()
        search.allowed[np.argsort(-heat)[: math.ceil(0.25 * np.count_nonzero(heat))]] = False
        search.x = search.x * search.allowed
    if search.allowed.any() or search.cost(search.review()) >= lowest:
        search.x, search.allowed = best
    return False


def settle(search: Search) -> None:
    search.x = search.x * search.allowed
    search.review()
    if search.rows.present:
        search.descend(ROUND)
        search.review()
