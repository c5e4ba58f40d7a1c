"""Solvers for argmin ½‖Ay − b‖² + (ρ/2)‖y − v‖², at any ρ.

Each is a tuple of tensors, so that it can sit in a layer's state.
"""

from typing import NamedTuple, Protocol

from torch import Tensor

from ..linalg import conjugate_gradients, multiply, shared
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
