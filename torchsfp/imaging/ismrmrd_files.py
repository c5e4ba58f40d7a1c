"""ISMRMRD: a list of readouts, each with flags and counters that say what it is and where it belongs."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..errors import require
from ..io.arrays import reading
from ..io.limits import check_fits
from .bart_files import BATCH, ECHOES, FRAMES, PHASES, SLICES
from .mrd_header import Encoding, parse_encodings
from .mri_scan import Frame, MriScan, as_slices, with_shared_calibration, without_oversampling
from .trajectories import planar, trajectory_scale

if TYPE_CHECKING:
    from ismrmrd import Acquisition

_COUNTERS = {"set": BATCH, "repetition": FRAMES, "phase": PHASES, "contrast": ECHOES, "slice": SLICES}
_NOT_IMAGING = (
    "NAVIGATION_DATA",
    "PHASECORR_DATA",
    "HPFEEDBACK_DATA",
    "DUMMYSCAN_DATA",
    "RTFEEDBACK_DATA",
    "SURFACECOILCORRECTIONSCAN_DATA",
    "PHASE_STABILIZATION_REFERENCE",
    "PHASE_STABILIZATION",
)
_AT_ONCE = 256  # readouts


def ismrmrd_group(path: Path, name: str | None) -> str | None:
    """The group of an HDF5 file that holds a header and readouts, if there is one."""
    if path.suffix.lower() not in (".h5", ".hdf5", ".hdf", ".mrd"):
        return None
    h5py = require("h5py", "An HDF5 file")
    with reading(path), h5py.File(path, "r") as file:
        groups = [own for own, node in file.items() if isinstance(node, h5py.Group) and {"xml", "data"} <= set(node)]
    if name is None and len(groups) > 1:
        raise ValueError(f"{path} holds the ISMRMRD data sets {', '.join(groups)}: pick one, as in {path}:{groups[0]}")
    return next((group for group in groups if name in (None, group)), None)


class _Readouts:
    """Their headers are in memory, and their samples stay on disk."""

    def __init__(self, path: Path, group: str) -> None:
        self.path, self.group, self.library = path, group, require("ismrmrd", "An ISMRMRD file")
        with reading(path), require("h5py", "An ISMRMRD file").File(path, "r") as file:
            data, text = file[group]["data"], file[group]["xml"][0]
            self.heads = np.concatenate(
                [data[first : first + _AT_ONCE]["head"].copy() for first in range(0, len(data), _AT_ONCE)]
            )
        self.encodings = parse_encodings(text, path)

    def flagged(self, *names: str) -> np.ndarray:
        """Flag n is bit n − 1."""
        bits = sum(1 << (getattr(self.library, f"ACQ_IS_{name}") - 1) for name in names)
        return (self.heads["flags"] & np.uint64(bits)) != 0

    def read(self, chosen: np.ndarray) -> Iterator[tuple["Acquisition", np.ndarray, slice]]:
        """Each acquisition, its samples `(coils, count)`, and those of them that are not to be discarded."""
        with reading(self.path), self.library.File(str(self.path), "r") as file:
            acquisitions = file[self.group].acquisitions
            for place in np.flatnonzero(chosen):
                line = acquisitions[int(place)]
                kept = slice(line.discard_pre, line.number_of_samples - line.discard_post)
                yield line, line.data[:, kept], kept


def read_ismrmrd(path: Path, group: str, size: int | None) -> MriScan:
    """The grid is (y, x) or (z, y, x), where x is the readout. Averages are averaged, and other counters are axes."""
    file = _Readouts(path, group)
    heads, is_noise = file.heads, file.flagged("NOISE_MEASUREMENT")
    measured, both = ~is_noise & ~file.flagged(*_NOT_IMAGING), file.flagged("PARALLEL_CALIBRATION_AND_IMAGING")
    reference = measured & file.flagged("PARALLEL_CALIBRATION") & ~both
    imaging = measured & ~reference
    spaces = np.unique(heads["encoding_space_ref"][imaging])
    if len(spaces) != 1 or heads["encoding_space_ref"][measured].max() >= len(file.encodings):
        raise ValueError(f"{path} must hold imaging readouts in one of its header's encodings, but they name {spaces}")
    encoding, coils = file.encodings[spaces[0]], np.unique(heads["active_channels"][measured])
    if encoding.trajectory == "epi":
        raise ValueError(f"{path} is an EPI scan, whose ramp sampling and ghost correction are not supported")
    if len(coils) > 1:
        raise ValueError(f"{path} has readouts from different numbers of coils: {coils.tolist()}")
    values = {name: np.unique(heads["idx"][name][imaging]) for name in _COUNTERS}
    values = {name: own for name, own in values.items() if len(own) > 1}
    batch_shape = tuple(map(len, values.values()))

    def belonging(place: int, names: tuple[str, ...] = tuple(_COUNTERS)) -> np.ndarray:
        index, chosen = np.unravel_index(place, batch_shape) if values else (), np.ones_like(measured)
        for (name, own), at in zip(values.items(), index, strict=True):
            chosen = chosen & (heads["idx"][name] == own[at]) if name in names else chosen
        return chosen

    notes = [f"the batch's axes are {', '.join(f'{name} ({len(own)})' for name, own in values.items())}"] * bool(values)
    if left_out := int((~is_noise & ~measured).sum()):
        notes.append(f"{left_out} navigator, feedback or dummy readouts are left out")
    if encoding.trajectory != "cartesian" or (heads["trajectory_dimensions"][imaging] > 1).all():
        scan = _non_cartesian(file, encoding, batch_shape, lambda place: imaging & belonging(place), size)
    elif size is not None:
        raise ValueError(f"--size is for a trajectory, but {path} is Cartesian")
    else:
        (grid, crop, voxel), is_separate = _geometry(encoding, path), encoding.calibration != "embedded"
        if reference.any():
            notes.append(f"{int(reference.sum())} calibration lines give the coil maps{' alone' * is_separate}")

        def read(place: int) -> Frame:
            own = belonging(place)
            samples = _gridded(file, own & (imaging if is_separate else measured), grid, coils[0])
            # One reference scan may serve every repetition and contrast of its slice.
            lines = reference & own if (reference & own).any() else reference & belonging(place, ("slice",))
            if not lines.any() or (not is_separate and (reference & own).any()):
                return Frame(samples)
            first = heads["idx"][np.flatnonzero(lines)[0]]
            alike = np.all([heads["idx"][name] == first[name] for name in _COUNTERS], 0)
            lines = alike & (reference | (both & measured))
            return Frame(samples, calibration=Frame(_gridded(file, lines, grid, coils[0])))

        scan = MriScan(batch_shape, functools.lru_cache(1)(read), grid, crop, voxel=voxel)
    is_noise &= heads["active_channels"] == coils[0]
    noise = torch.from_numpy(np.hstack([data for _, data, _ in file.read(is_noise)])) if is_noise.any() else None
    axes = (*(_COUNTERS[name] for name in values), *reversed(range(len(scan.grid))))
    scan = replace(scan, noise=noise, axes=axes).noting(*notes)
    time = next((name for name in ("phase", "repetition") if name in values), None)
    scan = scan if time is None else with_shared_calibration(scan, list(values).index(time))
    return scan if scan.typical().points is not None else as_slices(without_oversampling(scan, -1), readout=2)


def _geometry(encoding: Encoding, path: Path) -> tuple[tuple[int, ...], tuple[int, ...], tuple[float, ...] | None]:
    """The grid, crop and voxel. The grid has the encoded field of view, and the picture's pixels if they are finer."""
    if not all(encoding.encoded[:2]):
        raise ValueError(f"{path} has no encodedSpace in its header")
    grid, crop, voxel = [], [], []
    for encoded, wide, recon, narrow in zip(*encoding[:4], strict=True):
        share = narrow / wide if narrow and wide else (recon or encoded) / max(encoded, 1)
        grid.append(max(encoded, round(recon / share)) if encoded > 1 else 1)
        crop.append(min(grid[-1], round(grid[-1] * share)) or 1)
        voxel.append(wide / grid[-1])
    dims = 3 if grid[2] > 1 else 2
    return tuple(grid[:dims][::-1]), tuple(crop[:dims][::-1]), tuple(voxel[::-1]) if all(voxel) else None


