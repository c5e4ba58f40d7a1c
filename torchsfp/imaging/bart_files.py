"""BART's k-space, whose every dimension has a fixed meaning."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from .mri_scan import Frame, MriScan, as_slices, cartesian, with_shared_calibration
from .stacks import StoredArray
from .trajectories import planar, trajectory_scale

COILS, MAPS, ECHOES, FRAMES, PHASES, SLICES, BATCH = 3, 4, 5, 10, 11, 13, 15
_NAMES = {ECHOES: "echoes", FRAMES: "frames", PHASES: "phases", SLICES: "slices", 14: "averages"}


def _with_all_axes(array: StoredArray) -> StoredArray:
    """With the axes of size 1 at the end, which a header may leave out."""
    own = len(array.shape)
    if own >= 16:
        return array

    def read(index: tuple[int | slice, ...]) -> np.ndarray:
        return array.read(index[:own])[(..., *(None for part in index[own:] if isinstance(part, slice)))]

    return array._replace(shape=(*array.shape, *[1] * (16 - own)), read=read)


def _batch_axes(kspace: StoredArray) -> list[int]:
    if kspace.shape[MAPS] > 1:
        raise ValueError(f"{kspace.source} has {kspace.shape[MAPS]} maps in BART's dimension 4, so it is not k-space")
    return [axis for axis in range(len(kspace.shape) - 1, MAPS, -1) if kspace.shape[axis] > 1]


def _labelled(scan: MriScan, shape: tuple[int, ...], axes: list[int]) -> MriScan:
    parts = [f"{shape[axis]} {_NAMES.get(axis, 'pictures')} in dimension {axis}" for axis in axes if axis > MAPS]
    return replace(scan, axes=tuple(axes)).noting(
        ", ".join([f"BART's {shape[COILS]} coils are in dimension 3", *parts])
    )


def bart_cartesian(kspace: StoredArray) -> MriScan:
    """Dimensions 0 to 2 are the readout and the two phase encodings."""
    kspace = _with_all_axes(kspace)
    batch, own = _batch_axes(kspace), [axis for axis in range(3) if kspace.shape[axis] > 1]
    if len(own) < 2:
        raise ValueError(f"k-space has the sizes {kspace.shape[:3]}; for a spiral or spokes, pass --trajectory")
    scan = cartesian(kspace.slices(batch, [COILS, *own]), tuple(kspace.shape[axis] for axis in own))
    scan = with_shared_calibration(scan, batch.index(FRAMES)) if FRAMES in batch else scan
    return as_slices(_labelled(scan, kspace.shape, batch + own))


def bart_non_cartesian(
    kspace: StoredArray, trajectory: StoredArray, weights: StoredArray | None, size: int | None
) -> MriScan:
    """K-space and weights are (1, samples, spokes, ...), and the trajectory (3, samples, spokes, 1, ...)."""
    kspace, trajectory = _with_all_axes(kspace), _with_all_axes(trajectory)
    weights, batch = None if weights is None else _with_all_axes(weights), _batch_axes(kspace)
    for array, first in ((trajectory, (2, 3)), (weights, (1,))):
        if array is not None and (
            array.shape[0] not in first
            or array.shape[1:4] != (*kspace.shape[1:3], 1)
            or any(own not in (1, size) for own, size in zip(array.shape[4:], kspace.shape[4:], strict=False))
        ):
            raise ValueError(f"{array.source} has the sizes {array.shape}, which do not fit k-space's {kspace.shape}")
    slices, everywhere = kspace.slices(batch, [COILS, 1, 2]), planar(trajectory.tensor().real.movedim(0, -1))
    divisor, grid, note = trajectory_scale(everywhere, size)

    def part(array: StoredArray, place: int) -> Tensor:
        """The frame's own or, along an axis of size 1, the one that all share."""
        index = dict(zip(batch, map(int, np.unravel_index(place, slices.batch_shape)), strict=True)) if batch else {}
        rest = (index.get(axis, 0) % array.shape[axis] for axis in range(3, len(array.shape)))
        return array.tensor((*[slice(None)] * 3, *rest)).real.movedim(0, -1)

    def read(place: int) -> Frame:
        points = part(trajectory, place)[..., : len(grid)] / divisor
        return Frame(slices.read(place), points, None if weights is None else part(weights, place)[..., 0])

    scan = _labelled(MriScan(slices.batch_shape, read, grid), kspace.shape, [*batch, *range(len(grid))]).noting(note)
    return with_shared_calibration(scan, batch.index(FRAMES)) if trajectory.shape[FRAMES] > 1 else scan
