"""ADMM for a denoiser, whose noise level falls from coarse to fine.

Unlike `ADMM`, it ends on the step towards the data, with a ρ of its own, so x is not the denoiser's output.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import conjugate_gradients
from ...operators.circulant import filtered, on_grid
from ...operators.ridge import IterativeRidge, Ridge
from ...problem import Problem
from ...sets import Point
from ...tensors import as_count, column, length, like, nonzero
from ..base import Layer, Setting, counter


class State(NamedTuple):
    """u is the scaled multiplier, and `correction` the last move towards the data."""

    x: Tensor
    u: Tensor
    v: Tensor
    correction: Tensor
    memory: Tensor | None
    ridge: Ridge
    envelope: Tensor | None
    first_rho: Tensor
    last_rho: Tensor
    k: Tensor


class PlugAndPlay(Layer[State]):
    """Plug-and-play ADMM, in which a denoiser may stand in for the penalty's prox.

        v = prox_{g/ρ}(x + u),  u⁺ = β(u + x − v),  x⁺ = prox_{f/ρ}(v − u⁺)

    ρ rises geometrically to L, so a `Denoiser` first fills in what the data leave open, at a level near the spread of
    the image, and ends at the level √(weight/L). The fixed points are then those of `FBS()`. It needs plain
    measurements b and a penalty.

    Args:
        stages: the iterations that ρ takes to rise.
        rho: a factor on ρ in the step towards the data.
        threshold: a factor on the penalty, 1 by default.
        carry: β, 1 by default.
        momentum: extrapolates v, 0 by default.
        inner_steps: of conjugate gradients, where A has no closed form.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Venkatakrishnan et al. (2013).

    Example:
        >>> problem = sfp.Problem(torch.eye(2), torch.tensor([3.0, -2.0]), penalty=sfp.L1(1.0))
        >>> sfp.solve(problem, sfp.PlugAndPlay(stages=5)).x.round(decimals=1)
        tensor([ 2., -1.])
    """

    learnable = ("rho", "threshold", "carry", "momentum")

    def __init__(
        self,
        *,
        stages: int = 40,
        rho: Setting = None,
        threshold: Setting = None,
        carry: Setting = None,
        momentum: Setting = None,
        inner_steps: int = 4,
    ) -> None:
        super().__init__(rho=rho, threshold=threshold, carry=carry, momentum=momentum)
        self.stages, self.inner_steps = as_count(stages, "stages", 1), as_count(inner_steps, "inner_steps", 1)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not isinstance(problem.Q, Point) or problem.penalty is None:
            self.refuse("anything but measurements b and a penalty", "FBS or ADMM")

    def start(self, problem: Problem, x: Tensor) -> State:
        # From zero, the first guess is the best multiple of Aᴴb.
        backprojection = -problem.gradient(torch.zeros_like(x))
        share = (length(backprojection) / nonzero(length(problem.A.matvec(backprojection)))).square()
        x = torch.where(x.any(-1, keepdim=True), x, column(share, x) * backprojection)
        A, zero, rhos = problem.A, torch.zeros_like(x), self.rho_range(problem, x)
        return State(x, zero, x, zero, problem.new_memory(x), A.ridge(x), A.envelope(x), *rhos, counter(x))

    def rho_range(self, problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
        assert problem.penalty is not None
        last = problem.lipschitz(x).expand(len(x))
        variance = length(x - x.mean(-1, keepdim=True)).detach().square() / x.shape[-1]
        first = like(problem.penalty.weight, x) / nonzero(variance)
        return first.clamp(1e-8 * last, last), last

    def forward(self, state: State, problem: Problem) -> State:
        x, k = state.x, state.k
        rho = state.first_rho * (state.last_rho / state.first_rho) ** (k / max(self.stages - 1, 1)).clamp(max=1)
        v, memory = self.denoise(problem, x + state.u, self.value("threshold", 1.0, k) / rho, state.memory)
        u = self.value("carry", 1.0, k) * (state.u + x - v)
        aim = v + self.value("momentum", 0.0, k) * (v - state.v) - u
        x = self._fit(state, problem, aim, rho * self.value("rho", 1.0, k))
        return state._replace(x=x, u=u, v=v, correction=x - aim, memory=memory, k=k + 1)

    def denoise(self, problem: Problem, x: Tensor, step: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return problem.prox(x, step, memory)

    def _fit(self, state: State, problem: Problem, v: Tensor, rho: Tensor) -> Tensor:
        A, b, weight = problem.A, problem.Q.point(), column(rho, v)
        assert b is not None
        if not isinstance(state.ridge, IterativeRidge):
            return state.ridge.solve(A, state.ridge.encode(b.to(v.dtype).expand(len(v), -1)), v, weight, v)
        guess = v + state.correction
        response = None if state.envelope is None else 1 / (state.envelope + on_grid(rho, A.input_shape))
        return guess + conjugate_gradients(
            lambda d: A.rmatvec(A.matvec(d)) + weight * d,
            -weight * state.correction - problem.gradient(guess),
            self.inner_steps,
            None if response is None else lambda d: filtered(d, response, A.input_shape),
        )
