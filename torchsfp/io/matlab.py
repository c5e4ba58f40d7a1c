"""MATLAB files, v4 to v7.3, as dicts (structs), lists (cells), strings, arrays and sparse matrices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import require
from .limits import check_fits

if TYPE_CHECKING:
    import h5py

_HDF5 = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class Opaque:
    """An object, such as a table or a string, of which the file holds only a reference that MATLAB resolves."""

    kind: str


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(520)
    return _HDF5 in (start[:8], start[512:])


def _open_hdf5(path: Path) -> "h5py.File":
    return require("h5py", "An HDF5 or v7.3 .mat file").File(path, "r")


def variables(path: Path) -> list[str]:
    if is_hdf5(path):
        with _open_hdf5(path) as file:
            return [name for name in file if not name.startswith("#")]
    import scipy.io

    return [name for name, _, _ in scipy.io.whosmat(path) if not name.startswith("__")]


def hdf5_path(path: Path, name: str) -> str | None:
    """The dataset or group that a/b/c or a.b.c names, if the file is HDF5 and has it."""
    if not is_hdf5(path):
        return None
    with _open_hdf5(path) as file:
        return next((place for place in (name, name.replace(".", "/")) if place.strip("/") and place in file), None)


def read_variables(path: Path, names: Sequence[str]) -> dict[str, Any]:
    """Those of `names` that the file holds. A cell array is a list of rows, each a list."""
    if is_hdf5(path):
        with _open_hdf5(path) as file:
            return {name: _from_hdf5(file[name], path) for name in names if name in file}
    import scipy.io

    for name, shape, kind in scipy.io.whosmat(path):
        if name in names:
            check_fits(8 * (sum(shape) if kind in ("sparse", "logical") else math.prod(shape)), path)
    loaded = scipy.io.loadmat(path, variable_names=list(names))
    return {name: _from_v5(loaded[name]) for name in names if name in loaded}


def _from_v5(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if type(value).__name__ == "MatlabOpaque":
        return Opaque("object")
    if value.dtype.names:
        structs = [{name: _from_v5(item[name]) for name in value.dtype.names} for item in value.flat]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype == object:
        return [[_from_v5(cell) for cell in row.flat] for row in np.atleast_2d(value)]
    return "".join(value.flat) if value.dtype.kind == "U" else value


def _from_hdf5(node: "h5py.Group | h5py.Dataset", path: Path) -> Any:
    kind = node.attrs.get("MATLAB_class")
    if "MATLAB_object_decode" in node.attrs:
        return Opaque(kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind or "object"))
    if "MATLAB_sparse" in node.attrs:
        import scipy.sparse

        pointers = _numbers(node["jc"], path).ravel().astype(np.int64)
        values, rows = (_numbers(node[key], path).ravel() if key in node else np.zeros(0) for key in ("data", "ir"))
        shape = int(node.attrs["MATLAB_sparse"]), len(pointers) - 1
        return scipy.sparse.csc_array(
            (values, rows.astype(np.int32 if shape[0] < 2**31 else np.int64), pointers), shape
        )
    if hasattr(node, "keys"):
        return {name: _from_hdf5(child, path) for name, child in node.items()}
    if node.attrs.get("MATLAB_empty"):
        return "" if kind in (b"char", "char") else np.zeros((0, 0))
    value = _numbers(node, path)
    if value.dtype == object and value.size and isinstance(value.flat[0], bytes):
        return b"".join(value.flat).decode(errors="replace")
    if value.dtype == object and kind in (b"cell", "cell", None):
        return [[_from_hdf5(node.file[cell], path) for cell in row.flat] for row in np.atleast_2d(value.T)]
    if kind in (b"char", "char"):
        return value.T.astype("<u2").tobytes().decode("utf-16-le", errors="replace")
    by_matlab = kind is not None or node.file.userblock_size  # which stores every array transposed
    return value.T if by_matlab else value


def _numbers(node: "h5py.Group | h5py.Dataset", path: Path) -> np.ndarray:
    check_fits(math.prod(node.shape or ()) * node.dtype.itemsize, path)
    value = np.asarray(node[()])
    return value["real"] + 1j * value["imag"] if value.dtype.names == ("real", "imag") else value
