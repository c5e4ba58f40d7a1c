"""Between a `Problem` and the CPU kernels: which problems they take, and how their arrays become an outcome."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..operators import Dense, SparseMatrix
from ..penalties import L1, ElasticNet, L1MinusL2
from ..problem import Iterate, Problem, certify
from ..sets import L2Ball, NonNegative, Point
from ..tensors import like
from .driver import Options
from .solution import Outcome, Status

_GRAM_UP_TO = 6000  # columns, which take 430 MB in both precisions together
_DENSIFY_UP_TO = 2**24  # entries of a sparse matrix


def applies(problem: Problem, x: Tensor) -> bool:
    """Whether the kernels can solve this flat problem."""
    A, penalty = problem.A, problem.penalty
    if not x.is_cpu or x.is_complex() or type(A) not in (Dense, SparseMatrix) or penalty is None:
        return False
    if type(penalty) not in (L1, ElasticNet, L1MinusL2) or type(problem.C) not in (type(None), NonNegative):
        return False
    entries = getattr(penalty, "entry_weights", None)
    if not (penalty.weight > 0).all() or (entries is not None and (entries.ndim > 1 or not (entries > 0).all())):
        return False
    if not problem.constrained:
        return type(problem.Q) is Point
    return type(penalty) is L1 and type(problem.Q) in (Point, L2Ball) and _gram_fits(A)


def _gram_fits(A: Any) -> bool:
    m, n = A.shape
    return n <= _GRAM_UP_TO and (isinstance(A, Dense) or m * n <= _DENSIFY_UP_TO)


def _gram_pays(A: Any, samples: int) -> bool:
    """Forming AᵀA costs n/2 products with A, done at full speed; working sets cost about 250 such for each sample."""
    m, n = A.shape
    return _gram_fits(A) and (n <= 500 * samples or m * n * n <= 4e8)


class KernelSolver:
    """Solves problems that share A, C and any entry weights, keeping what it has computed from A between calls."""

    def __init__(self, problem: Problem, samples: int) -> None:
        self.A: Any = problem.A
        entries = getattr(problem.penalty, "entry_weights", None)
        # Entry weights are the same as scaled columns.
        self.scales = None if entries is None else 1 / _array(entries.expand(self.A.shape[1]))
        self.shared = not self.A.batch_shape
        self.use_gram = problem.constrained or _gram_pays(self.A, samples if self.shared else 1)
        self.solver = self._solver(self.A) if self.shared else None
        self.name = "active set on the Gram matrix" if self.use_gram else "active set on working sets"

    def _solver(self, A: Any) -> Any:
        from .kernels.gram import GramSolver
        from .kernels.working_set import WorkingSetSolver

        if isinstance(A, Dense):
            matrix: Any = A.matrix.double().numpy()
            matrix = matrix if self.scales is None else matrix * self.scales
        else:
            matrix = A.to_scipy().astype(np.float64, copy=False)
            matrix = matrix if self.scales is None else matrix.multiply(self.scales)
            matrix = matrix.toarray() if self.use_gram else matrix.tocsc()
        return GramSolver(matrix.T) if self.use_gram else WorkingSetSolver(matrix)

    def _each(self, method: str, job: Any, *arrays: ndarray | None) -> list[ndarray]:
        """Call a solver's method on the whole batch, or on each sample with its own matrix."""
        if self.shared:
            return list(getattr(self.solver, method)(*arrays, job))
        results = []
        for row in range(self.A.batch_shape[0]):
            own = (None if array is None else array[row : row + 1] for array in arrays)
            results.append(getattr(self._solver(Dense(self.A.matrix[row])), method)(*own, job))
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]

    def run(self, problem: Problem, x: Tensor, warm: bool, options: Options) -> Outcome:
        """Work and certify in float64, then round to x's dtype."""
        from .kernels.gram import Job

        job = Job(problem.C is not None, float(options.tol), options.max_iter, options.observer.finished)
        if problem.constrained:
            iterate, rounds, measures = self._pursue(problem, x, job)
        else:
            iterate, rounds, measures = self._penalised(problem, x, warm, job)
        status = torch.where(rounds >= options.max_iter, Status.MAX_ITER, Status.STALLED)
        status.masked_fill_(measures[3] <= options.tol, Status.CONVERGED)
        status.masked_fill_(~measures[0].isfinite(), Status.DIVERGED)
        iterate = Iterate(*(None if part is None else part.to(x.dtype) for part in iterate))  # type: ignore[arg-type]
        return Outcome(iterate, None, status, rounds, *(like(values, x) for values in measures))

    def _penalised(self, problem: Problem, x: Tensor, warm: bool, job: Any) -> tuple[Iterate, Tensor, Any]:
        size, m = len(x), self.A.shape[0]
        weights = np.zeros((size, 3))
        for position, name in enumerate(("weight", "l2", "alpha")):
            if hasattr(problem.penalty, name):
                weights[:, position] = _array(getattr(problem.penalty, name))
        start = None
        # A dense start would only slow a convex solve, whose answer does not depend on it.
        if warm and x.any() and (weights[:, 2].any() or (x != 0).sum(-1).max() <= m):
            start = _array(x if problem.C is None else x.relu())
            start = start if self.scales is None else start / self.scales
        assert isinstance(problem.Q, Point)
        solution, out = self._each("solve", job, _array(problem.Q.b.expand(size, m)), start, weights)
        *measures, rounds = torch.from_numpy(out.T.copy())
        return Iterate(self._unscaled(solution)), rounds.long(), measures

    def _pursue(self, problem: Problem, x: Tensor, job: Any) -> tuple[Iterate, Tensor, Any]:
        Q, size = problem.Q, len(x)
        b, radius = (Q.center, Q.radius) if isinstance(Q, L2Ball) else (Q.project(self.A.matvec(x)), x.new_zeros(()))
        solution, dual, rounds = self._each(
            "pursue", job, _array(b.expand(size, self.A.shape[0])), _array(radius.expand(size))
        )
        exact = problem.map_data(lambda data, _: data.double() if data.is_floating_point() else data)
        assert exact.penalty is not None
        iterate = Iterate(self._unscaled(solution), None, exact.penalty.weight.unsqueeze(-1) * torch.from_numpy(dual))
        if problem.C is not None:
            iterate.x.relu_()  # the last extrapolation may leave an entry a rounding error below zero
        return iterate, torch.from_numpy(rounds), certify(exact, iterate)[:4]

    def _unscaled(self, solution: ndarray) -> Tensor:
        return torch.from_numpy(solution if self.scales is None else solution * self.scales)


def _array(tensor: Tensor) -> ndarray:
    return tensor.double().contiguous().numpy()
