"""The goals as a multiple-sets problem on the few rows that matter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..operators import Dense, Diagonal, Operator, Select, SparseMatrix, Stack
from ..problem import Problem
from ..sets import NonNegative, Point, Product, Set
from .criteria import Criterion
from .matrices import mean_row, row_blocks, stored_bytes

_SMALL = 1 << 18  # entries
_HOT = 0.9  # of an upper bound
_FEW = 400  # voxels


@dataclass(eq=False)
class Term:
    """One goal in one scenario. Its `dose`, `weight` and the `margin` that tightens it have an entry for each plan.

    Attributes:
        watched: which of the structure's voxels are in the problem. An upper limit needs only the hot ones.
    """

    criterion: Criterion
    scenario: int
    watched: ndarray
    dose: ndarray
    weight: ndarray
    margin: ndarray

    @classmethod
    def of(cls, criterion: Criterion, scenario: int, doses: Any = None) -> "Term":
        goal, voxels = criterion.goal, 1 if criterion.goal.metric == "mean" else len(criterion.rows)
        dose = np.array([goal.dose] if doses is None else doses, float)
        watched = np.full(voxels, voxels <= _FEW or not goal.upper or goal.metric == "gEUD")
        return cls(criterion, scenario, watched, dose, np.full_like(dose, goal.weight), np.zeros_like(dose))

    @property
    def is_mean(self) -> bool:
        return self.criterion.goal.metric == "mean"

    @property
    def bound(self) -> ndarray:
        return self.dose - self.margin if self.criterion.goal.upper else self.dose + self.margin

    def shortfall(self, doses: Tensor) -> ndarray:
        """By how many Gy each plan misses it."""
        excess = self.criterion.deciding_dose(doses).numpy() - self.dose
        return excess if self.criterion.goal.upper else -excess

    def watch(self, doses: Tensor) -> None:
        """Drop the voxels that have cooled, and add the hottest. Neighbours cool together, so a few are enough."""
        if self.watched.all():
            return
        heat = (doses.numpy()[:, self.criterion.rows] / np.maximum(self.bound, 1e-30)[:, None]).max(0)
        fresh = np.flatnonzero((heat > _HOT) & ~self.watched)
        room = max(_FEW, self.watched.sum() // 2) + self.criterion.depth * len(heat) // self.criterion.total
        self.watched = self.watched & (heat > 0.8 * _HOT)
        self.watched[fresh[np.argsort(-heat[fresh])[:room]]] = True


class Pull(NamedTuple):
    """½Σ weights·(dose − aims)² on some rows of the case's own matrix. `aims` and `weights` are `(plans, rows)`."""

    rows: ndarray
    aims: ndarray
    weights: ndarray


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
    """Builds the problem for the terms as they stand, in scaled variables and in units of `level` Gy.

    Attributes:
        pull: a quadratic term on doses, if any.
        roughness: a matrix on the fluence whose squared norm, in Gy², joins the objective, if any.
    """

    def __init__(self, terms: Sequence[Term], matrices: Sequence[Any], device: torch.device | str = "cpu") -> None:
        self.terms, self.matrices, self.device = list(terms), matrices, torch.device(device)
        targets = {term.criterion.goal.structure for term in terms if not term.criterion.goal.upper}
        for term in terms:
            term.watched |= term.criterion.goal.structure in targets
        self.always = {term for term in terms if term.watched.all()}
        self.kept: dict[int, tuple[ndarray, Operator]] = {}
        self.scales, self.level = beamlet_scales(terms, matrices[0])
        self.factors = self.scales / self.level
        self.means = {
            term: mean_row(matrices[term.scenario], term.criterion.rows, _array(term.criterion.ticks)) * self.factors
            for term in terms
            if term.is_mean
        }
        self.pull: Pull | None = None
        self.roughness: Any = None

    @property
    def present(self) -> list[Term]:
        return [term for term in self.terms if term.watched.any()]

    def add_pull(self, pull: Pull | None, roughness: Any = None) -> None:
        self.pull, self.roughness, self.kept = pull, roughness, {}

    def _block(self, scenario: int, rows: ndarray) -> Operator:
        return scaled_rows(self.matrices[scenario], rows, self.factors).to(self.device)

    def _fixed(self, scenario: int) -> tuple[ndarray, Operator]:
        """The rows that every round needs."""
        if scenario not in self.kept:
            wanted = [term.criterion.rows for term in self.always if term.scenario == scenario and not term.is_mean]
            wanted += [self.pull.rows] if self.pull is not None and not scenario else []
            rows = np.unique(np.concatenate([*wanted, [0]])).astype(np.int64)
            self.kept[scenario] = rows, self._block(scenario, rows)
        return self.kept[scenario]

    def _tensor(self, array: ndarray) -> Tensor:
        return torch.from_numpy(np.asarray(array, np.float32)).to(self.device)

    def problem(self) -> Problem:
        """One sample for each plan. Q is a `Product` of the present terms' sets, then the quadratic terms' points."""
        terms, blocks = self.present, list[Operator]()
        places: dict[Term, ndarray] = {term: np.array([row]) for row, term in enumerate(self.means)}
        blocks += [Dense(self._tensor(np.array([*self.means.values()])))] if self.means else []
        lookups = []
        for scenario in range(len(self.matrices)):
            own = {t: t.criterion.rows[t.watched] for t in terms if t.scenario == scenario and not t.is_mean}
            (fixed, block), first = self._fixed(scenario), sum(block.shape[0] for block in blocks)
            fresh = np.setdiff1d(np.concatenate([*own.values(), fixed[:1]]), fixed)
            blocks += [block, self._block(scenario, fresh)] if len(fresh) else [block]
            lookups.append(np.empty(self.matrices[0].shape[0], np.int64))
            lookups[-1][np.concatenate([fixed, fresh])] = first + np.arange(len(fixed) + len(fresh))
            places |= {term: lookups[-1][voxels] for term, voxels in own.items()}

        # A set that is scaled by √weight is the same set with a scaled bound.
        roots = [np.sqrt(term.weight)[:, None] for term in terms]
        index, sets = (
            [places[term] for term in terms],
            self._sets([t.bound[:, None] * r for t, r in zip(terms, roots, strict=True)]),
        )
        if self.pull is not None:
            index.append(lookups[0][self.pull.rows])
            roots.append(np.sqrt(self.pull.weights))
            sets.append(Point(self._tensor(self.pull.aims * roots[-1] / self.level)))
        if self.roughness is not None:
            index.append(sum(block.shape[0] for block in blocks) + np.arange(self.roughness.shape[0]))
            roots.append(np.ones((1, 1)))
            sets.append(Point(0.0))
            blocks.append(SparseMatrix((self.roughness * self.factors).tocsr().astype(np.float32)).to(self.device))
        plans, stack = len(terms[0].dose) if terms else 1, Stack(blocks)
        factors = np.concatenate(
            [np.broadcast_to(root, (plans, len(rows))) for root, rows in zip(roots, index, strict=True)], 1
        )
        A = (
            Diagonal(self._tensor(factors))
            @ Select(torch.from_numpy(np.concatenate(index)), stack.shape[0]).to(self.device)
            @ stack
        )
        A.known_columns = self._tensor(np.ones(stack.shape[1]))  # the variables are scaled already
        return Problem(A, Product(sets, [len(rows) for rows in index]), NonNegative())

    def _sets(self, bounds: Sequence[Any]) -> list[Set]:
        """The present terms' sets, at bounds `(..., 1)` in Gy."""
        levels = [bound if isinstance(bound, Tensor) else self._tensor(bound) for bound in bounds]
        return [
            term.criterion.as_set(bound / self.level, term.watched)
            for term, bound in zip(self.present, levels, strict=True)
        ]

    def sets(self, doses: Tensor) -> Product:
        """The Q of one plan's problem with other bounds, `(..., terms)` in Gy."""
        terms = self.present
        bounds = [dose * float(term.weight[0]) ** 0.5 for term, dose in zip(terms, doses.split(1, -1), strict=True)]
        return Product(self._sets(bounds), [int(term.watched.sum()) for term in terms])


def scaled_rows(matrix: Any, rows: ndarray, factors: ndarray) -> Operator:
    """matrix[rows]·diag(factors) in float32, dense if that is faster and takes at most half the matrix's memory."""
    entries, shape = int(np.diff(matrix.indptr)[rows].sum()), (len(rows), matrix.shape[1])
    factors = factors.astype(np.float32 if matrix.dtype == np.float32 else np.float64)
    if 4 * shape[0] * shape[1] <= min(stored_bytes(matrix) / 2, 4 * 3 * entries) or shape[0] * shape[1] < _SMALL:
        dense = np.empty(shape, np.float32)
        for place, block in row_blocks(matrix, rows):
            block.data = (block.data * factors[block.indices]).astype(np.float32)
            block.toarray(out=dense[place])
        return Dense(torch.from_numpy(dense))
    part = matrix[rows]
    for first in range(0, entries, _SMALL):  # in place, a little at a time
        part.data[first : first + _SMALL] *= factors[part.indices[first : first + _SMALL]]
    return SparseMatrix(part.astype(np.float32, copy=False), copy=False)


def _array(tensor: Tensor | None) -> ndarray | None:
    return None if tensor is None else tensor.numpy()
