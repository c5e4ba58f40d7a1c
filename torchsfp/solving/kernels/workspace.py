"""The arrays that the Gram kernels work on."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray


def _padded(rows: int, columns: int) -> ndarray:
    """float32 zeros whose rows start on cache lines and hold whole vector registers, so that loops have no tail."""
    width = -(-columns // 32) * 32
    memory = np.zeros(rows * width + 16, np.float32)
    first = -memory.ctypes.data % 64 // 4
    return memory[first : first + rows * width].reshape(rows, width)


class Matrices(NamedTuple):
    """AᵀA; a float32 copy of it divided by `scale`, with that copy's diagonal; and Aᵀ."""

    gram: ndarray
    coarse: ndarray
    diagonal: ndarray
    scale: float
    columns: ndarray

    @classmethod
    def of(cls, gram: ndarray, columns: ndarray) -> "Matrices":
        scale = float(gram.diagonal().max()) or 1.0
        coarse = _padded(len(gram), len(gram))
        np.multiply(gram, 1 / scale, out=coarse[:, : len(gram)], casting="same_kind")
        return cls(gram, coarse, coarse.diagonal().copy(), scale, columns)


class Terms(NamedTuple):
    """One sample's penalty: weight·(‖x‖₁ − alpha·‖x‖₂) + (l2/2)·‖x‖², perhaps with x ≥ 0."""

    weight: float
    l2: float
    alpha: float
    nonnegative: bool


class Work(NamedTuple):
    """One thread's scratch space. `c` is Aᵀb and `pull` is −∇f; `sign` to `step` run along the support."""

    R: ndarray
    support: ndarray
    sign: ndarray
    force: ndarray
    step: ndarray
    scratch: ndarray
    counting: ndarray
    candidates: ndarray
    c: ndarray
    pull: ndarray
    saved: ndarray
    residual: ndarray
    coarse_x: ndarray
    coarse_pull: ndarray

    @classmethod
    def of(cls, m: int, n: int, capacity: int) -> "Work":
        return cls(
            R=np.empty((capacity, capacity | 8)),  # a stride that is no power of two spreads a column over the cache
            support=np.empty(n, np.int64),
            sign=np.empty(n),
            force=np.empty(n),
            step=np.empty(n),
            scratch=np.empty(n),
            counting=np.arange(n, dtype=np.int64),
            candidates=np.empty(n, np.int64),
            c=np.empty(n),
            pull=np.empty(n),
            saved=np.empty(n),
            residual=np.empty(m),
            coarse_x=np.empty(n, np.float32),
            coarse_pull=_padded(1, n)[0],
        )
