"""The extended CQ algorithms of Moudafi (2020), in which neither set is a hard constraint.

They minimise (a/2)·dist²(x, C) + ((1 − a)/2)·dist²(Ax, Q). On a `SplitProblem`, resolvents replace the projections.
"""

import torch
from torch import Tensor

from ...problem import Problem
from ...tensors import Number, column
from ..base import Setting
from .split import SplitGradientLayer, State, resolve, smoothed_gradient, split_step


class ExtendedCQ(SplitGradientLayer):
    """A CQ algorithm in which C is soft too, so that it finds a compromise between sets that do not meet.

        w = x − s(1 − a)∇f(x),  x⁺ = (w + sa·P_C(w))/(1 + sa)

    It minimises (a/2)·dist²(x, C) + ((1 − a)/2)·dist²(Ax, Q), and takes no penalty. On a `SplitProblem`, resolvents
    replace the projections.

    Args:
        balance: a, strictly between 0 and 1: the weight of C against Q.
        step: s, by default half of its limit 2/((1 − a)L).

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Moudafi (2020).

    Example:
        >>> problem = sfp.Problem(sfp.Identity(1), torch.tensor([4.0]), C=sfp.Box(-1.0, 0.0))  # the sets are 4 apart
        >>> sfp.solve(problem, sfp.ExtendedCQ(balance=0.25)).x.round(decimals=2)
        tensor([3.])
    """

    def __init__(self, *, balance: float = 0.5, step: Setting = None) -> None:
        super().__init__(step=step)
        if not 0 < balance < 1:
            raise ValueError(f"balance must lie strictly between 0 and 1, got {balance}")
        self.balance = balance

    def yosida(self) -> tuple[float, float]:
        return 1 / self.balance, 1 / (1 - self.balance)

    def step_limit(self, lipschitz: Tensor) -> Tensor:
        return 2 / ((1 - self.balance) * lipschitz)

    def safe_step(self, problem: Problem, x: Tensor) -> Tensor:
        return self.step_limit(problem.lipschitz(x)) / 2

    def advance(self, problem: Problem, x: Tensor, step: Number) -> Tensor:
        return split_step(problem, x, step, *self.yosida())

    def forward(self, state: State, problem: Problem) -> State:
        return State(self.advance(problem, state.x, self.value("step", state.step, state.k)), state.step, state.k + 1)

    def proven_ranges(self, problem: Problem, lipschitz: Tensor) -> dict[str, tuple[Number, Number]]:
        return {"step": (0, self.step_limit(lipschitz))}


class GradientCQ(ExtendedCQ):
    """Gradient descent on the objective of `ExtendedCQ`, in which both sets are soft.

        x⁺ = x − s(a(x − P_C x) + (1 − a)∇f(x))

    Args:
        balance: a, strictly between 0 and 1: the weight of C against Q.
        step: s, by default half of its limit 2/(a + (1 − a)L).

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Moudafi (2020).

    Example:
        >>> problem = sfp.Problem(sfp.Identity(1), torch.tensor([4.0]), C=sfp.Box(-1.0, 0.0))  # the sets are 4 apart
        >>> sfp.solve(problem, sfp.GradientCQ(balance=0.75)).x.round(decimals=2)
        tensor([1.])
    """

    def step_limit(self, lipschitz: Tensor) -> Tensor:
        return 2 / (self.balance + (1 - self.balance) * lipschitz)

    def advance(self, problem: Problem, x: Tensor, step: Number) -> Tensor:
        mu, lam = self.yosida()
        return x - column(step, x) * ((x - resolve(problem, x, mu)) / mu + smoothed_gradient(problem, x, lam) / lam)


class TightFrameCQ(ExtendedCQ):
    """The form of `ExtendedCQ` for a tight frame, AAᴴ = νI, where the step towards Q is an exact prox.

        w = x − sa(x − P_C x),  x⁺ = w − s(1 − a)/(1 + s(1 − a)ν)·∇f(w)

    Args:
        balance: a, strictly between 0 and 1: the weight of C against Q.
        step: s, by default half of its limit 2/a.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Moudafi (2020).

    Example:
        >>> problem = sfp.Problem(sfp.Identity(1), torch.tensor([4.0]), C=sfp.Box(-1.0, 0.0))  # the sets are 4 apart
        >>> sfp.solve(problem, sfp.TightFrameCQ()).x.round(decimals=2)
        tensor([2.])
    """

    def check(self, problem: Problem) -> None:
        super().check(problem)
        problem.A.require_tight("TightFrameCQ", problem.zeros())

    def step_limit(self, lipschitz: Tensor) -> Tensor:
        return torch.full_like(lipschitz, 2 / self.balance)

    def advance(self, problem: Problem, x: Tensor, step: Number) -> Tensor:
        mu, lam = self.yosida()
        w = x - column(step / mu, x) * (x - resolve(problem, x, mu))
        smoothing = step * problem.A.frame_constant(x) + lam
        return w - column(step / smoothing, x) * smoothed_gradient(problem, w, smoothing)


class SplitForwardBackward(SplitGradientLayer):
    """Forward-backward splitting for a `SplitProblem`, which smooths U alone.

        x⁺ = J^T_s(x − (s/λ)·Aᴴ(I − J^U_λ)Ax),  where J^T_s = (I + sT)⁻¹

    For sets the resolvents J are the projections, and it is `CQ`.

    Args:
        smoothing: λ, the positive index of U's Yosida approximation (I − J^U_λ)/λ.
        step: s, by default half of its limit 2λ/L.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Moudafi (2020).

    Example:
        >>> problem = sfp.SplitProblem(sfp.Identity(2), T=sfp.L1(1.0), U=sfp.Point(torch.tensor([3.0, 0.5])))
        >>> sfp.solve(problem, sfp.SplitForwardBackward(smoothing=0.25)).x  # b, soft-thresholded by λ
        tensor([2.7500, 0.2500])
    """

    def __init__(self, *, smoothing: float = 1.0, step: Setting = None) -> None:
        super().__init__(step=step)
        if not smoothing > 0:
            raise ValueError(f"smoothing must be positive, got {smoothing}")
        self.smoothing = smoothing

    def yosida(self) -> tuple[float, float]:
        return 0.0, self.smoothing

    def forward(self, state: State, problem: Problem) -> State:
        step = self.value("step", state.step, state.k)
        return State(split_step(problem, state.x, step, 0.0, self.smoothing), state.step, state.k + 1)

    def proven_ranges(self, problem: Problem, lipschitz: Tensor) -> dict[str, tuple[Number, Number]]:
        return {"step": (0, 2 * self.smoothing / lipschitz)}
