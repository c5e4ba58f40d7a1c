"""FISTA, with adaptive restart."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..penalties import L1
from ..problem import Problem
from ..tensors import Number, inner, is_readable, like, precision
from .base import Setting, counter
from .base.proximal import ProximalLayer
from .forward_backward import descend

OLDEST = 1 << 14  # iterations without a restart, after which the momentum grows no more


class Tables(NamedTuple):
    """The momentum at each age; the next age, without a restart and with one; and a zero to compare with."""

    momenta: Tensor
    ages: Tensor
    zero: Tensor


class State(NamedTuple):
    """`age` counts iterations since a restart. `limits` holds a plain lasso's weight and its thresholds, ∓sγ."""

    x: Tensor
    y: Tensor
    age: Tensor
    memory: Tensor | None
    objective: Tensor | None
    step: Tensor
    limits: tuple[Tensor, Tensor, Tensor] | None
    tables: Tables
    k: Tensor


def next_t(t: Any) -> Any:
    """Nesterov's sequence."""
    return (t * t + 0.25) ** 0.5 + 0.5


@functools.cache
def _momenta() -> np.ndarray:
    t = np.fromiter(itertools.accumulate(range(OLDEST), lambda t, _: next_t(t), initial=1.0), float)
    return np.concatenate([[0], (t[:-1] - 1) / t[1:]])


@functools.cache
def _momenta_on(device: torch.device, dtype: torch.dtype) -> Tensor:
    """A copy from the host waits for the device, so it is made once."""
    with torch.inference_mode(False):
        return torch.from_numpy(_momenta()).to(dtype).to(device)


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
        # Looking the momentum up takes three launches where its recurrence takes eight, and counting on the host none.
        older = torch.arange(1, OLDEST + 2, device=x.device).clamp(max=OLDEST)
        ages, kept = torch.stack([older, torch.ones_like(older)]), is_readable(x) and not x.is_cpu
        momenta = _momenta_on(x.device, x.real.dtype) if kept else like(torch.from_numpy(_momenta()), x)
        tables = Tables(momenta[None], ages[None], momenta[:1])
        age, k = torch.zeros_like(x[..., 0], dtype=torch.int64), counter(x, on_host=not self.scheduled)
        step = 1 / problem.lipschitz(x)
        inexact = self.restart and problem.penalty is not None and problem.penalty.splits(problem.C)
        objective = torch.full_like(x[..., 0].real, torch.inf) if inexact else None
        return State(x, x, age, problem.new_memory(x), objective, step, self._limits(problem, x, step, None), tables, k)

    def forward(self, state: State, problem: Problem) -> State:
        y, tables, k = state.y, state.tables, state.k
        step, limits = self.value("step", state.step, k), self._limits(problem, y, state.step, state.limits)
        v = descend(y, step, problem.gradient(y))
        x, memory = (
            self.backward(problem, v, step, state.memory, k) if limits is None else (v - v.clamp(*limits[1:]), None)
        )
        move = x - state.x
        slope, objective = inner(y - x, move), state.objective
        if state.objective is not None:  # momentum amplifies an inexact prox's error, which the slope does not show
            objective = self.energy(problem, x.detach(), problem.A.matvec(x.detach()), k)
            slope = slope.maximum(objective - state.objective * (1 + 8 * precision(x)))
        uphill = torch.bucketize(slope.contiguous(), tables.zero) if self.restart else 0
        age = tables.ages[0][uphill, state.age]
        momentum = self.value("momentum", tables.momenta[0][age.unsqueeze(-1)], k)
        return State(x, torch.addcmul(x, momentum, move), age, memory, objective, state.step, limits, tables, k + 1)

    def _limits(self, problem: Problem, x: Tensor, step: Tensor, known: tuple | None) -> tuple | None:
        """They are kept for as long as the weight is the same tensor."""
        penalty = problem.penalty
        fixed = not (self.varies("step") or self.varies("threshold") or x.is_cpu or x.is_complex())
        if (
            not fixed
            or type(penalty) is not L1
            or penalty.entry_weights is not None
            or problem.C is not None
            or self.prox is not None
        ):
            return None
        if known is not None and known[0] is penalty.weight:
            return known
        threshold = penalty.threshold(x, step)
        return penalty.weight, -threshold, threshold

    def proven_ranges(self, problem: Problem, lipschitz: Tensor) -> dict[str, tuple[Number, Number]]:
        return {"step": (0, 1 / lipschitz)}
