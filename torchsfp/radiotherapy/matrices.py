"""Working with a large sparse dose matrix without copying it."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array
from torch import Tensor

from ..operators import SparseMatrix
from ..portable import jit_is_off
from ..tensors import Matrix

_BLOCK_ENTRIES = 1 << 19


def as_dose_matrix(matrix: Matrix, name: str = "dose_matrix") -> csr_array:
    """A SciPy CSR matrix in float32 or float64, which shares the given one's memory where it can."""
    if isinstance(matrix, Tensor):
        matrix = matrix.numpy(force=True) if matrix.layout == torch.strided else SparseMatrix(matrix).to_scipy()
    if np.ndim(matrix) != 2 or 0 in np.shape(matrix):
        raise ValueError(f"{name} must have shape (voxels, beamlets), got {np.shape(matrix)}")
    return _checked(csr_array(matrix), name)


def _checked(matrix: csr_array, name: str) -> csr_array:
    if matrix.dtype.kind == "c":
        raise ValueError(f"{name} must be real, got {matrix.dtype}")
    matrix.check_format()
    matrix = matrix if matrix.dtype in (np.float32, np.float64) else matrix.astype(np.float64)
    if matrix.nnz and not (matrix.data.min() >= 0 and np.isfinite(matrix.data.max())):
        first = int(np.argmin(np.isfinite(matrix.data) & (matrix.data >= 0)))
        place = f"row {np.searchsorted(matrix.indptr, first, 'right') - 1}, column {matrix.indices[first]}"
        raise ValueError(f"{name} must be finite and non-negative, got {matrix.data[first]} at {place}")
    return matrix


def stored_bytes(matrix: csr_array) -> int:
    return matrix.data.nbytes + matrix.indices.nbytes


def row_blocks(matrix: csr_array, rows: ndarray) -> Iterator[tuple[slice, csr_array]]:
    """The given rows, a few megabytes at a time, with each block's place among them."""
    entries = np.cumsum(np.diff(matrix.indptr)[rows])
    cuts = [0, *(np.flatnonzero(np.diff(entries // _BLOCK_ENTRIES)) + 1), len(rows)]
    for first, last in itertools.pairwise(cuts):
        yield slice(first, last), _rows(matrix, rows[first:last])


def _rows(matrix: csr_array, rows: ndarray) -> csr_array:
    """matrix[rows], for rising rows. Consecutive ones share the matrix's memory."""
    if rows[-1] - rows[0] != len(rows) - 1:
        return matrix[rows]
    block, pointers = csr_array((len(rows), matrix.shape[1])), matrix.indptr[rows[0] : rows[-1] + 2]
    span = slice(pointers[0], pointers[-1])
    block.data, block.indices, block.indptr = matrix.data[span], matrix.indices[span], pointers - pointers[0]
    return block


def exact_dose(matrix: csr_array, fluence: ndarray) -> ndarray:
    """The product in float64. SciPy alone would convert the whole matrix first."""
    if matrix.dtype == np.float64 or matrix.nnz < _BLOCK_ENTRIES or jit_is_off():
        return matrix @ fluence
    from ..kernels.sparse_products import along

    return along(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(fluence, np.float64))


def row_sizes(matrix: csr_array) -> ndarray:
    """Each row's sum and its largest entry, `(2, voxels)`."""
    sizes, filled = np.zeros((2, matrix.shape[0])), np.flatnonzero(np.diff(matrix.indptr))
    sizes[:, filled] = [way.reduceat(matrix.data[: matrix.nnz], matrix.indptr[filled]) for way in (np.add, np.maximum)]
    return sizes


def mean_row(matrix: csr_array, rows: ndarray, volumes: ndarray | None, power: int = 1) -> ndarray:
    """The volume-weighted mean of the rows, each entry raised to `power`."""
    shares = np.full(len(rows), 1 / len(rows)) if volumes is None else volumes / volumes.sum()
    total = np.zeros(matrix.shape[1])
    for place, block in row_blocks(matrix, rows):
        block.data = block.data.astype(np.float64) ** power
        total += block.T @ shares[place]
    return total


def gram_matrix(matrix: csr_array, weights: ndarray) -> Tensor:
    """Aᵀ·diag(weights)·A in float64. Neighbouring voxels share their beamlets, so a block is dense on few columns."""
    gram = torch.zeros(matrix.shape[1], matrix.shape[1], dtype=torch.float64, device="cpu")
    rows = np.flatnonzero(weights)
    for place, block in row_blocks(matrix, rows):
        used = np.flatnonzero(np.bincount(block.indices, minlength=matrix.shape[1]))
        dense = torch.from_numpy(block.toarray()[:, used] * np.sqrt(weights[rows[place], None]).astype(block.dtype))
        index = torch.from_numpy(used)
        gram[index[:, None], index] += dense.T @ dense
    return gram
