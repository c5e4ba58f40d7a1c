"""The regularised least-squares step of a model-based network."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .batched import Module
from .linalg import conjugate_gradients
from .operators import Operator
from .operators.base import flatten
from .operators.convert import OperatorLike
from .problem import Problem
from .tensors import (
    ArrayLike,
    as_count,
    as_tensor,
    broadcast_shape,
    column,
    has_values,
    like,
    real_rows,
    rows_like,
    without_autocast,
)

Map = Callable[[Tensor], Tensor]


class DataConsistency(Module):
    """Pulls an estimate z towards the measurements, as the least-squares step of a model-based network.

        x = argmin ½‖Ax − b‖² + (weight/2)‖x − z‖²

    It runs conjugate gradients from z. The gradient is that of the exact minimiser, and reaches z, b, the weight and
    A's own tensors. The backward pass is one more solve, so no iterate is kept. A second derivative raises an error.

    Args:
        weight: positive; a scalar or one per sample, `(...)`. It trains, through a factor that starts at 1.
        max_iter: the conjugate-gradient steps in the forward pass, and again in the backward pass. About 4·‖A‖/√weight
            of them give three digits.

    Returns:
        Called as `step(z, A, b)`, with z `(..., *A.input_shape)` and b `(..., *A.output_shape)`, it gives x in z's
        shape.

    References:
        Aggarwal et al. (2019), where it is the data-consistency step of MoDL.

    Example:
        >>> step = sfp.DataConsistency(weight=1.0)
        >>> step(torch.zeros(2), torch.eye(2), torch.tensor([2.0, 4.0])).tolist()  # halfway from z to b
        [1.0, 2.0]
    """

    initial_weight: Tensor

    def __init__(self, weight: ArrayLike = 0.3, max_iter: int = 8) -> None:
        super().__init__()
        weight = as_tensor(weight, "weight")
        if weight.is_complex() or (has_values(weight) and not ((weight > 0) & weight.isfinite()).all()):
            raise ValueError(f"weight must be positive and finite, got {weight.tolist()}")
        self.max_iter = as_count(max_iter, "max_iter", 1)
        if isinstance(weight, nn.Parameter):
            self.initial_weight = weight
        else:
            self.register_buffer("initial_weight", weight)
        self.log_factor = nn.Parameter(torch.zeros(()))

    @property
    def weight(self) -> Tensor:
        """The weight as it has been trained."""
        factor = self.log_factor.exp()
        return factor * (self.initial_weight if factor.is_cpu else like(self.initial_weight, factor))

    def forward(self, z: ArrayLike, A: OperatorLike, b: ArrayLike) -> Tensor:
        problem = Problem(A, as_tensor(b, "b"))
        A, measured = problem.A, problem.Q.point()
        assert measured is not None
        rows = flatten(as_tensor(z, "z"), A.input_shape, "z")
        A.check_batch(tuple(rows.shape[:-1]), "z")
        batch = broadcast_shape(rows.shape[:-1], problem.batch_shape)
        if torch.Size(batch).numel() > max(rows.shape[:-1].numel(), torch.Size(problem.batch_shape).numel()):
            raise ValueError(
                f"z has batch shape {tuple(rows.shape[:-1])}, which would be crossed with b's {problem.batch_shape}"
            )
        dtype = torch.promote_types(problem.dtype, rows.dtype)
        with without_autocast(rows):
            rows, back_projection = rows.to(dtype).expand(*batch, -1), A.rmatvec(measured.to(dtype))
        return self.solve(rows, _normal_map(A, rows), back_projection).unflatten(-1, A.input_shape)

    def solve(self, z: Tensor, normal: Map, back_projection: Tensor) -> Tensor:
        """The same step on flat rows, for a network that forms AᴴA and Aᴴb once for all its steps.

        Args:
            z: the estimate, `(..., n)`.
            normal: the function x ↦ AᴴAx, on rows `(..., n)`.
            back_projection: Aᴴb, `(..., n)`.

        Returns:
            x, `(..., n)`.
        """
        own = tuple(self.initial_weight.shape)
        if own and (len(own) >= z.ndim or broadcast_shape(own, z.shape[:-1]) != z.shape[:-1]):
            raise ValueError(f"weight has shape {own}, but must be a scalar or one per sample, {tuple(z.shape[:-1])}")
        weight, steps = column(self.weight, z), self.max_iter
        shift, start = weight.detach(), z.detach()

        @torch.no_grad()
        def inverse(right: Tensor) -> Tensor:
            # The steps are real, and sums over real pairs are twice as fast as those over complex numbers.
            def shifted(pairs: Tensor) -> Tensor:
                return torch.addcmul(real_rows(normal(rows_like(pairs, right))), shift, pairs)

            with without_autocast(right):
                return rows_like(conjugate_gradients(shifted, real_rows(right), steps), right)

        with without_autocast(z):
            image = normal(start)
            x = start + inverse(back_projection.detach() - image.detach())
            if not torch.is_grad_enabled():
                return x
            # The optimality condition at x. Its last term matters only if A trains, which `image` shows.
            condition = back_projection + weight * (z - x)
            return _Implicit.apply(condition - normal(x) if image.requires_grad else condition, (x, inverse))


def _normal_map(A: Operator, like: Tensor) -> Map:
    """x ↦ AᴴAx on flat rows, by the operator's own `normal` if it has a shorter way."""
    own = getattr(type(A), "normal", None)
    return own(A, like) if own is not None else lambda x: A.rmatvec(A.matvec(x))


class _Implicit(torch.autograd.Function):
    """Has the value x, and passes a gradient to the optimality condition through the Hermitian (AᴴA + weight·I)⁻¹."""

    @staticmethod
    def forward(ctx: Any, condition: Tensor, solved: tuple[Tensor, Map]) -> Tensor:
        x, ctx.inverse = solved
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("DataConsistency has no second derivative, so it cannot take create_graph=True")
        return ctx.inverse(gradient), None
