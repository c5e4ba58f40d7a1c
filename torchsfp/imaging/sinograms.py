"""What a sinogram shows of the air beside the object, and of its detectors' offsets."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, adaptive_avg_pool2d, conv1d, pad

from ..portable import median
from ..tensors import like

_STRIPE = 5  # detectors, at the widest


def without_stripes(sinogram: Tensor) -> Tensor:
    """Takes out each detector's own small offset, which flat fields leave, and which would become a ring."""
    window = like(torch.hann_window(2 * _STRIPE + 3, periodic=False)[1:-1], sinogram)
    rows = pad(sinogram.reshape(-1, 1, sinogram.shape[-1]), (_STRIPE, _STRIPE), mode="replicate")
    smooth = conv1d(rows, (window / window.sum())[None, None]).reshape(sinogram.shape)
    offsets = median(sinogram - smooth, -2, keepdim=True)
    limit = 6 * median(offsets.abs(), keepdim=True)  # more is the edge of a round object on the axis
    return sinogram - offsets.clamp(-limit, limit)


def wide_stripes(sinogram: Tensor) -> Tensor | None:
    """Offsets `(detectors,)` that span up to a fiftieth of the detector, if both halves of the scan show the same."""
    views, detectors = sinogram.shape
    if views < 32 or detectors < 100:
        return None
    groups = adaptive_avg_pool2d(sinogram[None], (16, detectors))[0]
    apart = groups - running_median(groups, detectors // 50)
    first, second = (half.quantile(0.5, 0) for half in apart.chunk(2))
    # A round object on the axis also gives the same in each half, but only at a few detectors.
    if (first * second > 0).float().mean() < 0.5 or (first * second < 0).sum() > 0.4 * (first * second > 0).sum():
        return None
    offsets = apart.quantile(0.5, 0)
    limit = 6 * offsets.abs().median()
    return offsets.clamp(-limit, limit)


def running_median(rows: Tensor, reach: int) -> Tensor:
    return median(pad(rows[None], (reach, reach), mode="replicate")[0].unfold(-1, 2 * reach + 1, 1))


class Air(NamedTuple):
    """The detectors at one or both ends that see past the object, and whether they are its brightest or darkest."""

    ends: tuple[slice, ...]
    bright: bool

    def level(self, sinogram: Tensor) -> Tensor:
        """For each view, `(views, 1)`, since a beam drifts."""
        return torch.cat([sinogram[:, end] for end in self.ends], 1).mean(1, keepdim=True)

    def is_empty(self, sinogram: Tensor) -> bool:
        """Whether it holds only noise. The grain of a foam or a cloth, unlike noise, drifts from view to view."""
        cells = sinogram[:, self.ends[0]]
        cells = cells - cells.mean(0) - cells.mean(1, keepdim=True) + cells.mean()
        return bool(cells.diff(dim=0).square().mean() >= 1.5 * cells.square().mean())

    def describe(self) -> str:
        return "detectors " + " and ".join(f"{end.start} to {end.stop - 1}" for end in self.ends)


def find_air(sinogram: Tensor) -> Air | None:
    """An end is in air if it is level, stays so as the object turns, and lies at an extreme of the values."""
    views, detectors = sinogram.shape
    rim = max(2, detectors // 25)
    smooth = adaptive_avg_pool2d(sinogram[None], (min(views, 12), max(1, 2 * detectors // rim)))[0]
    low, high = float(smooth.min()), float(smooth.max())
    noise = float(sinogram.diff(dim=0).abs().median())
    found: dict[bool, list[tuple[float, slice]]] = {True: [], False: []}
    for end in (slice(0, rim), slice(detectors - rim, detectors)):
        cells = adaptive_avg_pool2d(sinogram[None, :, end], (min(views, 12), 2))[0]
        level, slope = float(cells.mean()), float(cells.mean(0).diff().abs())
        chance = 4 * noise / (views * rim / 4) ** 0.5
        if slope <= 0.015 * (high - low) + chance and float(cells.mean(1).std()) <= 0.05 * (high - low):
            for bright, extreme in ((True, high), (False, low)):
                if abs(level - extreme) <= 0.15 * (high - low):
                    found[bright].append((level, end))
    if high == low or bool(found[True]) == bool(found[False]):
        return None
    return Air(tuple(end for _, end in found[True] or found[False]), bool(found[True]))


def overflows(sinogram: Tensor) -> tuple[bool, bool]:
    """Whether the object, in line integrals, reaches past the first and past the last detector."""
    rim = max(1, sinogram.shape[-1] // 50)
    ends = torch.stack([sinogram[:, :rim].mean(-1), sinogram[:, -rim:].mean(-1)])
    ends = adaptive_avg_pool1d(ends, min(len(sinogram), 24))  # against the noise
    first, last = (ends.abs().amax(-1) > 0.1 * sinogram.abs().amax(-1).median()).tolist()
    return first, last
