"""An active-set method in float64: Newton steps on a signed support, with a Cholesky factor that is updated.

Its cost barely depends on conditioning, and it ends on the exact solution. With alpha > 0 it linearises the concave
term afresh for each step, which makes it a DCA.
"""

import math

from numpy import ndarray

from . import cholesky
from .jit import index, kernel
from .workspace import Matrices, Terms, Work

EPS = 2.220446049250313e-16
_LEVEL_SHRINK = 0.25


@kernel
def begin(data: Matrices, work: Work, x: ndarray, l2: float) -> int:
    """Take x's non-zeros as the support, factorise, and return how many there are."""
    k = 0
    for j in range(len(x)):
        if x[j] != 0:
            if k == len(work.R) or not data.gram[j, j] + l2 > 0 or not math.isfinite(x[j]):
                x[j] = 0
            else:
                work.support[k], work.sign[k] = j, math.copysign(1.0, x[j])
                k += 1
    cholesky.factorise(work.R, data.gram, l2, work.support, k, work.counting, work.scratch)
    return k


@kernel
def subtract_image(target: ndarray, source: ndarray, matrix: ndarray, work: Work, x: ndarray, k: int) -> None:
    """target = source − x·matrix, using only the support's rows."""
    for i in range(index(len(target))):
        target[i] = source[i]
    for p in range(k):
        work.scratch[p] = x[work.support[p]]
    cholesky.subtract_rows(target, 0, len(target), matrix, work.support, work.scratch, k)


@kernel
def _norm(work: Work, x: ndarray, k: int) -> float:
    total = 0.0
    for p in range(k):
        total += x[work.support[p]] ** 2
    return math.sqrt(total)


@kernel
def _admit(data: Matrices, work: Work, x: ndarray, k: int, terms: Terms, bar: float, most: int) -> int:
    """Add up to `most` of the zero entries whose pull exceeds `bar`, strongest first. Returns the new size."""
    pull, candidates, count = work.pull, work.candidates, 0
    for j in range(index(len(x))):
        if abs(pull[j]) > bar and x[j] == 0 and (pull[j] > 0 or not terms.nonnegative):
            candidates[count] = j
            count += 1
    for _ in range(min(most, count, len(work.R) - k)):
        best = 0
        for p in range(1, count):
            if abs(pull[candidates[p]]) > abs(pull[candidates[best]]):
                best = p
        j, count = candidates[best], count - 1
        candidates[best] = candidates[count]
        work.support[k], work.sign[k] = j, math.copysign(1.0, pull[j])
        work.force[k] = pull[j] - terms.weight * work.sign[k]
        cholesky.append(work.R, data.gram, terms.l2, work.support, k, work.scratch)
        k += 1
    return k


@kernel
def _descend(work: Work, x: ndarray, k: int) -> int:
    """Newton steps against `work.force`, each cut short where an entry reaches zero and leaves. Returns the size."""
    support, sign, force, step = work.support, work.sign, work.force, work.step
    while k:
        for p in range(index(k)):
            step[p] = force[p]
        cholesky.solve(work.R, k, step)
        reach, blocker = 1.0, -1
        for p in range(k):
            size, rate = sign[p] * x[support[p]], -sign[p] * step[p]
            if rate >= 0 and size <= reach * rate:
                reach, blocker = max(size, 0.0) / rate if rate > 0 else 0.0, p
        for p in range(k):
            x[support[p]] += reach * step[p]
            force[p] *= 1 - reach
        if blocker < 0:
            break
        x[support[blocker]] = 0
        cholesky.remove(work.R, k, blocker, work.scratch)
        k -= 1
        for p in range(blocker, k):
            support[p], sign[p], force[p] = support[p + 1], sign[p + 1], force[p + 1]
    return k


@kernel
def minimise(data: Matrices, work: Work, x: ndarray, k: int, terms: Terms, tol: float, budget: int) -> tuple[int, int]:
    """Run until every optimality condition holds to tol·γ. Returns the support's size and the rounds taken.

    It leaves −∇f(x) in `work.pull`.
    """
    weight, most, idle, least = terms.weight, 4, 0, math.inf
    for rounds in range(budget + 1):
        subtract_image(work.pull, work.c, data.gram, work, x, k)
        if rounds == budget or idle > 4:
            return k, rounds
        norm = _norm(work, x, k)
        tilt = terms.alpha * weight / norm if norm > 0 else 0.0
        worst = noise = 0.0
        for p in range(k):
            j = work.support[p]
            work.force[p] = work.pull[j] + (tilt - terms.l2) * x[j] - weight * work.sign[p]
            worst, noise = max(worst, abs(work.force[p])), max(noise, abs(work.c[j]) + data.gram[j, j] * abs(x[j]))
        slack = max(tol * weight, 4 * EPS * noise)
        # At zero, any vector of length αγ is a subgradient of the concave term: aim it at the strongest entry.
        bonus = terms.alpha * weight if norm == 0 else 0.0
        grown = _admit(data, work, x, k, terms, weight - bonus + (0 if bonus else slack), 1 if bonus else most)
        if grown == k and worst <= slack:
            return k, rounds
        if bonus and grown:
            work.force[0] += bonus * work.sign[0]
        newest = work.support[k] if grown > k else -1
        before, k = k, _descend(work, x, grown)
        if grown > before:  # on a coherent matrix, entries added together mostly push each other out
            most = min(2 * most, 64) if 2 * (k - before) >= grown - before else max(most // 2, 1)
        moved = k != before or (newest >= 0 and x[newest] != 0) or worst < 0.999 * least or worst > 1e3 * slack
        idle, least = 0 if moved else idle + 1, worst
    return k, budget


@kernel
def follow(
    data: Matrices, work: Work, x: ndarray, k: int, terms: Terms, level: float, tol: float, budget: int
) -> tuple[int, int]:
    """`minimise`, with γ lowered in stages from `level`, which keeps the support small on the way."""
    spent = 0
    while level * _LEVEL_SHRINK > terms.weight:
        level *= _LEVEL_SHRINK
        stage = Terms(level, terms.l2, terms.alpha, terms.nonnegative)
        k, rounds = minimise(data, work, x, k, stage, 0.2, budget - spent)
        spent += rounds
    k, rounds = minimise(data, work, x, k, terms, tol, budget - spent)
    return k, spent + rounds
