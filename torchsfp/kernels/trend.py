"""Trend filtering: minimise ½Σ(xᵢ − bᵢ)²/vᵢ + γ‖Dx‖₁ for differences D and variances v, in time linear in the length.

Its dual z has |z| ≤ γ, and x = b − V·Dᵀz. A knot is a difference that is not zero, where z = ±γ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .jit import entry, in_parallel, index, kernel
from .vectors import copy, dot
from .workspace import EPS

_FIXED = 1e200  # on the diagonal, it holds an entry of z where it is
_TOL, _MOST_STEPS = 1e-11, 100  # of the interior-point method
_MOST_EXCHANGES = 6


class Work(NamedTuple):
    """`pivots` and `band` hold DVDᵀ + Θ = Uᵀ·diag(pivots)·U, for a unit upper-triangular U."""

    stencil: ndarray
    pivots: ndarray
    band: ndarray
    row: ndarray
    z: ndarray
    move: ndarray
    vectors: ndarray
    kinks: ndarray
    padded: ndarray
    variances: ndarray

    @classmethod
    def of(cls, n: int, order: int, vectors: int) -> "Work":
        stencil, count = np.diff(np.eye(order + 2), order + 1, axis=0)[0], n - order - 1
        pivots, z, move = np.empty((3, count))
        band, row, kinks = np.empty((count, order + 1)), np.empty(order + 2), np.empty((3, 0 if order else 2 * n))
        return cls(
            stencil, pivots, band, row, z, move, np.empty((vectors, n)), kinks, np.empty(n + order + 1), np.ones(n)
        )


@kernel
def _difference_in_place(v: ndarray, size: int, times: int) -> None:
    """One subtraction at a time, which is exact between near neighbours. The stencil's products would round."""
    for done in range(1, times + 1):
        for i in range(index(size - done)):
            v[i] = v[i + index(1)] - v[i]


@kernel
def _differences(work: Work, x: ndarray, out: ndarray) -> None:
    copy(work.padded[: len(x)], x)
    _difference_in_place(work.padded, len(x), len(work.stencil) - 1)
    copy(out[: len(work.z)], work.padded)


@kernel
def _subtract_adjoint(work: Work, z: ndarray, factor: float, x: ndarray) -> None:
    """x −= factor·V·Dᵀz, where Dᵀ is ± the differences of z between zeros."""
    times, padded = len(work.stencil) - 1, work.padded
    for i in range(times):
        padded[i] = padded[len(x) + i] = 0
    copy(padded[times : len(x)], z)
    _difference_in_place(padded, len(padded), times)
    for i in range(index(len(x))):
        x[i] -= factor * work.stencil[0] * work.variances[i] * padded[i]


@kernel
def _factorise(work: Work) -> None:
    """`pivots` comes in as Θ, and leaves inverted.

    The rows of Dᵀ are rotated in one by one, without square roots (Gentleman, 1973). Cholesky's method on DDᵀ would
    square the condition number, and fail on a quadratic piece of a few hundred points.
    """
    pivots, band, row, (count, width) = work.pivots, work.band, work.row, work.band.shape
    for t in range(count + width):
        first, last, weight = max(0, t - width), min(t, count - 1), work.variances[t]
        for j in range(width * (t < count)):
            band[t, j] = 0
        for i in range(first, last + 1):
            row[i - first] = work.stencil[t - i]
        for i in range(first, last + 1):
            lead = row[i - first]
            pivot = pivots[i] + weight * lead * lead
            if pivot > 0:
                inverse = 1 / pivot
                cosine, sine = pivots[i] * inverse, weight * lead * inverse
                pivots[i], weight = pivot, weight * cosine
                for j in range(last - i):
                    value = row[i - first + 1 + j]
                    row[i - first + 1 + j] = value - lead * band[i, j]
                    band[i, j] = cosine * band[i, j] + sine * value
    for i in range(index(count)):
        pivots[i] = 1 / pivots[i]


