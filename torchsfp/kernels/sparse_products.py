"""Products of a compressed sparse matrix with one vector, along or across its compressed axis."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from .jit import entry, in_parallel, index, scalar_entry

_ENTRIES_A_BLOCK = 250_000
_SCATTERS = 4  # a fixed number of partial sums, so that the result does not depend on the threads


@scalar_entry
def _gather(pointers: ndarray, indices: ndarray, values: ndarray, v: ndarray, out: ndarray) -> None:
    one, two, three, four = index(1), index(2), index(3), index(4)
    for j in range(len(out)):
        a = b = c = d = out.dtype.type(0)
        i, end = index(pointers[j]), index(pointers[j + 1])
        while i + four <= end:
            a += values[i] * v[index(indices[i])]
            b += values[i + one] * v[index(indices[i + one])]
            c += values[i + two] * v[index(indices[i + two])]
            d += values[i + three] * v[index(indices[i + three])]
            i += four
        for rest in range(i, end):
            a += values[rest] * v[index(indices[rest])]
        out[j] = (a + b) + (c + d)


@entry
def _scatter(pointers: ndarray, indices: ndarray, values: ndarray, v: ndarray, out: ndarray) -> None:
    for j in range(len(v)):
        factor = v[j]
        if factor != 0:
            for i in range(index(pointers[j]), index(pointers[j + 1])):
                out[index(indices[i])] += values[i] * factor


def along(pointers: ndarray, indices: ndarray, values: ndarray, v: ndarray) -> ndarray:
    """Each compressed row times v, at v's precision."""
    out = np.empty(len(pointers) - 1, v.dtype)

    def worker(first: int, last: int) -> None:
        _gather(pointers[first : last + 1], indices, values, v, out[first:last])

    in_parallel(lambda: worker, len(out), max(1, len(out) * _ENTRIES_A_BLOCK // max(len(values), 1)))
    return out


def across(pointers: ndarray, indices: ndarray, values: ndarray, v: ndarray, size: int) -> ndarray:
    """The sum of the compressed rows, each times its entry of v. Rows whose entry is zero cost nothing."""
    parts = np.zeros((_SCATTERS if len(values) > _SCATTERS * _ENTRIES_A_BLOCK else 1, size), v.dtype)
    cuts = np.searchsorted(pointers, np.linspace(0, len(values), len(parts) + 1))
    cuts[-1] = len(v)

    def make_worker() -> Callable[[int, int], None]:
        def worker(part: int, _: int) -> None:
            first, last = cuts[part : part + 2]
            _scatter(pointers[first : last + 1], indices, values, v[first:last], parts[part])

        return worker

    in_parallel(make_worker, len(parts), 1)
    return parts.sum(0)
