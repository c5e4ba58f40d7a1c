"""Two methods for a null point of T + U that use only the two resolvents."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...operators import Dense, Identity
from ...problem import Problem
from ...tensors import Number
from ..base import Setting, counter
from .split import SplitLayer, resolve

_EVENTUALLY = 1e6


class State(NamedTuple):
    """x is the answer so far: the iterate z, or the step-weighted mean of the iterates."""

    x: Tensor
    z: Tensor
    total: Tensor
    k: Tensor


class Passty(SplitLayer[State]):
    """Passty's method for a null point of T + U, which applies the two resolvents in turn.

        x⁺ = J^T_λ(J^U_λ(x)),  where J^T_λ = (I + λT)⁻¹

    It needs A = I. For sets it is alternating projections. With a fixed λ it solves the problem with U smoothed by λ.
    For 0 ∈ (T + U)x itself, let λ fall to zero with an infinite sum, and average.

    Args:
        step: λ, 1 by default.
        average: return the λ-weighted mean of the iterates.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Passty (1979).

    Example:
        >>> problem = sfp.SplitProblem(sfp.Identity(2), T=sfp.L1(1.0), U=sfp.Point(torch.tensor([3.0, 0.5])))
        >>> sfp.solve(problem, sfp.Passty()).x
        tensor([2., 0.])
    """

    def __init__(self, *, step: Setting = None, average: bool = False) -> None:
        super().__init__(step=step)
        self.average = average

    def check(self, problem: Problem) -> None:
        super().check(problem)
        A = problem.A
        if (
            isinstance(A, Dense)
            and A.shape[0] == A.shape[1]
            and (A.matrix.cpu() == torch.eye(A.shape[0], device="cpu")).all()
        ):
            return
        if not isinstance(A, Identity):
            self.refuse("an A other than the identity", "SplitForwardBackward")

    def yosida(self) -> tuple[float, float]:
        # A schedule is judged by where it is heading.
        step = self.value("step", 1.0, torch.tensor(_EVENTUALLY, dtype=torch.float64, device="cpu"))
        return 0.0, step.item() if isinstance(step, Tensor) else step

    def start(self, problem: Problem, x: Tensor) -> State:
        return State(x, x, counter(x), counter(x))

    def advance(self, problem: Problem, z: Tensor, step: Number) -> Tensor:
        return resolve(problem, problem.Q.resolvent(z, step), step)

    def forward(self, state: State, problem: Problem) -> State:
        step = self.value("step", 1.0, state.k)
        z, total = self.advance(problem, state.z, step), state.total + step
        return State(state.x + step / total * (z - state.x) if self.average else z, z, total, state.k + 1)


class Barycentric(Passty):
    """The barycentric proximal method for a null point of T + U, which averages the two resolvents.

        x⁺ = (λ·J^T_μ(x) + μ·J^U_λ(x))/(λ + μ),  where J^T_μ = (I + μT)⁻¹

    It needs A = I, and smooths both operators. For sets it is averaged projections.

    Args:
        step: λ, 1 by default.
        ratio: μ/λ.
        average: return the λ-weighted mean of the iterates.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Lehdili and Lemaire (1999).

    Example:
        >>> problem = sfp.Problem(sfp.Identity(1), torch.tensor([4.0]), C=sfp.Box(-1.0, 0.0))  # the sets are 4 apart
        >>> sfp.solve(problem, sfp.Barycentric(ratio=3.0)).x
        tensor([3.])
    """

    def __init__(self, *, step: Setting = None, ratio: float = 1.0, average: bool = False) -> None:
        super().__init__(step=step, average=average)
        if not ratio > 0:
            raise ValueError(f"ratio must be positive, got {ratio}")
        self.ratio = ratio

    def yosida(self) -> tuple[float, float]:
        _, lam = super().yosida()
        return self.ratio * lam, lam

    def advance(self, problem: Problem, z: Tensor, step: Number) -> Tensor:
        mixed = resolve(problem, z, self.ratio * step) + self.ratio * problem.Q.resolvent(z, step)
        return mixed / (1 + self.ratio)
