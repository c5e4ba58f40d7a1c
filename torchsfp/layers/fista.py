"""FISTA, with adaptive restart."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from ..tensors import Number, inner, precision
from .base import Setting, counter
from .base.momentum import MomentumTable, momentum_table, next_momentum
from .base.proximal import ProximalLayer, Thresholds
from .forward_backward import descend


class State(NamedTuple):
    """t depends only on `age`, the iterations since a restart, so (t − 1)/t⁺ is looked up in `table`.

    The objective is kept only if the prox is inexact.
    """

    x: Tensor
    y: Tensor
    age: Tensor
    memory: Tensor | None
    objective: Tensor | None
    step: Tensor
    thresholds: Thresholds | None
    table: MomentumTable
    k: Tensor


class FISTA(ProximalLayer[State]):
    """The accelerated proximal gradient method, which is ISTA with Nesterov's momentum.

        x⁺ = prox_{sg}(y − s∇f(y)),  y⁺ = x⁺ + (t − 1)/t⁺·(x⁺ − x),  t⁺ = (1 + √(1 + 4t²))/2

    Args:
        step: s. By default, and at most for the proof, 1/L.
        threshold: a factor on the penalty, 1 by default.
        restart: reset a sample's t to 1 when its momentum points uphill.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Beck and Teboulle (2009). O'Donoghue and Candès (2015), for the restart.

    Example:
        >>> problem = sfp.Problem(torch.eye(3), torch.tensor([3.0, 0.5, -2.0]), penalty=sfp.L1(1.0))
        >>> sfp.solve(problem, sfp.FISTA()).x.round(decimals=2)
        tensor([ 2.,  0., -1.])
    """

    learnable = ("step", "threshold", "alpha", "momentum")

    def __init__(self, *, step: Setting = None, threshold: Setting = None, restart: bool = True) -> None:
        super().__init__(step=step, threshold=threshold)
        self.restart = restart

    def start(self, problem: Problem, x: Tensor) -> State:
        step, age = 1 / problem.lipschitz(x), torch.zeros_like(x[..., 0], dtype=torch.int64)
        inexact = self.restart and problem.penalty is not None and problem.penalty.splits(problem.C)
        objective = torch.full_like(x[..., 0].real, torch.inf) if inexact else None
        thresholds, k = self.fixed_thresholds(problem, x, step, None), counter(x, on_host=not self.scheduled)
        return State(x, x, age, problem.new_memory(x), objective, step, thresholds, momentum_table(x), k)

    def forward(self, state: State, problem: Problem) -> State:
        y, k = state.y, state.k
        step = self.value("step", state.step, k)
        v = descend(y, step, problem.gradient(y))
        thresholds = self.fixed_thresholds(problem, y, state.step, state.thresholds)
        if thresholds is not None:
            x, memory = v - v.clamp(thresholds.lower, thresholds.upper), None  # the soft threshold, in two launches
        else:
            x, memory = self.backward(problem, v, step, state.memory, k)
        move = x - state.x
        slope, objective = inner(y - x, move), state.objective
        if state.objective is not None:  # momentum amplifies an inexact prox's error, which the slope does not show
            objective = self.energy(problem, x.detach(), problem.A.matvec(x.detach()), k)
            slope = slope.maximum(objective - state.objective * (1 + 8 * precision(x)))
        momentum, age = next_momentum(state.table, state.age, slope if self.restart else None)
        y = torch.addcmul(x, self.value("momentum", momentum, k), move)
        return State(x, y, age, memory, objective, state.step, thresholds, state.table, k + 1)

    def proven_ranges(self, problem: Problem, lipschitz: Tensor) -> dict[str, tuple[Number, Number]]:
        return {"step": (0, 1 / lipschitz)}
