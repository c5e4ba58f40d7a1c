"""The forward-backward step, of which ISTA, FBS, CQ and IHT are forms."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..penalties import L1, ElasticNet
from ..problem import Problem
from ..tensors import Number, column
from .base import Setting, counter
from .base.proximal import ProximalLayer


class State(NamedTuple):
    x: Tensor
    previous: Tensor
    memory: Tensor | None
    step: Tensor
    k: Tensor


def descend(x: Tensor, step: Number, gradient: Tensor) -> Tensor:
    """x − step·gradient, in one pass."""
    return torch.addcmul(x, column(step, x), gradient, value=-1)


class ForwardBackward(ProximalLayer[State]):
    """y = x + β(x − x⁻), then x⁺ = x + ρ(prox(y − s∇f(y)) − x), where classically β = 0 and ρ = 1."""

    learnable: ClassVar[tuple[str, ...]] = ("step", "threshold", "alpha", "momentum")

    def start(self, problem: Problem, x: Tensor) -> State:
        return State(x, x, problem.new_memory(x), self.safe_step(problem, x), counter(x))

    def safe_step(self, problem: Problem, x: Tensor) -> Tensor:
        return 1 / problem.lipschitz(x)

    def gradient(self, problem: Problem, x: Tensor) -> Tensor:
        return problem.gradient(x)

    def forward(self, state: State, problem: Problem) -> State:
        x, k = state.x, state.k
        step = self.value("step", state.step, k)
        y = x + self.value("momentum", 0.0, k) * (x - state.previous) if self.varies("momentum") else x
        following, memory = self.backward(problem, descend(y, step, self.gradient(problem, y)), step, state.memory, k)
        if self.varies("relaxation"):
            following = x + self.value("relaxation", 1.0, k) * (following - x)
        return State(following, x, memory, state.step, k + 1)

    def proven_ranges(self, problem: Problem, lipschitz: Tensor) -> dict[str, tuple[Number, Number]]:
        alpha = getattr(problem.penalty, "alpha", None)
        plain = alpha is not None and not alpha.any() and problem.replace(penalty=None).convex
        convex = (problem.convex or plain) and not self.varies("alpha")
        step = self.settings.get("step")
        reach = float((step * lipschitz).max()) if isinstance(step, float) else 1.0
        return {"step": (0, (2 if convex else 1) / lipschitz), "relaxation": (0, 4 / (2 + reach))}


class FBS(ForwardBackward):
    """Forward-backward splitting, a gradient step and then a prox, for any penalty and any C.

        x⁺ = prox_{sg}(y − s∇f(y)),  where y = x + β(x − x⁻)

    Args:
        step: s, 1/L by default. Proven for s < 1/L, or s < 2/L if the problem is convex.
        threshold: a factor on the penalty. A schedule that falls to 1 gives continuation in γ.
        alpha: replaces the α of `L1MinusL2`. A schedule that rises from 0 gives continuation in α.
        momentum: β, 0 by default.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Lou and Yan (2018).

    Example:
        >>> problem = sfp.Problem(torch.eye(2), torch.tensor([4.0, -5.0]), penalty=sfp.L1MinusL2(1.0))
        >>> sfp.solve(problem, sfp.FBS()).x.round(decimals=2)
        tensor([ 3.6000, -4.8000])
    """

    def __init__(
        self, *, step: Setting = None, threshold: Setting = None, alpha: Setting = None, momentum: Setting = None
    ) -> None:
        super().__init__(step=step, threshold=threshold, alpha=alpha, momentum=momentum)


class ISTA(ForwardBackward):
    """The proximal gradient method, which for the lasso is iterative soft thresholding.

        x⁺ = (1 − ρ)x + ρ·prox_{sg}(x − s∇f(x))

    Args:
        step: s, 1/L by default. Proven for s < 2/L.
        threshold: a factor on the penalty, 1 by default.
        relaxation: ρ, 1 by default. Proven for ρ < 4/(2 + sL). Other values mix in the last x, so zeros and C are
            met only in the limit.
        l2_in_gradient: treat an `ElasticNet`'s quadratic as part of f, which adds its weight to L.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Daubechies, Defrise and De Mol (2004). Alghamdi et al. (2013), for a set Q and the relaxation.

    Example:
        >>> problem = sfp.Problem(torch.eye(3), torch.tensor([3.0, 0.5, -2.0]), penalty=sfp.L1(1.0))
        >>> sfp.solve(problem, sfp.ISTA()).x.round(decimals=2)
        tensor([ 2.,  0., -1.])
    """

    def __init__(
        self,
        *,
        step: Setting = None,
        threshold: Setting = None,
        relaxation: Setting = None,
        l2_in_gradient: bool = False,
    ) -> None:
        super().__init__(step=step, threshold=threshold, relaxation=relaxation)
        self.l2_in_gradient = l2_in_gradient

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.l2_in_gradient and not isinstance(problem.penalty, ElasticNet):
            raise ValueError(f"l2_in_gradient needs the penalty ElasticNet, got {problem.penalty}")

    def _l2(self, problem: Problem) -> Number:
        return problem.penalty.l2 if self.l2_in_gradient and isinstance(problem.penalty, ElasticNet) else 0.0

    def safe_step(self, problem: Problem, x: Tensor) -> Tensor:
        return 1 / (problem.lipschitz(x) + self._l2(problem))

    def gradient(self, problem: Problem, x: Tensor) -> Tensor:
        gradient = problem.gradient(x)
        return gradient + column(self._l2(problem), x) * x if self.l2_in_gradient else gradient

    def backward(
        self, problem: Problem, x: Tensor, step: Number, memory: Tensor | None, k: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        if self.l2_in_gradient and problem.penalty is not None:
            problem = problem.replace(penalty=L1().with_weight(problem.penalty.weight))
        return super().backward(problem, x, step, memory, k)

    def proven_ranges(self, problem: Problem, lipschitz: Tensor) -> dict[str, tuple[Number, Number]]:
        return super().proven_ranges(problem, lipschitz + self._l2(problem))
