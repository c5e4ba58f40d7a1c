"""Forward-backward steps with the extra freedom that learned networks use."""

import math

import torch
from torch import Tensor, nn

from ...operators import Dense, Operator, Repeated
from ...operators.preconditioned import Preconditioned
from ...operators.structured import multiply_each
from ...problem import Problem
from ...tensors import column, conjugate, kth_largest, like, nonzero, norm
from ..forward_backward import ForwardBackward, State, descend


class SelectiveISTA(ForwardBackward):
    """ISTA in which the largest entries that pass the threshold are not shrunk (Chen et al., 2018).

    Attributes:
        trusted: how many they are, as a percentage of all entries.
    """

    trusted = 0.0

    def count_trusted(self, n: int) -> int:
        return int(self.trusted / 100 * n)

    def backward(
        self, problem: Problem, x: Tensor, step: float | Tensor, memory: Tensor | None, k: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        shrunk, memory = super().backward(problem, x, step, memory, k)
        count = self.count_trusted(problem.A.shape[1])
        if not count:
            return shrunk, memory
        return within(problem, selected(shrunk, x, count)), memory


class CoupledISTA(SelectiveISTA):
    """x⁺ = S_θ(x + s(W + offset)ᴴ(b − Ax)), where W is A or its preconditioner, and the offset is in W's units."""

    def __init__(self, shape: tuple[int, int], dtype: torch.dtype) -> None:
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(shape, dtype=dtype))

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_offset(self.offset, problem.A)

    def unit(self, problem: Problem, x: Tensor) -> Tensor:
        """About the norm of W."""
        A = problem.A
        return 1 / nonzero(A.A.norm_bound(x)) if isinstance(A, Preconditioned) else problem.lipschitz(x).sqrt()

    def gradient(self, problem: Problem, x: Tensor) -> Tensor:
        A, residual, offset, unit = problem.A, problem.residual(x), self.offset.to(x.dtype), self.unit(problem, x)
        W = A.W if isinstance(A, Preconditioned) else A
        W = W.operator if isinstance(W, Repeated) else W
        if isinstance(W, Dense) and W.matrix.shape == offset.shape and not unit.ndim:  # one product in place of two
            return multiply_each(residual, conjugate(torch.addcmul(W.matrix, like(unit, x), offset)))
        return A.rmatvec(residual) + column(unit, x) * multiply_each(residual, conjugate(offset))


class FreeISTA(CoupledISTA):
    """x⁺ = S_θ(W₁b + W₂x), with each matrix learned as an offset from ISTA's (Gregor and LeCun, 2010)."""

    def __init__(self, shape: tuple[int, int], dtype: torch.dtype) -> None:
        super().__init__(shape, dtype)
        self.recurrent = nn.Parameter(torch.zeros(shape[1], shape[1], dtype=dtype))

    def gradient(self, problem: Problem, x: Tensor) -> Tensor:
        # Mixing b in through the residual spans the same pairs of matrices, and trains much faster.
        gradient, mixed = super().gradient(problem, x), multiply_each(x, self.recurrent.to(x.dtype))
        return gradient + (mixed if isinstance(problem.A, Preconditioned) else column(problem.lipschitz(x), x) * mixed)


class AdaptiveFBS(ForwardBackward):
    """v = x − s·∇f(x) + β(x − x⁻), x⁺ = prox(v) at the threshold θ = c·‖∇f(x)‖/√n, which follows each sample's error.

    With a penalty on groups, n counts the groups. A firmness q > 0 then gives each survivor back up to q times its
    size, as the firm threshold does.
    """

    learnable = ("step", "threshold", "alpha", "momentum", "firmness")

    def forward(self, state: State, problem: Problem) -> State:
        assert problem.penalty is not None
        x, k = state.x, state.k
        gradient = problem.gradient(x)
        v = descend(x, self.value("step", state.step, k), gradient)
        v = v + self.value("momentum", 0.0, k) * (x - state.previous)
        level = norm(gradient).squeeze(-1) / (math.sqrt(count_groups(problem)) * like(problem.penalty.weight, x))
        shrunk, memory = self.backward(problem, v, level, state.memory, k)
        if self.varies("firmness"):
            shrunk = within(problem, firmed(shrunk, v, self.value("firmness", 0.0, k)))
        return State(shrunk, x, memory, state.step, k + 1)


def count_groups(problem: Problem) -> int:
    n = problem.A.shape[1]
    slopes = None if problem.penalty is None else problem.penalty.slopes(n)
    return n if slopes is None or slopes.groups is None else slopes.groups.number


def check_offset(offset: Tensor, A: Operator) -> None:
    A = A.A if isinstance(A, Preconditioned) else A
    if tuple(offset.shape) not in (A.shape, A.operator.shape if isinstance(A, Repeated) else None):
        raise ValueError(f"A has shape {A.shape}, but this network's matrices were learned for {tuple(offset.shape)}")


def within(problem: Problem, x: Tensor) -> Tensor:
    """Undoing some of the prox may have taken x out of C."""
    return x if problem.C is None else problem.C.project(x)


def selected(shrunk: Tensor, original: Tensor, count: int) -> Tensor:
    """The survivors of a threshold that are among the `count` largest entries get their whole size back."""
    sizes = original.detach().abs()
    return torch.where((sizes >= kth_largest(sizes, count)) & (shrunk != 0), original, shrunk)


def firmed(shrunk: Tensor, original: Tensor, firmness: Tensor) -> Tensor:
    """Each survivor of a threshold gets back up to `firmness` times its size."""
    size, sign = shrunk.abs(), shrunk.sgn() if shrunk.is_complex() else shrunk.detach().sign()
    gain = firmness * size
    return torch.addcmul(shrunk, sign, gain - (gain - (original.abs() - size).relu()).relu())
