"""Pictures that collect on disk as they are made, and the formats that they are saved in."""

import gzip
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..errors import require
from ..io.outputs import atomic, check_output
from ..io.writing import ARRAY_SUFFIXES, write_array
from .bart_files import BATCH, FRAMES, MAPS, PHASES, SLICES
from .mri_scan import MriScan
from .stacks import BART, TIFF

_NIFTI = (".nii", ".nii.gz")


def _suffix(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def preview_path(path: Path) -> Path:
    return path.with_name(path.name[: -len(_suffix(path))] + ".png")


def check_picture_output(path: Path, inputs: Sequence[Path], is_complex: bool = False) -> None:
    """Raise before the work if any file that goes with `path` cannot be written."""
    suffix, known = _suffix(path), (*ARRAY_SUFFIXES, ".cfl", *TIFF, *_NIFTI)
    inputs = [file for own in inputs for file in (map(own.with_suffix, BART) if _suffix(own) in BART else [own])]
    check_output(path, inputs=inputs, suffixes=() if suffix in known else known)
    for other in (preview_path(path), *[path.with_suffix(".hdr")] * (suffix == ".cfl")):
        check_output(other, inputs=inputs)
    if suffix in TIFF and is_complex:
        raise ValueError(f"cannot write {path}: viewers open no complex TIFF, so use .npy, .cfl or .nii with --phase")
    if suffix in TIFF + _NIFTI:
        require("tifffile" if suffix in TIFF else "nibabel", f"A {suffix} file")


def usual_axes(batch: int, dims: int) -> tuple[int, ...]:
    """BART's numbers for axes that have no names: the batch's last is slices, and the one before it frames."""
    return (*[SLICES, FRAMES, PHASES, BATCH, 12, 9, 8, 7, 6, 5][:batch][::-1], *range(dims))


class Pictures:
    """A batch that is filled in order. Use it in a `with` block, which removes its temporary file."""

    def __init__(self, batch_shape: tuple[int, ...]) -> None:
        self.batch_shape = batch_shape

    def __enter__(self) -> "Pictures":
        self.file = tempfile.TemporaryFile()
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()

    def append(self, picture: Tensor) -> None:
        array = picture.numpy(force=True)
        self.shape, self.dtype = (*self.batch_shape, *array.shape), array.dtype
        self.file.write(array.tobytes())
        self.file.flush()

    def array(self) -> np.ndarray:
        """Mapped anew at each call, so that what was read before leaves memory."""
        return np.memmap(self.file, self.dtype, "r", 0, self.shape)


def arranged(pictures: Pictures, scan: MriScan) -> tuple[Callable[[], np.ndarray], list[int]]:
    """The pictures with a volume's slices back along their own axis, and BART's number for each axis."""
    is_split, has_sets = scan.split is not None, len(pictures.shape) > len(scan.batch_shape) + len(scan.grid)
    batch, dims = len(scan.batch_shape) - is_split, len(scan.grid) + is_split
    axes = list(scan.axes or usual_axes(batch, dims))
    axes[batch:batch] = [MAPS] * has_sets

    def array() -> np.ndarray:
        if scan.split is None:
            return pictures.array()
        axis, kept = scan.split
        first = (scan.batch_shape[-1] - kept) // 2
        return np.moveaxis(pictures.array()[(*[slice(None)] * batch, slice(first, first + kept))], batch, axis - 3)

    return array, axes


def save_pictures(
    path: Path, array: Callable[[], np.ndarray], axes: Sequence[int], voxel: Sequence[float] | None
) -> None:
    """In the format that the suffix names, with a PNG of the middle slice beside it.

    Args:
        array: maps the pictures.
        axes: BART's number for each of their axes.
        voxel: the millimetres between slices, rows and columns.
    """
    suffix, shape, dtype = _suffix(path), array().shape, array().dtype

    def planes(order: Sequence[int]) -> Iterator[np.ndarray]:
        for index in np.ndindex(*(shape[axis] for axis in order[:-2])):
            yield np.ascontiguousarray(array().transpose(order)[index])

    if suffix == ".npy":
        with atomic(path) as draft, draft.open("wb") as file:
            header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            file.writelines(plane.tobytes() for plane in planes(range(len(shape))))
    elif suffix == ".cfl":
        sizes = dict(zip(axes, shape, strict=True))
        with atomic(path.with_suffix(".hdr")) as text, atomic(path) as draft, draft.open("wb") as file:
            text.write_text(
                f"# Dimensions\n{' '.join(str(sizes.get(axis, 1)) for axis in range(max(15, *axes) + 1))}\n"
            )
            file.writelines(plane.astype("<c8").tobytes() for plane in planes(np.argsort(axes)[::-1].tolist()))
    elif suffix in TIFF:
        scale = {"resolution": (10 / voxel[-1], 10 / voxel[-2]), "resolutionunit": "CENTIMETER"} if voxel else {}
        layout = {"shape": shape, "dtype": dtype, "photometric": "minisblack", "bigtiff": array().nbytes > 2**31}
        with atomic(path) as draft:
            require("tifffile", "A TIFF file").imwrite(draft, planes(range(len(shape))), **layout, **scale)
    elif suffix in _NIFTI:
        _write_nifti(path, array(), axes, voxel)
    else:
        write_array(path, torch.from_numpy(np.array(array())), "image")
    _write_preview(preview_path(path), array()[tuple((size - 1) // 2 for size in shape[:-2])])


def _write_nifti(path: Path, array: np.ndarray, axes: Sequence[int], voxel: Sequence[float] | None) -> None:
    """Columns, rows, slices, and then the rest. The header claims no orientation, since none is known."""
    backwards = range(array.ndim - 1, -1, -1)
    space = [axis for axis in backwards if axes[axis] < 3] + [axis for axis in backwards if axes[axis] == SLICES]
    array = array.transpose(space + [axis for axis in backwards if axis not in space])
    image = require("nibabel", "A NIfTI file").Nifti1Image(array if len(space) > 2 else array[:, :, None], None)
    if voxel:
        image.header.set_zooms((*voxel[::-1], *[1.0] * (image.ndim - 3)))
        image.header.set_xyzt_units("mm")
    with atomic(path) as draft, (gzip.open if _suffix(path) == ".nii.gz" else open)(draft, "wb") as file:
        image.to_stream(file)


def _write_preview(path: Path, plane: np.ndarray) -> None:
    from PIL import Image

    plane = np.abs(plane) if np.iscomplexobj(plane) else plane
    low, high = np.quantile(plane, (0.005, 0.997))
    grey = np.nan_to_num((plane - low) / ((high - low) or 1)).clip(0, 1)
    with atomic(path) as draft:
        Image.fromarray((255 * grey).round().astype(np.uint8)).save(draft)
