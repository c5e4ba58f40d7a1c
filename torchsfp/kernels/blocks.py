"""The group lasso by block coordinate descent, on working sets and with Anderson extrapolation.

Each group's columns are orthogonal, so that a block is minimised exactly however alike its columns were.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .anderson import mix_steps
from .gram import Job
from .jit import entry, in_parallel, index, kernel
from .measures import norm_gap
from .sample import add_row
from .vectors import copy, dot, pack, strongest
from .workspace import EPS, GAP, MEASURES, OBJECTIVE, OPTIMALITY, RESIDUAL, ROUNDS

_MEMORY = 8  # sweeps in each extrapolation
_FIRST_GROUPS = 10


class Blocks(NamedTuple):
    """Aᵀ, with group g in the rows from `starts[g]` to `starts[g + 1]`, and those rows' squared norms."""

    columns: ndarray
    squares: ndarray
    starts: ndarray


class Scratch(NamedTuple):
    """`residual` has a row for each measurement vector. A row of `past` is the chosen groups' x, then the residual."""

    residual: ndarray
    z: ndarray
    chosen: ndarray
    keys: ndarray
    past: ndarray
    R: ndarray
    mix: ndarray
    counting: ndarray


@kernel
def _block_norm(squares: ndarray, z: ndarray, tasks: int, cost: float, correlation: float) -> float:
    """The t with Σ zᵢ²/(squaresᵢ·t + cost)² = 1. Newton's method on its inverse root rises to it monotonically."""
    widest = 0.0
    for square in squares:
        widest = max(widest, square)
    t = (correlation - cost) / widest
    for _ in range(50):
        total = slope = 0.0
        for i in range(index(len(squares))):
            inverse, energy = 1 / (squares[i] * t + cost), 0.0
            for task in range(index(tasks)):
                energy += z[i * index(tasks) + task] ** 2
            total += energy * inverse**2
            slope += energy * inverse**3 * squares[i]
        step = (math.sqrt(total) - 1) * total / slope
        t += step
        if not step > 1e-8 * t:
            break
    return t


