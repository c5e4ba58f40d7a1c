"""Matrix Market files, read strictly: SciPy's reader drops what it does not understand, without a word."""

import gzip
import re
from pathlib import Path

import numpy as np

from ..tensors import HostMatrix
from .limits import check_fits
from .text import read_text

_VALUES = {"pattern": 0, "integer": 1, "unsigned-integer": 1, "real": 1, "double": 1, "complex": 2}  # in an entry
_MIRRORS = {"general": None, "symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD](?=[+-]?\d)|(?=[+-]\d{3}\b))")  # 1.5D-3, and 1.5-100


def read_matrix_market(path: Path) -> HostMatrix:
    """A dense array, or a sparse one whose repeated entries add up."""
    text = gzip.decompress(path.read_bytes()).decode("latin-1") if path.suffix.lower() == ".gz" else read_text(path)
    lines = text.strip().split("\n")
    match lines[0].lower().split():
        case ["%%matrixmarket", "matrix", "coordinate" | "array" as form, field, symmetry] if (
            field in _VALUES and symmetry in _MIRRORS and (form, field) != ("array", "pattern")
        ):
            body = [(number, line) for number, line in enumerate(lines[1:], 2) if line.lstrip()[:1] not in ("", "%")]
        case _:
            raise ValueError(f"{path} must start with a line such as %%MatrixMarket matrix coordinate real general")
    sparse, mirror = form == "coordinate", _MIRRORS[symmetry]
    sizes = body[0][1].split() if body else []
    if len(sizes) != 2 + sparse or not all(size.isdecimal() for size in sizes) or (mirror and sizes[0] != sizes[1]):
        raise ValueError(
            f"{path}: the first line after the comments must hold the {2 + sparse} sizes of a {symmetry} matrix"
        )
    (m, n), skew = map(int, sizes[:2]), mirror is np.negative
    count = int(sizes[2]) if sparse else m * n if mirror is None else n * (n + 1) // 2 - n * skew
    check_fits(16 * count + 8 * (m + n), path)
    if len(body) - 1 != count:
        fault = "is truncated: it" if len(body) <= count else "is damaged: it"
        raise ValueError(f"{path} {fault} declares {count} entries, but holds {len(body) - 1}")
    table = _numbers(body[1:], 2 * sparse + _VALUES[field], path)
    values = np.ones(count) if field == "pattern" else table[:, -1]
    values = table[:, -2] + 1j * values if field == "complex" else values
    if not sparse and mirror is None:
        return values.reshape(n, m).T
    rows, columns = _places(table[:, :2], body[1:], (m, n), path) if sparse else np.triu_indices(n, int(skew))[::-1]
    if mirror is not None:
        if (rows < columns).any() and (rows > columns).any():
            raise ValueError(f"{path} is {symmetry}, so it must list one triangle, but it has entries in both")
        off = rows != columns
        values, rows, columns = np.r_[values, mirror(values[off])], np.r_[rows, columns[off]], np.r_[columns, rows[off]]
    import scipy.sparse

    matrix = scipy.sparse.coo_array((values, (rows, columns)), (m, n))
    return matrix if sparse else matrix.toarray()


def _numbers(lines: list[tuple[int, str]], width: int, path: Path) -> np.ndarray:
    table = np.empty((len(lines), width))
    for row, (number, line) in enumerate(lines):
        try:
            cells = [float(cell) for cell in line.split()]
        except ValueError:
            try:
                cells = [float(cell) for cell in _FORTRAN_EXPONENT.sub("e", line).split()]
            except ValueError:
                cells = []
        if len(cells) != width or "_" in line:
            raise ValueError(f"{path}: line {number} is {line[:40]!r}, but must be {width} number{'s' * (width > 1)}")
        table[row] = cells
    return table


def _places(indices: np.ndarray, lines: list[tuple[int, str]], shape: tuple[int, int], path: Path) -> np.ndarray:
    valid = ((indices >= 1) & (indices <= shape) & (indices == indices.round())).all(-1)
    if not valid.all():
        raise ValueError(f"{path}: line {lines[valid.argmin()][0]} must name a row and a column from 1 to {shape}")
    return indices.astype(np.int64).T - 1
