"""Arrays that stay on disk, so that a long stack is read a few slices at a time."""

import math
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from ..errors import require
from ..io import matlab
from ..io.arrays import array_names, read_array, reading, split_source
from ..io.cfl import parse_header
from ..io.limits import check_fits
from ..io.text import existing, read_text

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

TIFF = (".tif", ".tiff")
BART = (".cfl", ".hdr")
_BLOCK = 1 << 22  # entries read at once: a compressed file is slow to give a single row

Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class Slices:
    """A batch of tensors. `read` gives the one at a place in the flattened batch."""

    batch_shape: tuple[int, ...]
    read: Callable[[int], Tensor]

    def __len__(self) -> int:
        return math.prod(self.batch_shape)

    def __iter__(self) -> Iterator[Tensor]:
        return map(self.read, range(len(self)))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Slices":
        return Slices(self.batch_shape, lambda place: function(self.read(place)))

    def whole(self) -> Tensor:
        stack = torch.stack(list(self))
        return stack.reshape(*self.batch_shape, *stack.shape[1:])


class StoredArray(NamedTuple):
    """`read` takes an integer or a slice for each axis."""

    source: str
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], np.ndarray]

    def tensor(self, index: Index | None = None) -> Tensor:
        """That part, in single precision."""
        index = (slice(None),) * len(self.shape) if index is None else index
        sizes = [
            len(range(size)[part]) for size, part in zip(self.shape, index, strict=True) if isinstance(part, slice)
        ]
        check_fits(8 * math.prod(sizes), self.source)
        with reading(split_source(self.source)[0]):
            return torch.from_numpy(
                np.array(self.read(index), np.complex64 if self.is_complex else np.float32, order="C")
            )

    def slices(self, batch: Sequence[int], own: Sequence[int]) -> Slices:
        """Over the `batch` axes. Each slice has the `own` axes, in that order. Any other axis must have size 1."""
        batch_shape = tuple(self.shape[axis] for axis in batch)
        count = max(1, _BLOCK // math.prod(self.shape[axis] for axis in own))
        held: dict[tuple[int, ...], Tensor] = {}

        def read(place: int) -> Tensor:
            index: list[int | slice] = [slice(None) if axis in own else 0 for axis in range(len(self.shape))]
            if not batch:
                return self.tensor(tuple(index)).permute([sorted(own).index(axis) for axis in own])
            *outer, last = (int(part) for part in np.unravel_index(place, batch_shape))
            if (key := (*outer, last // count)) not in held:
                parts: Index = (*outer, slice(key[-1] * count, (key[-1] + 1) * count))
                for axis, part in zip(batch, parts, strict=True):
                    index[axis] = part
                kept = [batch[-1], *own]
                held.clear()
                held[key] = self.tensor(tuple(index)).permute([sorted(kept).index(axis) for axis in kept])
            return held[key][last % count].clone(memory_format=torch.contiguous_format)

        return Slices(batch_shape, read)


def in_memory(array: np.ndarray, source: str) -> StoredArray:
    return StoredArray(source, array.shape, array.dtype.kind == "c", lambda index: array[index])


def is_tiff(path: Path) -> bool:
    """A TIFF file, or a folder that may hold some."""
    return path.is_dir() or path.suffix.lower() in TIFF


def open_array(source: str) -> StoredArray:
    """TIFF, .npy, .cfl and HDF5 stay on disk. Any other format is read whole, and so is a file that seems damaged."""
    path, name = split_source(source)
    array = None
    if is_tiff(path):
        array = _tiff(path)
    elif existing(path).suffix.lower() in BART and name is None:
        header, data = (existing(path.with_suffix(suffix)) for suffix in (".hdr", ".cfl"))
        shape = parse_header(read_text(header), header)
        array = _mapped(source, data, "<c8", shape, 0, "F") if data.stat().st_size == 8 * math.prod(shape) else None
    elif path.suffix.lower() == ".npy" and name is None:
        array = _npy(path)
    elif path.suffix.lower() in (".h5", ".hdf5", ".hdf"):
        array = _hdf5(source, path, name)
    if array is None:
        whole = read_array(source, keep_integers=True)
        array = in_memory(whole if isinstance(whole, np.ndarray) else whole.toarray(), source)
    if 0 in array.shape:
        raise ValueError(f"{source} is empty: its shape is {array.shape}")
    return array


def _mapped(
    source: str,
    file: Path | IO[bytes],
    dtype: DTypeLike,
    shape: tuple[int, ...],
    offset: int,
    order: Literal["C", "F"] = "C",
) -> StoredArray:
    """The file is mapped anew for each part, so that what was read before leaves memory."""

    def read(index: Index) -> np.ndarray:
        return np.memmap(file, dtype, "r", offset, shape, order)[index]

    return StoredArray(source, shape, np.dtype(dtype).kind == "c", read)


def _npy(path: Path) -> StoredArray | None:
    try:
        view = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, OverflowError):  # the whole reader names the fault
        return None
    if not isinstance(view, np.memmap) or view.dtype.kind not in "biufc" or not view.ndim:
        return None
    return _mapped(str(path), path, view.dtype, view.shape, view.offset, "C" if view.flags.c_contiguous else "F")


def _hdf5(source: str, path: Path, name: str | None) -> StoredArray | None:
    h5py, names = require("h5py", "An HDF5 file"), array_names(path)
    with reading(path):
        place = matlab.hdf5_path(path, name or (names[0] if len(names) == 1 else ""))
        if place is None:
            return None
        with h5py.File(path, "r") as file:
            node = file[place]
            if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "biufc" or file.userblock_size:
                return None
            shape, is_complex = node.shape, node.dtype.kind == "c"

    def read(index: Index) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return file[place][index]

    return StoredArray(source, shape, is_complex, read)


def _tiff(path: Path) -> StoredArray:
    """The pages of a file, or of a folder's files in the order of their numbers, unpacked into a temporary file."""
    tifffile, files = require("tifffile", "A TIFF file"), _numbered(path) if path.is_dir() else [existing(path)]
    spool, shapes, count = tempfile.TemporaryFile(), set(), 0  # noqa: SIM115  (it lives as long as the array)
    for file in files:
        with reading(file), tifffile.TiffFile(file) as tiff:
            for page in _pages(tiff, file):
                shapes.add(page.shape)
                if len(shapes) > 1:
                    raise ValueError(f"{file} has a page of shape {page.shape}, unlike those before it")
                spool.write(page.astype(np.float32).tobytes())
                count += 1
    if not count:
        raise ValueError(f"{path} holds no pictures")
    spool.flush()
    return _mapped(str(path), spool, np.float32, (*[count] * (count > 1), *shapes.pop()), 0)


def _pages(tiff: "TiffFile", file: Path) -> Iterator[np.ndarray]:
    for series in tiff.series:
        if series.axes.endswith("S") or series.dtype.kind not in "biuf":
            raise ValueError(f"{file} holds colour or complex pictures, but a scan's are grey")
        check_fits(4 * series.keyframe.size, file)
        if len(series.pages) * series.keyframe.size == series.size:
            parts = (cast("TiffPage", page).asarray() for page in series.pages)
        else:  # ImageJ lists only the first page of a large stack
            parts = (part for part in [series.asarray(out="memmap")])
        for part in parts:
            yield from part.reshape(-1, *part.shape[-2:])


def _numbered(folder: Path) -> list[Path]:
    files = [path for path in folder.glob("[!.]*") if path.suffix.lower() in TIFF]
    kinds = sorted({re.sub(r"\d+", "#", path.stem) for path in files})
    if len(kinds) != 1:
        found = f"TIFF files of several kinds ({', '.join(kinds[:5])})" if kinds else "no TIFF files"
        raise ValueError(f"{folder} holds {found}: give a folder of one series, and others with --flat and --dark")
    return sorted(files, key=lambda path: [int(number) for number in re.findall(r"\d+", path.stem)])
