"""An active-set method in float64: Newton steps on a signed support, with a Cholesky factor that is updated.

Its cost barely depends on conditioning or on the columns' units, and it ends on the exact solution. Each step also
finds the multiplier of a limit on the sum. With alpha > 0 it linearises the concave term afresh each time, as a DCA.
"""

import math

import numpy as np
from numpy import ndarray

from . import cholesky
from .jit import index, inline, kernel
from .sample import add_row, fetch, place, settle
from .vectors import copy, dot, pack, strongest, weighted_size
from .workspace import EPS, NO_SUM, RADIUS, TOTAL, Matrices, Terms, Work

_MOST = 64  # entries that one round admits
_NEAR_NOISE = 1e3
_FLOOR_TOL = 0.2


@inline
def _price(data: Matrices, work: Work, x: ndarray, terms: Terms, bar: float, concavity: float, pins: bool) -> None:
    """Rank the entries that are not free by their violation of optimality. One at zero must overcome bar·cost."""
    entries, correlation, rise, fall, inverse_norms, keys = (
        work.entries,
        work.correlation,
        work.rise,
        work.fall,
        data.inverse_norms,
        work.keys,
    )
    shift = work.multiplier[0] if terms.kind == TOTAL else 0.0
    ball_dual, cost = max(work.multiplier[0] - shift, (1 + _FLOOR_TOL) * terms.floor), entries.cost
    for j in range(index(len(x))):
        descent = correlation[j] - shift
        keys[j] = pack((max(descent - rise[j], -descent - fall[j]) - bar * cost[j] - ball_dual) * inverse_norms[j], j)
    if pins:
        for j in range(index(len(x))):
            if work.pinned[j] and entries.lower[j] < entries.upper[j]:
                descent = correlation[j] - shift + (concavity - entries.ridge[j]) * x[j]
                descent -= math.copysign(terms.weight * cost[j] + ball_dual, x[j])
                keys[j] = pack((descent if x[j] == entries.lower[j] else -descent) * inverse_norms[j], j)


@inline
def _admit(
    data: Matrices, work: Work, x: ndarray, k: int, terms: Terms, concavity: float, noise: float, most: int
) -> tuple[int, int]:
    """Try the `most` strongest violators, and free those that a Newton step would move. Returns the size and tries."""
    support, entries, tries = work.support, work.entries, 0
    shift = work.multiplier[0] if terms.kind == TOTAL else 0.0
    ball_dual, column = work.multiplier[0] - shift, support.scratch
    while tries < most and k < len(support.R):
        score, j = strongest(work.keys)
        if not score > noise:
            break
        work.keys[j], tries = 0, tries + 1
        descent = work.correlation[j] - shift + (concavity - entries.ridge[j]) * x[j]
        sign = math.copysign(1.0, descent if x[j] == 0 else x[j])
        direction = sign if x[j] == 0 else 1.0 if x[j] == entries.lower[j] else -1.0
        descent -= sign * (terms.weight * entries.cost[j] + ball_dual)
        fetch(data, j, support.counting)
        for i in range(index(k)):
            column[i] = data.gram[j, index(support.members[i])]
        ridge = entries.ridge[j]
        cholesky.append(support.R, k, column, data.gram[j, j] + ridge, data.norms[j] ** 2 + ridge)
        remaining = descent - dot(column, support.lowered, k)
        if remaining * direction > 0:
            place(support, entries, k, j, sign, terms.kind != NO_SUM or terms.weight * entries.cost[j] > 0)
            support.descent[k], support.lowered[k] = descent, remaining * support.R[k, k]
            work.rise[j] = work.fall[j] = np.inf
            if work.pinned[j]:
                add_row(work.c, x[j], data.gram[j])
                work.pinned[j] = False
            k += 1
    return k, tries


@inline
def _meet_sum(work: Work, k: int, terms: Terms, slack: float) -> None:
    """Change the multiplier so that the Newton step takes up the sum's slack, or as much as an inequality needs."""
    support, normal = work.support, work.support.scratch
    for p in range(index(k)):
        normal[p] = support.sign[p]
    cholesky.solve_lower(support.R, k, normal)
    change = (dot(normal, support.lowered, k) - slack) / dot(normal, normal, k)
    if terms.kind == RADIUS:
        change = max(change, terms.floor - work.multiplier[0])
    work.multiplier[0] += change
    for p in range(index(k)):
        support.lowered[p] -= change * normal[p]
        support.descent[p] -= change * support.sign[p]


