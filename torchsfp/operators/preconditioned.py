"""An operator whose adjoint has been swapped for something nearer its inverse."""

import torch
from torch import Tensor

from ..tensors import column, nonzero, precision
from .base import Operator
from .dense import Dense


class Preconditioned(Operator):
    """Applies A forwards and Wᴴ backwards, so that a layer's "gradient" is Wᴴ(Ax − b) and its default step is 1.

    Only fixed-depth networks may use it: certificates and norms assume a true adjoint.
    """

    def __init__(self, A: Operator, W: Operator) -> None:
        super().__init__(A.output_shape, A.input_shape)
        self.A, self.W = A, W

    @property
    def dtype(self) -> torch.dtype | None:
        return self.A.dtype

    def matvec(self, x: Tensor) -> Tensor:
        return self.A.matvec(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.W.rmatvec(y)

    def estimate_norm(self, like: Tensor) -> Tensor:
        return like.real.new_ones(())


def least_coherent(A: Dense) -> Dense:
    """W with wᵢ = (AAᴴ)⁻¹aᵢ/(aᵢᴴ(AAᴴ)⁻¹aᵢ), which makes WᴴA as near the identity as it can be (Liu et al., 2019)."""
    W = torch.linalg.pinv(A.matrix, rtol=column(100 * precision(A.matrix), A.matrix)).mH
    diagonal = (W.conj() * A.matrix).sum(-2, keepdim=True).real
    return Dense((W / nonzero(diagonal) * (diagonal > precision(W))).resolve_conj().contiguous())
