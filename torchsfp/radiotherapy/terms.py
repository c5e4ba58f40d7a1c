"""The goals as a multiple-sets problem on the few rows that matter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy import ndarray
from scipy.sparse import csr_array
from torch import Tensor

from ..operators import Dense, Diagonal, Operator, Select, SparseMatrix, Stack
from ..problem import Problem
from ..sets import NonNegative, Point, Product, Set
from ..tensors import like
from .criteria import Criterion
from .matrices import mean_row, row_blocks, stored_bytes

if TYPE_CHECKING:
    from scipy.sparse import sparray

_SMALL = 1 << 18  # entries
_HOT = 0.9  # of an upper bound
_FEW = 400  # voxels
_POINTS_AT_ONCE = 1 << 18


@dataclass(eq=False)
class Term:
    """One goal in one scenario. Its `dose`, `weight` and the `margin` that tightens it have an entry for each plan.

    Attributes:
        watched: which of the structure's voxels are in the problem. An upper limit needs only the hot ones.
        dual: the multipliers of an augmented Lagrangian, if it has them, as a dose `(plans, points)` that is added.
    """

    criterion: Criterion
    scenario: int
    watched: ndarray
    dose: ndarray
    weight: ndarray
    margin: ndarray
    least_margin: ndarray | float = 0.0
    dual: Tensor | None = None

    @classmethod
    def of(cls, criterion: Criterion, scenario: int, doses: ndarray | Sequence[float] | None = None) -> "Term":
        goal, voxels = criterion.goal, 1 if criterion.goal.metric == "mean" else criterion.size
        dose = np.array([goal.dose] if doses is None else doses, float)
        watched = np.full(voxels, voxels == 1 or len(criterion.rows) <= _FEW or not goal.upper or goal.metric == "gEUD")
        return cls(criterion, scenario, watched, dose, np.full_like(dose, goal.weight), np.zeros_like(dose))

    @property
    def is_mean(self) -> bool:
        return self.criterion.goal.metric == "mean"

    @property
    def density(self) -> float:
        """The dose voxels that each point stands for, so that a finely drawn contour weighs no more."""
        return 1.0 if self.is_mean else len(self.criterion.rows) / self.criterion.size

    @property
    def root(self) -> ndarray:
        """The factor on its rows."""
        return np.sqrt(self.weight * self.density)

    @property
    def bound(self) -> ndarray:
        return self.dose - self.margin if self.criterion.goal.upper else self.dose + self.margin

    def review(self, doses: Tensor) -> ndarray:
        """By how many Gy each plan misses it."""
        own = self.criterion.doses(doses)
        deciding = self.criterion.deciding_among(own)
        if self.dual is not None:
            own = (deciding[:, None] if self.is_mean else own) + self.dual
            self.dual = own - self.criterion.as_set(torch.from_numpy(self.bound[:, None])).project(own)
        if not self.watched.all():
            self._watch(own.numpy())
        excess = deciding.numpy() - self.dose
        return excess if self.criterion.goal.upper else -excess

    def reweigh(self, weight: ndarray) -> None:
        """The multipliers keep their share of the gradient."""
        if self.dual is not None:
            self.dual = self.dual * torch.from_numpy(self.weight / weight)[:, None]
        self.weight = weight

    def excuse_cold_points(self, dose: Tensor) -> None:
        """Of a minimum, ask at each point for a little less than it has, if that is less than the bound."""
        own = self.criterion
        lack = (float(self.bound[0]) - own.doses(dose)).relu()
        own.base = 1.5 * lack + (0 if own.base is None else own.base)
        self.dual = None if self.dual is None else self.dual * (lack == 0)

    def _watch(self, doses: ndarray) -> None:
        """Drop the voxels that have cooled, and add the hottest. Neighbours cool together, so a few are enough."""
        heat = (doses / np.maximum(self.bound, 1e-30)[:, None]).max(0)
        fresh = np.flatnonzero((heat > _HOT) & ~self.watched)
        room = max(int(_FEW / self.density), self.watched.sum() // 2)
        room += self.criterion.depth * len(heat) // self.criterion.total
        self.watched = self.watched & (heat > 0.8 * _HOT)
        self.watched[fresh[np.argsort(-heat[fresh])[:room]]] = True


class _Shifted(Set):
    """The doses that, with `shift` added, lie in a set."""

    shift: Tensor

    def __init__(self, inner: Set, shift: Tensor) -> None:
        super().__init__()
        self.inner, self.convex = inner, inner.convex
        self.register_data("shift", shift, dims=1)

    def project(self, x: Tensor) -> Tensor:
        total = x + like(self.shift, x)
        return x - (total - self.inner.project(total))


class Quadratic(NamedTuple):
    """½Σ weights·(dose − aims)² on some rows of the case's own matrix. `aims` and `weights` are `(plans, rows)`."""

    rows: ndarray
    aims: ndarray
    weights: ndarray


