"""A point with x and Ax within bounds, or else the closest compromise, on SciPy's sparse matrices."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from numpy import ndarray
from scipy.sparse import csr_array, diags_array

_SCALING_ROUNDS = 6
# HiGHS now and then gives up on a system that is barely infeasible, which another of its methods decides.
_ATTEMPTS: tuple[tuple[str, dict], ...] = (
    ("highs", {"primal_feasibility_tolerance": 1e-9}),
    ("highs-ipm", {}),
    ("highs-ds", {"presolve": False}),
)
_MOST_STEPS, _TOL = 150, 1e-13  # of the interior-point method


class Polyhedron(NamedTuple):
    """lower ≤ x ≤ upper and low ≤ Ax ≤ high."""

    A: csr_array
    lower: ndarray
    upper: ndarray
    low: ndarray
    high: ndarray

    def scaled(self, rows: ndarray, units: ndarray) -> "Polyhedron":
        """In x/units, with each row times its factor."""
        A = csr_array(diags_array(rows) @ self.A @ diags_array(units))
        return Polyhedron(A, self.lower / units, self.upper / units, self.low * rows, self.high * rows)

    def distances(self) -> ndarray:
        """How far each bound that excludes zero is from it."""
        sizes = np.abs(np.concatenate([np.clip(0, self.lower, self.upper), np.clip(0, self.low, self.high)]))
        return sizes[sizes > 0] if sizes.any() else np.ones(1)


def feasible_point(polyhedron: Polyhedron) -> tuple[ndarray | None, bool]:
    """A point if HiGHS finds one, and whether it proves that there is none."""
    rows, units = _equilibrating(polyhedron.A)
    # HiGHS's tolerances are absolute, so even the smallest limits must stand well above them.
    distances = polyhedron.scaled(rows, units).distances()
    size = _power_of_two(min(np.median(distances), max(1e3 * distances.min(), 1e-6 * np.median(distances))))
    A, lower, upper, low, high = polyhedron.scaled(rows / size, units * size)
    equal = low == high
    capped, floored = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    limits = scipy.sparse.vstack([A[capped], -A[floored]]), np.concatenate([high[capped], -low[floored]])
    for method, options in _ATTEMPTS:
        found = scipy.optimize.linprog(
            np.zeros(A.shape[1]), *limits, A[equal], low[equal], np.stack([lower, upper], 1), method, options=options
        )
        if found.status in (0, 2):
            break
    if not found.success:
        return None, found.status == 2
    return np.clip(found.x * units * size, polyhedron.lower, polyhedron.upper), False


def closest_compromise(polyhedron: Polyhedron) -> ndarray:
    """The x within its bounds that minimises the distance from Ax to theirs.

    That is least squares for v = (x, z) within bounds, with the residual Ax − z. The kernels' active-set method would
    need its Gram matrix in full, so this takes predictor-corrector steps (Mehrotra, 1992) on sparse factors.
    """
    m, n = polyhedron.A.shape
    norms = scipy.sparse.linalg.norm(polyhedron.A, axis=0)
    units = 1 / _power_of_two(np.where(norms > 0, norms, 1))
    size = _power_of_two(np.median(polyhedron.scaled(np.ones(m), units).distances()))
    A, lower, upper, low, high = polyhedron.scaled(np.full(m, 1 / size), units * size)
    M, bounds = (
        scipy.sparse.hstack([A, -scipy.sparse.eye_array(m)], format="csc"),
        np.block([[lower, low], [upper, high]]),
    )
    v, moving = np.clip(0, *bounds), bounds[0] < bounds[1]
    if moving.any():
        v[moving] = _bounded_least_squares(M[:, moving], -M[:, ~moving] @ v[~moving], bounds[:, moving])
    return np.clip(v[:n] * units * size, polyhedron.lower, polyhedron.upper)


def _bounded_least_squares(M: scipy.sparse.csc_array, b: ndarray, bounds: ndarray) -> ndarray:
    sides, finite = np.array([[1.0], [-1.0]]), np.isfinite(bounds)
    margin, count = np.minimum((bounds[1] - bounds[0]) / 2, 1.0), max(finite.sum(), 1)
    v = np.clip(0, bounds[0] + margin, bounds[1] - margin)
    slack, first = np.where(finite, sides * (v - bounds), 1), np.sum((M @ v - b) ** 2)
    dual = finite * max(first / count, 1.0) / slack
    # The augmented system stays sparse where MᵀM would not.
    blocks = [[scipy.sparse.eye_array(len(v)), M.T], [M, -scipy.sparse.eye_array(len(b))]]
    system = scipy.sparse.block_array(blocks, format="csc").sorted_indices()
    diagonal = system.indptr[: len(v)]
    for _ in range(_MOST_STEPS):
        residual = M @ v - b
        gradient, products, goal = M.T @ residual, np.sum(slack * dual), _TOL * max(residual @ residual, _TOL * first)
        if products <= goal and np.sum((gradient - (sides * dual).sum(0)) ** 2) <= 1e-5 * goal:
            break
        system.data[diagonal] = (dual / slack).sum(0) + 1e-12  # the shift keeps it regular if v is not unique
        factors = scipy.sparse.linalg.splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3)
        aim = np.zeros_like(slack)
        for corrects in (False, True):
            move = factors.solve(np.concatenate([(sides * aim / slack).sum(0), -residual]))[: len(v)]
            slack_move = finite * sides * move
            dual_move = (aim - dual * slack_move) / slack - dual
            length = 0.995 / max(0.995, (-slack_move / slack).max(), (-dual_move / np.where(finite, dual, 1)).max())
            if not corrects and products:
                after = np.sum((slack + length * slack_move) * (dual + length * dual_move))
                centre = max((after / products) ** 3 * products, goal / 10) / count
                aim = finite * (centre - length * slack_move * dual_move)
        v, slack, dual = v + length * move, slack + length * slack_move, dual + length * dual_move
    return v


def _equilibrating(A: csr_array) -> tuple[ndarray, ndarray]:
    """Factors for the rows and the columns that bring the entries' geometric means near 1."""
    entries = A.tocoo()
    present = entries.data != 0
    places, logs = (entries.row[present], entries.col[present]), np.log2(np.abs(entries.data[present]))
    shifts = [np.zeros(size) for size in A.shape]
    for axis in (0, 1) * _SCALING_ROUNDS:
        sums = np.bincount(places[axis], logs + shifts[1 - axis][places[1 - axis]], A.shape[axis])
        shifts[axis] = -sums / np.bincount(places[axis], minlength=A.shape[axis]).clip(1)
    return np.exp2(shifts[0].round()), np.exp2(shifts[1].round())


def _power_of_two(size: ndarray) -> ndarray:
    """Scaling by one is exact."""
    return np.exp2(np.log2(size).round())
