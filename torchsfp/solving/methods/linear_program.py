"""Least L1 with Ax in a box, which is a linear program. SciPy's HiGHS solves it, one sample at a time."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...limits import LINEAR_PROGRAM_ENTRIES
from ...operators import Dense, Operator, SparseMatrix
from ...problem import Iterate, Problem, certify, describe, form_of
from ...sets import Bounds
from ...tensors import nonzero
from ..loop.driver import Options
from ..solution import Outcome
from .base import Method, Start, needs_a_layer, no_host_matrix


class LinearProgram(Method):
    title = "linear programming"

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        if not problem.constrained or _row_bounds(problem) is None:
            return "it needs constrained=True, and a box or a point for Q"
        if reason := needs_a_layer(options) or no_host_matrix(problem, start.x):
            return reason
        form, A = describe(problem, start.x), problem.A
        if isinstance(form, str):
            return form
        if any(part is not None for part in form.slopes[2:]):
            return "the penalty is not L1"
        return "A is too large" if count_entries(A) > LINEAR_PROGRAM_ENTRIES else None

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        x = start.x.double()
        exact, (m, n) = problem.at_precision(x), problem.A.shape
        form, rows = form_of(exact, x), _row_bounds(exact)
        assert rows is not None

        costs, (_, _, total, radius, _) = np.broadcast_to(form.slopes.costs(x).numpy(), x.shape), form.bounds
        sides = [*sides_of(form.bounds, len(x), n), *sides_of(rows, len(x), m)]
        limit = total if radius is None else radius
        sums = np.broadcast_to(np.inf if limit is None else limit.numpy(), len(x))
        solution, dual, steps = x.numpy().copy(), np.zeros((len(x), m)), np.zeros(len(x), np.int64)
        program = None
        for row in range(len(x)):
            if program is None or exact.A.batch_shape:
                program = _Program(Dense(exact.A.entries()[row]) if exact.A.batch_shape else exact.A, x)
            budget = options.max_iter - int(start.spent[row])
            found = program.solve(costs[row], [side[row] for side in sides], sums[row], total is not None, budget)
            if found is not None:
                solution[row], dual[row], steps[row] = found
            options.observer.finished(1)
        iterate = Iterate(form.clip(torch.from_numpy(solution)), None, torch.from_numpy(dual))
        iterate = iterate._replace(memory=exact.new_memory(x))
        spent = start.spent + torch.from_numpy(steps)
        return Outcome.judged(iterate, certify(exact, iterate), spent, options.tol, options.max_iter).rounded(start.x)


def count_entries(A: Operator) -> int:
    """Those that are not zero, in the fullest sample's matrix."""
    if isinstance(A, Dense):
        return int((A.matrix != 0).sum((-2, -1)).max())
    return len(A.values) if isinstance(A, SparseMatrix) else math.prod(A.shape)


def sides_of(bounds: Bounds | None, size: int, length: int) -> list[ndarray]:
    """The lower and the upper bounds, each `(size, length)` in float64."""
    assert bounds is not None
    pairs = zip(bounds[:2], (-math.inf, math.inf), strict=True)
    return [np.broadcast_to(far if side is None else side.double().numpy(), (size, length)) for side, far in pairs]


def _row_bounds(problem: Problem) -> Bounds | None:
    point = problem.Q.point()
    bounds = problem.Q.bounds() if point is None else Bounds(point, point)
    return None if bounds is None or bounds.has_sum else bounds


class _Program:
    """Minimise cost·(u + v) over u, v ≥ 0 and z in Q, with A(u − v) = z. HiGHS's tolerances assume numbers near 1."""

    def __init__(self, A: Operator, like: Tensor) -> None:
        import scipy.sparse

        matrix = scipy.sparse.csc_array(A.to_scipy() if isinstance(A, SparseMatrix) else A.entries(like).numpy())
        self.units = 1 / nonzero(A.column_norms(like)).numpy()
        matrix = matrix @ scipy.sparse.diags_array(self.units)
        self.matrix = scipy.sparse.hstack([matrix, -matrix, -scipy.sparse.eye_array(A.shape[0])], format="csc")

    def solve(
        self, cost: ndarray, sides: list[ndarray], limit: float, is_total: bool, budget: int
    ) -> tuple[ndarray, ndarray, int] | None:
        """x, the multiplier of Ax in Q, and the iterations; or None. `sides` bound x, then Ax."""
        from scipy.optimize import linprog

        lower, upper, low, high = sides
        n, held = len(cost), np.isinf(cost)
        nearest = np.concatenate([np.clip(0, low, high), np.clip(0, lower, upper) / self.units])
        size = np.abs(nearest).max() or (limit / self.units.max() if is_total else 0) or 1.0
        units, cost = self.units * size, np.where(held, 0, cost)
        worth = np.median((cost * units)[cost > 0]) if cost.any() else 1.0
        lower, upper = np.where(held, 0, lower) / units, np.where(held, 0, upper) / units
        floor = np.concatenate([lower.clip(0), (-upper).clip(0), low / size])
        ceiling = np.concatenate([upper.clip(0), (-lower).clip(0), high / size])
        conditions = {"A_eq": self.matrix, "b_eq": np.zeros(len(low))}
        if limit < np.inf:  # as a pair of inequalities, for a total
            row = np.concatenate([units, units, 0 * conditions["b_eq"]]) / (limit or 1.0)
            signs = np.array([1.0, -1.0][: 1 + is_total])
            conditions |= {"A_ub": np.outer(signs, row), "b_ub": signs * (limit > 0)}
        prices = np.concatenate([cost * units, cost * units, 0 * conditions["b_eq"]]) / worth
        settings = {
            "presolve": False,
            "maxiter": budget,
            "primal_feasibility_tolerance": 1e-9,
            "dual_feasibility_tolerance": 1e-9,
        }
        found = linprog(prices, bounds=np.stack([floor, ceiling], 1), options=settings, **conditions)
        if not found.success:
            return None
        return (found.x[:n] - found.x[n : 2 * n]) * units, -found.eqlin.marginals * worth / size, found.nit
