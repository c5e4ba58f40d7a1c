"""The goals as a multiple-sets problem on the few rows that matter."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..operators import Dense, LinearOperator, Operator, SparseMatrix, Stack
from ..problem import Problem, multiple_sets
from ..sets import NonNegative, Product, Set
from .criteria import Criterion
from .matrices import mean_row, row_blocks, stored_bytes

_HOT = 0.9  # of an upper bound
_FEW = 400  # voxels


@dataclass(eq=False)
class Term:
    """One goal in one scenario, with its bound tightened by `margin`.

    Attributes:
        watched: which of the structure's voxels are in the problem. An upper limit needs only the hot ones.
    """

    criterion: Criterion
    scenario: int
    watched: ndarray
    weight: float
    margin: float = 0.0

    @classmethod
    def of(cls, criterion: Criterion, scenario: int) -> "Term":
        goal, voxels = criterion.goal, 1 if criterion.goal.metric == "mean" else len(criterion.rows)
        return cls(criterion, scenario, np.full(voxels, voxels <= _FEW or not goal.upper), goal.weight)

    @property
    def is_mean(self) -> bool:
        return self.criterion.goal.metric == "mean"

    @property
    def bound(self) -> float:
        goal = self.criterion.goal
        return goal.dose - self.margin if goal.upper else goal.dose + self.margin

    def watch(self, dose: Tensor) -> None:
        """Drop the voxels that have cooled, and add the hottest. Neighbours cool together, so a few are enough."""
        if self.watched.all():
            return
        own = dose.numpy()[self.criterion.rows]
        fresh = np.flatnonzero((own > _HOT * self.bound) & ~self.watched)
        room = max(_FEW, self.watched.sum() // 2) + self.criterion.depth * len(own) // self.criterion.total
        self.watched = self.watched & (own > 0.8 * _HOT * self.bound)
        self.watched[fresh[np.argsort(-own[fresh])[:room]]] = True


def beamlet_scales(terms: Sequence[Term], matrix: Any) -> tuple[ndarray, float]:
    """The fluence that one unit of each variable stands for, and the dose that goals are measured against.

    Scaled columns have about equal norms, and with all variables at 1 the targets get about that dose. A beamlet that
    misses every target gets the scale 0.
    """
    targets = [term.criterion for term in terms if not term.criterion.goal.upper and term.criterion.goal.dose > 0]
    if not targets:
        return np.zeros(matrix.shape[1]), max(term.criterion.goal.dose for term in terms) or 1.0
    level = max(target.goal.dose for target in targets)
    reach = mean_row(matrix, np.unique(np.concatenate([target.rows for target in targets])), None)
    if not reach.any():
        return reach, level
    rows = np.unique(np.concatenate([term.criterion.rows for term in terms if term.watched.all()]))
    norms = np.sqrt(mean_row(matrix, rows, None, 2))
    scales = (reach > 0) / np.maximum(norms, np.quantile(norms[reach > 0], 0.75))  # a grazing beamlet stays in bounds
    return scales * level / (reach @ scales), level


class WorkingRows:
    """Builds the problem for the terms as they stand, in scaled variables and in units of `level` Gy."""

    def __init__(self, terms: Sequence[Term], matrices: Sequence[Any]) -> None:
        self.terms, self.matrices = terms, matrices
        targets = {term.criterion.goal.structure for term in terms if not term.criterion.goal.upper}
        for term in terms:
            term.watched |= term.criterion.goal.structure in targets
        self.always = {term for term in terms if term.watched.all()}
        self.kept: dict[int, Operator] = {}
        self.scales, self.level = beamlet_scales(terms, matrices[0])
        self.factors = self.scales / self.level
        means = [
            mean_row(matrices[term.scenario], term.criterion.rows, _array(term.criterion.ticks)) * self.factors
            for term in terms
            if term.is_mean
        ]
        self.means = [Dense(torch.from_numpy(np.array(means)).float())] if means else []

    @property
    def present(self) -> list[Term]:
        return [term for term in self.terms if term.watched.any()]

    def _limit(self, term: Term, bound: Any) -> Set:
        return term.criterion.as_set(bound / self.level, term.watched)

    def problem(self, *, portable: bool = False) -> Problem:
        blocks: list[Operator] = list(self.means)
        places: dict[Term, Any] = {term: [row] for row, term in enumerate(t for t in self.terms if t.is_mean)}
        for (scenario, matrix), always in itertools.product(enumerate(self.matrices), (True, False)):
            group = [t for t in self.present if t.scenario == scenario and (t in self.always) == always]
            own = {term: term.criterion.rows[term.watched] for term in group if not term.is_mean}
            if own:
                rows, offset = np.unique(np.concatenate([*own.values()])), sum(block.shape[0] for block in blocks)
                places |= {term: offset + np.searchsorted(rows, voxels) for term, voxels in own.items()}
                known = self.kept.get(scenario) if always else None
                blocks.append(known or scaled_rows(matrix, rows, self.factors, np.ones(len(rows)), portable=portable))
                if always:
                    self.kept[scenario] = blocks[-1]
        constraints = [(places[term], self._limit(term, term.bound), term.weight) for term in self.present]
        return multiple_sets(blocks[0] if len(blocks) == 1 else Stack(blocks), constraints, C=NonNegative())

    def sets(self, doses: Tensor) -> Product:
        """The problem's Q with other bounds, `(..., terms)` in Gy."""
        terms = self.present
        limits = [self._limit(term, dose) for term, dose in zip(terms, doses.split(1, -1), strict=True)]
        return Product(limits, [int(term.watched.sum()) for term in terms], [term.weight**0.5 for term in terms])


def scaled_rows(matrix: Any, rows: ndarray, factors: ndarray, emphasis: ndarray, *, portable: bool) -> Operator:
    """diag(emphasis)·matrix[rows]·diag(factors) in float32, dense if that is faster and under half the memory.

    Unless it must be `portable` to other devices, a sparse one stays in SciPy, which needs no transposed copy.
    """
    entries, shape = int(np.diff(matrix.indptr)[rows].sum()), (len(rows), matrix.shape[1])
    if 4 * shape[0] * shape[1] <= min(stored_bytes(matrix) / 2, 4 * 8 * entries):
        dense = np.empty(shape, np.float32)
        for place, block in row_blocks(matrix, rows):
            block.data = (block.data * factors[block.indices]).astype(np.float32)
            block.toarray(out=dense[place])
        return Dense(torch.from_numpy(dense).mul_(torch.from_numpy(emphasis)[:, None]))
    part = matrix[rows] if portable or entries < matrix.nnz / 2 else matrix
    if portable:
        part.data = (part.data * factors[part.indices] * emphasis.repeat(np.diff(part.indptr))).astype(np.float32)
        return SparseMatrix(part)
    whole, chosen = part.shape[0], rows if part is matrix else slice(None)

    def forward(x: Tensor) -> Tensor:
        return torch.from_numpy(emphasis * (part @ (x[0].numpy() * factors).astype(part.dtype))[chosen])[None].float()

    def adjoint(y: Tensor) -> Tensor:
        full = np.zeros(whole, part.dtype)
        full[chosen] = emphasis * y[0].numpy()
        active = np.flatnonzero(full)  # only violating voxels pull
        pull = part[active].T @ full[active] if len(active) < whole / 8 else part.T @ full
        return torch.from_numpy(pull * factors)[None].float()

    return LinearOperator(forward, adjoint, shape, dtype=torch.float32)


def _array(tensor: Tensor | None) -> ndarray | None:
    return None if tensor is None else tensor.numpy()
