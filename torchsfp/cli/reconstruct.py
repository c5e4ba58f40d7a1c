"""`torchsfp reconstruct mri` and `torchsfp reconstruct ct`."""

import functools
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import numpy as np
from rich.console import Console
from rich.progress import Progress

from ..imaging.centred import cropped
from ..imaging.ct_files import read_ct
from ..imaging.ct_picture import ct_picture
from ..imaging.ct_problem import ct_scanner
from ..imaging.mri_files import read_mri
from ..imaging.mri_picture import mri_picture
from ..imaging.picture_files import Pictures, arranged, check_picture_output, preview_path, save_pictures, usual_axes
from ..imaging.residuals import of_stack
from ..imaging.whitening import find_whitening
from ..io.arrays import split_source
from .inputs import as_device
from .report import DONE, NOT_MET, say

_MRI_CAUSES = (
    "the wrong axes for the coils or k-space (--coil_axis, --dims); a trajectory in the wrong order or scale; "
    "an object wider than the picture (--sets, --size); motion; or pictures in place of k-space"
)
_CT_CAUSES = (
    "wrong angles (--span, --angles, --angle_unit); a wrong axis (--centre); a fan beam (--fan); counts taken for "
    "line integrals (--values, --flat); swapped axes (--view_axis); motion; or strong beam hardening"
)


def mri(
    kspace: str,
    *,
    output: str = "image.npy",
    sets: int | None = None,
    mask: str | None = None,
    trajectory: str | None = None,
    weights: str | None = None,
    size: int | None = None,
    coil_axis: int | None = None,
    dims: Literal[2, 3] | None = None,
    noise_scan: str | None = None,
    noise: float | None = None,
    phase: bool = False,
    device: str = "auto",
) -> int:
    """Reconstruct k-space, whose unmeasured entries are zero. For research only, not for diagnosis.

    The exit code is 3 if the picture, which is saved all the same, does not explain the data.

    Args:
        kspace: ISMRMRD, BART's .cfl, fastMRI's .h5, or an array such as (coils, height, width). FILE:NAME picks one.
        output: the magnitude, in the data's own scale: .npy, .cfl, .tif, .nii, .nii.gz or another array format. A PNG
            of the middle slice is saved beside it.
        sets: of coil maps. By default 2 where the object folds over, and else 1.
        mask: keep only the samples where this array is not zero.
        trajectory: the points of a spiral or of spokes, if the file has no variable k, traj or coord.
        weights: their density weights. By default the file's w or dcf, or else they are estimated.
        size: the image's side, for a trajectory. By default the largest that it samples fully near the centre.
        coil_axis: where the coils are, counting from 0. The last other axes are k-space.
        dims: 3 if an array's k-space is a volume, and 2 if it is slices. By default the data tell.
        noise_scan: a file of samples with no signal, with an axis for the coils, by which they are whitened.
        noise: its standard deviation in k-space; more gives a smoother picture. By default it is estimated, and the
            magnitude keeps Cartesian samples as they were measured.
        phase: save complex images, with an axis for the sets if there are several.
        device: such as cpu or cuda. By default the accelerator, if there is one.
    """
    _check_outputs(output, [kspace, mask, trajectory, weights, noise_scan], phase)
    target, start = as_device(device), time.perf_counter()
    scan = read_mri(
        kspace,
        mask=mask,
        trajectory=trajectory,
        weights=weights,
        size=size,
        coil_axis=coil_axis,
        dims=dims,
        noise_scan=noise_scan,
    )
    (whitening, notes), typical = find_whitening(scan), scan.typical()
    _say_all([*scan.notes, *notes])
    if phase and sets is None and len(scan) > 1:
        sets = 1  # the slices must have one shape
    misfits, used, crop = [], set(), (scan.crop or scan.grid)
    with Pictures(scan.batch_shape) as pictures:
        with _progress(len(scan)) as steps:
            for place, report in enumerate(steps):
                if (frame := scan.read(place)).samples.any():
                    image, found, count = mri_picture(
                        frame, scan.grid, whitening, target, sets=sets, noise=noise, phase=phase, callback=report
                    )
                    misfits.append([float(part) for part in found])
                    used.add(count)
                else:
                    image = frame.samples.new_zeros(*([sets] if phase and sets and sets > 1 else []), *scan.grid)
                pictures.append(cropped(image if phase else image.real, crop))
        maps = " or ".join(map(str, sorted(used)))
        say(f"coils: {len(typical.samples)}, sets of maps: {maps}, in {time.perf_counter() - start:.1f} s on {target}")
        _save(output, *arranged(pictures, scan), scan.voxel)
    if len(typical.samples) == 1 and typical.points is None:
        say("any Cartesian k-space of one coil fits some picture, so its residual cannot show a wrong geometry")
    return _verdict(misfits, _MRI_CAUSES)


