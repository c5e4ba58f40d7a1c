"""The choice of method when the user names none."""

from dataclasses import replace

import torch
from torch import Tensor

from ..layers import ADMM, FBS, FISTA, AcceleratedFBS, ExtendedCQ, Layer, ModifiedCQ
from ..penalties import L1, L1MinusL2
from ..problem import Problem, SplitProblem
from ..sets import LevelSet, Sparse
from . import driver, lasso
from .driver import Options
from .escape import escape
from .observer import Observer
from .solution import Outcome, Status

_SHRINK = 0.2  # of γ from one stage to the next
_STAGE_TOL = 0.05
_CONCAVE_BELOW = 0.005  # of γ_max: where the L1 start ends and the concave term comes on


def run(problem: Problem, x: Tensor, warm: bool, options: Options) -> tuple[Outcome, Layer, str]:
    """The outcome, a layer with the same solutions (for their gradient), and the method's name."""
    if options.tol and not options.observer.needs_iterates and lasso.applies(problem, x):
        kernel = lasso.KernelSolver(problem, len(x))
        outcome, layer, name = kernel.run(problem, x, warm, options), Layer(), kernel.name
        outcome = outcome if warm else escape(problem, outcome, kernel, options)
    else:
        problem = problem.prepared(x, accelerate=True)
        layer = choose_layer(problem)
        layer.check(problem)
        name, spent = type(layer).__name__, None
        if options.tol and not warm and not problem.constrained:
            x, spent = _head_start(problem, x, options)
        if spent is not None:
            name += " with continuation" if problem.convex else " from an L1 start"
        outcome = driver.run(layer, problem, x, options, spent)
    return _flag_infeasible(problem, outcome, options) if problem.constrained else outcome, layer, name


def choose_layer(problem: Problem) -> Layer:
    if isinstance(problem, SplitProblem):
        return ExtendedCQ()
    if problem.constrained:
        return ADMM()
    if problem.penalty is None and any(isinstance(piece, LevelSet) for piece in problem.pieces()):
        return ModifiedCQ()
    if problem.penalty is not None and not problem.penalty.has_value:
        return FBS()
    return FISTA() if problem.convex else AcceleratedFBS()


def _head_start(problem: Problem, x: Tensor, options: Options) -> tuple[Tensor, Tensor | None]:
    """A start found by lowering γ in stages, and the iterations that each sample spent on it, if any did.

    The stages of a non-convex problem are L1 problems down to a small γ, since the start decides where it ends.
    """
    penalty, sparse = problem.penalty, isinstance(problem.C, Sparse)
    convex = problem.replace(
        penalty=(L1() if penalty is None else penalty).convex_part(), C=None if sparse else problem.C
    )
    if not convex.convex or (penalty is None and not sparse) or (penalty is not None and not penalty.has_value):
        return x, None
    peak = problem.gradient(x).abs().amax(-1)
    goal = _CONCAVE_BELOW * peak if penalty is None else penalty.weight.expand(len(x))
    goal = torch.where(goal > 0, goal, peak)  # nothing leads up to γ = 0
    switch = peak * (1 if problem.convex else _CONCAVE_BELOW)
    if penalty is not None and not problem.convex and not isinstance(penalty, L1MinusL2):
        goal = goal.maximum(switch)  # other weights need not be on the scale of γ_max
    spent, level, stages = torch.zeros(len(x), dtype=torch.int64, device=x.device), peak, 0
    rough = replace(options, tol=_STAGE_TOL, max_iter=options.max_iter // 2)
    while not options.observer.stopped:
        previous, level = level, (_SHRINK * level).maximum(goal)
        as_l1 = not problem.convex and (stages == 0 or _SHRINK**stages > _CONCAVE_BELOW)
        wanted = (previous > goal) if as_l1 else (_SHRINK * level > goal)
        rows = (wanted & (spent < rough.max_iter)).nonzero().squeeze(-1)
        if not len(rows):
            break
        stage = convex if as_l1 else problem
        assert stage.penalty is not None
        stage = stage.replace(penalty=stage.penalty.with_weight(level)).rows(rows)
        with options.observer.stage(rows):
            outcome = driver.run(choose_layer(stage), stage, x[rows], rough, spent[rows])
        x, spent = x.index_copy(0, rows, outcome.iterate.x), spent.index_copy(0, rows, outcome.iterations)
        stages += 1
    return x, spent if stages else None


def _flag_infeasible(problem: Problem, outcome: Outcome, options: Options) -> Outcome:
    """Where the constrained form did not converge, find out whether any x in C has Ax in Q at all."""
    rows = ((outcome.status == Status.MAX_ITER) | (outcome.status == Status.STALLED)).nonzero().squeeze(-1)
    if not len(rows) or not options.tol:
        return outcome
    x = outcome.iterate.x[rows]
    sets = problem.replace(penalty=None, constrained=False).rows(rows).prepared(x)
    nearest = driver.run(choose_layer(sets), sets, x, replace(options, observer=Observer(x)))
    apart = nearest.status == Status.INFEASIBLE
    rows, x = rows[apart], nearest.iterate.x[apart]
    outcome.status[rows], outcome.iterate.x[rows], outcome.residual[rows] = (
        Status.INFEASIBLE,
        x,
        nearest.residual[apart],
    )
    outcome.objective[rows] = problem.rows(rows).objective(x)
    return outcome
