"""The one reader of users' matrices and vectors."""

import math
import pickle
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import torch

from ..operators.convert import is_scipy_sparse
from ..tensors import HostMatrix
from . import matlab
from .cfl import read_cfl
from .limits import check_fits
from .matrix_market import read_matrix_market
from .outputs import FilePath
from .tables import Layout, read_table
from .text import existing


def read_array(source: FilePath, layout: Layout | None = None, *, keep_integers: bool = False) -> HostMatrix:
    """A NumPy array or a SciPy sparse matrix of finite numbers. `FILE:NAME` picks one of several variables."""
    path, name = split_source(source)
    reader = _BINARY.get(existing(path).suffix.lower())
    if reader is None and name is not None:
        raise ValueError(f"{path} is read as text, which has no variable {name!r}")
    array: HostMatrix
    with reading(path):
        array = read_table(path, layout or Layout()) if reader is None else reader(path, name)
        if not hasattr(array, "dtype") or array.dtype.kind not in "biufc":
            raise ValueError(f"{source} must hold numbers, but holds {getattr(array, 'dtype', type(array).__name__)}")
        if is_scipy_sparse(array):
            check_fits(8 * sum(array.shape), path)
            if hasattr(array, "check_format"):
                array.check_format()
            array = array if array.format == "csc" else array.tocsr()
    if (array.dtype.kind in "biu" and not keep_integers) or array.dtype.itemsize > (
        16 if array.dtype.kind == "c" else 8
    ):
        array = array.astype(complex if array.dtype.kind == "c" else float)
    _check_finite(array, source)
    return array if is_scipy_sparse(array) else np.asarray(array, array.dtype.newbyteorder("="), order="C")


def array_names(path: Path) -> list[str]:
    """The variables in a file of several, or none."""
    reader = _BINARY.get(existing(path).suffix.lower())
    with reading(path):
        if reader is _npz:
            with zipfile.ZipFile(path) as archive:
                return [name.removesuffix(".npy") for name in archive.namelist()]
        return matlab.variables(path) if reader is _mat else []


def usual_variable(source: FilePath, usual: Sequence[str]) -> str | None:
    """FILE:NAME for the first of the usual names that the file has, in any case, unless the source names one."""
    path, name = split_source(source)
    found = {} if name else {own.lower(): own for own in array_names(path)}
    return next((f"{path}:{found[word]}" for word in usual if word in found), None)


def _check_finite(array: HostMatrix, source: FilePath) -> None:
    values = array if isinstance(array, np.ndarray) else array.data
    bad = ~np.isfinite(values)
    if bad.any():
        first = tuple(np.argwhere(bad)[0])
        indices = first if isinstance(array, np.ndarray) else [axis[first] for axis in array.tocoo().coords]
        place = [int(i) + 1 for i in indices]
        where = f"row {place[0]}, column {place[1]}" if len(place) == 2 else f"entry {', '.join(map(str, place))}"
        raise ValueError(f"{source}: {where} (counting from 1) is {'NaN' if np.isnan(values[first]) else 'infinite'}")


def split_source(source: FilePath) -> tuple[Path, str | None]:
    file, colon, name = str(source).rpartition(":")
    return (Path(file), name) if colon and not Path(source).exists() and Path(file).is_file() else (Path(source), None)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Give whatever another library raises on a damaged file the file's name."""
    try:
        yield
    except (ImportError, PermissionError):
        raise
    except MemoryError:
        raise ValueError(f"{path} declares more data than memory can hold") from None
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith(str(path.with_suffix(""))):
            raise
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise ValueError(f"{path} is truncated or damaged (it ends at byte {path.stat().st_size}): {cause}") from None


def _choose(path: Path, names: Sequence[str], name: str | None) -> str:
    if name in names or (name is None and len(names) == 1):
        return name or names[0]
    if not names:
        raise ValueError(f"{path} holds no arrays")
    fault = "several variables" if name is None else f"no variable {name!r}"
    raise ValueError(f"{path} holds {fault}: name one of {', '.join(names[:20])}, as in {path}:{names[0]}")


