"""Structures from masks, and those that are derived from others: unions, differences, intersections and margins."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..errors import warn

_OPERATIONS: dict[str, Callable] = {"+": np.union1d, "-": np.setdiff1d, "−": np.setdiff1d, "&": np.intersect1d}
MARGIN = re.compile(r"(\d+(?:\.\d+)?)\s*mm")


class MissingStructureError(ValueError):
    """The case lacks a structure, or it has no voxels."""


class Grid(NamedTuple):
    """Where the rows lie: `places` gives each one's place, in C order, in an array of `shape` (z, y, x)."""

    shape: tuple[int, ...]
    places: ndarray

    def rows_at(self, places: ndarray) -> ndarray:
        """The row at each place, or −1."""
        rows = np.full(np.prod(self.shape), -1)
        rows[self.places] = np.arange(len(self.places))
        return rows[places]

    def depths(self, rows: ndarray, spacing: Sequence[float] | None) -> ndarray:
        """How far each of the rows lies inside the structure that they form."""
        import scipy.ndimage

        inside = np.zeros(self.shape, bool)
        inside.flat[self.places[rows]] = True
        depths = scipy.ndimage.distance_transform_edt(np.pad(inside, 1), spacing)
        return depths[1:-1, 1:-1, 1:-1].ravel()[self.places[rows]]


def expanded(places: ndarray, shape: Sequence[int], spacing: Sequence[float], margin: float) -> ndarray:
    """The places whose centres are within `margin` of the structure's surface, which is its voxels' outer faces."""
    import scipy.ndimage

    index = np.array(np.unravel_index(places, shape))
    reach = np.minimum(margin / np.array(spacing) + 0.5 + 1e-9, shape).astype(int)
    first, last = np.maximum(index.min(1) - reach, 0), np.minimum(index.max(1) + reach + 1, shape)
    squares = np.full(last - first, np.inf)
    squares[tuple(index - first[:, None])] = 0
    for axis, (steps, step) in enumerate(zip(reach, spacing, strict=True)):  # a squared distance is a sum over axes
        gaps = (np.abs(np.arange(-steps, steps + 1)) - 0.5).clip(0) * step
        line = np.moveaxis(-(gaps**2)[:, None, None], 0, axis)
        squares = scipy.ndimage.grey_erosion(squares, structure=line, mode="constant", cval=np.inf)
    if unmoved := [f"{step:g}" for steps, step in zip(reach, spacing, strict=True) if margin and not steps]:
        warn(f"a margin of {margin:g} mm adds nothing along an axis whose voxels are {unmoved[0]} mm wide")
    within = np.array(np.nonzero(squares <= margin**2 + 1e-9)) + first[:, None]
    return np.ravel_multi_index(tuple(within), shape)


def split_expression(expression: str) -> list[str]:
    """Operands and operators in turn. Operators need spaces around them, since names may hold dashes."""
    parts, start = [], 0
    for match in re.finditer(r"\s+([-−+&])\s+", expression):
        if expression.count("(", 0, match.start()) == expression.count(")", 0, match.start()):
            parts += [expression[start : match.start()], match[1]]
            start = match.end()
    if not parts and expression.startswith("(") and expression.endswith(")"):
        return split_expression(expression[1:-1].strip())
    return [*parts, expression[start:]]


def derived(
    expression: str,
    names: Sequence[str],
    named: Callable[[str], ndarray],
    expand: Callable[[ndarray, float], ndarray],
) -> ndarray:
    """The voxels of one of `names`, or of `Lungs - GTV`, `A + B`, `A & B` or `A - (PTV + 10mm)`, read from the left."""
    first, *rest = [expression] if expression in names else split_expression(expression)
    if not rest:
        return named(first)
    voxels = derived(first, names, named, expand)
    for operator, operand in zip(rest[::2], rest[1::2], strict=True):
        margin = MARGIN.fullmatch(operand)
        if margin and operator != "+" and operand not in names:
            raise ValueError(f"{expression!r}: a margin can only be added, as in 'PTV + {operand}'")
        if margin and operator == "+":
            voxels = expand(voxels, float(margin[1])) if len(voxels) else voxels
        else:
            voxels = _OPERATIONS[operator](voxels, derived(operand, names, named, expand))
    return voxels


def as_mask(name: str, values: ndarray) -> ndarray:
    """A mask holds 0 and one other value, such as 1 or 255."""
    inside = values != 0
    marks = values[inside]
    if marks.size and not marks.min() == marks.max() > 0:
        raise ValueError(
            f"structure {name!r} is no mask: it holds {np.unique(values)[:4].tolist()} and so on. Pick one label, as in"
            " labels == 2, or a threshold, as in shares >= 0.5"
        )
    return inside


def as_rows(name: str, given: ndarray, voxels: int) -> ndarray:
    """Rising rows, from positions or from a mask of the rows. Under three entries, integers are positions."""
    numbers = given.ndim == 1 and given.dtype.kind in "iuf"
    distinct = np.unique(given) if numbers else given
    repeats = numbers and len(given) > 2 and len(distinct) <= max(2, len(given) // 4)
    if given.shape == (voxels,) and (given.dtype == bool or repeats):
        return np.flatnonzero(as_mask(name, given))
    mask_of_another_length = repeats and len(distinct) <= 2 and distinct[0] in (0, 1)
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu") or mask_of_another_length:
        raise ValueError(
            f"structure {name!r} must be integers that name rows, or a mask of length {voxels} or of the grid's shape,"
            f" got {given.dtype}{given.shape}"
        )
    if given.size and (distinct[0] < 0 or distinct[-1] >= voxels):
        raise ValueError(f"structure {name!r} must lie in rows 0 to {voxels - 1}, got {distinct[0]} to {distinct[-1]}")
    return distinct.astype(np.int64)
