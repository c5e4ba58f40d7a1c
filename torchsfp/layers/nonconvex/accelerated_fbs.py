"""Monotone accelerated forward-backward splitting, for non-convex problems."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...problem import Problem
from ...tensors import Number
from ..base import Setting, counter
from ..base.momentum import next_t
from ..base.proximal import ProximalLayer
from ..forward_backward import descend


class State(NamedTuple):
    """Ax and Ay are carried along, since the extrapolation is linear."""

    x: Tensor
    y: Tensor
    Ax: Tensor
    Ay: Tensor
    t: Tensor
    memory: Tensor | None
    step: Tensor
    k: Tensor


class AcceleratedFBS(ProximalLayer[State]):
    """Forward-backward splitting with momentum, made safe for penalties that are not convex.

        z = prox_{sg}(y − s∇f(y)),  v = prox_{sg}(x − s∇f(x)),  x⁺ = whichever has the lower objective
        y⁺ = x⁺ + t/t⁺·(z − x⁺) + (t − 1)/t⁺·(x⁺ − x)

    t grows as in `FISTA`. Each iteration costs two of `FBS`.

    Args:
        step: s. By default, and at most for the proof, 1/L.
        threshold: a factor on the penalty, 1 by default.
        alpha: replaces the α of `L1MinusL2`.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Li and Lin (2015). Lou and Yan (2018), eq. 10.

    Example:
        >>> problem = sfp.Problem(torch.eye(2), torch.tensor([4.0, -5.0]), penalty=sfp.L1MinusL2(1.0))
        >>> sfp.solve(problem, sfp.AcceleratedFBS()).x.round(decimals=2)
        tensor([ 3.6000, -4.8000])
    """

    learnable = ("step", "threshold", "alpha", "momentum")

    def __init__(self, *, step: Setting = None, threshold: Setting = None, alpha: Setting = None) -> None:
        super().__init__(step=step, threshold=threshold, alpha=alpha)

    def start(self, problem: Problem, x: Tensor) -> State:
        image, k = problem.A.matvec(x), counter(x)
        return State(x, x, image, image, k + 1, problem.new_memory(x), 1 / problem.lipschitz(x), k)

    def forward(self, state: State, problem: Problem) -> State:
        A, t, k = problem.A, state.t, state.k
        step = self.value("step", state.step, k)

        def advance(point: Tensor, image: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
            gradient = A.rmatvec(problem.excess(image))
            following, memory = self.backward(problem, descend(point, step, gradient), step, state.memory, k)
            return following, A.matvec(following), memory

        z, Az, _ = advance(state.y, state.Ay)
        v, Av, memory = advance(state.x, state.Ax)
        better = (self.energy(problem, z, Az, k) < self.energy(problem, v, Av, k)).unsqueeze(-1)
        x, Ax = torch.where(better, z, v), torch.where(better, Az, Av)
        following = next_t(t)
        correction, momentum = t / following, self.value("momentum", (t - 1) / following, k)
        y = x + correction * (z - x) + momentum * (x - state.x)
        Ay = Ax + correction * (Az - Ax) + momentum * (Ax - state.Ax)
        return State(x, y, Ax, Ay, following, memory, state.step, k + 1)

    def proven_ranges(self, problem: Problem, lipschitz: Tensor) -> dict[str, tuple[Number, Number]]:
        return {"step": (0, 1 / lipschitz)}
