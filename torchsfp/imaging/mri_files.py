"""MRI scans from files: which format a file has, and what the axes of a bare array mean."""

import struct
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..io import matlab
from ..io.arrays import array_names, read_array, split_source, usual_variable
from ..io.text import existing
from ..tensors import as_tensor, length
from .bart_files import bart_cartesian, bart_non_cartesian
from .ismrmrd_files import ismrmrd_group, read_ismrmrd
from .mrd_header import parse_encodings
from .mri_scan import Frame, MriScan, as_slices, cartesian, without_oversampling
from .stacks import BART, StoredArray, open_array
from .trajectories import planar, trajectory_scale

_SAMPLES = ("kspace", "ksp", "k_space", "kdata", "data", "raw")
_POINTS = ("trajectory", "traj", "coord", "coords", "ktraj", "k")
_WEIGHTS = ("weights", "dcf", "w")


def read_mri(
    source: str,
    *,
    mask: str | None = None,
    trajectory: str | None = None,
    weights: str | None = None,
    size: int | None = None,
    coil_axis: int | None = None,
    dims: Literal[2, 3] | None = None,
    noise_scan: str | None = None,
) -> MriScan:
    """ISMRMRD, BART's .cfl, fastMRI's HDF5, or an array in any other format. The options are those of the command."""
    path, name = split_source(source)
    _refuse_other_files(existing(path))
    if group := ismrmrd_group(path, name):
        if any(option is not None for option in (trajectory, weights, coil_axis, dims)):
            raise ValueError(
                f"{path} states its own geometry, so it takes no --trajectory, --weights, --coil_axis or --dims"
            )
        scan = read_ismrmrd(path, group, size)
    else:
        kspace, names = _complex(open_array(usual_variable(source, _SAMPLES) or source)), array_names(path)
        if trajectory := trajectory or (usual_variable(path, _POINTS) if len(names) > 1 else None):
            if coil_axis is not None or dims is not None:
                raise ValueError("--coil_axis and --dims are for Cartesian k-space, but there is a trajectory")
            scan = _non_cartesian(kspace, trajectory, weights or usual_variable(path, _WEIGHTS), size)
        elif weights is not None or size is not None:
            raise ValueError("--weights and --size need --trajectory")
        elif _is_bart(source) and coil_axis is None and dims is None:
            scan = bart_cartesian(kspace)
        elif "ismrmrd_header" in names and coil_axis is None and dims is None:
            scan = _from_fastmri(kspace, path)
        else:
            scan = _from_array(kspace, coil_axis, dims)
    if mask is not None:
        scan = _masked(scan, mask)
    return scan if noise_scan is None else replace(scan, noise=_noise(noise_scan, len(scan.typical().samples)))


def _refuse_other_files(path: Path) -> None:
    if path.suffix.lower() in (".dcm", ".ima", ".nii") or path.name.lower().endswith(".nii.gz"):
        raise ValueError(f"{path} is a picture, which is already reconstructed: give the scanner's raw k-space")
    if path.suffix.lower() != ".dat":
        return
    with path.open("rb") as file:
        start = file.read(16).ljust(16, b"\xff")
    # From version VD on, a table of up to 64 scans comes first. Before it, the length and count of named headers did.
    first, count = struct.unpack("<II", start[:8])
    if 0 < count <= 64 and (first < 10000 or start[8:].startswith(b"Config")):
        raise ValueError(
            f"{path} is a Siemens raw data (twix) file: convert it with "
            f"`siemens_to_ismrmrd -f {path.name} -o scan.h5`, from https://github.com/ismrmrd/siemens_to_ismrmrd"
        )


def _is_bart(source: str) -> bool:
    return split_source(source)[0].suffix.lower() in BART


def _read(source: str) -> Tensor:
    array = as_tensor(read_array(source), source)
    return array.to(torch.complex64 if array.is_complex() else torch.float32)


def _complex(array: StoredArray) -> StoredArray:
    """Real and imaginary parts along a last axis are joined. A part that is not finite is refused as it is read."""
    if not array.is_complex and array.shape[-1:] != (2,):
        raise ValueError(f"{array.source} must hold complex k-space, but its numbers are real")

    def read(index: tuple[int | slice, ...]) -> np.ndarray:
        part = array.read(index) if array.is_complex else array.read((*index, slice(None))) @ np.array([1, 1j])
        if not np.isfinite(part).all():
            raise ValueError(f"{array.source} holds NaN or infinite samples")
        return part

    return StoredArray(array.source, array.shape if array.is_complex else array.shape[:-1], True, read)


