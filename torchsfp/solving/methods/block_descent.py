"""The compiled group lasso: between a `Problem` and the CPU kernel's arrays."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...limits import DENSE_COLUMNS_ENTRIES, GROUP_COLUMNS
from ...operators import Dense, Operator, Repeated
from ...penalties.slopes import Groups
from ...problem import Form, Iterate, Problem, describe, form_of
from ..loop.driver import Options
from ..solution import Outcome
from .base import Method, Solver, Start, measurements, needs_a_layer, no_kernels

if TYPE_CHECKING:  # importing the kernels loads Numba
    from ...kernels.blocks import Blocks

_MOST_SWEEPS = 2000  # a sample that needs more is ill-conditioned, and Newton steps suit it better


class _Rotated(NamedTuple):
    """A with each group turned so that its columns are orthogonal, which leaves the groups' norms as they are.

    Attributes:
        order: the groups, by size.
        classes: for each size, its groups' columns `(groups, size)` and their rotations.
        rows: an orthonormal basis that shortens a tall A's columns.
    """

    blocks: "Blocks"
    order: Tensor
    classes: list[tuple[Tensor, Tensor]]
    rows: Tensor | None


class BlockDescent(Method):
    title = "block coordinate descent"

    def __init__(self, rest: Solver) -> None:
        super().__init__(rest)
        self.rotated: _Rotated | None = None

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        form, (A, tasks) = describe(problem, start.x), _unrepeated(problem.A)
        if not isinstance(form, Form) or form.slopes.groups is None:
            return "the penalty has no groups" if isinstance(form, Form) else form
        if reason := needs_a_layer(options) or no_kernels(problem.replace(A=A), start.x):
            return reason
        slopes = form.slopes
        if not problem.least_squares or problem.C is not None or slopes.alpha is not None or slopes.ridge is not None:
            return "it takes only the plain group lasso"
        if A.batch_shape or not (slopes.costs(start.x) > 0).all():
            return "it needs a shared A and positive weights"
        labels = _labels(form.slopes.groups, problem.A.shape[1]).reshape(-1, tasks)
        if (labels != labels[:, :1]).any():
            return "the groups differ between the measurement vectors"
        too_large = not isinstance(A, Dense) and math.prod(A.shape) > DENSE_COLUMNS_ENTRIES
        return "A or a group is too large" if too_large or labels[:, 0].bincount().max() > GROUP_COLUMNS else None

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        from ...kernels import blocks
        from ...kernels.gram import Job

        x, (A, tasks) = start.x.double(), _unrepeated(problem.A)
        form, size = form_of(problem, x), len(x)
        assert form.slopes.groups is not None
        if self.rotated is None:
            self.rotated = _rotate(A.entries(x), _labels(form.slopes.groups, x.shape[1])[::tasks], size * tasks)
        rotated, x = self.rotated, x.reshape(size, -1, tasks)
        b = measurements(problem, x).reshape(size, -1, tasks).mT
        if rotated.rows is not None:  # what lies outside A's range becomes one more row, in which A is zero
            inside = b @ rotated.rows
            b = torch.cat([inside, (b - inside @ rotated.rows.T).norm(dim=-1, keepdim=True)], -1)
        z = (
            torch.cat([(turns.mT @ x[:, members]).flatten(1) for members, turns in rotated.classes], 1)
            if start.warm
            else torch.zeros_like(x).flatten(1)
        )
        costs = form.slopes.costs(x).expand(size, len(rotated.order))[:, rotated.order]
        budget = min(_MOST_SWEEPS, max(1, (options.max_iter - int(start.spent.max())) // 2))
        job = Job(float(options.tol), budget, options.observer.finished)
        out = blocks.solve(rotated.blocks, b.contiguous().numpy(), costs.contiguous().numpy(), z.numpy(), job)

        x = torch.empty_like(x)
        parts = z.split([members.numel() * tasks for members, _ in rotated.classes], 1)
        for (members, turns), part in zip(rotated.classes, parts, strict=True):
            x[:, members] = torch.einsum("gij,bgjt->bgit", turns, part.reshape(size, *members.shape, tasks))
        *measures, sweeps, _ = torch.from_numpy(out).T.contiguous()
        outcome = Outcome.judged(
            Iterate(x.flatten(1)), measures, start.spent + sweeps.long(), options.tol, options.max_iter
        )
        return outcome.rounded(start.x)


def _unrepeated(A: Operator) -> tuple[Operator, int]:
    return (A.operator, A.count) if type(A) is Repeated else (A, 1)


def _labels(groups: Groups, n: int) -> Tensor:
    return groups.spread(torch.arange(groups.number, device="cpu"), n)


def _rotate(matrix: Tensor, labels: Tensor, vectors: int) -> _Rotated:
    from ...kernels.blocks import Blocks

    (m, n), rows = matrix.shape, None
    if m > 1.5 * n and 100 * vectors > n:
        rows, matrix = torch.linalg.qr(matrix)
        matrix = torch.nn.functional.pad(matrix, (0, 0, 0, 1))
    sizes, order = labels.bincount().sort(stable=True)
    places = order.argsort()[labels].argsort(stable=True)
    columns, classes, first = matrix.T.index_select(0, places), [], 0
    for size, count in zip(*(part.tolist() for part in sizes.unique(return_counts=True)), strict=True):
        span = slice(first, first := first + size * count)
        block = columns[span].view(count, size, -1)
        turns = torch.linalg.eigh(block @ block.mT)[1]
        block.copy_(turns.mT @ block)
        classes.append((places[span].view(count, size), turns))
    starts = torch.nn.functional.pad(sizes.cumsum(0), (1, 0))
    return _Rotated(Blocks(columns.numpy(), columns.norm(dim=1).square().numpy(), starts.numpy()), order, classes, rows)