@kernel
def _solve(work: Work, v: ndarray) -> None:
    band, (count, width) = work.band, work.band.shape
    for i in range(count):
        total = v[i]
        for j in range(min(width, i)):
            total -= band[index(i - 1 - j), index(j)] * v[index(i - 1 - j)]
        v[i] = total
    for i in range(count - 1, -1, -1):
        total = v[index(i)] * work.pivots[index(i)]
        for j in range(min(width, count - 1 - i)):
            total -= band[index(i), index(j)] * v[index(i + 1 + j)]
        v[index(i)] = total


@kernel
def _flatten(work: Work, signs: ndarray, x: ndarray) -> None:
    """Project x onto the signals that have no knots but those in `signs`, and move z to match."""
    for i in range(index(len(signs))):
        work.pivots[i] = _FIXED * abs(signs[i])
    _factorise(work)
    for _ in range(len(work.stencil)):  # a higher order needs more refinement
        _differences(work, x, work.move)
        _solve(work, work.move)
        for i in range(index(len(signs))):
            work.move[i] *= 1 - abs(signs[i])
            work.z[i] += work.move[i]
        _subtract_adjoint(work, work.move, 1.0, x)


@kernel
def _rounding(work: Work, x: ndarray) -> float:
    """The size of a difference that only rounding x has made."""
    peak = 0.0
    for i in range(index(len(x))):
        peak = max(peak, abs(x[i]))
    return 2.0 ** len(work.stencil) * EPS * peak


@kernel
def _measure(work: Work, b: ndarray, weight: float, x: ndarray) -> tuple[float, float]:
    """The objective and the duality gap."""
    z, slopes, left, noise = work.z, work.vectors[0], work.vectors[1], _rounding(work, x)
    _differences(work, x, slopes)
    value = gap = 0.0
    for i in range(index(len(z))):
        z[i], slope = min(max(z[i], -weight), weight), slopes[i] * (abs(slopes[i]) > noise)
        value, gap = value + weight * abs(slope), gap + (weight * abs(slope) - z[i] * slope)
    for i in range(index(len(x))):
        left[i] = b[i] - x[i]
        value += left[i] ** 2 / work.variances[i] / 2
    _subtract_adjoint(work, z, 1.0, left)
    for i in range(index(len(x))):
        gap += left[i] ** 2 / work.variances[i] / 2
    return value, gap


@kernel
def _fit_one_piece(work: Work, b: ndarray, x: ndarray, signs: ndarray) -> float:
    """Leave the best polynomial in x, and return the least weight at which it is the solution."""
    copy(x, b)
    for i in range(index(len(signs))):
        signs[i] = work.z[i] = 0
    _flatten(work, signs, x)
    peak = 0.0
    for i in range(index(len(signs))):
        peak = max(peak, abs(work.z[i]))
    return peak