def _masked(scan: MriScan, mask: str) -> MriScan:
    if scan.typical().points is not None:
        raise ValueError("--mask is for Cartesian k-space, but there is a trajectory")
    pattern = _read(mask).squeeze() != 0
    if pattern.shape not in (scan.grid, scan.grid[-1:]):
        raise ValueError(f"{mask} has shape {tuple(pattern.shape)}, but k-space has {scan.grid}")
    return replace(scan, read=lambda place: (frame := scan.read(place))._replace(samples=frame.samples * pattern))


def _noise(source: str, coils: int) -> Tensor:
    noise = _complex(open_array(source)).tensor()
    axes = [axis for axis, size in enumerate(noise.shape) if size == coils and (axis == 3 or not _is_bart(source))]
    if len(axes) != 1:
        raise ValueError(f"{source} must have one axis for the {coils} coils, but has shape {tuple(noise.shape)}")
    return noise.movedim(axes[0], 0).reshape(coils, -1)


def _from_fastmri(kspace: StoredArray, path: Path) -> MriScan:
    """It is `(slices, coils, readout, lines)`, or has no coils. The header gives the part that is of interest."""
    if len(kspace.shape) not in (3, 4):
        raise ValueError(f"{path} must hold k-space (slices, coils, readout, lines), got shape {kspace.shape}")
    header = matlab.read_variables(path, ["ismrmrd_header"])["ismrmrd_header"]
    encoding = parse_encodings(header if isinstance(header, str) else np.asarray(header).tobytes(), path)[0]
    grid, voxel = kspace.shape[-2:], encoding.voxel
    scan = cartesian(kspace.slices([0], range(1, len(kspace.shape))).map(lambda part: part.reshape(-1, *grid)), grid)
    crop = encoding.recon[:2] if all(encoding.recon[:2]) else None
    return without_oversampling(replace(scan, crop=crop, voxel=voxel and (voxel[2], *voxel[:2])), -2)


def _from_array(kspace: StoredArray, coil_axis: int | None, dims: int | None) -> MriScan:
    shape, axes = kspace.shape, list(range(len(kspace.shape)))
    if coil_axis is not None and (len(shape) < 3 or not -len(shape) <= coil_axis < len(shape)):
        raise ValueError(f"--coil_axis must name one of 3 or more axes, got {coil_axis} for shape {shape}")
    if len(shape) < (dims or 2) + (coil_axis is not None):
        raise ValueError(
            f"{kspace.source} has shape {shape}, which is too few axes for k-space in {dims or 2} dimensions"
        )
    coils = None if coil_axis is None else coil_axis % len(shape)
    if coils is None and len(shape) in (3, 4) and shape[-1] < min(shape[:-1]):
        coils = axes[-1]
    others = [axis for axis in axes if axis != coils]
    if dims is None:
        dims = 3 if len(others) > 2 and _is_encoded(kspace, others[-3], may_be_coils=coils is None) else 2
    own, batch = others[-dims:], others[:-dims]
    if coils is None and batch:
        coils = batch.pop()
        if shape[coils] >= min(shape[-2:]):
            raise ValueError(
                f"{kspace.source} has shape {shape}: it must end in (coils, height, width), or pass --coil_axis"
            )
    grid = tuple(shape[axis] for axis in own)
    slices = kspace.slices(batch, own if coils is None else [coils, *own]).map(lambda part: part.reshape(-1, *grid))
    where = "there is one coil" if coils is None else f"the coils are along axis {coils}"
    note = f"in shape {shape}, {where}, and k-space is along axes {', '.join(map(str, own))} (--coil_axis, --dims)"
    return as_slices(_centred(cartesian(slices, grid).noting(note)))


