"""What the goals imply for the targets: the dose that each voxel should get, the least, and the most anywhere."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..tensors import nonzero
from .case import Case
from .criteria import Criterion
from .goals import Goal
from .matrices import row_sizes
from .regions import Region
from .search import MARGIN
from .terms import Term

_AIM = 1.06  # times a target's lower bound, where it has no prescription
_COVERAGE = 0.95  # of the prescription: what a lower bound is taken to be, where there is none (ICRU Report 50)
_FLOOR = 0.85  # of the prescription
_FLOOR_MARGIN = 0.015  # of the floor: few voxels are near it, and they rise slowly
_REACHED = 0.7  # of the target's median response to the beamlets: a voxel with less, as in air, gets a lower floor
_CAP = 1.15  # times the highest lower bound: dose above it is pushed down
_SPILL = 0.98  # times the highest lower bound: dose above it is pushed into the target
_CEILING = 1.08  # times the cap


class Aims(NamedTuple):
    """Limits that no goal states.

    Attributes:
        doses: what each voxel of a target should get, `(plans, voxels)`, and 0 elsewhere.
        floors: each target's minimum, which gives way to every goal.
        ceiling: the maximum everywhere, which gives way only to the targets' coverage. Its bound is the cap.
        spill: that the highest target's dose stays inside it, if there are voxels outside.
    """

    doses: ndarray
    floors: list[Term]
    ceiling: Term
    spill: list[Term]


def infer_aims(case: Case, terms: Sequence[Term], base_dose: Tensor | None, references: ndarray | None) -> Aims:
    nominal = [term for term in terms if not term.scenario]
    lower = [term for term in nominal if not term.criterion.goal.upper]
    doses, floors = np.zeros((len(terms[0].dose), case.voxels)), dict[str, Term]()
    whole, sizes = coverage(lower), torch.from_numpy(row_sizes(case.matrix()))
    for term in whole:
        own, aim = term.criterion, _aim(term, nominal)
        doses[:, own.rows] = np.maximum(doses[:, own.rows], aim[:, None])
        name, floor = own.goal.structure, _FLOOR * _prescription(term)
        if name not in floors or floor[0] > floors[name].dose[0]:
            goal = Goal(name, "min", ">=", float(floor[0]), text=f"{name} Dmin >= {floor[0]:.4g}")
            floors[name] = _floor(Criterion(goal, case, base_dose, own.region), floor, sizes)
    for term in (term for term in lower if term not in whole):
        rows = _centre(case, term.criterion, doses[0])
        doses[:, rows] = np.maximum(doses[:, rows], 1.02 * term.dose[:, None])

    cap = np.maximum(_CAP * np.max([term.dose for term in whole], 0), 1.07 * doses.max(1))
    cap = cap if references is None else np.maximum(cap, references.max(1))
    targets = {term.criterion.goal.structure for term in lower}
    allowed = [  # a protocol that allows a target more, as stereotactic ones do, has the last word
        term.dose
        for term in nominal
        if term.criterion.goal.upper and term.criterion.goal.structure in targets and term.criterion.share < 0.5
    ]
    highest = np.max([cap, *allowed], 0)
    if base_dose is not None:  # where an earlier course alone is hotter than the aims, only the new dose is limited
        top = doses.max(1).min()
        base_dose = torch.where(base_dose <= top, base_dose, top * torch.from_numpy(doses[0] > 0))

    def maximum(rows: ndarray, dose: ndarray) -> Term:
        return Term.of(Criterion(Goal("", "max", "<=", float(dose[0])), case, base_dose, Region(rows, None)), 0, dose)

    ceiling = maximum(np.arange(case.voxels), _CEILING * highest)
    ceiling.least_margin = ceiling.dose - (1 - MARGIN) * highest
    level = np.max([term.dose for term in whole], 0)
    outside = np.flatnonzero(doses[0] < _SPILL * level[0])
    return Aims(doses, list(floors.values()), ceiling, [maximum(outside, _SPILL * level)] if len(outside) else [])


def coverage(terms: Sequence[Term]) -> list[Term]:
    """The lower limits that are about a whole target. One on less than half of a covered one asks for a hot centre."""
    lower = [term for term in terms if not term.criterion.goal.upper]
    covered = [term.criterion.rows for term in lower if term.criterion.share >= 0.5]
    rows = np.concatenate(covered) if covered else np.empty(0, int)
    return [term for term in lower if term.criterion.share >= 0.5 or not np.isin(term.criterion.rows, rows).any()]


def _floor(criterion: Criterion, doses: ndarray, sizes: Tensor) -> Term:
    """Lifting a voxel that the beams hardly reach would overdose its neighbours, so it is credited with the rest."""
    own = criterion.region.doses(sizes)
    response = (own / nonzero(own.median(-1, keepdim=True).values)).amax(0)
    if (weak := response < _REACHED).any():
        credit = (1 + 2 * _FLOOR_MARGIN) * float(doses.max()) * (1 - response) * weak
        criterion.base = credit if criterion.base is None else criterion.base + credit
    term = Term.of(criterion, 0, doses)
    term.least_margin = _FLOOR_MARGIN * doses
    return term


def _stated(term: Term) -> ndarray | None:
    """The target's own prescription in each plan, if it has one."""
    dose = term.criterion.goal.prescription
    return None if dose is None else term.dose * dose / max(term.dose[0], 1e-30)


def _prescription(term: Term) -> ndarray:
    stated = _stated(term)
    return stated if stated is not None else term.dose / (_COVERAGE if term.criterion.share > 0.5 else 1)


def _aim(term: Term, terms: Sequence[Term]) -> ndarray:
    stated = _stated(term)
    aim = term.dose * (_AIM if term.criterion.share > 0.51 else 1.01)
    aim = aim if stated is None else np.maximum(stated, term.dose * 1.02)
    for other in terms:  # stay below the target's own upper limits
        if other.criterion.goal.upper and other.criterion.goal.structure == term.criterion.goal.structure:
            aim = np.minimum(aim, np.maximum((term.dose + other.dose) / 2, term.dose))
    return aim


def _centre(case: Case, criterion: Criterion, aims: ndarray) -> ndarray:
    """As many of the structure's rows as the goal is about: those with the highest aim, and of them the deepest."""
    rows = criterion.rows[aims[criterion.rows] > 0]
    # Without a grid, rows that are close in number are the best guess at a compact piece.
    depths = -np.abs(rows - np.median(rows)) if case.grid is None else case.grid.depths(rows, case.spacing)
    return rows[np.lexsort((-depths, -aims[rows]))[: int(np.ceil(criterion.share * len(criterion.rows)))]]
