"""How far a point is from solving a problem, in terms that neither the step nor the data's scale can fake."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..sets import NonNegative
from ..tensors import column, inner, length, magnitude, nonzero, precision, ratio
from .form import Form, describe
from .gap import form_gap, outside
from .problem import Problem
from .rows import has_separate_rows, row_scaling, row_violation

Refine = Callable[[Tensor], Tensor]

_ALIKE = 4  # columns within this factor of the longest count as equally long
_NEAR = 0.1  # a measure above this passes no useful tol, so it needs no closer look
_EXACT = 100  # a relative residual below this many times the precision is rounding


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

    def sharpened(self, gap: Tensor, optimality: Tensor, valid: Tensor) -> "Certificate":
        """With another gap and its optimality, for the samples where that is valid and smaller."""
        better = valid & (optimality < self.optimality)
        return self._replace(gap=gap.where(better, self.gap), optimality=optimality.where(better, self.optimality))


def certify(
    problem: Problem, iterate: Iterate, step: Tensor | None = None, *, refine: Refine | None = None
) -> Certificate:
    """Measure an iterate.

    Args:
        step: matters only if the problem is not convex, where fixed points depend on it.
        refine: for least squares with a `Form`, maps ∇f(x) to a Newton step Δ. The residual at x + Δ is a far better
            dual point than that at x, since Δ is never rounded into x.
    """
    x, penalty = iterate.x, problem.penalty
    image = problem.A.matvec(x)
    nearest = problem.Q.project(image)
    dual = image - nearest
    residual = length(dual)
    misfit = 0.5 * residual.square()
    violation = slack = torch.zeros_like(residual)
    if problem.constrained:
        dual_step = _dual_step(iterate, image)
        dual, nearest = _ascend(problem, iterate, image, dual_step)
        violation = ratio(length(image - nearest), length(nearest))
        violation = by_rows(problem, x, image - problem.Q.project(image), nearest, violation)
        misfit, slack = torch.zeros_like(misfit), inner(dual, nearest - image).abs()
    gradient = problem.A.rmatvec(dual)
    value = torch.zeros_like(misfit) if penalty is None else penalty(x)
    objective = misfit + value

    gap = None if refine is not None else _norm_gap(problem, x, gradient, misfit)
    known = gap is not None and not gap.isnan().any()
    if not known and isinstance(form := _form_with_gap(problem, x), Form):
        shift = None
        if refine is not None:
            moved = problem.A.matvec(newton := refine(gradient))
            gradient, shift = problem.A.rmatvec(dual + moved), (newton, length(moved))
        columns = problem.A.column_norms(x) if problem.A.is_matrix else None
        size, unexplained = length(nearest), (2 * misfit).sqrt()
        gap = form_gap(form, x, gradient, unexplained, columns, size, shift)
        gap = torch.where(gap.isinf() & objective.isfinite(), math.nan, gap)
        violation = violation.maximum(outside(form, x))
        known = columns is not None or not gap.isnan().any()
    gap = torch.full_like(misfit, math.nan) if gap is None else (gap + slack).minimum(objective)

    # A gap that rounds to zero proves nothing beyond the dtype's precision, unless x is exactly zero.
    optimality = ratio(gap, objective)
    if not problem.constrained:
        optimality = optimality.minimum(_exact_fit(problem, x, value, ratio(residual, length(nearest))))
    optimality = optimality.maximum(precision(x) * x.any(-1))
    obstruction = torch.full_like(gap, math.inf)
    if not known:
        if problem.constrained:
            step = 1 / (dual_step.squeeze(-1) * problem.lipschitz(x))
        elif step is None or problem.convex:
            step = 1 / problem.lipschitz(x)
        stationarity, obstruction = _stationarity(problem, iterate, gradient, step, dual, nearest)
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


def _norm_gap(problem: Problem, x: Tensor, gradient: Tensor, misfit: Tensor) -> Tensor | None:
    """The penalty's own gap, which is the cheapest."""
    nonnegative = isinstance(problem.C, NonNegative)
    if problem.penalty is None or not problem.convex or not (problem.C is None or nonnegative):
        return None
    gap = problem.penalty.gap(x, gradient, misfit, nonnegative)
    if gap is None:
        return None
    return torch.where((x >= 0).all(-1), gap.relu(), math.nan) if nonnegative else gap.relu()


def _form_with_gap(problem: Problem, x: Tensor) -> Form | str | None:
    """Feasibility is judged by distance, and so is least squares on an operator, whose optimum may lie far away."""
    if not problem.convex or (problem.penalty is None and not (problem.least_squares and problem.A.is_matrix)):
        return None
    return describe(problem, x)


