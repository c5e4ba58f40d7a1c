"""The lasso, the elastic net and L1 − αL2 on a Gram matrix, one sample after another."""

from numpy import ndarray

from . import active_set
from .descent import find_support
from .jit import index, kernel
from .measures import measure, objective, squared_norm, strongest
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
def _retry(
    data: Matrices, work: Work, b: ndarray, x: ndarray, k: int, terms: Terms, tol: float, budget: int
) -> tuple[int, int]:
    """Look for a lower stationary point of L1 − αL2, with the concave term on from a large γ."""
    best, spent = objective(x, squared_residual(data, work, b, x, k), terms), 0
    _copy(work.saved, x)
    for boost in RETRIES:
        x[:] = 0
        level = strongest(work.c, terms.nonnegative)
        k = 0
        while level > terms.weight:
            level *= SHRINK
            stage = Terms(max(level, terms.weight), 0.0, terms.alpha * boost, terms.nonnegative)
            k, rounds = active_set.minimise(data, work, x, k, stage, 0.02, min(budget - spent, STAGE))
            spent += rounds
        k, rounds = active_set.minimise(data, work, x, k, terms, tol, budget - spent)
        spent += rounds
        value = objective(x, squared_residual(data, work, b, x, k), terms)
        if value < best and spent < budget:
            best = value
            _copy(work.saved, x)
            if 4 * k < 3 * len(b):
                break
    _copy(x, work.saved)
    k, _ = active_set.minimise(data, work, x, active_set.begin(data, work, x, 0.0), terms, tol, 0)
    return k, spent


RETRIES = (1.0,)
SHRINK = 0.5
STAGE = 30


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
        if terms.alpha > 0 and not warm and 4 * k >= 3 * b.shape[1] and spent < budget:
            k, rounds = _retry(data, work, b[row], estimate, k, terms, tol / 4, budget - spent)
            spent += rounds
        measure(estimate, work.pull, squared_residual(data, work, b[row], estimate, k), terms, out[row])
        out[row, 4] = spent
