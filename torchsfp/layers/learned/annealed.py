"""ADMM whose penalty ρ rises over a fixed number of stages.

It shares its linear solve with `ADMM`. It takes the two steps in the other order, and trained networks depend on that.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...operators.ridge import Ridge
from ...operators.structured import multiply_each
from ...problem import Problem
from ...tensors import Number, as_count, column, conjugate, like, nonzero
from ..base import Setting, counter
from ..base.proximal import ProximalLayer
from .ista import check_offset, firmed, within

_SHARE_WITHOUT_PENALTY = 0.01  # in place of γ/γmax, as for a lasso of a usual weight


class State(NamedTuple):
    """u is the multiplier, and `move` the last step towards the data. `rho` suits a run that does not change it."""

    x: Tensor
    previous: Tensor
    u: Tensor
    previous_u: Tensor
    move: Tensor
    memory: Tensor | None
    ridge: Ridge
    encoded: Tensor
    rho: Tensor
    lipschitz: Tensor
    k: Tensor


def starting_rho(share: Tensor, typical: Number, lipschitz: Number, exponent: float) -> Tensor:
    """The best ρ lies between L and a typical eigenvalue on the support, which grows as the share γ/γmax falls."""
    return (3 * share.clamp(1e-6, 1.0) * typical * (lipschitz / typical) ** exponent).clamp(max=lipschitz)  # type: ignore


class AnnealedADMM(ProximalLayer[State]):
    """ADMM for a fixed budget of iterations, with a penalty parameter ρ that rises to L.

        z = argmin ½‖Az − b‖² + (ρ/2)‖z − x − u/ρ‖²,  x⁺ = prox_{g/ρ}(z − u/ρ),  u⁺ = u + ρ(x⁺ − z)

    It is stable for any A, and needs plain measurements b. A small ρ moves fast, even where A is coherent, and a large
    one settles the support. ρ starts from a value ρ₀ that follows the data, and is ρ₀(L/ρ₀)^(t⁴) at the share t of the
    stages. Past them it stays at L, where it converges but slowly, so for a tight tolerance use `ADMM`.

    Args:
        stages: the iterations over which ρ rises, usually the depth of the stack.
        threshold: a factor on the penalty, 1 by default.
        alpha: replaces the α of `L1MinusL2`.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    Example:
        >>> problem = sfp.Problem(torch.eye(3), torch.tensor([3.0, 0.5, -2.0]), penalty=sfp.L1(1.0))
        >>> sfp.Unrolled(sfp.AnnealedADMM(16), depth=16)(problem).round(decimals=2)
        tensor([ 2.,  0., -1.])
    """

    # "step" over-relaxes z. "carry" scales u and "inertia" extrapolates it.
    # "dual_weight" scales the u/ρ that the prox sees.
    learnable = ("step", "threshold", "alpha", "momentum", "firmness", "rho", "carry", "inertia", "dual_weight")
    exponent = 0.5  # places ρ₀ between a typical eigenvalue, at 0, and the largest, at 1

    def __init__(self, stages: int, *, threshold: Setting = None, alpha: Setting = None) -> None:
        super().__init__(threshold=threshold, alpha=alpha)
        self.stages = as_count(stages, "stages", 1)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not problem.least_squares:
            self.refuse(f"the set {type(problem.Q).__name__} in place of measurements b", "ADMM")

    def start(self, problem: Problem, x: Tensor) -> State:
        A, zero, ridge, lipschitz = problem.A, torch.zeros_like(x), problem.A.ridge(x), problem.lipschitz(x)
        b = problem.Q.project(x.new_zeros(x.shape[0], A.shape[0]))
        share = column(_SHARE_WITHOUT_PENALTY, x)
        if problem.penalty is not None:
            share = like(problem.penalty.weight, x) / nonzero(A.rmatvec(b).abs().amax(-1))
        rho = starting_rho(share, nonzero(A.mean_square_column(x)), lipschitz, self.exponent)
        return State(x, x, zero, zero, zero, problem.new_memory(x), ridge, ridge.encode(b), rho, lipschitz, counter(x))

    def schedule(self, k: Tensor) -> tuple[Tensor, Number]:
        """How far ρ has risen from ρ₀ to L, from 0 to 1 on a logarithmic scale, and the step."""
        return (k / max(self.stages - 1, 1)).clamp(max=1) ** 4, 1.0

    def defaults(self, state: State) -> tuple[Tensor, Number]:
        """ρ and the step."""
        rise, step = self.schedule(state.k)
        return state.rho * (state.lipschitz / state.rho) ** rise, step

    def extrapolate(self, state: State, problem: Problem) -> Tensor:
        if not self.varies("momentum"):
            return state.x
        return state.x + self.value("momentum", 0.0, state.k) * (state.x - state.previous)

    def forward(self, state: State, problem: Problem) -> State:
        (rho, step), k, y = self.defaults(state), state.k, self.extrapolate(state, problem)
        rho = self.value("rho", rho, k)
        u = self.value("carry", 1.0, k) * state.u + self.value("inertia", 0.0, k) * (state.u - state.previous_u)
        weight = column(rho, y)
        scaled_u = u / weight
        move = state.ridge.solve(problem.A, state.encoded, y + scaled_u, weight, y + state.move) - y
        v = y + self.value("step", step, k) * move - self.value("dual_weight", 1.0, k) * scaled_u
        x, memory = self.backward(problem, v, 1 / rho, state.memory, k)
        if self.varies("firmness"):
            x = within(problem, firmed(x, v, self.value("firmness", 0.0, k)))
        moved = {"previous": state.x, "u": weight * (x - v), "previous_u": state.u, "move": move}
        return state._replace(x=x, memory=memory, k=k + 1, **moved)

    def position(self, state: State) -> Tensor:
        # x can rest at zero while the multiplier builds up.
        return torch.cat([state.x, state.u / column(state.lipschitz, state.x)], -1)

    def prox_step(self, state: State) -> Tensor:
        return 1 / self.defaults(state)[0]


class RelaxedADMM(AnnealedADMM):
    """The same step with a constant ρ, which is over-relaxed ADMM."""

    exponent = 0.6

    def schedule(self, k: Tensor) -> tuple[Tensor, Number]:
        return torch.zeros_like(k), 1 + 0.5 * k.sign()


class AnnealedLISTA(AnnealedADMM):
    """y = x + offsetᴴ(b − Ax)/‖A‖ + recurrent·x. The step then repairs what the learned matrices do to the misfit."""

    recurrent: Tensor | None

    def __init__(self, stages: int, shape: tuple[int, int], dtype: torch.dtype, *, free: bool) -> None:
        super().__init__(stages)
        self.offset = nn.Parameter(torch.zeros(shape, dtype=dtype))
        self.recurrent = nn.Parameter(torch.zeros(shape[1], shape[1], dtype=dtype)) if free else None

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_offset(self.offset, problem.A)

    def extrapolate(self, state: State, problem: Problem) -> Tensor:
        x, offset = state.x, conjugate(self.offset.to(state.x.dtype))
        y = x - multiply_each(problem.residual(x), offset) / column(state.lipschitz.sqrt(), x)
        return y if self.recurrent is None else y - multiply_each(x, self.recurrent.to(x.dtype))
