"""CT scans from files, as sinograms and what the file says of their geometry."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..errors import require
from ..io import matlab
from ..io.arrays import array_names, read_array, reading, split_source, usual_variable
from .counts import Readings, faulty_detectors, filled, from_counts
from .ct_geometry import angle_unit
from .sinograms import find_air, wide_stripes, without_stripes
from .stacks import Slices, StoredArray, is_tiff, open_array

_SINOGRAM = ("sinogram", "sino", "projections", "data")
_ANGLES = ("angles", "theta")
_FEW_VIEWS = 16
_DECISIVE = 3  # times as much variation along one axis as along the other

Values = Literal["counts", "integrals"]
Unit = Literal["degrees", "radians"]


@dataclass(frozen=True)
class CtScan:
    """A stack of sinograms `(views, detectors)`. Angles are in degrees, and lengths in one `unit`.

    Attributes:
        typical: the place in the stack of a slice with much contrast, from which the geometry is worked out.
        stripes: the standard deviation of the wide stripes that were taken out.
        notes: each thing that was assumed.
    """

    batch_shape: tuple[int, ...]
    read: Callable[[int], Readings]
    typical: int = 0
    angles: Tensor | None = None
    spacing: float | None = None
    fan: tuple[float, float] | None = None
    unit: str | None = None
    stripes: float = 0.0
    notes: tuple[str, ...] = ()

    @property
    def values(self) -> Tensor:
        """All the line integrals, `(..., views, detectors)`."""
        return Slices(self.batch_shape, lambda place: self.read(place).values).whole()

    def corrected(self) -> "CtScan":
        """Without faulty detectors and stripes, if it was made from a scanner's counts or shows wide stripes."""
        typical = self.read(self.typical)
        offsets = wide_stripes(typical.values)
        wide, stripes = offsets is not None, 0.0 if offsets is None else float(offsets.std())
        if typical.weights is None and not wide:
            return self
        failed = _corrected(typical, False).failed
        count = 0 if failed is None else int(failed.sum())
        notes = [
            "offsets of single detectors" + " and of groups of them" * wide + " are taken out, against rings (--raw)"
        ]
        notes += [f"{count} readings of a typical slice are dead or faulty, and are interpolated"] * (count > 0)
        return replace(
            self, read=lambda place: _corrected(self.read(place), wide), stripes=stripes, notes=(*self.notes, *notes)
        )


def _corrected(readings: Readings, wide: bool) -> Readings:
    values, weights, failed = readings
    failed = faulty_detectors(values).expand_as(values) | (False if failed is None else failed)
    values = filled(values, ~failed)
    offsets = wide_stripes(values) if wide else None
    values = without_stripes(values if offsets is None else values - offsets)
    return Readings(values, weights, failed)


@dataclass
class _Contents:
    """What a file holds and states, before anything is worked out."""

    data: StoredArray
    view_axis: int | None = None
    angles: Tensor | None = None
    angle_unit: Unit | None = None
    flat: StoredArray | float | None = None
    dark: StoredArray | float = 0.0
    frame_axes: tuple[int, int] = (0, 0)  # along which the flat and the dark field repeat
    values: Values | None = None
    spacing: float | None = None
    fan: tuple[float, float] | None = None
    unit: str | None = None


