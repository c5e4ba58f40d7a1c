"""Operators that only scale or move entries: the identity, a selection, a stack and a repetition."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..batched import Group
from ..linalg import multiply
from ..storable import Arguments
from ..tensors import Indices, as_count, broadcast_shape, column
from .base import Operator
from .convert import OperatorLike, as_operator
from .products import Products
from .ridge import Ridge, SpectralRidge, TrainableRidge


class Identity(Operator):
    """The identity operator, which makes a problem one of denoising.

    Args:
        size: n, or the shape of one signal.

    Returns:
        Called on x `(..., *size)`, it gives x.

    Example:
        >>> A = sfp.Identity((4, 4))
        >>> A.shape, A(torch.ones(2, 4, 4)).shape
        ((16, 16), torch.Size([2, 4, 4]))
    """

    frame_bound = 1.0

    def __init__(self, size: int | Sequence[int]) -> None:
        super().__init__(size, size)
        self.size = size

    def matvec(self, x: Tensor) -> Tensor:
        return x

    rmatvec = matvec  # type: ignore[assignment]


def is_mask(index: Tensor | np.ndarray, size: int) -> bool:
    """Whether a tensor or an array has a 0 or a 1 for each of `size` entries. Under three, integers are positions."""
    if tuple(index.shape) != (size,):
        return False
    return "bool" in str(index.dtype) or (size > 2 and bool(((index == 0) | (index == 1)).all()))


class Select(Operator):
    """x ↦ x[index], from `size` entries. The index holds positions, which may repeat, or is a mask."""

    index: Tensor

    def __init__(self, index: Indices, size: int) -> None:
        index = torch.as_tensor(index)
        if is_mask(index, size):
            index = index.nonzero().squeeze(-1)
        if index.ndim != 1 or index.is_floating_point() or index.dtype == torch.bool or not len(index):
            raise ValueError(f"rows must be a non-empty list of integers or a mask of length {size}")
        if index.min() < 0 or index.max() >= size:
            raise ValueError(f"rows must lie in 0 to {size - 1}, got {index.min()} to {index.max()}")
        super().__init__(len(index), size)
        self.size = size
        self.register_buffer("index", index.long())
        self.refresh()

    def refresh(self) -> None:
        self.repeats = int(self.index.bincount().max())
        self.frame_bound = 1.0 if self.repeats == 1 else None

    def matvec(self, x: Tensor) -> Tensor:
        return x.index_select(-1, self.index.to(x.device))

    def rmatvec(self, y: Tensor) -> Tensor:
        return y.new_zeros(*y.shape[:-1], self.size).index_add(-1, self.index.to(y.device), y)

    def estimate_norm(self, like: Tensor) -> Tensor:
        return column(self.repeats**0.5, like)


class Stack(Operator):
    """Stacks operators on top of each other, as the blocks of rows of one.

        x ↦ (A₁x, A₂x, …)

    Args:
        operators: operators or matrices `(mⱼ, n)`, with equally many columns.

    Returns:
        Called on x in the first operator's input shape, it gives the flat products end to end, `(..., Σmⱼ)`.

    Example:
        >>> sfp.Stack([torch.ones(1, 2), sfp.Identity(2)])(torch.tensor([3.0, 4.0]))
        tensor([7., 3., 4.])
    """

    def __init__(self, operators: Sequence[OperatorLike]) -> None:
        blocks = [as_operator(block) for block in operators]
        if len({block.shape[1] for block in blocks}) != 1:
            raise ValueError(f"stacked operators need equally many columns, got {[block.shape for block in blocks]}")
        self.sizes = [block.shape[0] for block in blocks]
        super().__init__(sum(self.sizes), blocks[0].input_shape)
        self.operators = Group(blocks)

    def arguments(self) -> Arguments:
        return {"operators": list(self.operators)}

    def matvec(self, x: Tensor) -> Tensor:
        images = [block.matvec(x) for block in self.operators]
        batch = broadcast_shape(*(image.shape[:-1] for image in images))
        return torch.cat([image.expand(*batch, image.shape[-1]) for image in images], -1)

    def rmatvec(self, y: Tensor) -> Tensor:
        first, *rest = (
            block.rmatvec(part) for block, part in zip(self.operators, y.split(self.sizes, -1), strict=True)
        )
        return sum(rest, first)


class Diagonal(Operator):
    """x ↦ factors·x, for real factors `(..., n)`."""

    factors: Tensor

    def __init__(self, factors: Tensor) -> None:
        super().__init__(factors.shape[-1], factors.shape[-1])
        self.register_data("factors", factors, dims=1)

    def matvec(self, x: Tensor) -> Tensor:
        return self.factors * x

    rmatvec = matvec  # type: ignore[assignment]


class Repeated(Operator):
    """Applies one operator to several signals side by side, for multiple measurement vectors.

        X ↦ AX

    `GroupL1(weight, count)` then makes the signals share their support.

    Args:
        operator: A, a matrix `(m, n)` or an operator.
        count: the number of signals, which are the columns of X.

    Returns:
        Called on X `(..., n, count)`, it gives B `(..., m, count)`.

    Example:
        >>> A, X = torch.randn(4, 6), torch.randn(6, 3)
        >>> torch.allclose(sfp.Repeated(A, 3)(X), A @ X, atol=1e-5)
        True
    """

    def __init__(self, operator: OperatorLike, count: int) -> None:
        operator, count = as_operator(operator), as_count(count, "count", 1)
        super().__init__((*operator.output_shape, count), (*operator.input_shape, count))
        self.operator, self.count, self.frame_bound = operator, count, operator.frame_bound

    def refresh(self) -> None:
        self.frame_bound = self.operator.frame_bound

    def apart(self, x: Tensor) -> Tensor:
        """From `(..., size·count)` to `(count, ..., size)`."""
        x = x.expand(*broadcast_shape(self.batch_shape, x.shape[:-1]), x.shape[-1])
        return _apart(x, self.count)

    def matvec(self, x: Tensor) -> Tensor:
        return _together(self.operator.matvec(self.apart(x)))

    def rmatvec(self, y: Tensor) -> Tensor:
        return _together(self.operator.rmatvec(self.apart(y)))

    def estimate_norm(self, like: Tensor) -> Tensor:
        return self.operator.norm_bound(like)

    def estimate_columns(self, like: Tensor) -> Tensor:
        return self.operator.column_norms(like).repeat_interleave(self.count, -1)

    def mean_square_column(self, like: Tensor) -> Tensor:
        return self.operator.mean_square_column(like)

    def ridge(self, like: Tensor) -> Ridge:
        ridge = self.operator.ridge(like)
        return (
            RepeatedRidge(ridge, self.count)
            if isinstance(ridge, SpectralRidge | TrainableRidge)
            else super().ridge(like)
        )


class RepeatedRidge(NamedTuple):
    """One factorisation serves every measurement vector."""

    ridge: Ridge
    vectors: int

    def encode(self, b: Tensor) -> Tensor:
        return _together(self.ridge.encode(_apart(b, self.vectors)))

    def solve(self, A: Products, encoded: Tensor, v: Tensor, rho: Tensor, guess: Tensor) -> Tensor:
        assert isinstance(A, Repeated)
        encoded, v = (_apart(part, self.vectors) for part in (encoded, v))
        return _together(self.ridge.solve(A.operator, encoded, v, rho, v))


def multiply_each(x: Tensor, matrix: Tensor) -> Tensor:
    """x·matrix, where x may hold several vectors side by side, as for `Repeated`."""
    count = x.shape[-1] // matrix.shape[-2]
    return multiply(x, matrix) if count == 1 else _together(multiply(_apart(x, count), matrix))


def _apart(x: Tensor, count: int) -> Tensor:
    return x.unflatten(-1, (-1, count)).movedim(-1, 0).contiguous()  # a strided batch would be multiplied row by row


def _together(x: Tensor) -> Tensor:
    return x.movedim(0, -1).flatten(-2)
