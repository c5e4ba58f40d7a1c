"""Solvers for argmin ½‖Ay − b‖² + (ρ/2)‖y − v‖², at any ρ.

Each is a tuple of tensors, so that it can sit in a layer's state.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..tensors import inner, length, nonzero, precision, without_autocast
from .products import Products


class Ridge(Protocol):
    def encode(self, b: Tensor) -> Tensor:
        """b in the form that `solve` takes, computed once if b is fixed."""

    def solve(self, A: Products, encoded: Tensor, v: Tensor, rho: Tensor, guess: Tensor) -> Tensor:
        """The minimiser. Iterative solvers start from `guess`."""


class SpectralRidge(NamedTuple):
    """Through the thin SVD A = U·diag(values)·Vh. The first dimension of each factor is 1 or the batch."""

    U: Tensor
    values: Tensor
    Vh: Tensor

    def encode(self, b: Tensor) -> Tensor:
        return multiply(b, shared(self.U).conj())

    def analyse(self, v: Tensor) -> Tensor:
        """Av in the basis U."""
        return shared(self.values) * multiply(v, shared(self.Vh).mT)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return multiply(coefficients, shared(self.Vh).conj())

    def solve(self, A: Products, encoded: Tensor, v: Tensor, rho: Tensor, guess: Tensor) -> Tensor:
        values = shared(self.values)
        return v + self.synthesise(values / (values.square() + rho) * (encoded - self.analyse(v)))


class TrainableRidge(NamedTuple):
    """For a matrix that trains. The SVD's own gradient is infinite where singular values tie, as in a tight frame.

    So `svd` is held fixed, and A gets its gradient through the optimality condition Aᴴ(b − Ay) = ρ(y − v).
    """

    svd: SpectralRidge

    def encode(self, b: Tensor) -> Tensor:
        return b

    def solve(self, A: Products, encoded: Tensor, v: Tensor, rho: Tensor, guess: Tensor) -> Tensor:
        y = self.svd.solve(A, self.svd.encode(encoded), v, rho, guess)
        descent = A.rmatvec(encoded.detach() - A.matvec(y.detach()))
        change = (descent - descent.detach()) / rho.detach()  # zero, with the gradient of the condition
        return y + self.svd.solve(A, change.new_zeros(()), change, rho.detach(), guess)


class TightRidge(NamedTuple):
    """For AAᴴ = νI."""

    frame_bound: float

    def encode(self, b: Tensor) -> Tensor:
        return b

    def solve(self, A: Products, encoded: Tensor, v: Tensor, rho: Tensor, guess: Tensor) -> Tensor:
        return v + A.rmatvec(encoded - A.matvec(v)) / (self.frame_bound + rho)


class IterativeRidge(NamedTuple):
    """By conjugate gradients. A fixed count never waits on the device, and warm starts make it exact in the limit."""

    steps: int = 8

    def encode(self, b: Tensor) -> Tensor:
        return b

    def solve(self, A: Products, encoded: Tensor, v: Tensor, rho: Tensor, guess: Tensor) -> Tensor:
        residual = A.rmatvec(encoded - A.matvec(guess)) + rho * (v - guess)
        return guess + conjugate_gradients(lambda d: A.rmatvec(A.matvec(d)) + rho * d, residual, self.steps)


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
