"""Structures that are derived from others: unions, differences, intersections and margins."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

_OPERATIONS: dict[str, Callable] = {"+": np.union1d, "-": np.setdiff1d, "−": np.setdiff1d, "&": np.intersect1d}


class Grid(NamedTuple):
    """Where the rows lie: `places` gives each one's place, in C order, in an array of `shape` (z, y, x)."""

    shape: tuple[int, ...]
    places: ndarray

    def distances(self, rows: ndarray, spacing: Sequence[float]) -> ndarray:
        """From each voxel's centre to the nearest centre among `rows`, in the spacing's units."""
        import scipy.ndimage

        outside = np.ones(self.shape, bool)
        outside.flat[self.places[rows]] = False
        return scipy.ndimage.distance_transform_edt(outside, spacing).ravel()[self.places]


def derived(
    expression: str, named: Callable[[str], ndarray], distances: Callable[[ndarray], ndarray]
) -> ndarray | None:
    """The rows of `Lungs - GTV`, `A + B`, `A & B` or the ring `PTV + 10mm - PTV`, read from the left.

    None if the text holds no operator. Operators need spaces around them, since names may hold dashes.
    """
    first, *rest = re.split(r"\s+([-−+&])\s+", expression)
    if not rest:
        return None
    rows = named(first)
    for operator, operand in zip(rest[::2], rest[1::2], strict=True):
        margin = re.fullmatch(r"(\d+(?:\.\d+)?)\s*mm", operand)
        if margin and operator == "+":
            rows = np.flatnonzero(distances(rows) <= float(margin[1]) + 1e-9) if len(rows) else rows
        else:
            rows = _OPERATIONS[operator](rows, named(operand))
    return rows
