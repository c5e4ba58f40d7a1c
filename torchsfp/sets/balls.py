"""Norm balls and the simplex. A centre is a scalar or `(..., n)`; a radius is a scalar or one per sample."""

import torch
from torch import Tensor

from ..portable import cumsum
from ..tensors import ArrayLike, column, like, non_negative, nonzero, norm, soft_threshold
from .base import Bounds, Set


class Ball(Set):
    """‖x − center‖ ≤ radius in some norm."""

    non_negative_data = ("radius",)
    center: Tensor
    radius: Tensor

    def __init__(self, center: ArrayLike = 0.0, radius: ArrayLike = 1.0) -> None:
        super().__init__()
        self.register_data("center", center, dims=1)
        self.register_data("radius", non_negative(radius, "radius", finite=False), dims=0)
        self.about_origin = isinstance(center, int | float) and center == 0

    def excess(self, offset: Tensor, radius: Tensor) -> Tensor:
        """offset minus its projection onto the ball about 0. It is exactly zero inside."""
        raise NotImplementedError

    def project(self, x: Tensor) -> Tensor:
        return x - self.excess(x - like(self.center, x), column(self.radius, x))


class L1Ball(Ball):
    """The vectors within a given L1 distance of a centre.

        ‖x − center‖₁ ≤ radius

    The projection is a soft threshold, whose level is found by sorting.

    Args:
        center: a number or `(..., n)`.
        radius: non-negative and perhaps infinite, a number or one per sample.

    Returns:
        Called on x `(..., n)`, it gives the nearest point of the set.

    Example:
        >>> sfp.L1Ball(radius=3.0).project(torch.tensor([3.0, -2.0, 0.5]))
        tensor([ 2., -1.,  0.])
    """

    def excess(self, offset: Tensor, radius: Tensor) -> Tensor:
        return offset - soft_threshold(offset, _water_level(offset.abs(), radius).relu())

    def bounds(self) -> Bounds:
        return Bounds(radius=self.radius, center=None if self.about_origin else self.center)


class L2Ball(Ball):
    """The vectors within a given Euclidean distance of a centre.

        ‖x − center‖₂ ≤ radius

    As a problem's Q, `L2Ball(b, radius)` allows for noise of that length in b.

    Args:
        center: a number or `(..., n)`.
        radius: non-negative and perhaps infinite, a number or one per sample.

    Returns:
        Called on x `(..., n)`, it gives the nearest point of the set.

    Example:
        >>> sfp.L2Ball(radius=5.0).project(torch.tensor([[6.0, 8.0], [1.0, 2.0]]))
        tensor([[3., 4.],
                [1., 2.]])
    """

    def excess(self, offset: Tensor, radius: Tensor) -> Tensor:
        distance = norm(offset)
        return offset * ((distance - radius).relu() / nonzero(distance))

    def ball(self) -> tuple[Tensor, Tensor]:
        return self.center, self.radius


class LinfBall(Ball):
    """The vectors whose entries each lie within a given distance of the centre's.

        |xᵢ − centerᵢ| ≤ radius for every i

    Args:
        center: a number or `(..., n)`.
        radius: non-negative and perhaps infinite, a number or one per sample.

    Returns:
        Called on x `(..., n)`, it gives the nearest point of the set.

    Example:
        >>> sfp.LinfBall(radius=1.0).project(torch.tensor([3.0, -0.5]))
        tensor([ 1.0000, -0.5000])
    """

    def excess(self, offset: Tensor, radius: Tensor) -> Tensor:
        return soft_threshold(offset, radius)

    def bounds(self) -> Bounds:
        radius = column(self.radius, self.radius)
        return Bounds(self.center - radius, self.center + radius)


class Simplex(Set):
    """The real, non-negative vectors with a given sum, such as probabilities.

        x ≥ 0,  Σxᵢ = total

    Args:
        total: non-negative, a number or one per sample.

    Returns:
        Called on x `(..., n)`, it gives the nearest point of the set.

    Example:
        >>> sfp.Simplex().project(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    non_negative_data = ("total",)
    real_only = True
    total: Tensor

    def __init__(self, total: ArrayLike = 1.0) -> None:
        super().__init__()
        self.register_data("total", non_negative(total, "total"), dims=0)

    def project(self, x: Tensor) -> Tensor:
        self.check_real(x)
        x = x - x.amax(-1, keepdim=True).detach()  # a large common offset would swallow the total
        return (x - _water_level(x, column(self.total, x))).relu()

    def bounds(self) -> Bounds:
        return Bounds(torch.zeros_like(self.total.sum()), total=self.total)


def _water_level(values: Tensor, total: Tensor) -> Tensor:
    """The θ with Σ(valuesᵢ − θ)₊ = total."""
    sums = cumsum(values.sort(-1, descending=True).values)
    counts = torch.arange(1, values.shape[-1] + 1, device=values.device)
    return ((sums - total) / counts).amax(-1, keepdim=True)
