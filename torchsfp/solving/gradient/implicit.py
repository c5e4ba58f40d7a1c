"""The autograd node behind every gradient of `solve`."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from ...errors import ConvergenceWarning, warn
from ...linalg import Map
from ...precision import full_precision

NO_FORWARD_MODE = "solve has no forward-mode derivative here: use reverse mode, or differentiate an Unrolled stack"


class Transposed(NamedTuple):
    """Jᵀ times a gradient, the samples for which that is not unique, and those whose x is too rough for it."""

    product: Tensor
    singular: Tensor
    loose: Tensor


def implicit(
    condition: Tensor, transposed: Callable[[Tensor], Transposed], direct: Map | None, size: int = 0
) -> Tensor:
    """Zeros, `size` to a row, whose derivative is J times that of `condition`. `direct` multiplies by J, if it can."""
    return _Implicit.apply(condition, transposed, direct, size or condition.shape[-1])


class _Context(FunctionCtx):
    transposed: Callable[[Tensor], Transposed]
    direct: Map | None
    saved_tensors: tuple[Tensor, ...]


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, condition: Tensor, transposed: Callable, direct: Map | None, size: int) -> Tensor:
        ctx.transposed, ctx.direct = transposed, direct
        zeros = condition.new_zeros(()).expand(len(condition), size)
        ctx.save_for_backward(zeros)
        return zeros

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        product = _Transpose.apply(gradient, ctx.transposed, ctx.direct)
        if torch.is_grad_enabled():  # J changes with the inputs, and autograd must not take that change for zero
            product = product + _Refusal.apply(*ctx.saved_tensors)
        return product, None, None, None


class _Transpose(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: _Context, gradient: Tensor, transposed: Callable[[Tensor], Transposed], direct: Map | None
    ) -> Tensor:
        with full_precision(gradient):
            ctx.direct, result = direct, transposed(gradient)
        singular, loose = torch.stack([result.singular.sum(), result.loose.sum()]).tolist()
        if loose:
            cause = "are not solved closely enough: lower tol, or raise max_iter"
            warn(f"the implicit gradient is in doubt, since {loose} samples {cause}", ConvergenceWarning)
        elif singular:
            warn(
                f"the implicit gradient is approximate: {singular} samples' solutions are not unique",
                ConvergenceWarning,
            )
        return result.product

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: _Context, tangent: Tensor) -> tuple[Tensor, None, None]:
        if ctx.direct is None:
            raise NotImplementedError(NO_FORWARD_MODE)
        return ctx.direct(tangent), None, None


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, zeros: Tensor) -> Tensor:
        return zeros.new_zeros(())

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> Tensor:
        raise NotImplementedError("solve has no second derivative: differentiate an Unrolled stack instead")
