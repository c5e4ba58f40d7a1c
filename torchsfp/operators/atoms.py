"""A dictionary that is being learned."""

import torch
from torch import Tensor, nn

from ..tensors import nonzero
from .base import Operator
from .dense import Dense


class Atoms(Operator):
    """A trainable matrix whose columns keep the lengths that they start with.

    Free columns would grow without end, since longer atoms need smaller codes, which a penalty rewards. So products
    and `entries` use `matrix` with each column rescaled.
    """

    is_matrix, narrows = True, False
    matrix: Tensor
    lengths: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(*matrix.shape)
        matrix = matrix if isinstance(matrix, nn.Parameter) else nn.Parameter(matrix.detach().clone())
        self.register_data("matrix", matrix, dims=2)
        self.register_data("lengths", column_lengths(matrix.detach()), dims=1)

    @property
    def dtype(self) -> torch.dtype:
        return self.matrix.dtype

    def dense(self) -> Dense:
        """The present matrix, with its gradient."""
        matrix = self.matrix
        return Dense(matrix * (self.lengths / nonzero(column_lengths(matrix))))

    @torch.no_grad()
    def settle(self) -> None:
        """Rescale `matrix` itself, which changes no product."""
        if isinstance(self.matrix, nn.Parameter):
            self.matrix.copy_(self.entries())

    def matvec(self, x: Tensor) -> Tensor:
        return self.dense().matvec(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.dense().rmatvec(y)

    def entries(self, like: Tensor | None = None) -> Tensor:
        return self.dense().entries(like)

    def estimate_norm(self, like: Tensor) -> Tensor:
        return self.dense().estimate_norm(like)

    def estimate_columns(self, like: Tensor) -> Tensor:
        return self.lengths.to(like.real.dtype)


def column_lengths(matrix: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrix, dim=-2)
