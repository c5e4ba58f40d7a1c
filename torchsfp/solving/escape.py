"""Second attempts for L1 − αL2 where a tiny γ has ended on a dense stationary point.

Exact descent stops at the first local minimum. ADMM with a threshold far above γ wanders past most of them, which is
what makes the weighted ADMM of Lou and Yan (2018) recover more on coherent matrices.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..layers import ADMM
from ..operators import Dense
from ..penalties import L1MinusL2
from ..problem import Problem
from . import driver
from .driver import Options
from .lasso import KernelSolver
from .observer import Observer
from .solution import Outcome, Status

# For each attempt: iterations for each column of A, the threshold against ‖x‖∞, and how far α overshoots.
_ATTEMPTS = ((0.6, 0.045, 1.0), (2.0, 0.045, 1.3))
_LONGEST_FOR = 1500  # columns
_TINY = 1e-4  # of γ_max
_DENSE = 0.7  # of the rows


class _WanderingADMM(ADMM):
    def __init__(self, iterations: int, reach: float, overshoot: float) -> None:
        super().__init__()
        self.iterations, self.reach, self.overshoot = iterations, reach, overshoot

    def default_rho(self, problem: Problem, x: Tensor, lipschitz: Tensor) -> Tensor:
        assert problem.penalty is not None
        return problem.penalty.weight / (self.reach * x.abs().amax(-1))

    def overrides(self, problem: Problem, k: Tensor) -> dict[str, Tensor]:
        assert isinstance(problem.penalty, L1MinusL2)
        return {"alpha": problem.penalty.alpha * self.overshoot * (1.25 * k / self.iterations).clamp(max=1)}


def escape(problem: Problem, outcome: Outcome, kernel: KernelSolver, options: Options) -> Outcome:
    """The kernel's outcome, with a lower stationary point wherever one is found."""
    penalty, (m, n), x = problem.penalty, problem.A.shape, outcome.iterate.x
    if not isinstance(penalty, L1MinusL2) or not isinstance(problem.A, Dense) or not kernel.shared or m >= n:
        return outcome
    if not ((x != 0).sum(-1) > _DENSE * m).any():
        return outcome
    tiny = (penalty.weight < _TINY * problem.gradient(torch.zeros_like(x)).abs().amax(-1)) & (penalty.alpha > 0)
    quiet, start = replace(options, observer=Observer(x), compile=False), None
    exact = problem.map_data(lambda data, _: data.double())
    for length, reach, overshoot in _ATTEMPTS:
        iterations = max(1, int(length * min(n, _LONGEST_FOR)))
        dense = (outcome.iterate.x != 0).sum(-1) > _DENSE * m
        rows = (tiny & dense & (outcome.iterations + iterations < options.max_iter)).nonzero().squeeze(-1)
        if not len(rows):
            break
        part = exact.rows(rows).prepared(x.double())
        if start is None:  # later attempts have a subset of these rows
            convex = part.replace(penalty=part.penalty and part.penalty.convex_part())
            start = x.double().index_copy(0, rows, kernel.run(convex, x[rows].double(), False, quiet).iterate.x)
        layer = _WanderingADMM(iterations, reach, overshoot)
        wandered = driver.run(layer, part, start[rows], replace(quiet, tol=0, max_iter=iterations)).iterate.x
        found = kernel.run(part, wandered.to(x.dtype), True, quiet)
        better = (found.status == Status.CONVERGED) & (found.objective < outcome.objective[rows])
        spent = (outcome.iterations[rows] + iterations + found.iterations).clamp(max=options.max_iter)
        for kept, new in zip((outcome.iterate.x, *outcome[2:]), (found.iterate.x, *found[2:]), strict=True):
            kept[rows[better]] = new[better]
        outcome.iterations[rows] = spent
    return outcome
