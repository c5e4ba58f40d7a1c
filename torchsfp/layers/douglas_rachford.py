"""Douglas–Rachford splitting, with forward-backward steps inside."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Iterate, Problem
from ..tensors import Number, as_count, column
from .base import Layer, Setting, counter


class State(NamedTuple):
    x: Tensor
    y: Tensor
    lipschitz: Tensor
    k: Tensor


class DouglasRachford(Layer[State]):
    """Douglas–Rachford splitting, which takes the penalty apart from f and C, so that it needs no joint prox.

        x ≈ argmin over C of κf + ½‖· − y‖²,  y⁺ = y + τ(prox_{κg}(2x − y) − x)

    Here the prox of g leaves out C. x comes from the inner steps x ← P_C((x − s(κ∇f(x) − y))/(1 + s)), with s = 1/(κL).

    Args:
        step: κ, 4/L by default. Any positive value converges.
        relaxation: τ, 1 by default. Proven for τ < 2.
        inner_steps: forward-backward steps in each iteration.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Moudafi and Gibali (2018), section 4.1.

    Example:
        >>> problem = sfp.Problem(torch.eye(2), torch.tensor([3.0, -9.0]), sfp.Box(-4.0, 4.0), penalty=sfp.L1(1.0))
        >>> sfp.solve(problem, sfp.DouglasRachford()).x.round(decimals=1)
        tensor([ 2., -4.])
    """

    learnable = ("step", "threshold", "relaxation")

    def __init__(self, *, step: Setting = None, relaxation: Setting = None, inner_steps: int = 10) -> None:
        super().__init__(step=step, relaxation=relaxation)
        self.inner_steps = as_count(inner_steps, "inner_steps", 1)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.penalty is not None and problem.penalty.new_memory(problem.zeros(), None) is not None:
            self.refuse(f"{type(problem.penalty).__name__}, whose prox has no closed form", "FISTA or ADMM")

    def start(self, problem: Problem, x: Tensor) -> State:
        return State(x, x, problem.lipschitz(x), counter(x))

    def prox_step(self, state: State) -> Tensor:
        return self.value("step", 4 / state.lipschitz, state.k) + torch.zeros_like(state.lipschitz)

    def forward(self, state: State, problem: Problem) -> State:
        x, y, k = state.x, state.y, state.k
        step = self.prox_step(state)
        outer, inner = column(step, x), column(1 / (step * state.lipschitz), x)
        for _ in range(self.inner_steps):
            x = (x - inner * (outer * problem.gradient(x) - y)) / (1 + inner)
            x = x if problem.C is None else problem.C.project(x)
        reflected = 2 * x - y
        if problem.penalty is not None:
            reflected = problem.penalty.prox(reflected, step * self.value("threshold", 1.0, k))
        return State(x, y + self.value("relaxation", 1.0, k) * (reflected - x), state.lipschitz, k + 1)

    def iterate(self, state: State, problem: Problem) -> Iterate:
        x = state.x
        if problem.new_memory(x) is None:
            return Iterate(x)
        return Iterate(x, (state.y - x) / column(self.prox_step(state), x) - problem.gradient(x))

    def proven_ranges(self, problem: Problem, lipschitz: Tensor) -> dict[str, tuple[Number, Number]]:
        return {"relaxation": (0, 2)}
