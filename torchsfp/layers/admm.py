"""The alternating direction method of multipliers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.ridge import Ridge
from ..problem import Iterate, Problem
from ..sets import Point
from ..tensors import Number, column, nonzero
from .base import Setting, counter
from .base.proximal import ProximalLayer

_COPY_WEIGHT = 0.05  # of the split x = y against the split z = Ay, in units of L


class State(NamedTuple):
    """x and y are Boyd's z and x. u and w are the scaled multipliers of x = y and z = Ay at the penalty `rho`.

    `ridge` solves with AᴴA + ρI. If Q = {b}, there is no w, and `encoded` is b in the basis of that factorisation.
    `safe_rho` is the default ρ, which a schedule or a learned factor changes.
    """

    x: Tensor
    y: Tensor
    u: Tensor
    w: Tensor | None
    encoded: Tensor | None
    ridge: Ridge
    memory: Tensor | None
    rho: Tensor
    safe_rho: Tensor
    lipschitz: Tensor
    k: Tensor


class ADMM(ProximalLayer[State]):
    """The alternating direction method of multipliers, which alternates the penalty's prox and a linear solve.

        x⁺ = prox_{g/ρ}(y − u),  y⁺ = prox_{f/ρ}(x⁺ + u),  u⁺ = u + x⁺ − y⁺

    A dense A is factorised once, for every ρ. Other operators use their closed form if they have one, and else
    warm-started conjugate gradients. Unless Q = {b}, z = Ay is split off too, so that only P_Q is needed. That form
    also solves constrained problems.

    Args:
        rho: the penalty parameter ρ. Any value converges on a convex problem, where the default follows the data.
            Otherwise the proof needs ρ > √2·L and the default is 1.5·L, though 10γ to 100γ is much faster in practice.
        threshold: a factor on the penalty, 1 by default.
        alpha: replaces the α of `L1MinusL2`.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Boyd et al. (2011). Lou and Yan (2018), eq. 12.

    Example:
        >>> A, b = torch.tensor([[1.0, 2.0]]), torch.tensor([4.0])
        >>> basis_pursuit = sfp.Problem(A, b, penalty=sfp.L1(), constrained=True)
        >>> sfp.solve(basis_pursuit, sfp.ADMM()).x.round(decimals=2)
        tensor([0., 2.])
    """

    learnable = ("rho", "threshold", "alpha")
    takes_constrained = True

    def __init__(self, *, rho: Setting = None, threshold: Setting = None, alpha: Setting = None) -> None:
        super().__init__(rho=rho, threshold=threshold, alpha=alpha)

    def start(self, problem: Problem, x: Tensor) -> State:
        ridge, k, lipschitz = problem.A.ridge(x), counter(x), problem.lipschitz(x)
        safe_rho = self.default_rho(problem, x, lipschitz)
        rho = self.value("rho", safe_rho, k) + torch.zeros_like(safe_rho)
        image = problem.A.matvec(x)
        direct = isinstance(problem.Q, Point) and not problem.constrained
        w, encoded = (None, ridge.encode(problem.Q.project(image))) if direct else (torch.zeros_like(image), None)
        u = torch.zeros_like(x)
        if not problem.constrained:  # at a solution the multipliers are these; from zero, the textbook's are zero
            excess = problem.excess(image) * (x != 0).any(-1, keepdim=True)
            u = problem.A.rmatvec(excess) / column(rho, x)
            w = None if direct else -column(_COPY_WEIGHT * lipschitz / rho, x) * excess
        return State(x, x, u, w, encoded, ridge, problem.new_memory(x), rho, safe_rho, lipschitz, k)

    def default_rho(self, problem: Problem, x: Tensor, lipschitz: Tensor) -> Tensor:
        if not (problem.convex or problem.constrained or "alpha" in self.learned):
            return 1.5 * lipschitz
        if problem.penalty is None:
            return 0.02 * lipschitz
        # The best threshold γ/ρ is a fraction of the solution's entries, whose size is about ‖∇f(0)‖∞/L.
        gamma_max = problem.gradient(torch.zeros_like(x)).abs().amax(-1)
        share = problem.penalty.weight / nonzero(gamma_max)
        if problem.constrained:
            return 2 * lipschitz * nonzero(share)
        return lipschitz * torch.where(share * gamma_max > 0, 3 * share, 0.02).clamp(max=0.5)

    def forward(self, state: State, problem: Problem) -> State:
        y, u, w, k = state.y, state.u, state.w, state.k
        rho = self.value("rho", state.safe_rho, k) + torch.zeros_like(state.rho)
        if self.varies("rho"):  # the true multipliers carry over when ρ changes
            change = column(state.rho / rho, y)
            u, w = change * u, None if w is None else change * w
        x, memory = self.backward(problem, y - u, 1 / rho, state.memory, k)
        if w is None:
            assert state.encoded is not None
            y = state.ridge.solve(problem.A, state.encoded, x + u, column(rho, x), y)  # the prox of f/ρ
        else:
            y, w = _with_split_image(problem, state, x + u, w, rho)
        return state._replace(x=x, y=y, u=u + x - y, w=w, memory=memory, rho=rho, k=k + 1)

    def iterate(self, state: State, problem: Problem) -> Iterate:
        if not problem.constrained or state.w is None:
            return Iterate(state.x, state.memory)
        return Iterate(state.x, state.memory, -column(state.rho / (_COPY_WEIGHT * state.lipschitz), state.x) * state.w)

    def position(self, state: State) -> Tensor:
        return torch.cat([state.x, state.u], -1)  # x can rest at zero while the multiplier builds up

    def prox_step(self, state: State) -> Tensor:
        return 1 / state.rho

    def proven_ranges(self, problem: Problem, lipschitz: Tensor) -> dict[str, tuple[Number, Number]]:
        return {} if problem.convex else {"rho": (math.sqrt(2) * lipschitz, math.inf)}


def _with_split_image(problem: Problem, state: State, v: Tensor, w: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    """The next y and w where z = Ay is split off. z moves towards Q, and y is fitted to z and to v."""
    A, ridge_weight = problem.A, column(_COPY_WEIGHT * state.lipschitz, v)
    shifted = A.matvec(state.y) - w
    excess = problem.excess(shifted)
    z = shifted - (excess if problem.constrained else excess / (1 + column(rho, v) / ridge_weight))
    y = state.ridge.solve(A, state.ridge.encode(z + w), v, ridge_weight, state.y)
    return y, w + z - A.matvec(y)
