"""Forward-backward steps with the extra freedom that learned networks use."""

import math

import torch
from torch import Tensor, nn

from ..operators.ridge import multiply
from ..problem import Problem
from ..tensors import largest, like, norm
from .forward_backward import ForwardBackward, State, descend


class SelectiveISTA(ForwardBackward):
    """ISTA in which the `trusted` largest entries that pass the threshold are not shrunk (Chen et al., 2018)."""

    trusted = 0

    def backward(
        self, problem: Problem, x: Tensor, step: float | Tensor, memory: Tensor | None, k: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        shrunk, memory = super().backward(problem, x, step, memory, k)
        if not self.trusted:
            return shrunk, memory
        return torch.where(largest(x.detach().abs(), self.trusted) & (shrunk != 0), x, shrunk), memory


class CoupledISTA(SelectiveISTA):
    """x⁺ = S_θ(x + s(A + ‖A‖·offset)ᴴ(b − Ax)), with a learned offset that starts at zero."""

    def __init__(self, shape: tuple[int, int], dtype: torch.dtype) -> None:
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(shape, dtype=dtype))

    def gradient(self, problem: Problem, x: Tensor) -> Tensor:
        residual = problem.residual(x)
        learned = multiply(residual, self.offset.to(x.dtype).conj())
        return problem.A.rmatvec(residual) + problem.lipschitz(x).sqrt() * learned


class FreeISTA(CoupledISTA):
    """x⁺ = S_θ(W₁b + W₂x), with each matrix learned as an offset from ISTA's (Gregor and LeCun, 2010)."""

    def __init__(self, shape: tuple[int, int], dtype: torch.dtype) -> None:
        super().__init__(shape, dtype)
        self.recurrent = nn.Parameter(torch.zeros(shape[1], shape[1], dtype=dtype))

    def gradient(self, problem: Problem, x: Tensor) -> Tensor:
        # Mixing b in through the residual spans the same pairs of matrices, and trains much faster.
        return super().gradient(problem, x) + problem.lipschitz(x) * multiply(x, self.recurrent.to(x.dtype))


class AdaptiveFBS(ForwardBackward):
    """v = x − s·∇f(x) + β(x − x⁻), x⁺ = prox(v) at the threshold θ = c·‖∇f(x)‖/√n, which follows each sample's error.

    A firmness q > 0 then gives each survivor back up to q times its size, as the firm threshold does.
    """

    learnable = ("step", "threshold", "alpha", "momentum", "firmness")

    def forward(self, state: State, problem: Problem) -> State:
        assert problem.penalty is not None
        x, k = state.x, state.k
        gradient = problem.gradient(x)
        v = descend(x, self.value("step", state.step, k), gradient)
        v = v + self.value("momentum", 0.0, k) * (x - state.previous)
        level = norm(gradient).squeeze(-1) / (math.sqrt(x.shape[-1]) * like(problem.penalty.weight, x))
        shrunk, memory = self.backward(problem, v, level, state.memory, k)
        if self.varies("firmness"):
            size, sign = shrunk.abs(), shrunk.sgn() if x.is_complex() else shrunk.detach().sign()
            gain = self.value("firmness", 0.0, k) * size
            shrunk = torch.addcmul(shrunk, sign, gain - (gain - (v.abs() - size).relu()).relu())
        return State(shrunk, x, memory, state.step, k + 1)
