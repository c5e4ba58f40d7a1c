"""How far a point is from solving a problem, in terms that neither the step nor the data's scale can fake."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..sets import NonNegative
from ..tensors import column, inner, length, nonzero, precision, ratio
from .problem import Problem


class Iterate(NamedTuple):
    """x, the memory of an inexact prox, and the multiplier of the constraint Ax in Q."""

    x: Tensor
    memory: Tensor | None = None
    multiplier: Tensor | None = None


class Certificate(NamedTuple):
    """Per-sample measures of an iterate.

    Attributes:
        residual: dist(Ax, Q).
        gap: the duality gap, NaN where there is none.
        optimality: the number that is compared with `tol`.
        obstruction: for a convex feasibility problem, the relative gradient. If it vanishes while the sets are
            still apart, they do not meet.
    """

    objective: Tensor
    residual: Tensor
    gap: Tensor
    optimality: Tensor
    obstruction: Tensor


def certify(problem: Problem, iterate: Iterate, step: Tensor | None = None) -> Certificate:
    """Measure an iterate. `step` matters only if the problem is not convex, where fixed points depend on it."""
    x, penalty = iterate.x, problem.penalty
    image = problem.A.matvec(x)
    nearest = problem.Q.project(image)
    force = image - nearest
    residual = length(force)
    misfit = 0.5 * residual.square()
    violation = slack = torch.zeros_like(residual)
    if problem.constrained:
        dual_step = _dual_step(iterate, image)
        force, nearest = _ascend(problem, iterate, image, dual_step)
        violation = ratio(length(image - nearest), length(nearest))
        misfit, slack = torch.zeros_like(misfit), inner(force, nearest - image).abs()
    gradient = problem.A.rmatvec(force)
    objective = misfit if penalty is None else misfit + penalty(x)

    gap = _gap(problem, x, gradient, misfit) + slack
    # A gap that rounds to zero proves nothing beyond the dtype's precision, unless x is exactly zero.
    optimality = ratio(gap, objective).maximum(precision(x) * (x != 0).any(-1))
    obstruction = torch.full_like(gap, math.inf)
    if gap.isnan().any():
        if problem.constrained:
            step = 1 / (dual_step.squeeze(-1) * problem.lipschitz(x))
        elif step is None or problem.convex:
            step = 1 / problem.lipschitz(x)
        stationarity, obstruction = _stationarity(problem, iterate, gradient, step, residual, nearest)
        optimality = torch.where(gap.isnan(), stationarity, optimality)
    return Certificate(objective, residual, gap, optimality.maximum(violation), obstruction)


def fixed_point(problem: Problem, iterate: Iterate, step: Tensor | None = None) -> Iterate:
    """One step of a map whose fixed points solve the problem. Implicit gradients differentiate it."""
    x = iterate.x
    if step is None or problem.convex or problem.constrained:
        step = 1 / problem.lipschitz(x).detach()
    if not problem.constrained:
        return Iterate(*problem.prox(x - column(step, x) * problem.gradient(x), step, iterate.memory))
    image = problem.A.matvec(x)
    dual_step = _dual_step(iterate, image).detach()
    multiplier, _ = _ascend(problem, iterate, image, dual_step)
    step = step / dual_step.squeeze(-1)
    return Iterate(*problem.prox(x - column(step, x) * problem.A.rmatvec(multiplier), step, iterate.memory), multiplier)


def _gap(problem: Problem, x: Tensor, gradient: Tensor, misfit: Tensor) -> Tensor:
    nonnegative = isinstance(problem.C, NonNegative)
    gap = None
    if problem.penalty is not None and problem.convex and (problem.C is None or nonnegative):
        gap = problem.penalty.gap(x, gradient, misfit, nonnegative)
    if gap is None:
        return torch.full_like(misfit, math.nan)
    return torch.where((x >= 0).all(-1), gap.relu(), math.nan) if nonnegative else gap.relu()


def _stationarity(
    problem: Problem, iterate: Iterate, gradient: Tensor, step: Tensor, residual: Tensor, nearest: Tensor
) -> tuple[Tensor, Tensor]:
    """The move of one forward-backward step, relative to the two moves that should cancel in it."""
    x, size = iterate.x, length(iterate.x)
    following, memory = problem.prox(x - column(step, x) * gradient, step, iterate.memory)
    move = length(x - following) + precision(x) * size  # a move lost to rounding must not count as none
    if memory is not None and iterate.memory is not None:
        move = move + step * length(memory - iterate.memory)

    # With no penalty acting, the gradient itself vanishes: then Ax must reach Q, or r be orthogonal to every move.
    norm = problem.lipschitz(x).sqrt()
    reference = length(nearest)
    feasibility = ratio(residual, torch.where(reference > 0, reference, norm * size))
    feasibility = feasibility.maximum(precision(x) * (residual > 0))
    if problem.C is not None:
        feasibility = feasibility.maximum(ratio(length(x - problem.C.project(x)), size))
    orthogonality = ratio(move, step * norm * residual)
    unpenalised = feasibility.minimum(orthogonality)
    never = torch.full_like(move, math.inf)
    if problem.penalty is None:
        return (feasibility, orthogonality) if problem.convex else (unpenalised, never)
    strength = problem.penalty.strength(x, step)
    balance = ratio(move, strength.maximum(step * length(gradient)))
    return torch.where(strength > 0, balance, unpenalised), never


def _dual_step(iterate: Iterate, image: Tensor) -> Tensor:
    """A step that puts the multiplier on the scale of Ax."""
    assert iterate.multiplier is not None
    return (nonzero(length(iterate.multiplier)) / nonzero(length(image))).unsqueeze(-1)


def _ascend(problem: Problem, iterate: Iterate, image: Tensor, dual_step: Tensor) -> tuple[Tensor, Tensor]:
    """The next multiplier, and the point of Q at which it is a normal."""
    assert iterate.multiplier is not None
    shifted = image + iterate.multiplier / dual_step
    nearest = problem.Q.project(shifted)
    return dual_step * (shifted - nearest), nearest
