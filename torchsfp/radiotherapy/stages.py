"""The order in which a plan is made: meet the goals, thin the beamlets, minimize, and spare."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array

from ..errors import warn
from ..penalties import L1, L1MinusL2
from . import sparsity
from .aims import Aims, coverage, infer_aims
from .case import Case
from .criteria import Criterion
from .minimizing import minimize
from .priorities import meet_in_order
from .protocol import Protocol
from .search import Search
from .sparing import Sparing
from .terms import Term

_SLIP = 0.02  # of what a missed goal has reached, which is given up for sparing: the last of it costs the most


class Request(NamedTuple):
    """What all the plans of one call share."""

    case: Case
    matrices: list[csr_array]
    spare: bool
    penalty: L1 | L1MinusL2 | None
    limit: int | None
    min_weight: float
    max_iter: int
    device: torch.device

    def search(self, plans: list[list[Criterion]]) -> Search:
        doses = np.array([[criterion.goal.dose for criterion in own] for own in plans]).T
        return Search(plans[0], doses, self.matrices, self.max_iter, self.device)


def find_fluences(request: Request, protocols: list[Protocol], references: ndarray | None) -> list[ndarray]:
    """The plans are spared together. One that then misses a goal, or needs more than sparing, goes on alone."""
    together, first = request.search([protocol.criteria for protocol in protocols]), protocols[0]
    if not together.allowed.any():
        if references is not None:
            raise ValueError("a reference needs a goal that gives some target a dose, such as 'PTV D95 >= 50'")
        return list(together.fluence)
    met = np.zeros(len(protocols), bool)
    if request.spare and request.limit is None:
        aims = infer_aims(request.case, together.terms, first.base_dose, references)
        met = Sparing(together, request.case, aims, first.base_dose, references).run(together.terms)
    fluences = list(together.fluence)
    for place, protocol in enumerate(protocols):
        if met[place] and not first.objectives and not request.min_weight:
            continue
        variations = [criterion for criterion in protocol.variations if criterion is not None]
        alone = together if len(protocols) == 1 and not variations else request.search([protocol.criteria + variations])
        alone.x = fluences[place][None] / np.where(alone.allowed, alone.rows.scales, 1)
        _Finishing(request, protocol, alone, None if references is None else references[[place]]).run(met[place])
        fluences[place] = np.maximum(alone.fluence[0], request.min_weight * (alone.x[0] > 0))  # against rounding
    return fluences


class _Finishing:
    """The stages of one plan. Each keeps what the earlier ones have reached."""

    def __init__(self, request: Request, protocol: Protocol, search: Search, reference: ndarray | None) -> None:
        self.request, self.protocol, self.search, self.reference = request, protocol, search, reference
        self.aims: Aims = infer_aims(request.case, search.terms, protocol.base_dose, reference)
        self.asked = {term: term.dose for term in [*search.terms, self.aims.ceiling]}
        self.kept: list[Term] = []  # what must hold besides the goals, once something has been minimized

    def run(self, met: bool) -> None:
        request, search = self.request, self.search
        if not request.spare or request.limit is not None:
            met = self._thin()
        elif met and not self.protocol.objectives:
            return self._round_spots()
        if not met:
            self._compromise()
        spared = met and request.limit is None
        if not search.x.any():
            return None
        self._keep(_SLIP if request.spare else 0)
        if request.spare and not spared:
            self._spare()
        self._minimize()
        return self._round_spots()

    def _thin(self) -> bool:
        request, search = self.request, self.search
        meet_in_order(search)
        if request.penalty is not None:
            sparsity.penalise(search, request.penalty)
        if request.limit is not None:
            if np.count_nonzero(search.x) > request.limit:
                sparsity.prune(search, request.limit)
            search.allowed = search.x[0] > 0
        return not search.allowed.any() or self._holds(search.terms)

    def _holds(self, terms: list[Term]) -> bool:
        self.search.use(terms)
        return bool(self.search.holds(terms, self.search.review())[0])

    def _compromise(self) -> None:
        """Meet what can be met below the ceiling. That rises only if the targets cannot be covered otherwise."""
        search, ceiling = self.search, self.aims.ceiling
        covering = coverage(search.terms)
        search.use([*covering, ceiling])
        if not search.meet_goals():
            below = search.x
            search.use(covering)
            search.x = search.x if search.meet_goals() else below
            search.use([ceiling])
            search.concede(_SLIP)
        meet_in_order(search, [ceiling], self.aims.floors if self.request.spare else [])

    def _keep(self, slip: float) -> None:
        """From here on, ask for no more than has been reached."""
        self.search.use([*self.search.terms, self.aims.ceiling])
        self.search.concede(slip)

    def _minimize(self) -> None:
        search, protocol = self.search, self.protocol
        if not protocol.objectives:
            return
        self.kept = [floor for floor in self.aims.floors if self._holds([floor])]
        sparing = self._sparing()
        for objective in protocol.objectives:
            self.kept += minimize(
                sparing, self.request.case, objective, protocol.base_dose, [*search.terms, *self.kept]
            )

    def _sparing(self) -> Sparing:
        self.search.use(self.search.terms)
        aims = self.aims._replace(floors=[floor for floor in self.aims.floors if floor not in self.kept])
        return Sparing(self.search, self.request.case, aims, self.protocol.base_dose, self.reference)

    def _spare(self) -> None:
        """If sparing loses a goal that a short search does not regain, go back towards the plan before it."""
        search, terms, before = self.search, [*self.search.terms, *self.kept], self.search.x
        if self._sparing().run(terms)[0]:
            return
        spared, terms = search.x, [*terms, self.aims.ceiling]
        search.use(terms)
        if search.meet_goals(patience=3):
            return
        for share in (0.9, 0.75, 0.5, 0.25, 0):
            search.x = share * spared + (1 - share) * before
            if self._holds(terms):
                return

    def _round_spots(self) -> None:
        search, ceiling = self.search, self.aims.ceiling
        if not self.request.min_weight:
            return
        terms, met = [*search.terms, *self.kept], self._holds([*search.terms, ceiling])
        sparing = self._sparing() if self.request.spare else None

        def adjust() -> None:
            if sparing is not None:
                sparing.run(terms)
            else:
                search.use([*terms, ceiling])
                sparsity.settle(search)

        sparsity.round_to_least_weight(search, self.request.min_weight, adjust)
        if search.allowed.any() and not self._holds([*search.terms, ceiling]):
            for term, dose in self.asked.items():
                term.dose = dose
            if not sparsity.switch_off_hot_spots(search, ceiling) and search.allowed.any():
                self._compromise()
        ceiling.dose = self.asked[ceiling] if met else ceiling.dose
        if met and not (search.allowed.any() and self._holds([*search.terms, ceiling])):
            warn(
                f"min_weight={self.request.min_weight:g} is too coarse for this case: it costs a goal or makes a hot "
                "spot, which a plan without it does not"
            )
