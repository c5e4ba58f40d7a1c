"""FISTA for basis pursuit denoising, with a step and a weight that adapt."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...problem import Certificate, Iterate, Problem, certify
from ...tensors import (
    column,
    inner,
    is_readable,
    length,
    like,
    magnitude,
    nonzero,
    precision,
    ratio,
    real_rows,
    rows_like,
)
from ..base import Layer
from ..forward_backward import descend

_PACE = 0.3  # the weight's change in one step, as a power of the misfit's error, and its most in the logarithm
_GROWTH, _RETREAT = 1.15, 0.7  # of the step
_TOO_LONG = 1.3  # the step times the curvature along it, past which it is taken again


class Point(NamedTuple):
    x: Tensor
    residual: Tensor
    gradient: Tensor


class State(NamedTuple):
    """`factor` multiplies the penalty, and `age` counts steps since a restart."""

    x: Tensor
    residual: Tensor
    gradient: Tensor
    previous: Point
    factor: Tensor
    step: Tensor
    age: Tensor


class AdaptivePursuit(Layer[State]):
    """Minimises a norm g within ‖Ax − b‖ ≤ σ, by FISTA on ½‖Ax − b‖² + t·g(x) while t ← t·(σ/‖Ax − b‖)^0.3.

    The step follows A's curvature along the last move, which on sparse moves is far below ‖A‖². Extrapolated residuals
    and gradients follow by linearity, so that takes no more products. Neither rule is proven to converge, so `solve`
    hands what this leaves unfinished to a search that is.
    """

    takes_constrained = True

    def start(self, problem: Problem, x: Tensor) -> State:
        point = _point(problem, x)
        step = nonzero(ratio(length(point.gradient), length(problem.A.matvec(point.gradient))).square())
        return State(*point, point, nonzero(largest_factor(problem, point.gradient)), step, torch.zeros_like(step))

    def forward(self, state: State, problem: Problem) -> State:
        assert problem.penalty is not None
        x, step, (center, radius) = state.x, state.step, ball_of(problem, state.x)
        error = (radius / magnitude(state.residual)).log()
        factor = state.factor * (_PACE * error.clamp(-1, 1)).exp()
        # A weight far below the correlations would let in more entries than the steps can sort out.
        floor = (largest_factor(problem, state.gradient) / 2).minimum(state.factor * math.exp(_PACE))
        factor = torch.where(error < 0, factor.maximum(floor), factor)

        back, pairs = column(-state.age / (state.age + 3), x), zip(state[:3], state.previous, strict=True)
        y = Point(*(rows_like(real_rows(now).lerp(real_rows(before), back), x) for now, before in pairs))
        point = _point(problem, problem.prox(descend(y.x, step, y.gradient), step * factor, None)[0])
        move = point.x - y.x
        change = (magnitude(point.residual - y.residual) - 8 * precision(x) * magnitude(center)).relu()
        reach = step * ratio(change, magnitude(move)).square()
        sound, current = reach <= _TOO_LONG, Point(*state[:3])
        age = ((state.age + 1) * (inner(move, point.x - x) >= 0)).where(sound, state.age)
        step = step * (1 / reach).clamp(1, _GROWTH).where(reach > 0, 1).where(sound, (1 / reach).clamp(max=_RETREAT))
        return State(*_either(sound, point, current), _either(sound, current, state.previous), factor, step, age)

    def iterate(self, state: State, problem: Problem) -> Iterate:
        return pursuit_iterate(state.x, state.residual, state.factor)

    def certify(self, state: State, problem: Problem) -> Certificate:
        return certify_pursuit(problem, self.iterate(state, problem))


def ball_of(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """b and σ for each sample."""
    ball = problem.Q.ball()
    assert ball is not None
    return like(ball[0], x).to(x.dtype).expand(len(x), problem.A.shape[0]), like(ball[1], x).expand(len(x))


def largest_factor(problem: Problem, gradient: Tensor) -> Tensor:
    """The factor on the penalty that this gradient would just balance."""
    factor = None if problem.penalty is None else problem.penalty.dual_norm(gradient, problem.C is not None)
    assert factor is not None
    return factor


def pursuit_iterate(x: Tensor, residual: Tensor, factor: Tensor) -> Iterate:
    """A lasso's x with the constraint's multiplier, which is zero if x is."""
    return Iterate(x, None, residual * x.any(-1, keepdim=True) / column(factor, x))


def certify_pursuit(problem: Problem, iterate: Iterate) -> Certificate:
    """The misfit must be within tol of σ itself, which may be far less than tol times b."""
    certificate, (center, radius) = certify(problem, iterate), ball_of(problem, iterate.x)
    beyond = ratio((certificate.residual - 4 * precision(center) * length(center)).relu(), radius)
    return certificate._replace(optimality=certificate.optimality.maximum(beyond.nan_to_num(math.nan, 1)))


def _either(mask: Tensor, first: Point, second: Point) -> Point:
    if mask.is_cpu and is_readable(mask) and mask.all():  # here a look costs less than the copies
        return first
    return Point(*(one.where(mask.unsqueeze(-1), other) for one, other in zip(first, second, strict=True)))


def _point(problem: Problem, x: Tensor) -> Point:
    residual = problem.A.matvec(x) - ball_of(problem, x)[0]
    return Point(x, residual, problem.A.rmatvec(residual))
