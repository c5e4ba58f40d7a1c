"""A convolutional dictionary's product with sparse coefficients."""

from numpy import ndarray

from .jit import index, scalar_entry

_RUN = 16  # entries that are tested for zero at once, which vectorises


@scalar_entry
def add_filters(x: ndarray, filters: ndarray, starts: ndarray, offsets: ndarray, signal: ndarray, most: int) -> bool:
    """Add to `signal` a filter for each non-zero of x, `(atoms, positions)`. Gives up after `most` of them."""
    positions = x.shape[1]
    for atom in range(index(x.shape[0])):
        for first in range(0, positions, _RUN):
            if first + _RUN <= positions:
                found = False
                for i in range(_RUN):
                    found |= x[atom, index(first + i)] != 0
                if not found:
                    continue
            for position in range(index(first), index(min(first + _RUN, positions))):
                value = x[atom, position]
                if value != 0:
                    if (most := most - 1) < 0:
                        return False
                    for tap in range(index(len(offsets))):
                        signal[index(starts[position] + offsets[tap])] += value * filters[atom, tap]
    return True
