"""The arrays that the Gram kernels work on."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

EPS = 2.220446049250313e-16
NO_SUM, TOTAL, RADIUS = 0, 1, 2
OBJECTIVE, RESIDUAL, GAP, OPTIMALITY, ROUNDS, MULTIPLIER = range(6)  # the columns of a sample's measures
MEASURES = 6


def padded(rows: int, columns: int) -> ndarray:
    """float32 zeros whose rows start on cache lines and hold whole vector registers, so that loops have no tail."""
    width = -(-columns // 32) * 32
    memory = np.zeros(rows * width + 16, np.float32)
    first = -memory.ctypes.data % 64 // 4
    return memory[first : first + rows * width].reshape(rows, width)


class Matrices(NamedTuple):
    """AᵀA, Aᵀ and the norms of A's columns, where an empty column is given the least norm of the others.

    Attributes:
        coarse: the columns' correlations in float32, or empty where coordinate descent would not help.
        matrix: A itself if each sample has its own, and else empty. A row of `gram` and `columns` is then computed
            when it is first needed, and marked in `known`.
    """

    gram: ndarray
    columns: ndarray
    norms: ndarray
    inverse_norms: ndarray
    coarse: ndarray
    matrix: ndarray
    known: ndarray


class Entries(NamedTuple):
    """Each entry's cost, ridge and bounds. For a batch, each has 1 row or one for each sample, and 1 or n columns."""

    cost: ndarray
    ridge: ndarray
    lower: ndarray
    upper: ndarray


class Terms(NamedTuple):
    """One sample's penalty weight·(Σ cost·|x| − alpha·‖x‖₂), and by `kind` the `limit` on Σx or on ‖x‖₁.

    The multiplier of a limit on ‖x‖₁ stays above `floor`, which is zero but for stages on the way.
    """

    weight: float
    alpha: float
    limit: float
    kind: int
    floor: float


class Batch(NamedTuple):
    """Samples' data. `numbers` has the columns weight, alpha and limit; `kind` is as in `Terms`."""

    b: ndarray
    numbers: ndarray
    entries: Entries
    kind: int

    def rows(self, rows: slice) -> "Batch":
        entries = Entries(*(part if len(part) == 1 else part[rows] for part in self.entries))
        return Batch(self.b[rows], self.numbers[rows], entries, self.kind)


class Support(NamedTuple):
    """The free entries and their Cholesky factor. Each keeps its `sign` between `low` and `high`.

    Attributes:
        descent: minus the objective's gradient, and `lowered` is R⁻ᵀ times that.
        counting: 0, 1, 2 and so on.
    """

    R: ndarray
    members: ndarray
    sign: ndarray
    low: ndarray
    high: ndarray
    descent: ndarray
    lowered: ndarray
    scratch: ndarray
    counting: ndarray


class Work(NamedTuple):
    """One thread's scratch space. An entry is free, rests at zero, or is pinned at a bound other than zero.

    Attributes:
        c: Aᵀb, less the pinned entries' share.
        correlation: Aᵀ(b − Ax), which is −∇f.
        rise, fall: 0 where an entry rests at zero and may move that way, and else inf.
        keys: violations and their positions, packed for ranking.
        multiplier: that of the sum, as its only element.
        coarse: rows of float32 for coordinate descent.
    """

    support: Support
    entries: Entries
    c: ndarray
    correlation: ndarray
    rise: ndarray
    fall: ndarray
    pinned: ndarray
    keys: ndarray
    residual: ndarray
    multiplier: ndarray
    coarse: ndarray

    @classmethod
    def of(cls, m: int, n: int, capacity: int) -> "Work":
        vectors = np.empty((14, -(-n // 8) * 8))[:, :n]
        sign, low, high, descent, lowered, scratch, cost, ridge, lower, upper, c, correlation, rise, fall = vectors
        R = np.empty((capacity, capacity | 8))  # a stride that is no power of two spreads a column over the cache
        members, keys = np.empty((2, n), np.int64)
        support = Support(R, members, sign, low, high, descent, lowered, scratch, np.arange(max(m, n)))
        entries, pinned = Entries(cost, ridge, lower, upper), np.empty(n, np.bool_)
        return cls(support, entries, c, correlation, rise, fall, pinned, keys, np.empty(m), np.zeros(1), padded(6, n))
