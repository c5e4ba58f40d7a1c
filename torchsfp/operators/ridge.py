"""Solvers for argmin ½‖Ay − b‖² + (ρ/2)‖y − v‖², at any ρ.

Each is a tuple of tensors, so that it can sit in a layer's state.
"""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import torch
from torch import Tensor

from ..tensors import inner, length, nonzero, precision, without_autocast

if TYPE_CHECKING:
    from .base import Operator


class Ridge(Protocol):
    def encode(self, b: Tensor) -> Tensor:
        """b in the form that `solve` takes, computed once if b is fixed."""

    def solve(self, A: "Operator", encoded: Tensor, v: Tensor, rho: Tensor, guess: Tensor) -> Tensor:
        """The minimiser. Iterative solvers start from `guess`."""


class SpectralRidge(NamedTuple):
    """Through the thin SVD A = U·diag(values)·Vh. The first dimension of each factor is 1 or the batch."""

    U: Tensor
    values: Tensor
    Vh: Tensor

    def encode(self, b: Tensor) -> Tensor:
        return multiply(b, _shared(self.U).conj())

    def analyse(self, v: Tensor) -> Tensor:
        """Av in the basis U."""
        return _shared(self.values) * multiply(v, _shared(self.Vh).mT)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return multiply(coefficients, _shared(self.Vh).conj())

    def solve(self, A: "Operator", encoded: Tensor, v: Tensor, rho: Tensor, guess: Tensor) -> Tensor:
        values = _shared(self.values)
        return v + self.synthesise(values / (values.square() + rho) * (encoded - self.analyse(v)))


class TightRidge(NamedTuple):
    """For AAᴴ = νI."""

    frame_bound: float

    def encode(self, b: Tensor) -> Tensor:
        return b

    def solve(self, A: "Operator", encoded: Tensor, v: Tensor, rho: Tensor, guess: Tensor) -> Tensor:
        return v + A.rmatvec(encoded - A.matvec(v)) / (self.frame_bound + rho)


class IterativeRidge(NamedTuple):
    """By conjugate gradients. A fixed count never waits on the device, and warm starts make it exact in the limit."""

    steps: int = 8

    def encode(self, b: Tensor) -> Tensor:
        return b

    def solve(self, A: "Operator", encoded: Tensor, v: Tensor, rho: Tensor, guess: Tensor) -> Tensor:
        residual = A.rmatvec(encoded - A.matvec(guess)) + rho * (v - guess)
        scale = nonzero(length(residual.detach())).unsqueeze(-1)
        direction = residual = residual / scale
        change, energy = torch.zeros_like(residual), inner(residual, residual).unsqueeze(-1)
        for _ in range(self.steps):
            image = A.rmatvec(A.matvec(direction)) + rho * direction
            live = energy > precision(v) ** 2  # past this, 0/0 would spoil the gradients
            step = live * energy / torch.where(live, inner(direction, image).unsqueeze(-1), 1)
            change, residual = change + step * direction, residual - step * image
            previous, energy = energy, inner(residual, residual).unsqueeze(-1)
            direction = residual + live * energy / torch.where(live, previous, 1) * direction
        return guess + scale * change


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


def _shared(factor: Tensor) -> Tensor:
    return factor[0] if len(factor) == 1 else factor
