"""Coordinate descent on the columns of a sparse matrix, for supports too large to factorise."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy import ndarray

from .jit import index, kernel
from .measures import objective, squared_norm
from .workspace import Terms

_MEMORY = 5  # sweeps in each Anderson extrapolation (Bertrand and Massias, 2021)


@kernel
def _sweep(
    pointers: ndarray, rows: ndarray, values: ndarray, norms: ndarray, x: ndarray, residual: ndarray, terms: Terms
) -> float:
    """Update each coordinate once, keeping `residual` at b − Ax. Returns the largest violation that it met."""
    length = np.sqrt(squared_norm(x)) if terms.alpha > 0 else 0.0
    tilt, worst = terms.alpha * terms.weight / length if length > 0 else 0.0, 0.0
    for j in range(len(x)):
        entries, curvature = range(index(pointers[j]), index(pointers[j + 1])), norms[j] + terms.l2
        z = (norms[j] + tilt) * x[j]
        for i in entries:
            z += values[i] * residual[index(rows[i])]
        shrunk = max(z - terms.weight, 0.0) if terms.nonnegative else z - min(max(z, -terms.weight), terms.weight)
        change = (shrunk / curvature if curvature > 0 else 0.0) - x[j]
        if change != 0:
            x[j] += change
            worst = max(worst, abs(change) * curvature)
            for i in range(index(pointers[j]), index(pointers[j + 1])):
                residual[index(rows[i])] -= change * values[i]
    return worst


def descend(block: Any, b: ndarray, x: ndarray, terms: Terms, tol: float, budget: int) -> int:
    """Improve x in place, on a SciPy CSC matrix, until no update exceeds tol·γ. Returns the sweeps taken."""
    norms = np.empty(len(x))
    _column_norms(block.indptr, block.data, norms)
    residual, past = b - block @ x, np.empty((_MEMORY + 1, len(x)))
    for sweep in range(budget):
        past[sweep % (_MEMORY + 1)] = x
        if sweep % (_MEMORY + 1) == _MEMORY:
            least = objective(x, squared_norm(residual), terms)
            for position, guess in enumerate(_guesses(past)):
                guess[(x == 0) | (guess * x < 0)] = 0
                guessed = b - block @ guess
                better = (value := objective(guess, squared_norm(guessed), terms)) < least
                if better:
                    x[:], residual, least = guess, guessed, value
                if better == (position == 0) or not terms.alpha:
                    break
        if _sweep(block.indptr, block.indices, block.data, norms, x, residual, terms) <= tol * terms.weight:
            return sweep + 1
    return budget


def _guesses(past: ndarray) -> Iterator[ndarray]:
    """Anderson's extrapolation. Near a saddle that points backwards, so ever longer steps straight on follow it."""
    steps = np.diff(past, axis=0)
    mix = np.linalg.lstsq(np.einsum("ik,jk", steps, steps), np.ones(_MEMORY), rcond=1e-14)[0]
    yield np.einsum("i,ik", mix / mix.sum(), past[1:]) if mix.sum() > 0 else past[-1].copy()
    for power in range(8):
        yield past[-1] + 3.0**power * (past[-1] - past[0])


@kernel
def _column_norms(pointers: ndarray, values: ndarray, out: ndarray) -> None:
    for j in range(len(out)):
        out[j] = squared_norm(values[pointers[j] : pointers[j + 1]])
