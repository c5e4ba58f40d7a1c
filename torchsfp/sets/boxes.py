"""Sets that bound each entry on its own."""

import math

import torch
from torch import Tensor

from ..tensors import ArrayLike, has_values, like
from .base import Bounds, Set


class Point(Set):
    """The set that holds the single point b.

    `Problem(A, b)` means `Problem(A, Point(b))`, which is least squares.

    Args:
        b: the point, `(..., m)`.

    Returns:
        Called on y `(..., m)`, it gives b, broadcast against y.

    Example:
        >>> sfp.Point([1.0, 2.0]).project(torch.zeros(2))
        tensor([1., 2.])
    """

    b: Tensor

    def __init__(self, b: ArrayLike) -> None:
        super().__init__()
        self.register_data("b", b, dims=1)

    def check_size(self, size: int, role: str) -> None:
        if self.b.ndim and self.b.shape[-1] != size:
            raise ValueError(f"{role}: b has shape {tuple(self.b.shape)}, but must be (..., {size}), batch first")

    def project(self, x: Tensor) -> Tensor:
        b = self.b
        if b.shape == x.shape and b.dtype == x.dtype and b.device == x.device:
            return b
        return like(b, x) + torch.zeros_like(x)

    def point(self) -> Tensor:
        return self.b


class Box(Set):
    """The real vectors whose entries lie between bounds.

        lower ≤ x ≤ upper

    Args:
        lower: a number or `(..., n)`, so `(batch, 1)` is one per sample. None or −inf means no bound.
        upper: likewise, where None or inf means no bound.

    Returns:
        Called on x `(..., n)`, it gives the nearest point of the set.

    Raises:
        ValueError: if the box is empty.

    Example:
        >>> sfp.Box(0.0, [1.0, 1.0, 5.0]).project(torch.tensor([-2.0, 3.0, 3.0]))
        tensor([0., 1., 3.])
    """

    real_only = allows_infinity = True
    lower: Tensor
    upper: Tensor

    def __init__(self, lower: ArrayLike | None = -math.inf, upper: ArrayLike | None = math.inf) -> None:
        super().__init__()
        self.register_data("lower", -math.inf if lower is None else lower, dims=1)
        self.register_data("upper", math.inf if upper is None else upper, dims=1)
        self.check_real(self.lower)
        self.check_real(self.upper)
        try:
            low, high = torch.broadcast_tensors(self.lower, self.upper)
        except RuntimeError:
            shapes = f"{tuple(self.lower.shape)} and {tuple(self.upper.shape)}"
            raise ValueError(f"Box's lower and upper must have matching shapes, got {shapes}") from None
        if has_values(low) and has_values(high):
            low, high = low.detach().cpu(), high.detach().cpu()
            empty = (low > high) | (low == math.inf) | (high == -math.inf)
            if empty.any():
                raise ValueError(f"Box is empty: it needs lower ≤ upper, got {low[empty][0]:g} and {high[empty][0]:g}")

    def project(self, x: Tensor) -> Tensor:
        self.check_real(x)
        return x.clamp(like(self.lower, x), like(self.upper, x))

    def bounds(self) -> Bounds:
        return Bounds(self.lower, self.upper)


class NonNegative(Box):
    """The real vectors with no negative entry.

        x ≥ 0

    Returns:
        Called on x `(..., n)`, it gives the nearest point of the set.

    Example:
        >>> sfp.NonNegative().project(torch.tensor([-2.0, 3.0]))
        tensor([0., 3.])
    """

    def __init__(self) -> None:
        super().__init__(0.0, math.inf)

    def project(self, x: Tensor) -> Tensor:
        self.check_real(x)
        return x.relu()

    def bounds(self) -> Bounds:
        return Bounds(self.lower)
