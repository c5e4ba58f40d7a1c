"""The CQ algorithm for split feasibility."""

from torch import Tensor

from ..problem import Problem
from ..tensors import Number, length, nonzero
from .base import Setting, counter
from .forward_backward import ForwardBackward, State, descend


class CQ(ForwardBackward):
    """The CQ algorithm for split feasibility, which is projected gradient descent on ½dist²(Ax, Q).

        x⁺ = P_C(x − s∇f(x)),  where ∇f(x) = Aᴴ(Ax − P_Q(Ax))

    The problem takes no penalty.

    Args:
        step: s, 1/L by default. Proven for s < 2/L.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Byrne (2002).

    Example:
        >>> A = torch.tensor([[1.0, -1.0]])
        >>> problem = sfp.Problem(A, sfp.Box(2.0, 3.0), C=sfp.NonNegative())  # 2 ≤ x₁ − x₂ ≤ 3
        >>> sfp.solve(problem, sfp.CQ()).x.round(decimals=2)
        tensor([2., 0.])
    """

    learnable = ("step", "momentum")
    takes_penalty = False

    def __init__(self, *, step: Setting = None) -> None:
        super().__init__(step=step)


class SelfAdaptiveCQ(ForwardBackward):
    """The CQ algorithm with a step that needs no ‖A‖.

        x⁺ = P_C(x − s∇f(x)),  where s = ρ·f(x)/‖∇f(x)‖²

    It assumes that some x in C has Ax in Q. The problem takes no penalty.

    Args:
        rho: ρ, 2 by default. Proven for ρ < 4.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        López et al. (2012).

    Example:
        >>> A = torch.tensor([[1.0, -1.0]])
        >>> problem = sfp.Problem(A, sfp.Box(2.0, 3.0), C=sfp.NonNegative())  # 2 ≤ x₁ − x₂ ≤ 3
        >>> sfp.solve(problem, sfp.SelfAdaptiveCQ()).x.round(decimals=2)
        tensor([2., 0.])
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