def read_ct(
    source: str,
    *,
    angles: str | None = None,
    flat: str | None = None,
    dark: str | None = None,
    values: Values | None = None,
    view_axis: int | None = None,
    unit: Unit | None = None,
) -> CtScan:
    """Data Exchange HDF5, TIFF, a MATLAB struct as the Helsinki data sets have it, or an array in any other format."""
    path, name = split_source(source)
    if path.suffix.lower() == ".dcm":
        raise ValueError(f"{path} is a DICOM picture, which is already reconstructed: give the scanner's sinogram")
    notes: list[str] = []
    if is_tiff(path):
        file = _Contents(open_array(source))
    elif name is None and "exchange" in array_names(path):
        file = _from_exchange(path)
    else:
        file = _from_struct(path, name) or _from_arrays(source, angles is None, notes)
    if angles is not None:
        file.angles, file.angle_unit = _angles(angles), None
    if flat is not None:
        file.flat, file.frame_axes = _field(flat), (0, file.frame_axes[1])
    if dark is not None:
        file.dark, file.frame_axes = _field(dark), (file.frame_axes[0], 0)
    if values == "integrals" and (flat or dark):
        raise ValueError("--flat and --dark are for counts, but --values is integrals")
    file.values = values or ("counts" if file.flat is not None or dark else file.values)
    shape = file.data.shape
    if len(shape) < 2 or sorted(shape)[-2] < 3:
        raise ValueError(f"{source} must hold a real sinogram (views, detectors), got {shape}")
    if view_axis is not None and not -len(shape) <= view_axis < len(shape):
        raise ValueError(f"--view_axis must name one of the axes of shape {shape}, got {view_axis}")
    own = _axes(file, file.view_axis if view_axis is None else view_axis % len(shape), is_tiff(path), notes)
    if file.angles is not None and len(file.angles) != shape[own[0]]:
        raise ValueError(f"there are {len(file.angles)} angles, but {source} has shape {shape}")
    raw = file.data.slices([axis for axis in range(len(shape)) if axis not in own], own).map(_real)
    places = sorted({len(raw) * part // 6 for part in range(1, 6)})
    typical = max(places, key=lambda place: float(raw.read(place).nan_to_num(0, 0, 0).std()))
    read = _converter(file, raw, own, typical, notes)
    degrees = None
    if file.angles is not None:
        degrees = _degrees(file.angles, unit or file.angle_unit, read(typical).values, notes)
    return CtScan(raw.batch_shape, read, typical, degrees, file.spacing, file.fan, file.unit, notes=tuple(notes))


def _real(values: Tensor) -> Tensor:
    """BART's files have only complex numbers."""
    if values.is_complex() and values.imag.any():
        raise ValueError("a scan must hold a real sinogram, but its numbers are complex")
    return values.real.contiguous()


def _angles(source: str) -> Tensor:
    return _real(torch.from_numpy(np.asarray(read_array(source)))).flatten().double()


def _field(source: str) -> StoredArray | float:
    try:
        return open_array(source) if Path(source).exists() else float(source)
    except ValueError:
        return open_array(source)


def _axes(file: _Contents, view_axis: int | None, is_picture: bool, notes: list[str]) -> tuple[int, int]:
    """Those of the views and of the detectors. Every view sees the whole object, so its sum hardly varies."""
    shape, last = file.data.shape, len(file.data.shape) - 1
    if view_axis is None:
        options = [axis for axis in (last - 1, last, *[0] * (last == 2)) if shape[axis] > 2]
        if file.angles is not None:
            options, why = [axis for axis in options if shape[axis] == len(file.angles)] or options, "as many as angles"
        elif last == 2:
            options, why = [axis for axis in options if axis != last], "the only one long enough"
        flat = file.flat.shape if isinstance(file.flat, StoredArray) else shape
        if last == 2 and 0 in options and flat != shape and flat[-2:] == shape[-2:] != shape[::2]:
            options, why = [0], "the flat field has the other two"
        if not options:
            raise ValueError(f"{file.data.source} must hold a real sinogram (views, detectors), got {shape}")
        view_axis = options[0]
        if len(options) > 1:
            thinned = tuple(slice(None, None, -(-size // 256)) for size in shape[:-1])
            sample = _real(file.data.tensor((*thinned, slice(None)))).nan_to_num(0, 0, 0)
            (low, calmest), (high, _), *_ = sorted((_variation(sample, axis), axis) for axis in options)
            why = "it varies least in its sums" if _DECISIVE * low < high else "as is usual"
            view_axis = calmest if _DECISIVE * low < high else view_axis
            # A few neighbouring slices vary as little as views do.
            few = shape[view_axis] < _FEW_VIEWS and 4 * shape[view_axis] <= max(shape[axis] for axis in options)
            if last == 2 and (few or (is_picture and not _DECISIVE * low < high)):
                raise ValueError(
                    f"{file.data.source} has shape {shape}, and its pages may be projections or sinograms: "
                    "pass --view_axis 0 or --view_axis 1"
                )
        notes.append(f"the views are along axis {view_axis} of {shape}: {why} (--view_axis)")
    return view_axis, last if view_axis != last else last - 1


def _variation(sample: Tensor, axis: int) -> float:
    """Of the views' sums, if the views were along that axis."""
    sums = sample.mean(-1 if axis != sample.ndim - 1 else -2, keepdim=True)
    return float(sums.var(axis).mean().sqrt() + 1e-4 * sample.std())


def _converter(
    file: _Contents, raw: Slices, own: tuple[int, int], typical: int, notes: list[str]
) -> Callable[[int], Readings]:
    """From a place in the stack to its line integrals."""
    if file.values != "integrals" and file.flat is not None:
        flat, dark = _frames(file, own, "flat", notes), _frames(file, own, "dark", notes)
        return lambda place: from_counts(raw.read(place), flat(place), dark(place))
    sample = raw.read(typical)
    sample = filled(sample, sample.isfinite())
    air, kind = find_air(sample), file.values
    if kind is None:
        rim = max(1, sample.shape[1] // 10)
        ends_are_bright = air.bright if air else min(sample[:, :rim].mean(), sample[:, -rim:].mean()) > sample.mean()
        could_be_counts = sample.min() > -0.05 * sample.max() and sample.max() > 0
        is_whole = sample.max() > 30 and (sample == sample.round()).all()
        if air is None and could_be_counts and (ends_are_bright or is_whole) and sample.std() > 0:
            raise ValueError(
                f"{file.data.source} shows no air, so it may hold counts or line integrals: "
                "pass --flat, --values counts or --values integrals"
            )
        kind = "counts" if ends_are_bright and could_be_counts else "integrals"
        seen = f": {air.describe()} miss the object, and read {'most' if air.bright else 'least'}" if air else ""
        notes.append(f"the values are {'raw counts' if kind == 'counts' else 'line integrals'}{seen} (--values)")
    if kind == "counts":
        dark, beam = (
            _frames(file, own, "dark", notes),
            float(sample.flatten().sort().values[-1 - sample.numel() // 1000]),
        )
        air = air if air and air.bright else None
        how = (
            f"the mean of {air.describe()} in each view"
            if air
            else f"the brightest reading, {beam:.4g}, as no air shows"
        )
        notes.append(f"with no flat field, the open beam is {how} (--flat)")

        def without_flat(place: int) -> Readings:
            counts = raw.read(place)
            if air is None:
                return from_counts(counts, counts.new_tensor(beam), dark(place))
            level = air.level(filled(counts, counts.isfinite() & (counts > 0)))
            return from_counts(counts, level, dark(place))

        return without_flat
    is_empty = air is not None and not air.bright and file.values is None and air.is_empty(sample)
    offset = float(air.level(sample).mean()) if air and is_empty else 0.0
    if has_offset := abs(offset) > 0.02 * float(sample.max() - sample.min()):
        notes.append(f"the air reads {offset:.4g}, which is subtracted (--values integrals keeps it)")

    def integrals(place: int) -> Readings:
        lines = raw.read(place)
        valid = lines.isfinite()
        lines = filled(lines, valid)
        lines = lines - air.level(lines).mean() if air and has_offset else lines
        return Readings(lines, None, None if valid.all() else ~valid)

    return integrals


def _frames(file: _Contents, own: tuple[int, int], name: str, notes: list[str]) -> Callable[[int], Tensor]:
    """From a place in the stack to its flat or dark field, which broadcasts against the sinogram."""
    field, axis, shape = getattr(file, name), file.frame_axes[name == "dark"], file.data.shape
    if not isinstance(field, StoredArray):
        notes += ["with no dark field, a detector is taken to read 0 without the beam (--dark)"] * (field == 0)
        return lambda _: torch.tensor(field)
    batch = [place for place in range(len(shape)) if place not in own]
    if field.shape == shape and len(shape) == 2:
        notes.append(f"the {name} field has the scan's shape, so each ray has its own")
        return field.slices([], own).map(_real).read
    frame = (*(shape[place] for place in batch), shape[own[1]])
    sizes, wanted = [size for size in field.shape if size > 1], [size for size in frame if size > 1]
    if sizes == wanted:
        mean = _real(field.tensor())
    else:
        axis = next(
            (a for a in (axis, own[0]) if [s for i, s in enumerate(field.shape) if i != a and s > 1] == wanted), -1
        )
        if axis < 0:
            raise ValueError(f"{name} must hold frames of shape {frame}, got {field.shape}")
        frames = field.slices([axis], [place for place in range(len(field.shape)) if place != axis]).map(_real)
        mean = sum(frames, torch.zeros(())) / len(frames)
    return lambda place: mean.reshape(-1, 1, frame[-1])[place]


def _degrees(angles: Tensor, unit: Unit | None, sinogram: Tensor, notes: list[str]) -> Tensor:
    found = unit or angle_unit(sinogram, angles)
    extent = f"{float(angles.min()):.4g} to {float(angles.max()):.4g}"
    if found is None:
        raise ValueError(f"the angles, {extent}, may be degrees or radians: pass --angle_unit")
    if unit is None:
        notes.append(f"the angles, {extent}, are {found} (--angle_unit)")
    degrees = angles.rad2deg() if found == "radians" else angles
    if turns := math.trunc(float(degrees[degrees.abs().argmin()]) / 360):
        notes.append(f"the angles start after {turns} whole turns, which are dropped")
    return degrees - 360 * turns


def _from_arrays(source: str, needs_angles: bool, notes: list[str]) -> _Contents:
    """The variables with the usual names or, failing that, the only matrix and the only vector named like angles."""
    (path, name), data = split_source(source), usual_variable(source, _SINOGRAM)
    names = array_names(path)
    if data is None and name is None and len(names) > 1:
        like_data = [own for own in names if own.lower().startswith(("sino", "proj"))]
        data = f"{path}:{like_data[0]}" if len(like_data) == 1 else None
        notes += [f"the sinogram is the variable {own}" for own in like_data if data]
    angles = usual_variable(path, _ANGLES)
    like_angles = [own for own in names if own.lower().startswith(("angle", "theta"))]
    if angles is None and len(like_angles) == 1 and needs_angles:
        angles = f"{path}:{like_angles[0]}"
        notes.append(f"the angles are the variable {like_angles[0]} (--angles)")
    return _Contents(open_array(data or source), angles=_angles(angles) if angles and needs_angles else None)


def _text(value: object) -> str:
    """An HDF5 attribute, which may be text, bytes, or an array of either."""
    parts = np.asarray(value).ravel().tolist()
    return ":".join(part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in parts).lower()


def _from_exchange(path: Path) -> _Contents:
    """Without an attribute `axes`, the order is theta:y:x."""
    with reading(path), require("h5py", "A Data Exchange file").File(path, "r") as file:
        texts = {
            name: {key: _text(value) for key, value in node.attrs.items()} for name, node in file["exchange"].items()
        }
    if "data" not in texts:
        raise ValueError(f"{path} has no exchange/data")

    def array(name: str) -> StoredArray | None:
        return open_array(f"{path}:exchange/{name}") if name in texts else None

    def turning_axis(name: str) -> int:
        axes = [axis.strip() for axis in texts.get(name, {}).get("axes", "").split(":")]
        return next((place for place, axis in enumerate(axes) if axis.startswith("theta")), int(axes[0] == "y"))

    stated = texts.get("theta", {}).get("units", "").strip()
    return _Contents(
        open_array(f"{path}:exchange/data"),
        turning_axis("data"),
        _angles(f"{path}:exchange/theta") if "theta" in texts else None,
        "radians" if stated.startswith("rad") else "degrees" if stated.startswith("deg") else None,
        array("data_white"),
        array("data_dark") or 0.0,
        (turning_axis("data_white"), turning_axis("data_dark")),
    )


def _from_struct(path: Path, name: str | None) -> _Contents | None:
    names = array_names(path) if name is None else [name]
    if path.suffix.lower() != ".mat" or len(names) != 1:
        return None
    with reading(path):
        struct = matlab.read_variables(path, names).get(names[0])
        if not isinstance(struct, dict) or not {"sinogram", "parameters"} <= struct.keys():
            return None
        settings = struct["parameters"]
        source, detector, spacing = (
            float(settings[key].item()) for key in ("distanceSourceOrigin", "distanceSourceDetector", "pixelSizePost")
        )
    data, angles = open_array(f"{path}:{names[0]}.sinogram"), _angles(f"{path}:{names[0]}.parameters.angles")
    if len(data.shape) != 2:
        raise ValueError(f"{path} holds a cone beam's projections, but only a fan's sinogram can be reconstructed")
    fan, unit = (source, detector - source), settings.get("distanceUnit")
    return _Contents(data, None, angles, "degrees", values="integrals", spacing=spacing, fan=fan, unit=unit)
