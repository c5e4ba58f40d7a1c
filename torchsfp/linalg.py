"""The batched linear algebra that layers, methods and gradients share."""

from collections.abc import Callable

import torch
from torch import Tensor

from .tensors import inner, length, nonzero, precision, without_autocast


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor], right: Tensor, steps: int, precondition: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """For each row, the y with apply(y) = right, as far as `steps` steps from zero reach."""
    scale = nonzero(length(right.detach())).unsqueeze(-1)
    residual, change = right / scale, torch.zeros_like(right)
    direction = residual if precondition is None else precondition(residual)
    energy = inner(residual, direction).unsqueeze(-1)
    rounding = precision(right) ** 2 * energy.detach()
    for remaining in reversed(range(steps)):
        image, live = apply(direction), energy > rounding  # past this, 0/0 would spoil the gradients
        step = live * energy / torch.where(live, inner(direction, image).unsqueeze(-1), 1)
        change = change + step * direction
        if remaining:
            residual = residual - step * image
            bent = residual if precondition is None else precondition(residual)
            previous, energy = energy, inner(residual, bent).unsqueeze(-1)
            direction = bent + live * energy / torch.where(live, previous, 1) * direction
    return scale * change


def multiply(x: Tensor, matrix: Tensor, plus: Tensor | None = None, factor: float = 1.0) -> Tensor:
    """Each row of x times a shared matrix, or times its own; with `plus`, that plus `factor` times the product.

    Autocast is kept out: 8 bits would cap the accuracy.
    """
    with without_autocast(x):
        if plus is None:
            if x.ndim == matrix.ndim == 3 and x.shape[1] == len(matrix):  # broadcasting would copy the matrices
                return (x.transpose(0, 1) @ matrix).transpose(0, 1)
            return x @ matrix if matrix.ndim == 2 else (x.unsqueeze(-2) @ matrix).squeeze(-2)
        if matrix.ndim == 2:
            return torch.addmm(plus, x, matrix, alpha=factor)
        return torch.baddbmm(plus.unsqueeze(-2), x.unsqueeze(-2), matrix, alpha=factor).squeeze(-2)


def shared(factor: Tensor) -> Tensor:
    """A state's matrix without its first dimension, if the batch shares it."""
    return factor[0] if len(factor) == 1 else factor


def solve_positive(system: Tensor, sides: Tensor) -> Tensor:
    """For right sides `(count, batch, size)`, without a wait. Where rounding spoils a system, the answer is finite."""
    factor = torch.linalg.cholesky_ex(system)[0]
    half = torch.linalg.solve_triangular(factor, sides.permute(1, 2, 0), upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).permute(2, 0, 1).nan_to_num(0, 0, 0)
