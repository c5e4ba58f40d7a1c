"""The certificate of `PrimalDual` for a penalty on a transform."""

import math

import torch

from ...operators.lanczos import random_direction
from ...problem import Certificate, Problem
from ...problem.certificate import by_rows
from ...tensors import inner, length, nonzero, precision, ratio
from .primal_dual_steps import State, Step, adjoint, analysis_penalty, metric

_FLATTEST = 10  # L over the least curvature that counts: where A is blind, the penalty limits the move instead


def certify_split(problem: Problem, state: State, step: Step) -> Certificate:
    """An optimality of t says that no x within about √t/3 of its length is better by a share t.

    A true gap would need Kᴴy = 0 exactly. So this one is taken over that neighbourhood, which also tells that the
    picture has settled.
    """
    split, x, eps = analysis_penalty(problem), state.x, precision(state.x)
    data, dual, copy = step.duals
    assert split is not None and dual is not None and step.coefficients is not None
    image, coefficients = problem.A.matvec(x), split.analyse(x)
    excess, value = problem.excess(image), split.cost(coefficients)
    residual = length(excess)
    objective = value if problem.constrained else value + 0.5 * residual.square()
    slack = (value - split.cost(step.coefficients) - inner(dual, coefficients - step.coefficients)).abs()
    slack = slack + (inner(data, excess).abs() if problem.constrained else 0.5 * length(excess - data).square())
    slack = slack if copy is None else slack + inner(copy, step.x - x).abs()
    rounding = split.cost(split.analyse(4 * eps * length(x).unsqueeze(-1) * random_direction(x.shape[-1], x)))

    gradient = adjoint(problem, step.duals)
    smoothed = metric(state, problem, step.sizes, gradient, -1)
    weighed = inner(gradient, smoothed).relu().sqrt() * inner(x, metric(state, problem, step.sizes, x, 1)).relu().sqrt()
    slope = ratio((length(gradient) * length(x)).minimum(weighed) / 3, objective)
    optimality = (slope / 2 + (slope.square() / 4 + ratio((slack - rounding).relu(), objective)).sqrt()).square()
    if not problem.constrained:  # that neighbourhood shrinks with x, but a step of 1/L gains this much from any x
        jitter = eps * step.sizes[1] * length(x)  # rounding x adds to Kᴴy this much, times DᴴD
        noise, direction = jitter * split.gain(x), smoothed / nonzero(length(smoothed)).unsqueeze(-1)
        # Along a smooth direction that is far less, so it cannot hide a long plateau at the wrong level.
        along = inner(gradient, direction) - jitter * length(split.synthesise(split.analyse(direction)))
        curvature = length(problem.A.matvec(direction)).square().maximum(problem.lipschitz(x) / _FLATTEST)
        gain = ((length(gradient) - noise).relu().square() / problem.lipschitz(x)).maximum(
            along.relu().square() / curvature
        )
        if problem.A.is_matrix:  # and so does a move of one entry
            slopes = (gradient.abs() - noise.unsqueeze(-1)).relu() / problem.A.column_norms(x)
            gain = gain.maximum(slopes.nan_to_num(0, 0).amax(-1).square())
        optimality = optimality.maximum(ratio(gain / 2, objective).nan_to_num(math.nan, 0))
    misfit = ratio(residual, length(image))
    exact = (value <= 10 * rounding) & (problem.constrained | (value == 0) | (misfit < 100 * eps))
    optimality = torch.where(exact, optimality.minimum(misfit), optimality).clamp(min=eps)
    if problem.constrained:
        optimality = optimality.maximum(by_rows(problem, x, excess, image - excess, misfit))
    return Certificate(objective, residual, residual * math.nan, optimality, torch.full_like(residual, math.inf))
