"""Numbers by which plans are compared. Each takes one dose, as rows or as a volume."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..tensors import ArrayLike
from .case import Case
from .plan import evaluate


class Scores(NamedTuple):
    """OpenKBP's errors in Gy (Babier et al., 2021): the mean for a voxel, and the mean over its histogram metrics."""

    dose: float
    dvh: float


def conformity(case: Case, dose: ArrayLike, target: str, level: float) -> float:
    """Paddick's conformity index, which is 1 if the high dose fills the target and nothing else.

        volume(T ∩ H)²/(volume(T)·volume(H)), where T is the target, and H gets at least `level`

    That is the share of the target that gets `level`, times the share of that dose's volume that is within the target.

    Args:
        case: the `Case`.
        dose: in Gy, as rows `(voxels,)` or a volume `(z, y, x)`.
        target: the structure's name.
        level: the dose in Gy that should cover it.

    Returns:
        The index, from 0 to 1.

    Example:
        >>> case = rt.Case(None, {"PTV": [0, 1]}, voxels=4)
        >>> rt.conformity(case, [60.0, 60.0, 60.0, 60.0], "PTV", 57)  # twice the volume that it should be
        0.5
    """
    volumes, hot, rows = _volumes(case), _one(case, dose) >= level, case.rows(target)
    covered = (volumes * hot)[rows].sum()
    return float(covered**2 / (volumes[rows].sum() * (volumes * hot).sum())) if covered else 0.0


def homogeneity(case: Case, dose: ArrayLike, target: str) -> float:
    """The homogeneity index of a target's dose, which is 0 if that is uniform.

        (D2 − D98)/D50

    Args:
        case: the `Case`.
        dose: in Gy, as rows `(voxels,)` or a volume `(z, y, x)`.
        target: the structure's name.

    Returns:
        The index, or NaN if D50 is 0.

    Example:
        >>> rt.homogeneity(rt.Case(None, {"PTV": [0, 1, 2]}, voxels=3), [45.0, 50.0, 55.0], "PTV")
        0.2
    """
    hot, cold, middle = (
        r.achieved for r in evaluate(case, [f"{target} D{p} > 0" for p in (2, 98, 50)], dose=dose).results
    )
    return (hot - cold) / middle if middle else float("nan")


def openkbp_scores(case: Case, dose: ArrayLike, reference: ArrayLike | None = None) -> Scores:
    """The two errors by which the OpenKBP challenge ranks a predicted dose against a reference.

    BODY is where dose is possible, and targets' names start with PTV. The histogram metrics are D1, D95 and D99 for a
    target, and D0.1cc and the mean for an organ. As in OpenKBP, and unlike goals, they interpolate between voxels.

    Args:
        case: the `Case`, which must have `volumes`.
        dose: in Gy, as rows `(voxels,)` or a volume `(z, y, x)`.
        reference: the dose to compare with, in either form. By default the case's `reference_dose`.

    Returns:
        A named tuple of two mean absolute errors in Gy, `dose` over the voxels and `dvh` over the histogram metrics.

    References:
        Babier et al. (2021).

    Example:
        >>> case = rt.Case(None, {"PTV70": [0, 1]}, voxels=2, volumes=1.0, reference_dose=[70.0, 70.0])
        >>> rt.openkbp_scores(case, [68.0, 68.0])
        Scores(dose=2.0, dvh=2.0)
    """
    reference = case.reference_dose if reference is None else reference
    if reference is None or case.volumes is None:
        raise ValueError("OpenKBP's scores need a reference dose and the voxels' volumes")
    both = np.stack([_one(case, dose), _one(case, reference)])
    tenth, metrics = max(1, round(0.1 / float(np.mean(case.volumes)))), []
    for name, rows in case.structures.items():
        if name.upper().startswith("PTV") and len(rows):
            metrics += list(np.percentile(both[:, rows], [1, 5, 99], axis=1))
        elif name != "BODY" and len(rows):
            metrics += [
                np.percentile(both[:, rows], max(0, 100 - 100 * tenth / len(rows)), axis=1),
                both[:, rows].mean(1),
            ]
    possible = len(case.structures["BODY"]) if "BODY" in case.structures else case.voxels
    return Scores(float(np.abs(both[0] - both[1]).sum() / possible), float(np.abs(np.diff(metrics)).mean()))


def _one(case: Case, dose: ArrayLike) -> ndarray:
    return case.one_dose(dose).numpy()


def _volumes(case: Case) -> ndarray:
    return np.broadcast_to(1.0 if case.volumes is None else case.volumes, case.voxels)