def _gridded(file: _Readouts, chosen: np.ndarray, grid: tuple[int, ...], coils: int) -> Tensor:
    depth, height, width = (1, *grid)[-3:]
    check_fits(8 * int(coils) * math.prod(grid), file.path)
    total, count = np.zeros((coils, depth, height, width), np.complex64), np.zeros((depth, height, width), np.float32)
    for line, data, kept in file.read(chosen):
        encoding, samples = file.encodings[line.encoding_space_ref], line.number_of_samples
        centre = line.center_sample or samples // 2  # some converters leave it unset
        if line.is_flag_set(file.library.ACQ_IS_REVERSE):
            data, kept = data[:, ::-1], slice(samples - kept.stop, samples - kept.start)
        steps = (line.idx.kspace_encode_step_1, line.idx.kspace_encode_step_2)
        y, z = (
            step - (encoded // 2 if middle is None else middle) + side // 2
            for step, middle, encoded, side in zip(
                steps, encoding.centres[1:], encoding.encoded[1:], (height, depth), strict=True
            )
        )
        first = kept.start - centre + width // 2
        # A scanner may take one line or a few samples more than the matrix holds.
        if not (-1 <= y <= height and -(depth > 1) <= z < depth + (depth > 1)) or data.shape[1] > 1.1 * width:
            raise ValueError(
                f"{file.path} has a readout of {samples} samples at steps {steps}, outside its header's encodedSpace"
            )
        if 0 <= y < height and 0 <= z < depth:
            along = slice(max(first, 0), min(first + data.shape[1], width))
            total[:, z, y, along] += data[:, along.start - first : along.stop - first]
            count[z, y, along] += 1
    total /= count.clip(1)
    return torch.from_numpy(total).reshape(coils, *grid)


def _non_cartesian(
    file: _Readouts,
    encoding: Encoding,
    batch_shape: tuple[int, ...],
    lines_of: Callable[[int], np.ndarray],
    size: int | None,
) -> MriScan:
    """In a plane, a third coordinate that is never negative is the density weight."""

    def unscaled(place: int) -> Frame:
        lines = [(data, line.traj[kept]) for line, data, kept in file.read(lines_of(place))]
        if not lines or min(points.shape[1] for _, points in lines) < 2:
            raise ValueError(
                f"{file.path} is a {encoding.trajectory} scan, but a picture's readouts have no trajectory"
            )
        samples, points = np.hstack([data for data, _ in lines]), torch.from_numpy(np.vstack([own for _, own in lines]))
        if points.shape[1] > 2 and encoding.encoded[2] <= 1 and points[:, 2].min() >= 0 and points[:, 2].any():
            return Frame(torch.from_numpy(samples), points[:, :2].flip(1), points[:, 2])
        return Frame(torch.from_numpy(samples), planar(points[:, :3]).flip(1))

    points = unscaled(0).points
    assert points is not None
    if points.shape[1] == 2 and encoding.encoded[2] > 1:
        raise ValueError(
            f"{file.path} is a stack of spokes or spirals with no third coordinate, which is not supported"
        )
    divisor, grid, note = trajectory_scale(points, size or max(encoding.recon) or None)

    def read(place: int) -> Frame:
        frame = unscaled(place)
        return frame._replace(points=None if frame.points is None else frame.points / divisor)

    voxel = encoding.voxel if size is None else None
    return MriScan(batch_shape, read, grid, voxel=voxel and voxel[::-1]).noting(note)
