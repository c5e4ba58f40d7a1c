"""FISTA, with adaptive restart."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from ..tensors import Number, inner
from .base import Setting, counter
from .forward_backward import descend
from .proximal import ProximalLayer


class State(NamedTuple):
    x: Tensor
    y: Tensor
    t: Tensor
    memory: Tensor | None
    step: Tensor
    k: Tensor


def next_t(t: Tensor) -> Tensor:
    """Nesterov's sequence."""
    return (t * t + 0.25).sqrt() + 0.5


class FISTA(ProximalLayer):
    """x⁺ = prox_{sg}(y − s∇f(y)), y⁺ = x⁺ + (t − 1)/t⁺·(x⁺ − x) (Beck and Teboulle, 2009).

    Args:
        step: s. By default, and at most for the proof, 1/L.
        threshold: a factor on the penalty.
        restart: reset a sample's t to 1 when its momentum points uphill (O'Donoghue and Candès, 2015).
    """

    learnable = ("step", "threshold", "alpha", "momentum")

    def __init__(self, *, step: Setting = None, threshold: Setting = None, restart: bool = True) -> None:
        super().__init__(step=step, threshold=threshold)
        self.restart = restart

    def start(self, problem: Problem, x: Tensor) -> State:
        t = torch.ones_like(x[..., :1].real)
        return State(x, x, t, problem.new_memory(x), 1 / problem.lipschitz(x), counter(x))

    def forward(self, state: State, problem: Problem) -> State:
        y, t, k = state.y, state.t, state.k
        step = self.value("step", state.step, k)
        x, memory = self.backward(problem, descend(y, step, problem.gradient(y)), step, state.memory, k)
        move = x - state.x
        if self.restart:
            t = t.masked_fill(inner(y - x, move).unsqueeze(-1) > 0, 1)
        following = next_t(t)
        momentum = self.value("momentum", (t - 1) / following, k)
        return State(x, torch.addcmul(x, momentum, move), following, memory, state.step, k + 1)

    def proven_ranges(self, problem: Problem, lipschitz: Tensor) -> dict[str, tuple[Number, Number]]:
        return {"step": (0, 1 / lipschitz)}
