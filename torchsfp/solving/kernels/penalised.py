"""The lasso, the elastic net and L1 − αL2 on a Gram matrix, one sample after another."""

from numpy import ndarray

from . import active_set
from .descent import find_support
from .jit import index, kernel
from .measures import measure, squared_norm, strongest
from .workspace import Matrices, Terms, Work


@kernel
def squared_residual(data: Matrices, work: Work, b: ndarray, x: ndarray, k: int) -> float:
    """‖b − Ax‖², leaving b − Ax in `work.residual`. Through the Gram matrix it would cancel badly."""
    active_set.subtract_image(work.residual, b, data.columns, work, x, k)
    return squared_norm(work.residual)


@kernel
def _copy(target: ndarray, source: ndarray) -> None:
    for i in range(index(len(target))):
        target[i] = source[i]


@kernel
def _from_zero(data: Matrices, work: Work, x: ndarray, terms: Terms, tol: float, budget: int) -> tuple[int, int]:
    """The convex solution, by coordinate descent and then the active-set method."""
    convex = Terms(terms.weight, terms.l2, 0.0, terms.nonnegative)
    level = strongest(work.c, terms.nonnegative)
    if level > terms.weight and budget:
        limit = len(x) if terms.l2 > 0 else 3 * len(work.residual) // 4
        level = find_support(data, work, x, convex, level, float("inf"), limit)
    else:
        x[:] = 0
    return active_set.follow(data, work, x, active_set.begin(data, work, x, terms.l2), convex, level, tol, budget)


@kernel
def solve_rows(
    data: Matrices,
    work: Work,
    b: ndarray,
    c: ndarray,
    x: ndarray,
    warm: bool,
    weights: ndarray,
    nonnegative: bool,
    tol: float,
    budget: int,
    out: ndarray,
) -> None:
    """Solve each row. `c` holds Aᵀb and may be x itself; `weights` has the columns γ, l2 and α.

    Each row of `out` receives the objective, ‖r‖, the gap, the optimality and the rounds taken.
    """
    for row in range(len(b)):
        terms, estimate = Terms(weights[row, 0], weights[row, 1], weights[row, 2], nonnegative), x[row]
        _copy(work.c, c[row])
        if warm:
            k, spent = active_set.begin(data, work, estimate, terms.l2), 0
        else:
            k, spent = _from_zero(data, work, estimate, terms, 0.01 if terms.alpha > 0 else tol / 4, budget)
        if warm or terms.alpha > 0:
            k, rounds = active_set.minimise(data, work, estimate, k, terms, tol / 4, budget - spent)
            spent += rounds
        measure(estimate, work.pull, squared_residual(data, work, b[row], estimate, k), terms, out[row])
        out[row, 4] = spent
