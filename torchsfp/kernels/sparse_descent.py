"""Coordinate descent on the columns of a sparse matrix, which is cheap on a large support if it is well conditioned."""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from .anderson import anderson_weights
from .columns import SparseColumns
from .jit import entry, index
from .vectors import dot
from .workspace import EPS, Entries, Terms

_UNPENALISED = 1e-4  # of its greatest possible correlation, which stands for the cost of an entry that has none
_MEMORY = 5  # sweeps in each Anderson extrapolation


@entry
def _sweep(
    pointers: ndarray,
    rows: ndarray,
    values: ndarray,
    means: ndarray,
    norms: ndarray,
    entries: Entries,
    terms: Terms,
    x: ndarray,
    residual: ndarray,
    size: float,
) -> float:
    """Update each coordinate once, keeping `residual` at b − Xx, where A = X − u·means and b is orthogonal to u.

    Returns the largest violation that it met, beyond rounding and against the entry's cost. `size` is ‖b‖.
    """
    length = np.sqrt(dot(x, x, len(x))) if terms.alpha > 0 else 0.0
    concavity, worst, mean = terms.alpha * terms.weight / length if length > 0 else 0.0, 0.0, dot(means, x, len(x))
    for j in range(len(x)):
        square, cost = norms[j] ** 2, terms.weight * entries.cost[j]
        z, curvature = (square + concavity) * x[j] + means[j] * mean, square + entries.ridge[j]
        for i in range(index(pointers[j]), index(pointers[j + 1])):
            z += values[i] * residual[index(rows[i])]
        new = min(max((z - min(max(z, -cost), cost)) / curvature, entries.lower[j]), entries.upper[j])
        change, x[j] = new - x[j], new
        if change != 0:
            violation = abs(change) * curvature - 2 * EPS * size * norms[j]
            worst = max(worst, violation / (cost if cost > 0 else _UNPENALISED * size * norms[j]))
            mean += change * means[j]
            for i in range(index(pointers[j]), index(pointers[j + 1])):
                residual[index(rows[i])] -= change * values[i]
    return worst


def descend(
    columns: SparseColumns, b: ndarray, x: ndarray, entries: Entries, terms: Terms, tol: float, budget: int
) -> tuple[int, bool]:
    """Improve x in place on the chosen columns. Returns the sweeps taken, and whether every update fell below tol."""
    block, means, norms = columns.block, columns.means[columns.chosen], columns.norms[columns.chosen]
    b = columns.centred(b)
    residual, past, size = b - block @ x, np.empty((_MEMORY + 1, len(x))), np.sqrt(_square(b)) + 1e-290

    def objective(point: ndarray, misfit: ndarray) -> float:
        smooth = _square(misfit) - np.einsum("i,i", means, point) ** 2 + np.einsum("i,i,i", entries.ridge, point, point)
        sizes = np.einsum("i,i", entries.cost, np.abs(point)) - terms.alpha * np.sqrt(_square(point))
        return smooth / 2 + terms.weight * sizes

    for sweep in range(budget):
        past[sweep % (_MEMORY + 1)] = x
        if sweep % (_MEMORY + 1) == _MEMORY:
            least = objective(x, residual)
            for position, guess in enumerate(_guesses(past, norms)):
                guess[((x == 0) | (guess * x < 0)) & (terms.weight * entries.cost > 0)] = 0
                guessed = b - block @ np.clip(guess, entries.lower, entries.upper, out=guess)
                better = (value := objective(guess, guessed)) < least
                if better:
                    x[:], residual, least = guess, guessed, value
                if better == (position == 0) or not terms.alpha:
                    break
        if _sweep(block.indptr, block.indices, block.data, means, norms, entries, terms, x, residual, size) <= tol:
            return sweep + 1, True
    return budget, False


def _square(v: ndarray) -> float:
    return np.einsum("i,i", v, v)  # BLAS would wake its threads for this


def _guesses(past: ndarray, norms: ndarray) -> Iterator[ndarray]:
    """Anderson's extrapolation. Near a saddle that points backwards, so ever longer steps straight on follow it."""
    mix = anderson_weights(np.diff(past, axis=0) * norms)
    yield np.einsum("i,ik", mix, past[1:]) if np.isfinite(mix).all() else past[-1].copy()
    for power in range(8):
        yield past[-1] + 3.0**power * (past[-1] - past[0])