def ct(
    sinogram: str,
    *,
    output: str = "image.npy",
    angles: str | None = None,
    span: float | None = None,
    flat: str | None = None,
    dark: str | None = None,
    centre: float | None = None,
    spacing: float | None = None,
    fan: tuple[float, float] | None = None,
    size: int | None = None,
    convention: Literal["centred", "skimage"] = "centred",
    method: Literal["prior", "fbp"] = "prior",
    noise: float | None = None,
    raw: bool = False,
    values: Literal["counts", "integrals"] | None = None,
    view_axis: int | None = None,
    angle_unit: Literal["degrees", "radians"] | None = None,
    device: str = "auto",
) -> int:
    """Reconstruct a parallel or fan beam's sinogram. For research only, not for diagnosis.

    The exit code is 3 if the picture, which is saved all the same, does not explain the data.

    Args:
        sinogram: a TIFF file or a folder of them, Data Exchange .h5, a Helsinki .mat, or an array such as
            (views, detectors) or (slices, views, detectors).
        output: the attenuation for each unit of length, or each pixel: .npy, .tif, .nii, .nii.gz, .cfl or another
            array format. A PNG of the middle slice is saved beside it.
        angles: a file of them, in degrees or radians, if the scan has none.
        span: without angles, the degrees over which the views are spread. By default 180 or 360, as they show.
        flat: open-beam frames, or the open beam's count. By default the file's own, or the air beside the object.
        dark: dark frames, or the dark count.
        centre: the detector on the axis, counting from 0. By default it is found, or for a fan is the middle.
        spacing: between detectors, 1 by default.
        fan: the distances from the axis to the source and to the detector, as [410, 143], in the unit of spacing.
        size: the image's side. By default there is a pixel for each detector.
        convention: skimage takes the sinogram (detectors, views) of scikit-image's radon.
        method: fbp is filtered back-projection, which is quick but needs many views.
        noise: its standard deviation in the sinogram. By default it is estimated; more gives a smoother picture.
        raw: correct neither faulty detectors and their offsets, which give rings, nor beam hardening.
        values: whether the scan holds raw counts or line integrals. By default the air beside the object tells.
        view_axis: the axis along which the views lie, counting from 0. By default the data tell.
        angle_unit: by default the file's own, or the one that the data fit.
        device: such as cpu or cuda. By default the accelerator, if there is one.
    """
    _check_outputs(output, [sinogram, angles, flat, dark])
    target, start = as_device(device), time.perf_counter()
    if convention == "skimage" and view_axis is None and angles is None:
        view_axis = -1
    scan = read_ct(sinogram, angles=angles, flat=flat, dark=dark, values=values, view_axis=view_axis, unit=angle_unit)
    scan = scan if raw else scan.corrected()
    _say_all(scan.notes)
    scanner = ct_scanner(
        scan, span=span, centre=centre, spacing=spacing, fan=fan, size=size, convention=convention, raw=raw
    )
    _say_all(scanner.notes)
    A, misfits = scanner.A.to(target), []
    with Pictures(scan.batch_shape) as pictures:
        with _progress(math.prod(scan.batch_shape)) as steps:
            for place, report in enumerate(steps):
                image, found = ct_picture(scanner, scan.read(place), method=method, noise=noise, callback=report)
                pictures.append(image)
                misfits.append([float(part) for part in found])
        geometry = f"{len(A.degrees)} views over {max(A.degrees) - min(A.degrees):.0f}°, centre {A.centre:.2f}"
        unit = f", attenuation for each {scan.unit}" if scan.unit else ""
        say(f"{geometry}{unit}, in {time.perf_counter() - start:.1f} s on {target}")
        voxel = (scanner.pixel,) * 3 if scan.unit == "mm" else None
        _save(output, pictures.array, usual_axes(len(scan.batch_shape), 2), voxel)
    return _verdict(misfits, _CT_CAUSES)


KINDS = {"mri": mri, "ct": ct}


def _check_outputs(output: str, inputs: Sequence[str | None], is_complex: bool = False) -> None:
    check_picture_output(Path(output), [split_source(name)[0] for name in inputs if name], is_complex)


def _say_all(notes: Iterable[str]) -> None:
    for note in notes:
        say(note)
    sys.stdout.flush()  # so that a log shows them before the long wait


@contextmanager
def _progress(total: int) -> Iterator[Iterator[Callable[[float], None]]]:
    """For each slice, a function that takes the share of it that is done. A log gets a line for each tenth."""
    console = Console(stderr=True)
    with Progress(console=console, disable=not console.is_terminal) as bar:
        task = bar.add_task("reconstructing", total=total)

        def steps() -> Iterator[Callable[[float], None]]:
            for place in range(total):
                yield functools.partial(lambda done, share: bar.update(task, completed=done + share), place)
                bar.update(task, completed=place + 1)
                if total > 1 and not console.is_terminal and 10 * (place + 1) // total > 10 * place // total:
                    say(f"{place + 1} of {total} slices are done", error=True)

        yield steps()


def _save(output: str, array: Callable[[], np.ndarray], axes: Sequence[int], voxel: Sequence[float] | None) -> None:
    save_pictures(Path(output), array, axes, voxel)
    say(f"the image has shape {array().shape}: saved {output} and {preview_path(Path(output))}")


def _verdict(misfits: Sequence[Sequence[float]], causes: str) -> int:
    found = of_stack(misfits)
    say(f"{'at worst, ' * (len(misfits) > 1)}{found}")
    if not found.is_poor.any():
        return DONE
    say(f"warning: {found.complaint(causes)}", error=True)
    return NOT_MET