def _is_encoded(kspace: StoredArray, axis: int, may_be_coils: bool) -> bool:
    """Whether that is an axis of k-space, whose energy falls steeply from the middle, and not of slices or coils."""
    count, others = kspace.shape[axis], [place for place in range(len(kspace.shape)) if place != axis]
    if count < 4:
        return False
    energy = torch.stack([length(part.flatten()).double().square() for part in kspace.slices([axis], others)])
    peak = int(energy.argmax())
    if abs(peak - count // 2) > 1 or (energy > 0).sum() < 3:
        return False
    near = energy[[place for place in (peak - 2, peak + 2) if 0 <= place < count]].max()
    steepness, height = float(energy[peak] / near), float(energy[peak] / energy[energy > 0].median())
    if steepness > 3 and height > (20 if may_be_coils else 5):
        return True
    if steepness < (3 if may_be_coils else 1.5) or height < 5:
        return False
    kind = "coils" if may_be_coils else "slices"
    raise ValueError(f"axis {axis} of shape {kspace.shape} may be {kind} or k-space: pass --dims 2 or --dims 3")


def _centred(scan: MriScan) -> MriScan:
    """An FFT leaves the strongest sample at the start of each axis, and a scanner in the middle."""
    energy = scan.typical().samples.abs().sum(0)
    axes = []
    for axis, size in enumerate(scan.grid):
        profile, reach = energy.movedim(axis, 0).flatten(1).amax(1), max(1, size // 8)
        ends, middle = (part[: 2 * reach].max() for part in (profile.roll(reach), profile[size // 2 - reach :]))
        axes += [axis + 1] * bool(size >= 8 and ends > 3 * middle and ends == profile.max())
    if not axes:
        return scan
    # Neighbouring samples are in phase if the object lies about the FFT's origin, and opposed if it lies opposite.
    typical = scan.typical().samples
    moved = [axis for axis in axes if (typical * typical.roll(1, axis).conj()).real.sum() <= 0]
    note = "k-space is strongest at its ends, as an FFT leaves it, so it is centred, with the object in the middle"
    # Moving the picture by half its width turns every sample's phase.
    turns = sum(
        ((torch.arange(size) - size // 2) * (size // 2) % size / size).reshape(-1, *[1] * (len(scan.grid) - axis))
        for axis, size in enumerate(scan.grid, 1)
        if axis in moved
    )
    phase = torch.as_tensor(2j * torch.pi * turns).exp()
    return scan.mapped(lambda samples: torch.fft.fftshift(samples, axes) * phase).noting(note)


def _non_cartesian(kspace: StoredArray, trajectory: str, weights: str | None, size: int | None) -> MriScan:
    if _is_bart(kspace.source) and kspace.shape[0] == 1:
        if all(_is_bart(source) for source in (trajectory, weights) if source):
            return bart_non_cartesian(kspace, open_array(trajectory), open_array(weights) if weights else None, size)
        if len(kspace.shape) > 4:
            raise ValueError(f"{kspace.source} holds several pictures, so its trajectory and weights must be .cfl too")
    points, samples = _read(trajectory), kspace.tensor().squeeze()
    if _is_bart(trajectory):
        points = points.real.movedim(0, -1)
    elif points.is_complex():
        points = torch.view_as_real(points)
    elif points.shape[-1] not in (2, 3):
        points = points.movedim(0, -1)
    points = points.squeeze()
    if points.ndim < 2 or points.shape[-1] not in (2, 3):
        raise ValueError(f"{trajectory} must hold complex points, or 2 or 3 coordinates along its first or last axis")
    points, shape = planar(points), points.shape[:-1]
    if samples.shape[: len(shape)] == shape:
        samples = samples if samples.ndim > len(shape) else samples.unsqueeze(-1)
        samples = samples.permute(*range(samples.ndim - 1, len(shape) - 1, -1), *range(len(shape)))
    if samples.shape[-len(shape) :] != shape:
        raise ValueError(f"the trajectory has {tuple(shape)} points, but k-space has shape {tuple(samples.shape)}")
    divisor, grid, note = trajectory_scale(points, size)
    frames, density = samples.reshape(-1, *samples.shape[-points.ndim :]), weights and _read(weights).real.squeeze()

    def read(place: int) -> Frame:
        return Frame(frames[place], points / divisor, density if isinstance(density, Tensor) else None)

    coils = f"the {frames.shape[1]} coils are along the axis beside the trajectory's"
    return MriScan(tuple(samples.shape[: -points.ndim]), read, grid, notes=(coils, note))
