"""An operator whose adjoint has been swapped for something nearer its inverse."""

from typing import Self

import torch
from torch import Tensor

from ..linalg import multiply
from ..portable import eigvalsh
from ..tensors import column, conjugate, nonzero, precision, without_autocast
from .base import Operator
from .dense import Dense
from .lanczos import random_direction, top_eigenvalue

_LANCZOS_STEPS = 48
_STABLE_REACH = 1.9  # the largest eigenvalue of WᴴA. Past 2 the iteration diverges on dense signals.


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

    def with_norm(self, like: Tensor | None = None) -> Self:
        """A's own norm too, in which layers measure their learned matrices."""
        return super().with_norm(like).replace(A=self.A.with_norm(like))

    def estimate_norm(self, like: Tensor) -> Tensor:
        return like.real.new_ones(())


def least_coherent(A: Dense) -> Dense:
    """W with wᵢ = (AAᴴ)⁻¹aᵢ/(aᵢᴴ(AAᴴ)⁻¹aᵢ), which makes WᴴA as near the identity as it can be (Liu et al., 2019)."""
    W = _pseudo_inverse(A.matrix)
    return Dense((W * _inverse_diagonal(W, A.matrix)).resolve_conj().contiguous())


def stable_least_coherent(A: Dense, condition: float | None) -> Dense:
    """`least_coherent`, times the largest step up to 1 with which x + Wᴴ(b − Ax) cannot diverge.

    Args:
        condition: if given, AAᴴ is shifted by just enough of I to bring A's condition number down to this, so that W
            does not amplify noise along the directions that A hardly sees.
    """
    matrix = A.matrix
    W = _pseudo_inverse(matrix) if condition is None else _shifted_inverse(matrix, condition)
    factors = _inverse_diagonal(W, matrix)
    roots = (nonzero(factors).sqrt() * (factors > 0)).squeeze(-2)
    start = random_direction(A.shape[1], matrix).expand(*A.batch_shape, -1)
    # WᴴA has the eigenvalues of this Hermitian map.
    top = top_eigenvalue(lambda v: roots * multiply(A.matvec(roots * v), conjugate(W)), start, _LANCZOS_STEPS)
    step = _STABLE_REACH / top.clamp(min=_STABLE_REACH)
    return Dense((W * factors * step[..., None, None]).resolve_conj().contiguous())


def _pseudo_inverse(matrix: Tensor) -> Tensor:
    return conjugate(torch.linalg.pinv(matrix, rtol=column(100 * precision(matrix), matrix))).mT


def _shifted_inverse(matrix: Tensor, condition: float) -> Tensor:
    """(AAᴴ + ρI)⁻¹A."""
    if matrix.shape[-2] > matrix.shape[-1]:
        return conjugate(_shifted_inverse(conjugate(matrix).mT, condition)).mT
    scale = nonzero(matrix.detach().abs().amax((-2, -1), keepdim=True))
    unit = matrix / scale
    with without_autocast(unit):
        gram = unit @ conjugate(unit).mT
        values = eigvalsh(gram)
        shift = (nonzero(values[..., -1:]) / condition**2 - values[..., :1]).relu()
        return torch.linalg.solve(gram + shift.expand_as(values).diag_embed(), unit) / scale


def _inverse_diagonal(W: Tensor, matrix: Tensor) -> Tensor:
    """1/(wᵢᴴaᵢ) as a row, with 0 for a column that A does not see."""
    diagonal = (conjugate(W) * matrix).sum(-2, keepdim=True).real
    return (diagonal > precision(W)) / nonzero(diagonal)