@inline
def _descend(data: Matrices, work: Work, x: ndarray, k: int, terms: Terms, slack: float) -> tuple[int, bool]:
    """Newton steps, each cut short where an entry reaches zero or a bound and leaves the support.

    Returns the support's size, and whether an entry was pinned.
    """
    support, pins = work.support, False
    members, sign, low, high, descent = support.members, support.sign, support.low, support.high, support.descent
    step = support.lowered
    while k:
        if terms.kind != NO_SUM:
            _meet_sum(work, k, terms, slack)
        cholesky.solve_upper(support.R, k, step)
        reach, blocker = 1.0, -1
        for p in range(k):
            rate, value = step[p], x[index(members[p])]
            room = high[p] - value if rate > 0 else value - low[p]
            if room < reach * abs(rate):
                reach, blocker = max(room, 0.0) / abs(rate) if rate else 0.0, p
        for p in range(index(k)):
            j = index(members[p])
            x[j] = min(max(x[j] + reach * step[p], low[p]), high[p])
            slack -= reach * sign[p] * step[p]
        if blocker < 0 or (k == 1 and terms.kind != NO_SUM and abs(slack) <= 64 * EPS * terms.limit):
            break  # one entry stays to carry the multiplier
        leaving = members[blocker]
        x[leaving] = high[blocker] if step[blocker] > 0 else low[blocker]
        settle(data, work, leaving, x[leaving])
        pins |= x[leaving] != 0
        cholesky.remove(support.R, k, blocker, support.scratch)
        k -= 1
        for p in range(blocker, k):
            members[p], sign[p], descent[p] = members[p + 1], sign[p + 1], descent[p + 1]
            low[p], high[p] = low[p + 1], high[p + 1]
        for p in range(index(k)):
            descent[p] *= 1 - reach
            step[p] = descent[p]
        cholesky.solve_lower(support.R, k, step)
    return k, pins


@kernel
def minimise(data: Matrices, work: Work, x: ndarray, k: int, terms: Terms, tol: float, budget: int) -> tuple[int, int]:
    """Run until every optimality condition holds to tol times its cost. Returns the support's size and the rounds.

    It leaves −∇f(x) in `work.correlation`.
    """
    support, entries, n = work.support, work.entries, len(x)
    weight, most, idle, noisy, least = terms.weight, 8 + k // 4, 0, 0, math.inf
    pins, measured = False, 0.0
    for j in range(index(n)):
        pins |= work.pinned[j]
        measured += (work.c[j] * data.inverse_norms[j]) ** 2
    measured = math.sqrt(measured / n)
    for rounds in range(budget + 1):
        copy(work.correlation, work.c)
        for p in range(index(k)):
            support.scratch[p] = x[index(support.members[p])]
        cholesky.subtract_rows(work.correlation, 0, n, data.gram, support.members, support.scratch, k)
        if rounds == budget or idle > 4 or noisy > 12 + k // 2:
            return k, rounds

        length = math.sqrt(dot(x, x, n)) if terms.alpha > 0 else 0.0
        concavity = terms.alpha * weight / length if length > 0 else 0.0
        slack = terms.limit
        if terms.kind != NO_SUM:
            for j in range(index(n)):
                slack -= abs(x[j])
            if not k and terms.kind == RADIUS and slack > 64 * EPS * terms.limit:
                work.multiplier[0] = terms.floor
        worst = size = 0.0
        for p in range(index(k)):
            j = index(support.members[p])
            cost = weight * entries.cost[j]
            descent = (
                work.correlation[j]
                + (concavity - entries.ridge[j]) * x[j]
                - (cost + work.multiplier[0]) * support.sign[p]
            )
            support.descent[p] = support.lowered[p] = descent
            worst = max(worst, (abs(descent) - tol * cost) * data.inverse_norms[j])
            size += abs(x[j]) * data.norms[j]
        noise = 4 * EPS * (measured + (weighted_size(x, data.norms) if pins else size))
        if worst > _NEAR_NOISE * noise or terms.alpha > 0 or tol > 0.01 or noisy or not rounds:
            cholesky.solve_lower(support.R, k, support.lowered)
        else:  # the last step balanced the support, to rounding
            for p in range(index(k)):
                support.descent[p] = support.lowered[p] = 0

        # At zero, any vector of length αγ is a subgradient of the concave term: aim it at the strongest entry.
        escaping = terms.alpha > 0 and length == 0
        now = Terms(weight * (1 - terms.alpha), 0.0, terms.limit, terms.kind, 0.0) if escaping else terms
        before, tries, top = k, 0, np.inf
        if rounds or not k or terms.kind == NO_SUM:  # else the multiplier is not known yet
            _price(data, work, x, terms, now.weight if escaping else weight * (1 + tol), concavity, pins)
            top = max(strongest(work.keys)[0], worst)
            if top <= noise:
                return k, rounds
            k, tries = _admit(data, work, x, k, now, concavity, noise, 1 if escaping else most)
        grown, newest = k, support.members[before] if k > before else -1
        k, pinned = _descend(data, work, x, k, terms, slack)
        pins |= pinned
        if tries:  # on a coherent matrix, entries that are added together mostly push each other out
            most = (
                min(2 * most, _MOST) if 2 * (k - before) > tries or k == grown == before + tries else max(most // 2, 1)
            )
        moved = k != before or pinned or (newest >= 0 and x[newest] != 0) or worst < 0.999 * least
        idle, least = 0 if moved or worst > _NEAR_NOISE * max(noise, tol * weight) else idle + 1, worst
        noisy += top <= _NEAR_NOISE * noise or (grown == before and terms.alpha == 0 and rounds > 0)
    return k, budget
