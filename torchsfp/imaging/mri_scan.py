"""An MRI scan in the one form that every file is brought to."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .centred import centred_fft, centred_ifft, cropped
from .coils import has_centre
from .stacks import Slices


class Frame(NamedTuple):
    """What makes one picture: samples `(coils, *grid)` or, with points, `(coils, *points.shape[:-1])`.

    Attributes:
        calibration: other measurements of the same coils, from which their maps are found.
    """

    samples: Tensor
    points: Tensor | None = None
    weights: Tensor | None = None
    calibration: "Frame | None" = None


@dataclass(frozen=True)
class MriScan:
    """A batch of frames, which are read one at a time.

    Attributes:
        crop: the middle of the grid that is of interest.
        noise: a noise scan, `(coils, samples)`.
        voxel: the millimetres between slices, rows and columns.
        axes: BART's number for each axis of the batch and the grid, if the file names them.
        split: if the batch's last axis was split off a volume, its place among the three, and its size after `crop`.
        notes: each thing that was assumed.
    """

    batch_shape: tuple[int, ...]
    read: Callable[[int], Frame]
    grid: tuple[int, ...]
    crop: tuple[int, ...] | None = None
    noise: Tensor | None = None
    voxel: tuple[float, ...] | None = None
    axes: tuple[int, ...] | None = None
    split: tuple[int, int] | None = None
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return math.prod(self.batch_shape)

    @property
    def samples(self) -> Tensor:
        """Those of every frame, `(..., coils, *grid)`."""
        return Slices(self.batch_shape, lambda place: self.read(place).samples).whole()

    def typical(self) -> Frame:
        """The frame nearest the middle of the batch that is not empty."""
        for place in sorted(range(len(self)), key=lambda place: abs(place - len(self) // 2)):
            if (frame := self.read(place)).samples.any():
                return frame
        raise ValueError("the scan holds only zeros")

    def noting(self, *notes: str) -> "MriScan":
        return replace(self, notes=(*self.notes, *notes))

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "MriScan":
        """With a function applied to the samples of each frame, and of its calibration."""

        def apply(frame: Frame) -> Frame:
            calibration = None if frame.calibration is None else apply(frame.calibration)
            return frame._replace(samples=function(frame.samples), calibration=calibration)

        return replace(self, read=lambda place: apply(self.read(place)))


def cartesian(slices: Slices, grid: tuple[int, ...]) -> MriScan:
    return MriScan(slices.batch_shape, lambda place: Frame(slices.read(place)), grid)


def is_whole(samples: Tensor, axis: int) -> bool:
    """Whether every line along that axis of k-space was measured from end to end, or not at all."""
    sampled = (samples != 0).any(0)
    return bool((sampled.any(axis) == sampled.all(axis)).all())


def without_oversampling(scan: MriScan, axis: int) -> MriScan:
    """The readout, a negative axis, cropped before the work and not after. A partial echo must stay as it is."""
    if scan.crop is None or not 0 < scan.crop[axis] < scan.grid[axis]:
        return scan
    if not is_whole(scan.typical().samples, axis):
        return scan
    grid = list(scan.grid)
    grid[axis] = scan.crop[axis]
    note = f"the readout is oversampled, so its {scan.grid[axis]} samples become {grid[axis]}"
    scan = scan.mapped(lambda samples: centred_fft(cropped(centred_ifft(samples, [axis]), grid), [axis]))
    return replace(scan, grid=tuple(grid)).noting(note)


def as_slices(scan: MriScan, readout: int | None = None) -> MriScan:
    """A volume as slices across an axis that is sampled from end to end, which takes far less memory to solve."""
    if len(scan.grid) < 3:
        return scan
    samples = scan.typical().samples
    axis = next((axis for axis in ((0, 2, 1) if readout is None else [readout]) if is_whole(samples, axis)), None)
    if axis is None:
        return scan
    count, crop = scan.grid[axis], scan.crop or scan.grid

    def split(frame: Frame) -> list[Frame]:
        others = [None] * count if frame.calibration is None else split(frame.calibration)
        parts = centred_ifft(frame.samples, [axis + 1]).unbind(axis + 1)
        return [Frame(part, calibration=other) for part, other in zip(parts, others, strict=True)]

    volume = functools.lru_cache(1)(lambda place: split(scan.read(place)))
    return replace(
        scan,
        batch_shape=(*scan.batch_shape, count),
        read=lambda place: volume(place // count)[place % count],
        grid=scan.grid[:axis] + scan.grid[axis + 1 :],
        crop=crop[:axis] + crop[axis + 1 :],
        split=(axis, crop[axis]),
    )


def with_shared_calibration(scan: MriScan, time_axis: int) -> MriScan:
    """If one frame cannot give coil maps, they come from all the frames along that axis of the batch."""
    frame, places = scan.typical(), np.arange(len(scan)).reshape(scan.batch_shape)
    if frame.calibration is not None or len(frame.samples) == 1 or (frame.points is None and has_centre(frame.samples)):
        return scan

    @functools.lru_cache(1)
    def pooled(members: tuple[int, ...]) -> Frame:
        if frame.points is not None:
            samples, points, *_ = zip(*map(scan.read, members), strict=True)
            return Frame(torch.cat(samples, 1), torch.cat(points))
        total, count = torch.zeros_like(frame.samples), torch.zeros(scan.grid)
        for member in map(scan.read, members):
            total, count = total + member.samples, count + (member.samples != 0).any(0)
        return Frame(total / count.clamp(min=1))

    def read(place: int) -> Frame:
        index = [int(part) for part in np.unravel_index(place, scan.batch_shape)]
        members = np.moveaxis(places, time_axis, -1)[tuple(index[:time_axis] + index[time_axis + 1 :])]
        return scan.read(place)._replace(calibration=pooled(tuple(members.tolist())))

    return replace(scan, read=read).noting(f"the coil maps come from all {scan.batch_shape[time_axis]} frames together")
