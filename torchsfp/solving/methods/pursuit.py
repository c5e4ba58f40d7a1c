"""Basis pursuit denoising on any operator, through the lasso whose misfit is the radius."""

from dataclasses import replace

import torch
from torch import Tensor

from ...layers.adaptive.pursuit import AdaptivePursuit, ball_of, certify_pursuit, largest_factor, pursuit_iterate
from ...operators import Dense, Repeated
from ...problem import Problem
from ...sets import NonNegative, Point
from ...tensors import length, nonzero, precision, ratio
from ..loop import driver
from ..loop.driver import Options
from ..solution import Outcome, Status
from .base import Method, Start, needs_a_layer

_SHARE_OF_ITERATIONS = 5  # the adaptive layer may use one in so many
_MOST_STAGES = 40
_STRIDE = 5.0  # the most by which a stage changes the weight
_LOOSEST, _SHARPER = 0.1, 0.03  # a stage's tol, and its share of the error that the stage is to remove


class Pursuit(Method):
    title = "FISTA with an adaptive weight"

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        matrix = problem.A.operator if isinstance(problem.A, Repeated) else problem.A
        return _declines(problem, start, options) or ("A is dense" if isinstance(matrix, Dense) else None)

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        problem = problem.prepared_copy()
        trial = replace(options, max_iter=int(start.spent.max()) + options.max_iter // _SHARE_OF_ITERATIONS)
        rows = torch.arange(len(start.x), device=start.x.device)
        with options.observer.stage(rows):
            outcome = driver.run(AdaptivePursuit(), problem, start.x, trial, start.spent)
        failed = outcome.status != Status.CONVERGED
        options.observer.finished(int((~failed).sum()))
        x = outcome.iterate.x.where((outcome.status != Status.DIVERGED).unsqueeze(-1), start.x)
        status, optimality = outcome.status.masked_fill(failed, Status.STALLED), outcome.optimality.nan_to_num(1)
        return outcome._replace(iterate=outcome.iterate._replace(x=x), status=status, optimality=optimality)


class WeightSearch(Method):
    """On a fixed support ‖Ax − b‖² is linear in the squared weight, so the secant method on those two ends quickly.

    Each lasso starts from the last, and is solved only as closely as the search needs (van den Berg and Friedlander,
    2008, search on the L1 radius in the same way).
    """

    title = "search for the weight"
    delegates = True

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        return _declines(problem, start, options)

    def restated(self, problem: Problem, start: Start) -> Problem:
        A = problem.A if problem.A.is_matrix or problem.A.frame_bound is not None else problem.A.with_columns(start.x)
        return problem.replace(A=A, Q=Point(ball_of(problem, start.x)[0]), constrained=False)

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        lasso, penalty, tol = self.restated(problem, start), problem.penalty, options.tol
        assert penalty is not None
        (b, radius), spent = ball_of(problem, start.x), start.spent
        budget, x = options.max_iter * 3 // 5, start.x * (length(b) > radius).unsqueeze(-1)
        residual, top = lasso.residual(x), largest_factor(problem, lasso.A.rmatvec(-b))
        misfit, factor = length(residual), nonzero(largest_factor(problem, lasso.A.rmatvec(residual)))
        # The slope of misfit² against factor², and the error in the factor that is left.
        slope, error = (misfit / factor).square(), ((length(b) > radius) & (radius > 0) & (top > 0)).to(misfit.dtype)
        outcome = _judged(problem, x, residual, factor, spent, options)
        for _ in range(_MOST_STAGES):
            going = (error > 0) & (spent < budget) & (factor > precision(x) ** 0.8 * top)
            if not going.any():
                break
            # The penalty's share of the lasso's objective. The larger it is, the less a misfit below the radius costs.
            share = ratio(factor * penalty(x), factor * penalty(x) + misfit.square()).clamp(min=1e-3)
            aim = radius * (1 - (0.25 * tol * (share / (1 - share) - 1)).clamp(0, 1e-3))
            change = (1 + (aim.square() - misfit.square()) / (slope * factor.square())).clamp(_STRIDE**-2, _STRIDE**2)
            earlier, factor = (factor, misfit), factor * change.sqrt().where(going, 1)
            wanted = (_SHARPER * error.minimum(change.log().abs() + tol)).clamp(max=_LOOSEST)
            wanted = wanted.maximum(tol * share / 2).clamp(min=4 * precision(x))
            stage, levels = lasso.replace(penalty=penalty.scaled(factor)), (2 * wanted.log10()).floor() / 2
            for level in levels[going].unique().tolist():  # a sample's tol must not depend on the others'
                rows = (going & (levels == level)).nonzero().squeeze(-1)
                with options.observer.stage(rows):
                    begin = Start(x[rows], bool(x[rows].any()), spent[rows])
                    found = self.rest(stage.rows(rows), begin, replace(options, tol=10**level, max_iter=budget))
                x, spent = x.index_copy(0, rows, found.iterate.x), spent.index_copy(0, rows, found.iterations)
                going = going.index_copy(0, rows, found.status == Status.CONVERGED)
            misfit = length(residual := lasso.residual(x))
            secant = (misfit.square() - earlier[1].square()) / (factor.square() - earlier[0].square())
            steepest, trusted = (misfit / factor).square(), (change.log().abs() > 4 * wanted) & (secant > 0)
            slope = secant.where(trusted, slope).clamp(1e-3 * steepest, steepest)
            outcome = _judged(problem, x, residual, factor, spent, options)
            error = (misfit / radius).log().abs().maximum(outcome.optimality) / (slope / steepest)
            error = error.where(going & (outcome.status != Status.CONVERGED), 0)
        options.observer.finished(int((outcome.status == Status.CONVERGED).sum()))
        return outcome


def _declines(problem: Problem, start: Start, options: Options) -> str | None:
    ball, penalty = problem.Q.ball() if problem.constrained else None, problem.penalty
    if ball is None or penalty is None or not (ball[1] > 0).any():
        return "it needs constrained=True, and an L2 ball for Q"
    if not (problem.C is None or isinstance(problem.C, NonNegative)) or problem.new_memory(start.x) is not None:
        return "it takes no C but NonNegative, and only a closed prox"
    factor = penalty.dual_norm(start.x, problem.C is not None) if problem.convex else None
    return "the penalty is not a norm" if factor is None or factor.isnan().any() else needs_a_layer(options)


def _judged(problem: Problem, x: Tensor, residual: Tensor, factor: Tensor, spent: Tensor, options: Options) -> Outcome:
    iterate = pursuit_iterate(x, residual, factor)
    return Outcome.judged(iterate, certify_pursuit(problem, iterate), spent, options.tol, options.max_iter)