@kernel
def _interior_point(work: Work, b: ndarray, weight: float, x: ndarray, signs: ndarray) -> int:
    """Predictor-corrector steps on the dual (Kim et al., 2009; Mehrotra, 1992). Returns how many.

    x is kept beside z, since z can be so large that b − Dᵀz has few digits left. That, and a banded system inside a
    compiled loop, is why this is not the interior-point method of `solving.methods.polyhedra`, which runs on SciPy.
    """
    z, move, count, vectors = work.z, work.move, index(len(work.z)), work.vectors
    slopes, above, below, upper, lower = vectors[0], vectors[2], vectors[3], vectors[4], vectors[5]
    upper_move, lower_move, size = vectors[6], vectors[7], 0.0
    copy(x, b)
    _differences(work, x, slopes)
    for i in range(count):
        size += abs(slopes[i]) / count
    for i in range(count):  # the slacks of z ≤ γ and of z ≥ −γ, and their multipliers
        z[i], signs[i], above[i], below[i], upper[i], lower[i] = 0, 0, weight, weight, size, size
    for step in range(_MOST_STEPS):
        value, gap = _measure(work, b, weight, x)
        products = dot(above, upper, count) + dot(below, lower, count)
        if not min(gap, 1e3 * products) > _TOL * value:
            return step
        for i in range(count):
            work.pivots[i], upper_move[i], lower_move[i] = upper[i] / above[i] + lower[i] / below[i], 0, 0
        _factorise(work)
        for corrects in range(2):  # the moves come in as the products that are aimed at
            for i in range(count):
                move[i] = slopes[i] - upper_move[i] / above[i] + lower_move[i] / below[i]
            _solve(work, move)
            fall = 1.0
            for i in range(count):
                upper_move[i] = (upper_move[i] + upper[i] * move[i]) / above[i] - upper[i]
                lower_move[i] = (lower_move[i] - lower[i] * move[i]) / below[i] - lower[i]
                fall = max(fall, max(move[i] / above[i], -move[i] / below[i]))
                fall = max(fall, -min(upper_move[i] / upper[i], lower_move[i] / lower[i]))
            length = 0.995 / fall
            if not corrects:
                after = 0.0
                for i in range(count):
                    after += (above[i] - length * move[i]) * (upper[i] + length * upper_move[i])
                    after += (below[i] + length * move[i]) * (lower[i] + length * lower_move[i])
                aim = (after / products) ** 3 * products / (2 * count)
                for i in range(count):
                    upper_move[i], lower_move[i] = aim + upper_move[i] * move[i], aim - lower_move[i] * move[i]
        _subtract_adjoint(work, move, length, x)
        for i in range(count):  # at a knot, the slack vanishes faster than its multiplier
            rises, falls = move[i] * upper[i] > -upper_move[i] * above[i], move[i] * lower[i] < lower_move[i] * below[i]
            signs[i] = int(rises and 100 * above[i] < weight) - int(falls and 100 * below[i] < weight)
            z[i] += length * move[i]
            above[i], below[i] = above[i] - length * move[i], below[i] + length * move[i]
            upper[i], lower[i] = upper[i] + length * upper_move[i], lower[i] + length * lower_move[i]
    return _MOST_STEPS


@kernel
def _settle_knots(work: Work, b: ndarray, weight: float, x: ndarray, signs: ndarray) -> None:
    """Active-set steps from an interior point to the exact solution. If they end no nearer, x stays as it was."""
    z, slopes, old_x, old_z, old_signs = work.z, work.vectors[0], work.vectors[2], work.vectors[3], work.vectors[4]
    value, gap = _measure(work, b, weight, x)
    copy(old_x, x)
    for i in range(index(len(z))):
        old_z[i], old_signs[i] = z[i], signs[i]
    for _ in range(_MOST_EXCHANGES):
        for i in range(index(len(z))):
            work.move[i] = abs(signs[i]) * (signs[i] * weight - z[i])
            z[i] += work.move[i]
        _subtract_adjoint(work, work.move, 1.0, x)
        _flatten(work, signs, x)
        _differences(work, x, slopes)
        noise, changes = _rounding(work, x), 0
        for i in range(index(len(z))):
            if signs[i] * slopes[i] < -noise or abs(z[i]) > weight * (1 + 1e-13):
                signs[i], changes = 0 if signs[i] else math.copysign(1, z[i]), changes + 1
        if not changes:
            break
    if not _measure(work, b, weight, x)[1] <= max(gap, _TOL * value):
        copy(x, old_x)
        copy(z, old_z)
        copy(signs, old_signs)


