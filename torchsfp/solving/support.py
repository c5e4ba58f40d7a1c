"""Newton's linear system on the free entries of a solution. Gradients and refined certificates both solve it.

`problem.hessian.Block` holds the same Hessian for the `Newton` layer, which needs a dense A and must never wait. This
one takes any operator and reports singular systems, and for that it reads the data.
"""

import numpy as np
import torch
from torch import Tensor

from ..limits import SUPPORT_COLUMNS
from ..linalg import solve_bordered, solve_semidefinite
from ..operators import Dense, SparseMatrix
from ..portable import jit_is_off
from ..problem import Form, Problem
from ..tensors import inner, nonzero, norm, ratio

_MOST_STEPS = 5000
_STEPS_BETWEEN_WAITS = 25


class SupportSystem:
    """The Hessian H of least squares with a `Form`, on the entries that are free at x.

    Args:
        free: replaces the entries that `form` finds free.
        normal: moves must be orthogonal to this, which is zero for a sample that has no such limit. By default it is
            the normal of the form's sum, where that binds.
        steps: a fixed number of conjugate-gradient steps, if those are used. By default they run until they converge.

    Attributes:
        doubtful: after a solve, the samples whose system was singular or was not solved.
        sensitivity: after a solve with a normal s, H⁻¹s/(sᵀH⁻¹s), the move for a unit change of the limit.
    """

    def __init__(
        self,
        problem: Problem,
        form: Form,
        x: Tensor,
        *,
        free: Tensor | None = None,
        normal: Tensor | None = None,
        steps: int | None = None,
    ) -> None:
        self.A, self.form, self.x, self.steps = problem.A, form, x, steps
        self.free = (form.free(x) if free is None else free).expand(x.shape)
        if normal is None and form.bounds.has_sum:
            normal = form.sum_normal(x) * form.on_sum(x)
        self.normal = None if normal is None else normal * self.free
        self.doubtful = torch.zeros_like(self.free[:, 0])
        self.sensitivity: Tensor | None = None

    def solve(self, right: Tensor) -> Tensor:
        """The u that is zero off the free entries and orthogonal to the normal, with Hu = right but for the normal."""
        normal = self.normal
        if normal is None:
            return self._inverse(right.unsqueeze(1))[:, 0]
        right = right - normal * ratio(inner(normal, right), inner(normal, normal)).unsqueeze(-1)
        u, v = self._inverse(torch.stack([right, normal], 1)).unbind(1)
        schur = inner(normal, v).unsqueeze(-1)
        self.sensitivity = v / nonzero(schur)
        return solve_bordered(u, v, inner(normal, u).unsqueeze(-1), schur)[0]

    def newton_step(self, gradient: Tensor) -> Tensor:
        """The move to the optimum on the free entries, from ∇f(x)."""
        return -self.solve(gradient + self.form.slope(self.x))

    def _inverse(self, sides: Tensor) -> Tensor:
        if self.x.is_cpu and not self.x.is_complex() and self.form.slopes.groups is None and not jit_is_off():
            used = np.asarray(self.free.numpy().any(0))
            if self.A.is_matrix and isinstance(self.A, Dense | SparseMatrix) and used.sum() <= SUPPORT_COLUMNS:
                return self._by_factors(self.A, used, sides)
        return self._by_conjugate_gradients(sides.movedim(1, 0)).movedim(0, 1)

    def _by_factors(self, A: Dense | SparseMatrix, used: np.ndarray, sides: Tensor) -> Tensor:
        from ..kernels.gram import gram_matrix
        from ..kernels.supports import solve_on_supports

        gram, stack, slopes, x = np.empty((0, 0)), np.empty((0, 0, 0)), self.form.slopes, self.x
        if isinstance(A, SparseMatrix):
            block = A.to_scipy().tocsc()[:, used].astype(np.float64)
            gram = np.ascontiguousarray((block.T @ block).toarray())
        elif A.matrix.ndim == 2:
            gram = gram_matrix(A.matrix.T[torch.from_numpy(used)].double().numpy())
        else:
            stack = A.matrix.numpy()
        diagonal, rank_one = (
            torch.atleast_2d(x.new_zeros(()) if slopes.ridge is None else slopes.ridge),
            x.new_empty(0, 0),
        )
        if slopes.alpha is not None:
            concavity = self.form.concavity(x)
            diagonal, rank_one = diagonal - concavity, concavity.sqrt() * x / nonzero(norm(x))
        solved = sides.to(torch.float64, copy=True, memory_format=torch.contiguous_format)
        arrays = (part.contiguous().numpy() for part in (self.free, diagonal.double(), rank_one.double(), solved))
        self.doubtful = torch.from_numpy(solve_on_supports(gram, used.cumsum() - 1, stack, *arrays))
        return solved.to(x.dtype)

    def _by_conjugate_gradients(self, right: Tensor) -> Tensor:
        """With each column scaled to unit length."""
        for piece in self.A.pieces():
            if isinstance(piece, SparseMatrix):  # or each product would transpose it again
                piece.prepare()
        A, x, slopes, n = self.A, self.x, self.form.slopes, self.x.shape[-1]
        diagonal, direction = x.real.new_zeros(()) if slopes.ridge is None else slopes.ridge, None
        if slopes.groups is not None or x.is_complex():  # a norm curves across the direction of its argument
            sizes = nonzero(slopes.sizes(x))
            curvature = slopes.spread(slopes.costs(x).nan_to_num(0, 0) / sizes, n)
            diagonal, direction = diagonal + curvature, x / slopes.spread(sizes, n)
        scale = self.free / nonzero(A.column_norms(x).square() + diagonal).sqrt()
        concavity, unit = None if slopes.alpha is None else self.form.concavity(x), x / nonzero(norm(x))

        def apply(z: Tensor) -> Tensor:
            v = scale * z
            image = A.rmatvec(A.matvec(v)) + diagonal * v
            if direction is not None:
                along = (direction.conj() * v).real
                along = along if slopes.groups is None else slopes.spread(slopes.groups.sum(along), n)
                image = image - curvature * along * direction
            if concavity is not None:
                image = image - concavity * (v - inner(unit, v).unsqueeze(-1) * unit)
            return scale * image

        check_every = _STEPS_BETWEEN_WAITS if self.steps is None else 0
        solution, left = solve_semidefinite(apply, scale * right, self.steps or _MOST_STEPS, check_every=check_every)
        self.doubtful = (left > 1e-4).any(0)
        return solution * scale
