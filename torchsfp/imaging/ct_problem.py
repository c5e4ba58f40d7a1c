"""From a CT scan and the user's options to the operator that measured it."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .ct_files import CtScan
from .ct_geometry import find_centre, find_span, repeats_first_view
from .hardening import find_hardening
from .radon import Radon
from .rings import Rings
from .sinograms import overflows
from .surround import fits_in_square


class Scanner(NamedTuple):
    """`A` may take a larger picture than the `size` that is kept. `pixel` is in the scan's unit of length."""

    A: Radon
    size: int
    pixel: float
    truncated: bool
    hardening: float
    rings: Rings | None
    notes: list[str]


def ct_scanner(
    scan: CtScan,
    *,
    span: float | None = None,
    centre: float | None = None,
    spacing: float | None = None,
    fan: Sequence[float] | None = None,
    size: int | None = None,
    convention: Literal["centred", "skimage"] = "centred",
    raw: bool = False,
) -> Scanner:
    """Works out from the scan's typical slice whatever the options, which are the command's, leave open."""
    if scan.angles is not None and span is not None:
        raise ValueError("--span is for a scan without angles, but this one has them")
    sinogram = scan.read(scan.typical).values
    notes: list[str] = []
    detectors, spacing, fan = sinogram.shape[1], spacing or scan.spacing or 1.0, fan or scan.fan
    if convention == "skimage" and centre is None:
        centre = detectors // 2
    degrees = _even_angles(sinogram, span, centre, fan is not None, notes) if scan.angles is None else scan.angles
    if fan is None:
        notes.append("the beam is parallel (--fan)")
    if centre is None:
        centre = (detectors - 1) / 2 if fan else find_centre(sinogram, degrees)
        notes.append(f"the axis is at detector {centre:.2f}: {'the middle' if fan else 'as the views show'} (--centre)")
    sides, outside = (centre + 0.5, detectors - 0.5 - centre), overflows(sinogram)
    longer, seen = int(sides[1] > sides[0]), detectors
    is_full = float(degrees.max() - degrees.min()) > 330
    if is_full and outside[1 - longer] and sides[longer] > 0.55 * detectors:
        seen = math.ceil(2 * sides[longer])
        notes.append(f"the axis is near an edge, so the full turn sees {seen} pixels across (--size)")
    size = size or seen
    pixel = spacing * (1 if fan is None else fan[0] / sum(fan))
    A = Radon(
        (size + 2 * math.ceil(max(seen - size, 0) / 2),) * 2,
        degrees,
        detectors=detectors,
        spacing=spacing / pixel,
        centre=centre,
        fan=None if fan is None else [distance / pixel for distance in fan],
        convention=convention,
    )
    truncated = outside[longer] or (outside[1 - longer] and not is_full)
    if truncated := truncated and not fits_in_square(A, sinogram):
        notes.append("the object leaves the view, so values may be offset, and those outside the view's circle are 0")
    if hardening := 0.0 if raw or truncated else find_hardening(A, sinogram):
        notes.append(
            f"dense rays read low, as from beam hardening or scatter, so p becomes p + {hardening:.3g}·p³ (--raw)"
        )
    rings = Rings(A, scan.stripes) if scan.stripes and A.coverage > 0.95 and len(degrees) >= 90 else None
    return Scanner(A, size, pixel, truncated, hardening, rings, notes)


def _even_angles(sinogram: Tensor, span: float | None, centre: float | None, is_fan: bool, notes: list[str]) -> Tensor:
    views, stated = len(sinogram), span is not None
    span = span or (360.0 if is_fan else find_span(sinogram))
    if span is None:
        raise ValueError("the views show neither half a turn nor a full one for certain: pass --span or --angles")
    steps, repeats = torch.arange(views, dtype=torch.float64), None
    if abs(span) == 360:
        repeats = repeats_first_view(sinogram, None)
    elif abs(span) == 180 and not is_fan and (centre is not None or not any(overflows(sinogram))):
        repeats = repeats_first_view(
            sinogram, find_centre(sinogram, steps * span / views) if centre is None else centre
        )
    end = "the last repeats the first" if repeats else "the last is a step short of that"
    why = "" if stated else ", as is usual for a fan" if is_fan else ", as they show"
    notes.append(f"the views turn evenly and anticlockwise through {span:g}°{why}; {end} (--span, --angles)")
    return steps * span / (views - bool(repeats))
