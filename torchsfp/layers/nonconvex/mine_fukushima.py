"""The method of Mine and Fukushima, for L1 − αL2."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...penalties import L1MinusL2
from ...problem import Iterate, Problem
from ...sets import Box
from ...storable import Arguments
from ...tensors import column, inner, length, precision
from ..base import Layer, Setting, counter
from ..forward_backward import descend
from .dca import check_difference, linearised, with_joint_memory

_LENGTHS = (1.0, 8.0, 4.0, 2.0, 1.5, *(2.0**-power for power in range(1, 13)), 0.0)


class State(NamedTuple):
    x: Tensor
    memory: Tensor | None
    lipschitz: Tensor
    k: Tensor


class MineFukushima(Layer[State]):
    """A method for L1 − αL2 that minimises a linearisation, and then searches along the line to that point.

        x̃ = argmin over C of ⟨∇f(x) − αγx/‖x‖ − μx, ·⟩ + γ‖·‖₁ + (μ/2)‖·‖²,  x⁺ = x + λ(x̃ − x)

    Each sample takes the λ, from a fixed grid, with the least true objective among those that stay in C. The penalty is
    `L1MinusL2` or `L1`, and C is convex.

    Args:
        mu: μ, L by default. μ = 0 is the original method, which needs C to be a bounded `Box`.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Mine and Fukushima (1981). Moudafi and Gibali (2018), section 2.3.

    Example:
        >>> problem = sfp.Problem(torch.eye(2), torch.tensor([4.0, -5.0]), penalty=sfp.L1MinusL2(1.0))
        >>> sfp.solve(problem, sfp.MineFukushima()).x.round(decimals=2)
        tensor([ 3.6000, -4.8000])
    """

    learnable = ("mu",)

    def __init__(self, *, mu: Setting = None) -> None:
        self.conditional = isinstance(mu, int | float) and mu == 0
        super().__init__(mu=None if self.conditional else mu)

    def arguments(self) -> Arguments:
        return {"mu": 0} if self.conditional else super().arguments()

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_difference(self, problem)
        C = problem.C
        if C is not None and not C.convex:
            self.refuse(f"the non-convex C {C}", "FBS")
        if self.conditional and not (isinstance(C, Box) and C.lower.isfinite().all() and C.upper.isfinite().all()):
            raise ValueError(f"mu=0 needs C to be a bounded Box, got {C}; use a positive mu")

    def start(self, problem: Problem, x: Tensor) -> State:
        x = x if problem.C is None else problem.C.project(x)
        return State(x, linearised(problem, x).new_memory(x), problem.lipschitz(x), counter(x))

    def forward(self, state: State, problem: Problem) -> State:
        x, image = state.x, problem.A.matvec(state.x)
        gradient = problem.A.rmatvec(problem.excess(image))
        if self.conditional:
            goal, memory = _best_corner(problem, x, gradient), None
        else:
            step = 1 / self.value("mu", state.lipschitz, state.k)
            goal, memory = linearised(problem, x).prox(descend(x, step, gradient), step, state.memory)
        direction = goal - x
        distance = _line_search(problem, x, image, direction)
        return State(torch.where(distance == 1, goal, x + distance * direction), memory, state.lipschitz, state.k + 1)

    def iterate(self, state: State, problem: Problem) -> Iterate:
        return with_joint_memory(problem, Iterate(state.x, state.memory))


def _best_corner(problem: Problem, x: Tensor, gradient: Tensor) -> Tensor:
    box, penalty = problem.C, problem.penalty
    assert isinstance(box, Box) and penalty is not None
    slope = gradient - penalty.concave_slope(x) if isinstance(penalty, L1MinusL2) else gradient
    weight = penalty.threshold(x, 1.0)
    return box.project(torch.where(slope.abs() > weight, -slope.sign() * math.inf, 0))


@torch.no_grad()
def _line_search(problem: Problem, x: Tensor, image: Tensor, direction: Tensor) -> Tensor:
    assert problem.penalty is not None
    change = problem.A.matvec(direction)
    best, least = torch.ones_like(x[..., 0].real), torch.full_like(x[..., 0].real, math.inf)
    for distance in _LENGTHS:
        point, residual = x + distance * direction, problem.excess(image + distance * change)
        value = 0.5 * inner(residual, residual) + problem.penalty(point)
        # Near the solution the values differ only by rounding, and the full step should stand.
        better = value + 64 * precision(x) * value.abs() < least
        if distance > 1 and problem.C is not None:
            better &= length(point - problem.C.project(point)) <= 4 * precision(x) * length(point)
        best, least = torch.where(better, distance, best), torch.where(better, value, least)
    return column(best, x)
