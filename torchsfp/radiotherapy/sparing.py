"""What a plan aims for beyond its goals: uniform targets, a steep fall-off, low organ doses and a smooth fluence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy import ndarray

from .case import Case
from .matrices import exact_dose, mean_row
from .terms import Pull, Term, WorkingRows

# The weights of mean squares, against that of the targets' deviation from their aims.
_TISSUE, _ORGAN, _SMOOTH, _MIMIC = 0.03, 0.003, 0.002, 1.0
_AIM = 1.06  # times a target's lower bound, where it has no prescription
_CAP = 1.15  # times the highest lower bound: no voxel should get more
_SAMPLES = 4  # voxels outside the targets for each beamlet, which stand for the rest


def target_aims(terms: Sequence[Term], voxels: int) -> ndarray:
    """The dose that each voxel of a target should get, `(plans, voxels)`, and 0 elsewhere. The highest aim wins."""
    aims = np.zeros((len(terms[0].dose), voxels))
    for term in (term for term in terms if not term.criterion.goal.upper):
        goal, rows = term.criterion.goal, term.criterion.rows
        aim = term.dose * (1.01 if goal.metric in ("mean", "gEUD") or 0 < goal.volume <= 50 else _AIM)
        if goal.prescription is not None:
            aim = np.maximum(term.dose * goal.prescription / max(term.dose[0], 1e-30), term.dose * 1.02)
        for other in terms:  # stay below the target's own upper limits
            if other.criterion.goal.upper and other.criterion.goal.structure == goal.structure:
                aim = np.minimum(aim, np.maximum((term.dose + other.dose) / 2, term.dose))
        aims[:, rows] = np.maximum(aims[:, rows], aim[:, None])
    return aims


def dose_cap(terms: Sequence[Term], aims: ndarray) -> ndarray:
    highest = np.max([term.dose for term in terms if not term.criterion.goal.upper], 0)
    return np.maximum(_CAP * highest, 1.07 * aims.max(1))


def spare_tissue(working: WorkingRows, aims: ndarray, reference: ndarray | None) -> Pull:
    """Each target voxel has the weight 1. With a reference dose, the tissue is pulled to that in place of zero."""
    inside, matrix = aims.max(0) > 0, working.matrices[0]
    weights = np.where(inside, 1, (_TISSUE if reference is None else _MIMIC) * inside.sum() / max(1, (~inside).sum()))
    organs = {term.criterion.goal.structure: term.criterion.rows for term in working.terms if term.criterion.goal.upper}
    for rows in organs.values() if reference is None else ():
        weights[rows[~inside[rows]]] += _ORGAN * inside.sum() / len(rows)

    # A voxel is sampled as often as it can matter: by its weight, and by its dose from an even fluence.
    worth = weights * exact_dose(matrix, working.factors) * ~inside
    wanted = max(_SAMPLES * int(np.count_nonzero(working.scales)), 4000) * (1 if reference is None else 2)
    chances = np.where(inside, 1, (worth * wanted / (worth.sum() or 1)).clip(max=1) if (~inside).sum() > wanted else 1)
    passed = np.floor(np.cumsum(chances) + 0.5)
    rows = np.flatnonzero((np.diff(passed, prepend=0) > 0) | (chances == 1))
    return Pull(rows, (aims if reference is None else reference)[:, rows], (weights[rows] / chances[rows])[None])


def roughness(case: Case, targets: ndarray, allowed: ndarray) -> Any:
    """Differences of neighbouring beamlets, as the dose that the targets would get if every beamlet changed so."""
    pairs = np.empty((0, 2), int) if case.beams is None else case.beams.neighbours()
    pairs = pairs[allowed[pairs].all(1)]
    if not len(pairs):
        return None
    size = mean_row(case.dose_matrix, targets, None).sum() * np.sqrt(_SMOOTH * len(targets) / len(pairs))
    entries = np.tile([size, -size], len(pairs)), pairs.ravel(), 2 * np.arange(len(pairs) + 1)
    return scipy.sparse.csr_array(entries, (len(pairs), len(allowed)))
