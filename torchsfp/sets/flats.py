"""Sets cut out by linear equations and inequalities."""

import torch
from torch import Tensor

from ..linalg import multiply
from ..tensors import ArrayLike, column, has_values, inner, length, like, nonzero, precision
from .base import Set


class HalfSpace(Set):
    """The vectors that satisfy one linear inequality.

        Re⟨normal, x⟩ ≤ offset

    Args:
        normal: `(..., n)`, of any length.
        offset: a number or one per sample.

    Returns:
        Called on x `(..., n)`, it gives the nearest point of the set.

    Example:
        >>> sfp.HalfSpace([1.0, 1.0], 2.0).project(torch.tensor([4.0, 3.0]))
        tensor([1.5000, 0.5000])
    """

    normal: Tensor
    offset: Tensor

    def __init__(self, normal: ArrayLike, offset: ArrayLike = 0.0) -> None:
        super().__init__()
        self.register_data("normal", normal, dims=1)
        self.register_data("offset", offset, dims=0)
        if self.normal.ndim == 0:
            raise ValueError("HalfSpace's normal must have shape (..., n), got a scalar")
        if has_values(self.normal) and ((self.normal == 0).all(-1) & (self.offset < 0)).any():
            raise ValueError("HalfSpace is empty: its normal is zero and its offset is negative")

    def project(self, x: Tensor) -> Tensor:
        normal = like(self.normal, x) + torch.zeros_like(x)
        size = nonzero(length(normal)).unsqueeze(-1)
        excess = (inner(normal, x.to(normal.dtype)).unsqueeze(-1) - column(self.offset, x)).relu()
        return x - excess / size * (normal / size)


class Affine(Set):
    """The solutions of a system of linear equations.

        matrix·x = target

    The projection uses the matrix's pseudo-inverse.

    Args:
        matrix: `(..., k, n)`, of any rank.
        target: `(..., k)`.

    Returns:
        Called on x `(..., n)`, it gives the nearest point of the set.

    Raises:
        ValueError: if the system has no solution.

    Example:
        >>> sfp.Affine([[1.0, 2.0]], [2.5]).project(torch.zeros(2))
        tensor([0.5000, 1.0000])
    """

    matrix: Tensor
    target: Tensor
    inverse: Tensor | None

    def __init__(self, matrix: ArrayLike, target: ArrayLike) -> None:
        super().__init__()
        self.register_data("matrix", matrix, dims=2)
        self.register_data("target", target, dims=1)
        self.register_data("inverse", None, dims=2)
        if self.matrix.ndim < 2 or self.target.shape[-1:] != self.matrix.shape[-2:-1]:
            shapes = f"{tuple(self.matrix.shape)} and {tuple(self.target.shape)}"
            raise ValueError(f"Affine needs a matrix (..., k, n) and a target (..., k), got {shapes}")
        if has_values(self.matrix):
            point = self.project(self.matrix.new_zeros(self.matrix.shape[-1]))
            miss = length(multiply(point, self.matrix.to(point.dtype).mT) - self.target)
            if (miss > max(precision(self.matrix), precision(self.target)) ** 0.5 * length(self.target)).any():
                raise ValueError("Affine is empty: matrix·x = target has no solution")

    def check_size(self, size: int, role: str) -> None:
        if self.matrix.shape[-1] != size:
            raise ValueError(f"{role}: Affine's matrix has {self.matrix.shape[-1]} columns, but must have {size}")

    def prepare(self) -> None:
        self.inverse = self._inverse()

    def _inverse(self) -> Tensor:
        return torch.linalg.pinv(self.matrix.nan_to_num(0, 0, 0)) if self.inverse is None else self.inverse

    def project(self, x: Tensor) -> Tensor:
        matrix, target = like(self.matrix, x), like(self.target, x)
        dtype = torch.promote_types(torch.promote_types(matrix.dtype, target.dtype), x.dtype)
        miss = multiply(x.to(dtype), matrix.to(dtype).mT) - target
        return x - multiply(miss, like(self._inverse(), x).to(dtype).mT)