def beamlet_scales(terms: Sequence[Term], matrix: csr_array) -> tuple[ndarray, float]:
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
        quadratic: a quadratic term on doses, if any.
        roughness: a matrix on the fluence whose squared norm, in Gy², joins the objective, if any.
    """

    def __init__(
        self, terms: Sequence[Term], matrices: Sequence[csr_array], device: torch.device | str = "cpu"
    ) -> None:
        self.terms, self.matrices, self.device = list(terms), matrices, torch.device(device)
        targets = {term.criterion.goal.structure for term in terms if not term.criterion.goal.upper}
        for term in terms:
            term.watched |= term.criterion.goal.structure in targets
        self.always = {term for term in terms if term.watched.all()}
        self.kept: dict[int, tuple[ndarray, Operator]] = {}
        self.scales, self.level = beamlet_scales(terms, matrices[0])
        self.factors = self.scales / self.level
        self.means: dict[Criterion, list[ndarray]] = {}
        self.quadratic: Quadratic | None = None
        self.roughness: sparray | None = None

    @property
    def present(self) -> list[Term]:
        return [term for term in self.terms if term.watched.any()]

    def set_quadratic(self, quadratic: Quadratic | None, roughness: "sparray | None" = None) -> None:
        self.quadratic, self.roughness, self.kept = quadratic, roughness, {}

    def _block(self, scenario: int, rows: ndarray) -> Operator:
        return scaled_rows(self.matrices[scenario], rows, self.factors).to(self.device)

    def _mean(self, term: Term) -> ndarray:
        """The row that gives the structure's mean dose."""
        own, voxels = term.criterion, self.matrices[0].shape[0]
        if own not in self.means:
            ticks, shares = np.ones(own.size) if own.ticks is None else own.ticks.numpy(), np.zeros(voxels)
            for points in np.array_split(np.arange(own.size), 1 + own.size // _POINTS_AT_ONCE):
                shares += own.region.sampling(points, voxels).T @ ticks[points]
            rows, factors = np.flatnonzero(shares), self.factors * shares.sum() / own.whole
            self.means[own] = [mean_row(matrix, rows, shares[rows]) * factors for matrix in self.matrices]
        return self.means[own][term.scenario]

    def _sampling(self, term: Term) -> scipy.sparse.csr_array:
        return term.criterion.region.sampling(np.flatnonzero(term.watched), self.matrices[0].shape[0])

    def _fixed(self, scenario: int) -> tuple[ndarray, Operator]:
        """The rows that every round needs."""
        if scenario not in self.kept:
            wanted = [self._sampling(t).indices for t in self.always if t.scenario == scenario and not t.is_mean]
            wanted += [self.quadratic.rows] if self.quadratic is not None and not scenario else []
            rows = np.unique(np.concatenate([*wanted, [0]])).astype(np.int64)
            self.kept[scenario] = rows, self._block(scenario, rows)
        return self.kept[scenario]

    def _tensor(self, array: ndarray) -> Tensor:
        return torch.from_numpy(np.asarray(array, np.float32)).to(self.device)

    def problem(self) -> Problem:
        """One sample for each plan. Q is a `Product` of the present terms' sets, then the quadratic terms' points."""
        terms = self.present
        means = [term for term in terms if term.is_mean]
        blocks: list[Operator] = [Dense(self._tensor(np.array([self._mean(term) for term in means])))] if means else []
        reads = {term: _picking(np.array([row])) for row, term in enumerate(means)}
        lookups = []
        for scenario in range(len(self.matrices)):
            own = {term: self._sampling(term) for term in terms if term.scenario == scenario and not term.is_mean}
            (fixed, block), first = self._fixed(scenario), sum(block.shape[0] for block in blocks)
            fresh = np.setdiff1d(np.concatenate([*(matrix.indices for matrix in own.values()), fixed[:1]]), fixed)
            blocks += [block, self._block(scenario, fresh)] if len(fresh) else [block]
            lookups.append(np.empty(self.matrices[0].shape[0], np.int64))
            lookups[-1][np.concatenate([fixed, fresh])] = first + np.arange(len(fixed) + len(fresh))
            reads |= {term: _Reads(m.data, lookups[-1][m.indices], np.diff(m.indptr)) for term, m in own.items()}

        # A set that is scaled by √weight is the same set with a scaled bound.
        index, roots = [reads[term] for term in terms], [term.root[:, None] for term in terms]
        sets = [self._set(term, self._tensor(term.bound[:, None])) for term in terms]
        if self.quadratic is not None:
            index.append(_picking(lookups[0][self.quadratic.rows]))
            roots.append(np.sqrt(self.quadratic.weights))
            sets.append(Point(self._tensor(self.quadratic.aims * roots[-1] / self.level)))
        if self.roughness is not None:
            index.append(_picking(sum(block.shape[0] for block in blocks) + np.arange(self.roughness.shape[0])))
            roots.append(np.ones((1, 1)))
            sets.append(Point(0.0))
            blocks.append(SparseMatrix((self.roughness * self.factors).tocsr().astype(np.float32)).to(self.device))
        plans, stack, sizes = len(terms[0].dose) if terms else 1, Stack(blocks), [len(own.counts) for own in index]
        factors = [np.broadcast_to(root, (plans, size)) for root, size in zip(roots, sizes, strict=True)]
        A = Diagonal(self._tensor(np.concatenate(factors, 1))) @ _gather(index, stack.shape[0]).to(self.device) @ stack
        A.known_columns = self._tensor(np.ones(stack.shape[1]))  # the variables are scaled already
        return Problem(A, Product(sets, sizes), NonNegative())

    def _set(self, term: Term, bound: Tensor) -> Set:
        """The term's set, at a bound `(..., 1)` in Gy."""
        own, scales = term.criterion, term.root / self.level
        scale = float(scales[0]) if len(scales) == 1 else self._tensor(scales[:, None])
        found = own.as_set(bound * scale, term.watched)
        shifts = [] if term.dual is None else [term.dual]
        if own.base is not None:
            shifts.append(own.deciding_among(own.base)[None] if term.is_mean else own.base)
        if not shifts:
            return found
        shift = sum(shifts[1:], shifts[0]).numpy()[..., term.watched]
        return _Shifted(found, self._tensor(shift) * scale)

    def sets(self, doses: Tensor) -> Product:
        """The Q of one plan's problem with other bounds, `(..., terms)` in Gy."""
        terms = self.present
        sets = [self._set(term, dose) for term, dose in zip(terms, doses.split(1, -1), strict=True)]
        return Product(sets, [int(term.watched.sum()) for term in terms])


class _Reads(NamedTuple):
    """Some points' doses from stacked rows: each point is the weighted sum of the next `counts` of `rows`."""

    weights: ndarray
    rows: ndarray
    counts: ndarray


def _picking(rows: ndarray) -> _Reads:
    return _Reads(np.ones(len(rows), np.float32), rows, np.ones(len(rows), int))


def _gather(parts: Sequence[_Reads], size: int) -> Operator:
    weights, rows, counts = (np.concatenate(part) for part in zip(*parts, strict=True))
    if (counts == 1).all() and (weights == 1).all():
        return Select(torch.from_numpy(rows), size)
    layout = rows.astype(np.int32), np.r_[0, counts.cumsum()].astype(np.int32)
    return SparseMatrix(scipy.sparse.csr_array((weights, *layout), (len(counts), size)), copy=False)


def scaled_rows(matrix: csr_array, rows: ndarray, factors: ndarray) -> Operator:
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