@kernel
def _piecewise_constant(work: Work, b: ndarray, weight: float, x: ndarray, signs: ndarray) -> None:
    """Dynamic programming (Johnson, 2013). The derivative of the least cost up to a point is piecewise linear in x.

    Its kinks are kept in order in the middle of a queue, each with the jump in the slope and in the intercept.
    """
    n, vectors = len(b), work.vectors
    places, slopes, offsets, lows, highs = work.kinks[0], work.kinks[1], work.kinks[2], vectors[0], vectors[1]
    left, right = n, n - 1
    for k in range(n):
        carried, level = weight * (k > 0), weight * (k < n - 1)
        slope, offset = 1.0, -b[k] - carried
        while left <= right and slope * places[left] + offset <= -level:
            slope, offset, left = slope + slopes[left], offset + offsets[left], left + 1
        left, lows[k] = left - 1, (-level - offset) / slope
        places[left], slopes[left], offsets[left] = lows[k], slope, offset + level
        slope, offset = 1.0, carried - b[k]
        while right > left and slope * places[right] + offset >= level:
            slope, offset, right = slope - slopes[right], offset - offsets[right], right - 1
        right, highs[k] = right + 1, (level - offset) / slope
        places[right], slopes[right], offsets[right] = highs[k], -slope, level - offset
    x[n - 1], total = lows[n - 1], 0.0
    for k in range(n - 2, -1, -1):
        x[k] = min(max(x[k + 1], lows[k]), highs[k])
        signs[k] = (x[k + 1] > x[k]) - (x[k + 1] < x[k])
        total = work.z[k] = signs[k] * weight if signs[k] else total + b[k + 1] - x[k + 1]


@entry
def _filter_rows(
    work: Work, b: ndarray, variances: ndarray, weights: ndarray, x: ndarray, signs: ndarray, out: ndarray
) -> None:
    for row in range(len(b)):
        steps, weight = 1, weights[row]
        if len(variances):
            copy(work.variances, variances[row])
        if len(work.stencil) == 2 and not len(variances):
            _piecewise_constant(work, b[row], weight, x[row], signs[row])
        else:  # a weight past that would only magnify the rounding in x's differences
            weight = min(weight, _fit_one_piece(work, b[row], x[row], signs[row]))
            if weight == weights[row]:
                steps = _interior_point(work, b[row], weight, x[row], signs[row])
                _settle_knots(work, b[row], weight, x[row], signs[row])
        out[row, 0], out[row, 1] = _measure(work, b[row], weight, x[row])
        out[row, 2] = steps


@entry
def _project_rows(work: Work, signs: ndarray, x: ndarray) -> None:
    for row in range(len(x)):
        _flatten(work, signs[row], x[row])


def filter_trends(
    b: ndarray, weights: ndarray, order: int, variances: ndarray | None = None
) -> tuple[ndarray, ndarray, ndarray]:
    """For each row of b and its weight: x, the signs of its differences, and the objective, the gap and the steps.

    The variances are at least 1.
    """
    size, n = b.shape
    means = b.mean(1, keepdims=True)
    units = np.maximum(np.abs(b - means).max(1, keepdims=True), np.finfo(float).tiny)
    # At the upper limit every signal is one polynomial, and at the lower no entry moves by as much as its rounding.
    with np.errstate(over="ignore"):  # a constant signal has the least unit, and the clip takes the infinity
        scaled, weights = (b - means) / units, np.clip(weights / units[:, 0], EPS**2, 2.0 * float(n) ** (order + 1))
    x, signs, out = np.empty_like(scaled), np.empty((size, n - order - 1), np.int8), np.empty((size, 3))

    def solve(work: Work, rows: slice) -> None:
        own = np.empty((0, n)) if variances is None else variances[rows]
        _filter_rows(work, scaled[rows], own, weights[rows], x[rows], signs[rows], out[rows])

    _spread(solve, b.shape, order, 8)
    out[:, :2] *= units**2
    return x * units + means, signs, out


def project_on_knots(v: ndarray, signs: ndarray, order: int) -> ndarray:
    """The nearest signal to each row of v whose differences are zero wherever `signs` is."""
    x = v.copy()
    _spread(lambda work, rows: _project_rows(work, signs[rows], x[rows]), v.shape, order, 0)
    return x


def _spread(solve: Callable[[Work, slice], None], shape: tuple[int, ...], order: int, vectors: int) -> None:
    def make_worker() -> Callable[[int, int], None]:
        work = Work.of(shape[1], order, vectors)
        return lambda first, last: solve(work, slice(first, last))

    in_parallel(make_worker, shape[0], max(1, 20_000 // shape[1]))