def _npy_stream(file: IO[bytes], size: int, path: Path) -> np.ndarray:
    """The array in a `.npy` stream of `size` bytes, after a look at what its header declares."""
    layout = np.lib.format
    read_header = layout.read_array_header_1_0 if layout.read_magic(file) == (1, 0) else layout.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError(f"{path} holds pickled objects, which are never loaded: save plain arrays, or use save_npz")
    needed = math.prod(shape) * dtype.itemsize
    check_fits(needed, path)
    if size - file.tell() < needed:
        raise ValueError(f"{path} is truncated: it ends at byte {size}, but shape {shape} needs {file.tell() + needed}")
    file.seek(0)
    return layout.read_array(file, allow_pickle=False)


def _npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        return _npy_stream(file, path.stat().st_size, path)


def _npz(path: Path, name: str | None) -> HostMatrix:
    with zipfile.ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        if name is None and {"format", "shape", "data"} <= members.keys():
            import scipy.sparse

            check_fits(sum(info.file_size for info in members.values()), path)
            return scipy.sparse.load_npz(path)
        member = members[_choose(path, list(members), name)]
        with archive.open(member) as file:
            return _npy_stream(file, member.file_size, path)


def _mat(path: Path, name: str | None) -> HostMatrix:
    names = matlab.variables(path)
    nested = None if name is None else matlab.hdf5_path(path, name)
    variable, *fields = (
        [nested or name] if nested or name is None or name in names else re.split(r"[./]", name.lstrip("/"))
    )
    variable = nested or _choose(path, names, variable)
    value = matlab.read_variables(path, [variable])[variable]
    for field in fields:
        if not isinstance(value, dict) or field not in value:
            raise ValueError(f"{path}: {variable} has no field {field!r}")
        variable, value = f"{variable}.{field}", value[field]
    if isinstance(value, matlab.Opaque):
        raise ValueError(f"{path}: {variable} is a MATLAB {value.kind}: save it as a plain array, as with table2array")
    if isinstance(value, dict):
        raise ValueError(f"{path}: {variable} is a struct: name one of {', '.join(value)}, as in {variable}.FIELD")
    return value[0][0] if isinstance(value, list) and len(value) == len(value[0]) == 1 else value


def _nameless(read: Callable[[Path], HostMatrix]) -> Callable[[Path, str | None], HostMatrix]:
    def reader(path: Path, name: str | None) -> HostMatrix:
        if name is not None:
            raise ValueError(f"{path} holds one array, which has no name")
        return read(path)

    return reader


def _safetensors(path: Path, name: str | None) -> HostMatrix:
    import safetensors

    check_fits(path.stat().st_size, path)
    with safetensors.safe_open(path, "pt") as file:
        return _from_tensor(file.get_tensor(_choose(path, list(file.keys()), name)), path)


def _torch(path: Path, name: str | None) -> HostMatrix:
    check_fits(path.stat().st_size, path)
    try:
        value = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(f"{path} is damaged or holds more than tensors, and pickled code is never run") from None
    if isinstance(value, dict) or name is not None:
        named = value if isinstance(value, dict) else {}
        value = named[_choose(path, [key for key in named if isinstance(key, str)], name)]
    return _from_tensor(value, path) if isinstance(value, torch.Tensor) else value


def _from_tensor(tensor: torch.Tensor, path: Path) -> HostMatrix:
    tensor = tensor.detach()
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    if tensor.layout == torch.strided:
        check_fits(tensor.numel() * tensor.element_size(), path)
        return tensor.numpy(force=True)
    import scipy.sparse

    entries = tensor.to_sparse_coo().coalesce()
    return scipy.sparse.coo_array((entries.values().numpy(), tuple(entries.indices().numpy())), tuple(tensor.shape))


_BINARY: dict[str, Callable[[Path, str | None], HostMatrix]] = {
    ".npy": _nameless(_npy),
    ".cfl": _nameless(read_cfl),
    ".hdr": _nameless(read_cfl),
    ".npz": _npz,
    ".mat": _mat,
    ".h5": _mat,
    ".hdf5": _mat,
    ".hdf": _mat,
    ".mtx": _nameless(read_matrix_market),
    ".gz": _nameless(read_matrix_market),
    ".safetensors": _safetensors,
    ".pt": _torch,
    ".pth": _torch,
}
