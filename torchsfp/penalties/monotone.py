"""A monotone operator that need not be the gradient of anything."""

import torch
from torch import Tensor

from ..portable import eigvalsh
from ..sets import Resolvent
from ..tensors import ArrayLike, Number, column, has_values, like, precision


class MonotoneLinear(Resolvent):
    """An affine monotone operator for `SplitProblem`, which need not be the gradient of anything.

        T(x) = matrix·x − offset

    Args:
        matrix: `(..., n, n)`, where matrix + matrixᴴ is positive semidefinite. A quarter turn is an example.
        offset: a number or `(..., n)`.

    Returns:
        A module whose `resolvent(x, step)` solves (I + step·matrix)y = x + step·offset for y `(..., n)`.

    Raises:
        ValueError: if the matrix is not monotone.

    Example:
        >>> quarter_turn = sfp.MonotoneLinear([[0.0, -1.0], [1.0, 0.0]])
        >>> quarter_turn.resolvent(torch.tensor([2.0, 0.0]), 1.0)
        tensor([ 1., -1.])
    """

    matrix: Tensor
    offset: Tensor

    def __init__(self, matrix: ArrayLike, offset: ArrayLike = 0.0) -> None:
        super().__init__()
        self.register_data("matrix", matrix, dims=2)
        self.register_data("offset", offset, dims=1)
        if self.matrix.ndim < 2 or self.matrix.shape[-1] != self.matrix.shape[-2]:
            raise ValueError(f"matrix must be square, got shape {tuple(self.matrix.shape)}")
        if has_values(self.matrix):
            least = eigvalsh((self.matrix + self.matrix.mH).detach()).min() / 2
            if least < -(precision(self.matrix) ** 0.5) * self.matrix.abs().max():
                raise ValueError(f"matrix is not monotone: its symmetric part has the eigenvalue {least:.3g} < 0")

    def check_size(self, size: int, role: str) -> None:
        super().check_size(size, role)
        if self.matrix.shape[-1] != size:
            raise ValueError(f"{role}: the matrix has {self.matrix.shape[-1]} columns, but must have {size}")

    def resolvent(self, x: Tensor, step: Number) -> Tensor:
        size = column(step, x)
        shifted = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device) + size.unsqueeze(-1) * like(self.matrix, x)
        right = x + size * like(self.offset, x)
        if shifted.ndim == 2:
            return torch.linalg.solve(shifted, right.reshape(-1, x.shape[-1]).T).T.reshape(right.shape)
        return torch.linalg.solve(shifted, right.unsqueeze(-1)).squeeze(-1)
