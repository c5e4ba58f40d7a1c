"""Planning inside a deep-learning pipeline."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..layers import FISTA
from ..operators import SparseMatrix
from ..problem import Problem
from ..sets import NonNegative
from ..tensors import as_tensor, like, nonzero
from ..unrolled import Unrolled
from .case import Case
from .criteria import Criterion
from .goals import GoalLike, as_goals
from .matrices import mean_row
from .terms import Term, WorkingRows, scaled_rows


class Deliverable(nn.Module):
    """From a predicted dose `(..., voxels)` to a non-negative fluence and the dose that it delivers.

    It takes `depth` steps of FISTA on least squares, and gradients pass back through all of them.

    Args:
        weights: for each structure that is to be matched, its weight, which its voxels share. By default every voxel
            counts alike.
    """

    scales: Tensor
    rows: Tensor
    emphasis: Tensor

    def __init__(self, case: Case, depth: int = 50, *, weights: Mapping[str, float] | None = None) -> None:
        super().__init__()
        matrix = case.dose_matrix
        shares = np.full(matrix.shape[0], float(weights is None))
        for name, weight in (weights or {}).items():
            if not 0 <= weight < np.inf:
                raise ValueError(f"the weight of {name!r} must be finite and non-negative, got {weight}")
            shares[case.rows(name)] += weight / len(case.rows(name))
        rows = np.flatnonzero(shares)
        if not len(rows):
            raise ValueError("weights must give at least one structure a positive weight")
        norms = np.sqrt(mean_row(matrix, rows, shares[rows], 2))
        scales, emphasis = (norms > 0) / np.where(norms > 0, norms, 1), np.sqrt(shares[rows] / shares.sum())
        self.A = scaled_rows(matrix, rows, scales, emphasis, portable=True).with_norm()
        self.dose_matrix = SparseMatrix(matrix.astype(np.float32, copy=False))
        for operator in (self.A, self.dose_matrix):
            operator.prepare()
        self.register_buffer("rows", torch.from_numpy(rows))
        self.register_buffer("scales", torch.from_numpy(scales).float())
        self.register_buffer("emphasis", torch.from_numpy(emphasis).float())
        self.stack = Unrolled(FISTA(restart=False), depth)

    def forward(self, dose: Any) -> tuple[Tensor, Tensor]:
        dose = as_tensor(dose, "dose")
        if dose.shape[-1:] != self.dose_matrix.shape[:1]:
            raise ValueError(f"dose must have shape (..., {self.dose_matrix.shape[0]}), got {tuple(dose.shape)}")
        fluence = self.scales * self.stack(Problem(self.A, self.emphasis * dose[..., self.rows], NonNegative()))
        return like(fluence, dose), like(self.dose_matrix(fluence), dose)


class Planner(nn.Module):
    """An unrolled planner: from prescriptions `(..., goals)`, each goal's dose in Gy, to a fluence.

    Untrained, it is `depth` steps of FISTA on the multiple-sets problem. `sfp.fit` trains it on prescriptions alone.
    """

    scales: Tensor

    def __init__(self, case: Case, goals: Sequence[GoalLike], depth: int = 20) -> None:
        super().__init__()
        terms = [Term.of(Criterion(goal, case), 0) for goal in as_goals(goals)]
        for term in terms:
            term.watched[:] = True
        self.rows = WorkingRows(terms, [case.dose_matrix])
        self.A = self.rows.problem(portable=True).A.with_norm()
        for piece in self.A.pieces():
            piece.prepare()
        self.register_buffer("scales", torch.from_numpy(self.rows.scales).float())
        self.stack = Unrolled(FISTA(restart=False), depth, learn=("step", "momentum"))

    def problem(self, prescriptions: Any) -> Problem:
        doses = as_tensor(prescriptions, "prescriptions")
        if doses.shape[-1:] != (len(self.rows.terms),):
            raise ValueError(f"prescriptions must be (..., {len(self.rows.terms)}), got shape {tuple(doses.shape)}")
        return Problem(self.A, self.rows.sets(doses), NonNegative())

    def forward(self, prescriptions: Any) -> Tensor:
        return self.scales * self.stack(self.problem(prescriptions), torch.ones_like(self.scales))

    def objective(self, prescriptions: Any, fluence: Tensor) -> Tensor:
        """Half the weighted sum, over goals and voxels, of the squared distances in Gy² from the goals' sets."""
        return self.rows.level**2 * self.problem(prescriptions).objective(fluence / nonzero(self.scales))
