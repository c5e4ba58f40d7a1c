"""Iterative hard thresholding for sparse split feasibility."""

import torch
from torch import Tensor

from ..operators import Identity, Stack
from ..problem import Problem
from ..sets import Product, Sparse
from ..tensors import ArrayLike, Number
from .base import Setting
from .forward_backward import ForwardBackward


class IHT(ForwardBackward):
    """Iterative hard thresholding, a gradient step after which only the k largest entries are kept.

        x⁺ = H_k(x − s∇F(x)),  where F = f + ½dist²(x, C)

    So the problem's C is soft, and x may lie outside it. The problem takes no penalty.

    Args:
        sparsity: k, the most non-zeros in x.
        step: s. By default, and at most for the proof, 1/L, or 1/(L + 1) with a C.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Blumensath and Davies (2009). Chang, Sun and Qu (2016), for the sets.

    Example:
        >>> sfp.solve(sfp.Problem(sfp.Identity(3), torch.tensor([3.0, 0.5, -2.0])), sfp.IHT(2)).x
        tensor([ 3.,  0., -2.])
    """

    learnable = ("step", "momentum")
    takes_penalty = False

    def __init__(self, sparsity: int, *, step: Setting = None) -> None:
        super().__init__(step=step)
        self.sparsity, self.support = sparsity, Sparse(sparsity)

    def safe_step(self, problem: Problem, x: Tensor) -> Tensor:
        return 1 / (problem.lipschitz(x) + float(problem.C is not None))

    def gradient(self, problem: Problem, x: Tensor) -> Tensor:
        gradient = problem.gradient(x)
        return gradient if problem.C is None else gradient + (x - problem.C.project(x))

    def backward(
        self, problem: Problem, x: Tensor, step: Number, memory: Tensor | None, k: Tensor
    ) -> tuple[Tensor, None]:
        return self.support.project(x), None

    def target(self, problem: Problem, x: Tensor) -> Problem:
        if problem.C is None:
            return problem.replace(C=self.support)
        both = Stack([problem.A, Identity(x.shape[-1])]).replace(known_norm=self.safe_step(problem, x) ** -0.5)
        return problem.replace(A=both, Q=Product([problem.Q, problem.C], both.sizes), C=self.support)

    def proven_ranges(self, problem: Problem, lipschitz: Tensor) -> dict[str, tuple[Number, Number]]:
        return {"step": (0, 1 / (lipschitz + (problem.C is not None)))}


@torch.no_grad()
def is_l_stationary(
    problem: Problem, x: ArrayLike, sparsity: int, *, L: float | None = None, tol: float = 1e-5
) -> Tensor:
    """Tests whether each x is L-stationary, which means a fixed point of `IHT` with the step 1/L.

        ‖x‖₀ ≤ k,  ∇ᵢF = 0 on the support,  and elsewhere |∇ᵢF| ≤ L·(the k-th largest |xⱼ|)

    F = f + ½dist²(x, C) is IHT's objective.

    Args:
        problem: one without a penalty.
        x: the points to test, `(..., *A.input_shape)`.
        sparsity: k.
        L: by default, the inverse of IHT's default step.
        tol: the slack in the conditions on ∇F, relative to L‖x‖∞.

    Returns:
        A boolean for each sample, in the batch's shape.

    References:
        Beck and Eldar (2013). Chang, Sun and Qu (2016).

    Example:
        >>> problem = sfp.Problem(sfp.Identity(2), torch.tensor([3.0, 1.0]))
        >>> sfp.is_l_stationary(problem, torch.tensor([[3.0, 0.0], [0.0, 1.0]]), sparsity=1)
        tensor([ True, False])
    """
    layer = IHT(sparsity)
    layer.check(problem)
    flat, x, batch = problem.flattened(x)
    step = layer.safe_step(flat, x).unsqueeze(-1) if L is None else 1 / L
    sizes = torch.nn.functional.pad(x.abs().sort(-1, descending=True).values, (0, 1))
    smallest = sizes[:, min(sparsity - 1, x.shape[-1]), None] if sparsity else torch.inf
    allowed = torch.where(x != 0, 0, smallest) + tol * sizes[:, :1]
    stationary = (step * layer.gradient(flat, x).abs() <= allowed).all(-1)
    return (stationary & ((x != 0).sum(-1) <= sparsity)).reshape(batch)
