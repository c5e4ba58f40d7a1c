"""The CQ algorithm for split feasibility."""

from torch import Tensor

from ..problem import Problem
from ..tensors import Number, length, nonzero
from .base import Setting, counter
from .forward_backward import ForwardBackward, State, descend


class CQ(ForwardBackward):
    """x⁺ = P_C(x − s∇f(x)) (Byrne, 2002).

    Args:
        step: s, 1/L by default. Proven for s < 2/L.
    """

    learnable = ("step", "momentum")
    takes_penalty = False

    def __init__(self, *, step: Setting = None) -> None:
        super().__init__(step=step)


class SelfAdaptiveCQ(ForwardBackward):
    """CQ with s = ρ·f(x)/‖∇f(x)‖², which needs no ‖A‖ (López et al., 2012). It assumes that the sets meet.

    Args:
        rho: ρ, 2 by default. Proven for ρ < 4.
    """

    learnable = ("rho",)
    takes_penalty = False

    def __init__(self, *, rho: Setting = None) -> None:
        super().__init__(rho=rho)

    def safe_step(self, problem: Problem, x: Tensor) -> Tensor:
        return counter(x)  # unused: each iteration finds its own

    def forward(self, state: State, problem: Problem) -> State:
        residual = problem.residual(state.x)
        gradient = problem.A.rmatvec(residual)
        step = self.value("rho", 2.0, state.k) / 2 * (length(residual) / nonzero(length(gradient))).square()
        x, _ = problem.prox(descend(state.x, step, gradient), step, None)
        return State(x, state.x, None, state.step, state.k + 1)

    def prox_step(self, state: State) -> None:
        return None

    def proven_ranges(self, problem: Problem, lipschitz: Tensor) -> dict[str, tuple[Number, Number]]:
        return {"rho": (0, 4)}
