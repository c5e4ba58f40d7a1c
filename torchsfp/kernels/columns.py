"""A large matrix, and a growing choice of its columns."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy import ndarray

from ..limits import DENSE_COLUMNS_ENTRIES, GRAM_COLUMNS
from .gram import GramSolver, product, usable_norms
from .jit import entry, index
from .sparse_products import along

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_ROWS_FOR_NORMS = 100


@entry
def _sum_squares(pointers: ndarray, values: ndarray, out: ndarray) -> None:
    for j in range(len(out)):
        total = 0.0
        for i in range(index(pointers[j]), index(pointers[j + 1])):
            total += values[i] * values[i]
        out[j] = total


class DenseColumns:
    """It keeps the chosen columns and their Gram matrix."""

    def __init__(self, matrix: ndarray) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        # The norms only rank columns and set scales, so some of the rows tell enough.
        step = max(1, len(matrix) // _ROWS_FOR_NORMS)
        self.norms = usable_norms(step * np.einsum("ij,ij->j", matrix[::step], matrix[::step]))
        self.last = np.empty(0), np.empty(0)
        self.room = np.empty((min(self.shape[1], GRAM_COLUMNS), self.shape[0]))  # pages cost nothing until touched
        self.forget()

    @property
    def columns(self) -> ndarray:
        return self.room[: len(self.chosen)]

    def forget(self) -> None:
        self.chosen, self.gram = np.empty(0, np.int64), np.empty((0, 0))

    def choose(self, fresh: ndarray) -> None:
        known, self.chosen = len(self.chosen), np.concatenate([self.chosen, fresh])
        if len(self.chosen) > len(self.room):
            self.room = np.concatenate([self.room[:known], np.empty((len(fresh), self.shape[0]))])
        added = self.columns[known:]
        torch.index_select(torch.from_numpy(self.matrix).T, 0, torch.from_numpy(fresh), out=torch.from_numpy(added))
        gram = np.empty((len(self.chosen), len(self.chosen)))
        gram[:known, :known], gram[known:] = self.gram, product(added, self.columns.T)
        gram[:known, known:] = gram[known:, :known].T
        self.gram = gram

    def image(self, part: ndarray) -> ndarray:
        """The chosen columns times `part`."""
        return product(part, self.columns)

    def whole_image(self, x: ndarray) -> ndarray:
        return product(self.matrix, x)

    def correlate(self, residual: ndarray) -> ndarray:
        """Aᵀ·residual. Along a path, each solve begins with the product that the one before ended on."""
        if not np.array_equal(residual, self.last[0]):
            self.last = residual.copy(), product(residual, self.matrix)
        return self.last[1]

    def solver(self, descend: bool) -> GramSolver:
        return GramSolver(self.columns, self.gram, descend=descend)


class SparseColumns:
    """(I − uuᵀ)X, for a SciPy CSC matrix X and a unit `direction` u, or X alone."""

    def __init__(self, matrix: "csc_array", direction: ndarray | None = None) -> None:
        self.matrix, self.shape, self.direction = matrix, matrix.shape, direction
        self.means = np.zeros(self.shape[1]) if direction is None else matrix.T @ direction
        squares = np.empty(self.shape[1])
        _sum_squares(matrix.indptr, matrix.data, squares)
        self.norms = usable_norms(squares - self.means**2)
        self.forget()

    def forget(self) -> None:
        self.chosen = np.empty(0, np.int64)
        self.block = self.matrix[:, :0]

    def choose(self, fresh: ndarray) -> None:
        self.chosen = np.concatenate([self.chosen, fresh])
        self.block = self.matrix[:, self.chosen]

    def keep(self, kept: ndarray) -> None:
        """Drop the chosen columns that the mask leaves out."""
        self.chosen = self.chosen[kept]
        self.block = self.matrix[:, self.chosen]

    def centred(self, v: ndarray) -> ndarray:
        return v if self.direction is None else v - np.einsum("i,i", self.direction, v) * self.direction

    def image(self, part: ndarray) -> ndarray:
        return self.centred(self.block @ part)

    def whole_image(self, x: ndarray) -> ndarray:
        return self.centred(self.matrix @ x)

    def correlate(self, residual: ndarray) -> ndarray:
        return along(self.matrix.indptr, self.matrix.indices, self.matrix.data, self.centred(residual))

    @property
    def can_densify(self) -> bool:
        return self.shape[0] * len(self.chosen) <= DENSE_COLUMNS_ENTRIES

    def solver(self, with_columns: bool) -> GramSolver:
        """Without the columns, the solver's measures mean nothing."""
        means, gram = self.means[self.chosen], np.ascontiguousarray((self.block.T @ self.block).toarray())
        columns = self.block.T.toarray() if with_columns else np.empty((len(gram), 0))
        if self.direction is not None:
            gram -= np.outer(means, means)
            columns -= np.outer(means, self.direction[: columns.shape[1]])
        return GramSolver(columns, gram, descend=False)