@kernel
def _visit(blocks: Blocks, work: Scratch, x: ndarray, g: int, cost: float, update: bool) -> tuple[float, float, float]:
    """For group g's z = Aᵀr: ‖z‖, the violation against its cost, and x·z. With `update`, it is then minimised."""
    (tasks, m), first, last, z = work.residual.shape, blocks.starts[g], blocks.starts[g + 1], work.z
    own, size = x[first * tasks : last * tasks], (last - first) * tasks
    for j in range(last - first):
        for task in range(tasks):
            z[j * tasks + task] = dot(blocks.columns[first + j], work.residual[task], m)
    correlation, length, along = math.sqrt(dot(z, z, size)), math.sqrt(dot(own, own, size)), dot(z, own, size)
    miss = max(correlation - cost, 0.0) ** 2
    if length > 0:
        miss = 0.0
        for i in range(index(size)):
            miss += (z[i] - cost * own[i] / length) ** 2
    if update and miss > 0:
        squares = blocks.squares[first:last]
        for i in range(size):
            z[i] += squares[i // tasks] * own[i]
        shifted = math.sqrt(dot(z, z, size))
        t = _block_norm(squares, z, tasks, cost, shifted) if shifted > cost else 0.0
        for i in range(size):
            new = z[i] * t / (squares[i // tasks] * t + cost)
            if new != own[i]:
                add_row(work.residual[i % tasks], own[i] - new, blocks.columns[first + i // tasks])
                own[i] = new
    return correlation, math.sqrt(miss) / cost, along


@kernel
def _exchange(blocks: Blocks, work: Scratch, x: ndarray, count: int, row: ndarray, store: bool) -> int:
    """Copy the chosen groups' x and the residual to a row of the past, or back. Returns the entries of x in it."""
    (tasks, m), size = work.residual.shape, 0
    for g in work.chosen[:count]:
        own = x[blocks.starts[g] * tasks : blocks.starts[g + 1] * tasks]
        slot = row[size : size + len(own)]
        copy(slot if store else own, own if store else slot)
        size += len(own)
    for task in range(tasks):
        slot = row[size + task * m : size + (task + 1) * m]
        copy(slot if store else work.residual[task], work.residual[task] if store else slot)
    return size


@kernel
def _objective(blocks: Blocks, work: Scratch, costs: ndarray, count: int, row: ndarray) -> float:
    value, size = 0.0, 0
    for g in work.chosen[:count]:
        width = (blocks.starts[g + 1] - blocks.starts[g]) * len(work.residual)
        value += costs[g] * math.sqrt(dot(row[size:], row[size:], width))
        size += width
    return value + dot(row[size:], row[size:], work.residual.size) / 2


@kernel
def _extrapolate(blocks: Blocks, work: Scratch, x: ndarray, costs: ndarray, count: int, size: int) -> None:
    """Move to the mixture of the past sweeps whose step would be least, if that lowers the objective."""
    past, mix, length = work.past, work.mix[0], size + work.residual.size
    before = _objective(blocks, work, costs, count, past[_MEMORY])
    for p in range(_MEMORY):  # each row becomes the step that led from it
        for i in range(index(length)):
            past[p, i] = past[p + 1, i] - past[p, i]
    mix_steps(past, size, work.R, mix, work.mix[1], work.counting)
    share = 0.0
    for p in range(1, _MEMORY):
        share += mix[p - 1]
        add_row(past[_MEMORY, :length], -share, past[p])
    if _objective(blocks, work, costs, count, past[_MEMORY]) < before:
        _exchange(blocks, work, x, count, past[_MEMORY], False)


@entry
def _solve_rows(
    blocks: Blocks, work: Scratch, b: ndarray, costs: ndarray, x: ndarray, tol: float, budget: int, out: ndarray
) -> None:
    tasks, m = work.residual.shape
    for row in range(len(b)):
        estimate, cost, sweeps = x[row], costs[row], 0
        while True:
            for task in range(tasks):  # afresh, since extrapolation magnifies its rounding
                copy(work.residual[task], b[row, task])
            for i in range(len(estimate)):
                if estimate[i] != 0:
                    add_row(work.residual[i % tasks], -estimate[i], blocks.columns[i // tasks])
            count, overshoot, worst, value, alignment, squared = 0, 1.0, 0.0, 0.0, 0.0, 0.0
            for g in range(len(cost)):
                correlation, violation, along = _visit(blocks, work, estimate, g, cost[g], False)
                own = estimate[blocks.starts[g] * tasks : blocks.starts[g + 1] * tasks]
                length = math.sqrt(dot(own, own, len(own)))
                overshoot, worst, alignment = (
                    max(overshoot, correlation / cost[g]),
                    max(worst, violation),
                    alignment + along,
                )
                work.keys[g], work.chosen[count] = pack(0.0 if length > 0 else violation, g), g
                if length > 0:
                    count, value = count + 1, value + cost[g] * length
            for task in range(tasks):
                squared += dot(work.residual[task], work.residual[task], m)
            gap = max(norm_gap(1 / overshoot, squared / 2, value, alignment), 0.0)
            out[row, OBJECTIVE], out[row, RESIDUAL] = squared / 2 + value, math.sqrt(squared)
            out[row, GAP], out[row, ROUNDS] = gap, sweeps
            out[row, OPTIMALITY] = max(gap / out[row, OBJECTIVE] if gap > 0 else 0.0, EPS * (count > 0))
            if not out[row, OPTIMALITY] > tol or sweeps >= budget:
                break

            for _ in range(max(_FIRST_GROUPS, count)):
                violation, g = strongest(work.keys)
                if violation > 0:
                    work.chosen[count], work.keys[g], count = g, 0, count + 1
            goal, step = max(0.03 * min(worst, 1.0), min(tol / 2, worst / 4)), 0
            while sweeps < budget:
                size = _exchange(blocks, work, estimate, count, work.past[step], True)
                if step == _MEMORY:
                    _extrapolate(blocks, work, estimate, cost, count, size)
                worst = 0.0
                for g in work.chosen[:count]:
                    worst = max(worst, _visit(blocks, work, estimate, g, cost[g], True)[1])
                sweeps, step = sweeps + 1, (step + 1) % (_MEMORY + 1)
                if not worst > goal:
                    break


def solve(blocks: Blocks, b: ndarray, costs: ndarray, x: ndarray, job: Job) -> ndarray:
    """Improve x, `(batch, n·tasks)`, in place for b, `(batch, tasks, m)`, and positive costs. Returns the measures."""
    out, groups = np.zeros((len(b), MEASURES)), costs.shape[1]

    def make_worker() -> Callable[[int, int], None]:
        ranks = np.empty(groups + 1, np.int64), np.empty(groups, np.int64)
        past, small = np.empty((_MEMORY + 1, x.shape[1] + b[0].size)), np.empty((_MEMORY + 2, _MEMORY))
        work = Scratch(
            np.empty(b.shape[1:]), np.empty(x.shape[1]), *ranks, past, small[2:], small[:2], np.arange(_MEMORY)
        )

        def worker(first: int, last: int) -> None:
            _solve_rows(blocks, work, b[first:last], costs[first:last], x[first:last], *job[:2], out[first:last])
            job.report(last - first)

        return worker

    in_parallel(make_worker, len(b), max(1, len(b) // 32))
    return out
