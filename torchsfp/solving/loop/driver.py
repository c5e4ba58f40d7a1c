"""The one loop that runs every layer."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...batched import map_state, state_rows
from ...layers import Layer
from ...layers.base import LayerState
from ...problem import Problem
from ...problem.rows import has_separate_rows
from ...tensors import precision
from ..refinement import recertified, refined
from ..solution import Outcome, Status, merge
from . import fused
from .compiled import compiled
from .observer import Observer
from .stopping import RUNNING, Progress, judge, next_check

# A chunk's vectors should stay in cache, and so should its matrices if each sample has its own.
_VECTOR_BYTES = 1 << 19
_MATRIX_BYTES = 1 << 24
_FIRST_REVIEW = 300  # iterations


@dataclass(frozen=True)
class Options:
    tol: float
    max_iter: int
    compile: bool
    observer: Observer


def run(layer: Layer, problem: Problem, x: Tensor, options: Options, spent: Tensor | None = None) -> Outcome:
    """Iterate on a flat, prepared problem until each sample is finished.

    `spent` counts iterations that each sample has already used elsewhere, out of the same `max_iter`.
    """
    if options.tol and problem.penalty is None and not problem.A.is_matrix:  # every check needs them
        problem = problem.replace(A=problem.A.with_columns(x))
    feasibility = problem.constrained or (problem.penalty is None and not problem.least_squares)
    if options.tol and feasibility and (has_separate_rows(problem.Q) or not problem.constrained):
        problem = problem.replace(A=problem.A.replace(known_rows=problem.A.row_norms(x)))
    state = layer.init(problem, x)
    advance = compiled(layer) if options.compile else layer
    rows = torch.arange(len(x), device=x.device)
    spent = torch.zeros_like(rows) if spent is None else spent
    size = len(x) if options.observer.needs_iterates else _chunk_size(problem, x)
    pieces = []
    for first in range(0, len(x), size):
        chunk = slice(first, first + size)
        part = problem if size >= len(x) else problem.rows(chunk)
        start = map_state(Tensor.contiguous, state_rows(state, chunk))
        pieces += _run_chunk(layer, advance, part, start, rows[chunk], spent[chunk], options)
    outcome = merge(pieces, len(x))
    return recertified(problem, outcome, options.tol) if options.tol and layer.solves_as_stated else outcome


def _run_chunk(
    layer: Layer, advance: Callable, problem: Problem, state: LayerState, rows: Tensor, spent: Tensor, options: Options
) -> list[tuple[Tensor, Outcome]]:
    observer, done, check = options.observer, 0, next_check(0)
    pieces: list[tuple[Tensor, Outcome]] = []
    past = Progress.begin(layer.position(state))
    # Rounding, or an unpenalised entry, can keep the plain gap open long after x is good enough.
    review, rough = _FIRST_REVIEW, problem.penalty is None or precision(state.x) > 1e-10
    may_refine = rough and options.tol > 0 and layer.solves_as_stated
    in_one_go = not (options.compile or observer.needs_iterates) and fused.applies(layer, problem, state.x)
    while True:
        limit = options.max_iter - int(spent.max())
        until = min(check, limit) if options.tol else limit
        if in_one_go and done < until:
            state, done = fused.advance(layer, state, problem, until - done), until
        while done < until and not observer.stopped:
            state, done = advance(state, problem), done + 1
            observer.iterated(rows, state.x)

        certificate = layer.certify(state, problem)
        if done == check and done >= review and may_refine:
            certificate, review = refined(problem, state.x, certificate, done // 8), 2 * done
        status, seen = judge(certificate, layer.position(state), past, done, options.tol, not layer.scheduled)
        last = (spent + done >= options.max_iter) | observer.stopped
        status.masked_fill_(last & (status == RUNNING), Status.STOPPED if observer.stopped else Status.MAX_ITER)
        if done == check:
            finished, past, check = status != RUNNING, seen, next_check(done)
        else:  # an extra check for some samples must not change when the others stop
            finished = last
        count = int(finished.sum())
        if not count:
            continue
        step = layer.prox_step(state)
        step = None if step is None else step.to(certificate.residual).expand(len(rows))
        outcome = Outcome(layer.iterate(state, problem), step, status, spent + done, *certificate[:4])
        observer.finished(count)
        if count == len(rows):
            return [*pieces, (rows, outcome)]
        leaving, staying = finished.nonzero().squeeze(-1), (~finished).nonzero().squeeze(-1)
        pieces.append((rows[leaving], outcome.rows(leaving)))
        rows, spent, problem = rows[staying], spent[staying], problem.rows(staying)
        state, past = state_rows(state, staying), state_rows(past, staying)


def _chunk_size(problem: Problem, x: Tensor) -> int:
    if not x.is_cpu or any(getattr(piece, "is_collective", False) for piece in problem.A.pieces()):  # ranks must agree
        return len(x)
    size = _VECTOR_BYTES * torch.get_num_threads() // (max(problem.A.shape) * x.element_size())
    matrices = [data for piece in problem.A.pieces() for _, data, dims in piece.own_data() if dims == 2]
    if any(matrix.ndim == 2 for matrix in matrices):
        size = max(size, 256)  # a shared matrix is read once for each chunk
    own = sum(matrix[0].numel() * matrix.element_size() for matrix in matrices if matrix.ndim > 2)
    size = max(1, min(size, _MATRIX_BYTES // own) if own else size)
    chunks = -(-len(x) // size)
    return -(-len(x) // chunks)
