"""What the layers for split null points have in common.

Each solves 0 ∈ T_μ(x) + AᴴU_λ(Ax), where T_μ = (I − J^T_μ)/μ is the Yosida approximation of T, and T_0 = T.
For sets, T and U are the normal cones of C and Q, and the resolvents J are the projections.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...problem import Certificate, Iterate, Problem
from ...problem.certificate import column_scaling
from ...sets import Set
from ...tensors import Number, column, length, precision, ratio
from ..base import Layer, counter
from ..base.state import StateT


class State(NamedTuple):
    x: Tensor
    step: Tensor
    k: Tensor


def resolve(problem: Problem, x: Tensor, step: Number) -> Tensor:
    """J^T_step(x)."""
    return x if problem.C is None else problem.C.resolvent(x, step)


def smoothed_gradient(problem: Problem, x: Tensor, smoothing: Number) -> Tensor:
    """Aᴴ(I − J^U_smoothing)Ax, which is ∇f(x) for a set."""
    image = problem.A.matvec(x)
    return problem.A.rmatvec(image - problem.Q.resolvent(image, smoothing))


def split_step(problem: Problem, x: Tensor, step: Number, mu: float, lam: Number) -> Tensor:
    """A forward step on AᴴU_λA, then the resolvent of T_μ."""
    w = x - column(step / lam, x) * smoothed_gradient(problem, x, lam)
    resolved = resolve(problem, w, step + mu)
    return resolved + column(mu / (mu + step), x) * (w - resolved)


class SplitLayer(Layer[StateT]):
    """A layer that needs only the resolvents of C and Q, so that it also takes a `SplitProblem`."""

    learnable = ("step",)
    takes_penalty = False
    takes_resolvents = True

    def yosida(self) -> tuple[float, float]:
        """μ and λ."""
        raise NotImplementedError

    def fixed_point(self, iterate: Iterate, problem: Problem, step: Tensor | None) -> Iterate:
        mu, lam = self.yosida()
        return Iterate(split_step(problem, iterate.x, lam / problem.lipschitz(iterate.x).detach(), mu, lam))

    def measure(self, problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
        mu, lam = self.yosida()
        residual, outside = length(problem.residual(x)), length(x - resolve(problem, x, 1.0))
        return residual.square() / (2 * lam) + (outside.square() / (2 * mu) if mu else 0), residual

    def certify(self, state: StateT, problem: Problem) -> Certificate:
        x, (_, lam) = state.x, self.yosida()
        image, size = problem.A.matvec(x), length(x)
        nearest = problem.Q.resolvent(image, 1.0)
        (objective, residual), outside = self.measure(problem, x), length(x - resolve(problem, x, 1.0))

        # Either x is a null point of both operators, or their two subgradients cancel.
        norm = problem.lipschitz(x).sqrt()
        both = ratio(residual, length(nearest).maximum(precision(x) * norm * size)).maximum(ratio(outside, size))
        both = both.maximum(precision(x) * (both > 0))
        moves = (x - self.fixed_point(Iterate(x), problem, None).x).abs() + precision(x) * x.abs()
        move = length(moves * column_scaling(problem, x))
        balance = ratio(move, length(image - problem.Q.resolvent(image, lam)) / norm)
        never, no_gap = torch.full_like(size, math.inf), torch.full_like(size, math.nan)
        sets = isinstance(problem.Q, Set) and isinstance(problem.C, Set | None)
        if sets and problem.convex and not problem.least_squares:
            return Certificate(objective, residual, no_gap, both, balance)
        return Certificate(objective, residual, no_gap, both.minimum(balance), never)


class SplitGradientLayer(SplitLayer[State]):
    """One that takes a gradient step, of λ/L by default."""

    def safe_step(self, problem: Problem, x: Tensor) -> Tensor:
        return self.yosida()[1] / problem.lipschitz(x)

    def start(self, problem: Problem, x: Tensor) -> State:
        return State(x, self.safe_step(problem, x), counter(x))
