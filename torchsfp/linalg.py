"""The batched linear algebra that layers, methods and gradients share."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from .tensors import inner, length, nonzero, norm, precision, without_autocast

Map = Callable[[Tensor], Tensor]


def conjugate_gradients(apply: Map, right: Tensor, steps: int, precondition: Map | None = None) -> Tensor:
    """For each row, the y with apply(y) = right, as far as `steps` steps from zero reach. It never waits."""
    return _conjugate_gradients(apply, right, steps, precondition, False, 0)[0]


def solve_semidefinite(apply: Map, right: Tensor, steps: int, *, check_every: int = 0) -> tuple[Tensor, Tensor]:
    """Conjugate gradients that end for a row where the map is singular. Returns y, and ‖residual‖²/‖right‖².

    With `check_every`, it waits on the device once in so many steps, and returns when every row has ended.
    """
    return _conjugate_gradients(apply, right, steps, None, True, check_every)


def _conjugate_gradients(
    apply: Map, right: Tensor, steps: int, precondition: Map | None, semidefinite: bool, check_every: int
) -> tuple[Tensor, Tensor]:
    scale, eps = nonzero(length(right.detach())).unsqueeze(-1), precision(right)
    residual, y = right / scale, torch.zeros_like(right)
    direction = residual if precondition is None else precondition(residual)
    energy = inner(residual, direction).unsqueeze(-1)
    # Past this, 0/0 would spoil the gradients, and rounding would lead along a singular map's null space.
    rounding = eps ** (1.6 if semidefinite else 2) * energy.detach()
    for done in range(1, steps + 1):
        image, live = apply(direction), energy > rounding
        curvature = inner(direction, image).unsqueeze(-1)
        if semidefinite:
            live = live & (curvature > eps * norm(direction).square())
        step = live * energy / torch.where(live, curvature, 1)
        y = torch.addcmul(y, step, direction)
        if done == steps and not semidefinite:
            break
        residual = torch.addcmul(residual, step, image, value=-1)
        preconditioned = residual if precondition is None else precondition(residual)
        previous, energy = energy, inner(residual, preconditioned).unsqueeze(-1)
        direction = torch.addcmul(preconditioned, live * energy / torch.where(live, previous, 1), direction)
        if semidefinite:
            direction = direction * live
        if check_every and done % check_every == 0 and not direction.any():
            break
    return scale * y, energy.squeeze(-1)


def solve_bordered(u: Tensor, v: Tensor, excess: Tensor, schur: Tensor) -> tuple[Tensor, Tensor]:
    """The y and λ with Hy + λs = r and sᵀy = t, from u = H⁻¹r, v = H⁻¹s, the excess sᵀu − t and sᵀv.

    The last two, and λ, are columns. Where sᵀv is zero, 1 stands in for it.
    """
    multiplier = excess / nonzero(schur)
    return u - multiplier * v, multiplier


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


def equalising_factors(norms: Tensor, uneven: float) -> Tensor:
    """Powers of 2, which scale exactly, that bring each norm near the largest of its row.

    They are all 1 in a row whose norms differ by no more than the factor `uneven`.
    """
    shares = torch.where(norms > 0, norms / nonzero(norms.amax(-1, keepdim=True)), 1)
    return torch.where(shares.amin(-1, keepdim=True) * uneven < 1, torch.exp2(-shares.log2().round()), 1)


def linear_map(x: Tensor, apply: Map, adjoint: Map) -> Tensor:
    """apply(x) for a linear map that autograd cannot follow. Derivatives of every order use the two functions."""
    return _LinearMap.apply(x, apply, adjoint)


class _Context(FunctionCtx):
    maps: tuple[Map, Map]


class _LinearMap(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, x: Tensor, apply: Map, adjoint: Map) -> Tensor:
        ctx.maps = adjoint, apply
        return apply(x)

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _LinearMap.apply(gradient, *ctx.maps), None, None