def _exact_fit(problem: Problem, x: Tensor, value: Tensor, misfit: Tensor) -> Tensor:
    """The relative residual, where that decides: if the optimum is zero, a relative gap never falls."""
    if problem.penalty is None:
        return misfit
    slopes = problem.penalty.slopes(x.shape[-1])
    idle = False if slopes is None else slopes.weight == 0
    return torch.where((value == 0) & (idle | (misfit < _EXACT * precision(x))), misfit, math.inf)


def _stationarity(
    problem: Problem, iterate: Iterate, gradient: Tensor, step: Tensor, dual: Tensor, nearest: Tensor
) -> tuple[Tensor, Tensor]:
    """The move of one forward-backward step, relative to the two moves that should cancel in it."""
    x, size, residual = iterate.x, length(iterate.x), length(dual)
    following, memory = problem.prox(x - column(step, x) * gradient, step, iterate.memory)
    moves = (x - following).abs() + precision(x) * x.abs()  # a move lost to rounding must not count as none
    unsettled = torch.zeros_like(size)
    if memory is not None and iterate.memory is not None:
        unsettled = step * length(memory - iterate.memory)
    never, balance, acting = torch.full_like(size, math.inf), torch.zeros_like(size), torch.zeros_like(size) > 0
    if problem.penalty is not None:
        strength = problem.penalty.strength(x, step)
        balance, acting = ratio(length(moves) + unsettled, strength.maximum(step * length(gradient))), strength > 0
        if acting.all():
            return balance, never

    # With no penalty acting, the gradient itself vanishes: then Ax must reach Q, or r be orthogonal to every move.
    norm = problem.lipschitz(x).sqrt()
    reference = length(nearest)
    feasibility = ratio(residual, torch.where(reference > 0, reference, norm * size))
    feasibility = feasibility.maximum(precision(x) * (residual > 0))
    if problem.C is not None:
        feasibility = feasibility.maximum(ratio(length(x - problem.C.project(x)), size))
    orthogonality = ratio(length(moves * column_scaling(problem, x)) + unsettled, step * norm * residual)
    if not problem.least_squares and not problem.constrained:
        feasibility = by_rows(problem, x, dual, nearest, feasibility)
        if (orthogonality < _NEAR).any():
            orthogonality = orthogonality * row_scaling(problem, x, dual).where(orthogonality < _NEAR, 1)
        if problem.penalty is None and problem.convex:
            return feasibility, orthogonality
    return torch.where(acting, balance, feasibility.minimum(orthogonality)), never


def by_rows(problem: Problem, x: Tensor, excess: Tensor, nearest: Tensor, overall: Tensor) -> Tensor:
    """The relative distance from Ax to Q, raised to that of the worst row once it is small enough to matter."""
    near = (overall < _NEAR) & (overall > 0)
    if not (has_separate_rows(problem.Q) and near.any()):
        return overall
    return overall.maximum(row_violation(problem, x, excess, nearest).where(near, 0).clamp(max=_NEAR))


def column_scaling(problem: Problem, x: Tensor) -> Tensor:
    """A factor for each entry's move, so that a short column's is not hidden beside a long one's."""
    columns = problem.A.column_norms(x)
    return torch.where(columns > 0, columns.amax(-1, keepdim=True) / (_ALIKE * columns), 1).clamp(min=1)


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


def certify_pair(problem: Problem, form: Form, x: Tensor, dual: Tensor, columns: Tensor) -> Certificate:
    """Measure x for least squares with a `Form`, given a dual point that estimates the optimal residual. Never waits.

    With a concave term, the optimality is the relative gap of the problem in which that is linearised at x.
    """
    b, slopes = problem.Q.project(dual), form.slopes
    excess, gradient, size = problem.A.matvec(x) - b, problem.A.rmatvec(dual), magnitude(b)
    residual = magnitude(excess)
    value = torch.zeros_like(residual) if problem.penalty is None else problem.penalty(x)
    scale = objective = torch.addcmul(value, residual, residual, value=0.5)
    if slopes.alpha is not None:
        concave = form.concavity(x) * x
        gradient, scale = gradient - concave, objective + inner(concave, x)
    gap = form_gap(form, x, gradient, residual, columns, size, (None, magnitude(dual - excess))).minimum(scale)
    optimality = ratio(gap, scale).minimum(_exact_fit(problem, x, value, ratio(residual, size)))
    optimality = optimality.maximum(precision(x) * x.any(-1))
    optimality = optimality.maximum(outside(form, x)) if form.bounds.has_sum else optimality
    gap = gap if slopes.alpha is None else torch.full_like(gap, math.nan)
    return Certificate(objective, residual, gap, optimality, torch.full_like(gap, math.inf))
