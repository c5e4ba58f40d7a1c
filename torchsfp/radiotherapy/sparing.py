"""What a plan seeks beyond its goals: uniform targets, a steep fall-off, low organ doses and a smooth fluence."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy import ndarray
from torch import Tensor

from .aims import Aims
from .case import Case
from .criteria import Criterion
from .matrices import exact_dose, mean_row
from .search import GROWTH, MARGIN, ROUND, Search, Shortfalls
from .terms import Quadratic, Term, WorkingRows

# The weights of mean squares, against that of the targets' deviation from their aims.
_TISSUE, _ORGAN, _SMOOTH, _MIMIC = 0.03, 0.003, 0.002, 1.0
_MEAN, _SPILL = 0.01, 3.0
_SAMPLES = 4  # voxels outside the targets for each beamlet, which stand for the rest
_ROUNDS = 14
_FIRM, _FIRMEST = 30.0, 1000.0  # a goal's weight against a target voxel's at first, and the most that it grows by
_HOPELESS = 0.03  # of the prescription: a shortfall that is left once the weights have grown all they can
_SETTLED = 0.02  # a relative fall of the objective in one round


class Progress(NamedTuple):
    """Of each plan after a round. `grade` is 1 if it meets the goals below the ceiling, and 2 with the floors too."""

    grade: ndarray
    value: ndarray
    worst: ndarray
    finished: ndarray


class Sparing:
    """Lowers the quadratic terms of a search while its missed goals gain weight."""

    def __init__(
        self, search: Search, case: Case, aims: Aims, base_dose: Tensor | None, references: ndarray | None
    ) -> None:
        self.search, self.aims, targets = search, aims, np.flatnonzero(aims.doses.any(0))
        quadratic = _spare_tissue(search.rows, aims.doses, references)
        self.quadratic = (
            quadratic
            if base_dose is None
            else quadratic._replace(aims=quadratic.aims - base_dose.numpy()[quadratic.rows])
        )
        self.excused: set[Term] = set()
        self.roughness = _roughness(case, targets, search.allowed)
        for term in aims.spill:
            term.weight[:] = _SPILL
        self.wishes = [*aims.spill, *_organ_means(case, search.terms, targets, base_dose)] if references is None else []

    def run(self, terms: Sequence[Term]) -> ndarray:
        """Returns whether each plan ends meeting the terms, below the ceiling."""
        search = self.search
        best, grade, past = search.x, np.zeros(len(search.x), int), np.full(len(search.x), np.inf)
        with self.holding(terms):
            for turn in range(min(_ROUNDS, -(-search.max_iter // ROUND))):
                now = self.round()
                best, grade = np.where((now.grade >= grade)[:, None], search.x, best), np.maximum(grade, now.grade)
                hopeless = (now.worst > _HOPELESS * search.rows.level) & (turn >= _ROUNDS // 2)
                if (hopeless | (now.finished & (now.value > (1 - _SETTLED) * past))).all():
                    break
                past = now.value
        search.x = best
        return grade > 0

    @contextmanager
    def holding(self, terms: Sequence[Term]) -> Iterator[None]:
        """Within it, `round` spares subject to the terms, by an augmented Lagrangian."""
        search, aims = self.search, self.aims
        search.use([*terms, aims.ceiling, *aims.floors])
        for term in terms:  # a mean is one row, but stands for all of its voxels
            term.weight = term.weight * _FIRM * (len(term.criterion.rows) ** 0.5 if term.is_mean else 1)
        for term in (aims.ceiling, *aims.floors):
            term.weight = np.full_like(term.dose, _FIRM)
        self.terms, self.first = list(terms), {term: term.weight for term in search.rows.terms}
        self.duals = [*terms, *aims.floors]
        for term in self.duals:
            term.dual = torch.zeros(len(term.dose), len(term.watched), dtype=torch.float64, device="cpu")
        search.rows.terms += self.wishes
        search.rows.set_quadratic(self.quadratic, self.roughness)
        yield
        search.rows.set_quadratic(None)
        search.use(self.duals)
        search.use(search.terms)

    def round(self) -> Progress:
        search, floors = self.search, self.aims.floors
        residual, sizes = search.descend(ROUND)
        value = residual[:, sum(sizes[: -1 - (self.roughness is not None)]) :].square().sum(-1).numpy()
        shortfalls = search.review()
        grade = search.holds([*self.terms, self.aims.ceiling], shortfalls) * (1 + search.holds(floors, shortfalls))
        worst = np.max([shortfalls[term] for term in self.terms], 0)
        return Progress(grade, value, worst, ~self._reweigh(shortfalls))

    def _reweigh(self, shortfalls: Shortfalls) -> ndarray:
        """Give more weight to what is missed. Returns whether each plan still has something to gain by that."""
        ceiling, first = self.aims.ceiling, self.first
        above_cap = shortfalls[ceiling] + ceiling.margin > MARGIN * ceiling.dose
        growing = {term: shortfalls[term] >= 0 for term in first}
        growing[ceiling] |= above_cap & (ceiling.weight < GROWTH**2 * _FIRM)

        # The floors give way, voxel by voxel, where a goal is still missed at a great weight.
        strained = any(growing[term][0] and term.weight[0] >= GROWTH**4 * first[term][0] for term in self.terms)
        for floor in self.aims.floors:
            if strained and len(floor.dose) == 1 and shortfalls[floor][0] > 0:
                floor.excuse_cold_points(self.search.doses()[0][0])
                self.excused.add(floor)
        for term, grows in growing.items():
            most = first[term] * (GROWTH**2 if term in self.aims.floors else _FIRMEST)
            term.reweigh(np.minimum(np.where(grows, GROWTH, 1) * term.weight, most))
        return np.any([grows for term, grows in growing.items() if term not in self.excused], 0)


def _organs(terms: Sequence[Term]) -> list[Criterion]:
    """One criterion for each structure that has only upper limits."""
    targets = {term.criterion.goal.structure for term in terms if not term.criterion.goal.upper}
    found = {term.criterion.goal.structure: term.criterion for term in terms}
    return [criterion for name, criterion in found.items() if name not in targets]


def _organ_means(case: Case, terms: Sequence[Term], targets: ndarray, base_dose: Tensor | None) -> list[Term]:
    """Terms that lower the mean dose of each organ whose goals are about its bulk."""
    means = []
    for own in _organs([term for term in terms if not term.criterion.goal.upper or term.criterion.is_bulk]):
        goal = replace(own.goal, metric="mean", relation="<=", dose=0.0, cold=False, absolute=False)
        means.append(Term.of(Criterion(goal, case, base_dose, own.region), 0, np.zeros_like(terms[0].dose)))
        means[-1].weight[:] = _MEAN * len(targets)
    return means


def _spare_tissue(working: WorkingRows, aims: ndarray, reference: ndarray | None) -> Quadratic:
    """Each target voxel has the weight 1. With a reference dose, the tissue aims at that in place of zero."""
    inside, matrix = aims.max(0) > 0, working.matrices[0]
    weights = np.where(inside, 1, (_TISSUE if reference is None else _MIMIC) * inside.sum() / max(1, (~inside).sum()))
    for rows in (own.rows for own in _organs(working.terms)) if reference is None else ():
        weights[rows[~inside[rows]]] += _ORGAN * inside.sum() / len(rows)

    # A voxel is sampled as often as it can matter: by its weight, and by its dose from an even fluence.
    worth = weights * exact_dose(matrix, working.factors) * ~inside
    wanted = max(_SAMPLES * int(np.count_nonzero(working.scales)), 4000) * (1 if reference is None else 2)
    chances = np.where(inside, 1, (worth * wanted / (worth.sum() or 1)).clip(max=1) if (~inside).sum() > wanted else 1)
    passed = np.floor(np.cumsum(chances) + 0.5)
    rows = np.flatnonzero((np.diff(passed, prepend=0) > 0) | (chances == 1))
    return Quadratic(rows, (aims if reference is None else reference)[:, rows], (weights[rows] / chances[rows])[None])


def _roughness(case: Case, targets: ndarray, allowed: ndarray) -> scipy.sparse.csr_array | None:
    """Differences of neighbouring beamlets, as the dose that the targets would get if every beamlet changed so."""
    differences = None if case.beams is None else case.beams.differences(allowed)
    if differences is None:
        return None
    size = mean_row(case.dose_matrix, targets, None).sum() * np.sqrt(_SMOOTH * len(targets) / differences.shape[0])
    return size * differences
