"""CQ with half-spaces in place of level sets, and a line search in place of ‖A‖."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...problem import Problem
from ...tensors import length
from ..base import Layer, Setting, counter
from ..forward_backward import descend

_MAX_SHRINKS = 200


class State(NamedTuple):
    x: Tensor
    step: Tensor
    k: Tensor


class ModifiedCQ(Layer[State]):
    """A CQ algorithm for level sets, which projects only onto half-spaces and needs no exact ‖A‖.

        x̄ = P_C(x − s∇f(x)),  x⁺ = P_C(x − s∇f(x̄))

    This is an extragradient step, in which each `LevelSet` is replaced by its linearisation at x, or at Ax. Each sample
    shrinks s until s‖∇f(x) − ∇f(x̄)‖ ≤ μ‖x − x̄‖. That search waits on the device, so a CUDA graph cannot hold it. The
    problem takes no penalty.

    Args:
        step: where the search starts, 4/L by default. Any positive value converges.
        shrink: the factor, between 0 and 1, applied to a step that fails the test.
        mu: μ, between 0 and 1.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Qu and Xiu (2005).

    Example:
        >>> disc = sfp.LevelSet(lambda y: (y - 3).square().sum(-1), lambda y: 2 * (y - 3), level=2.0)
        >>> sfp.solve(sfp.Problem(sfp.Identity(2), disc), sfp.ModifiedCQ(step=0.5)).x.round(decimals=2)
        tensor([2., 2.])
    """

    learnable = ("step",)
    takes_penalty = False

    def __init__(self, *, step: Setting = None, shrink: float = 0.5, mu: float = 0.9) -> None:
        super().__init__(step=step)
        if not (0 < shrink < 1 and 0 < mu < 1):
            raise ValueError(f"shrink and mu must lie between 0 and 1, got {shrink} and {mu}")
        self.shrink, self.mu = shrink, mu

    def start(self, problem: Problem, x: Tensor) -> State:
        return State(x, 4 / problem.lipschitz(x), counter(x))

    def target(self, problem: Problem, x: Tensor) -> Problem:
        C = None if problem.C is None else problem.C.relaxed(x)
        return problem.replace(C=C, Q=problem.Q.relaxed(problem.A.matvec(x)))

    def forward(self, state: State, problem: Problem) -> State:
        x, relaxed = state.x, self.target(problem, state.x)
        gradient = relaxed.gradient(x)
        step = self.value("step", state.step, state.k) + torch.zeros_like(x[..., 0].real)
        for _ in range(_MAX_SHRINKS):
            trial, _ = relaxed.prox(descend(x, step, gradient), step, None)
            corrected = relaxed.gradient(trial)
            too_long = step * length(gradient - corrected) > self.mu * length(x - trial)
            if not too_long.any():
                break
            step = torch.where(too_long, self.shrink * step, step)
        x, _ = relaxed.prox(descend(x, step, corrected), step, None)
        return State(x, state.step, state.k + 1)
