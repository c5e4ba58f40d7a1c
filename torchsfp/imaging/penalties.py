"""Penalties on images. Like every penalty they act on flat rows, so each knows its images' shape."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..operators import Operator, as_operator
from ..operators.circulant import laplacian
from ..operators.convert import OperatorLike
from ..penalties import Penalty
from ..penalties.analysis import AnalysisPenalty, Spectrum
from ..sets import Resolvent, Set
from ..tensors import ArrayLike, Number, column, like, nonzero, power
from .base import image_shape


class ImagePenalty(Penalty):
    def __init__(self, weight: ArrayLike, shape: Sequence[int]) -> None:
        super().__init__(weight)
        self.shape = image_shape(shape, 3 if isinstance(shape, Sequence) and len(shape) == 4 else 2)

    def check_size(self, size: int, role: str) -> None:
        if math.prod(self.shape) != size:
            raise ValueError(f"{role}: {type(self).__name__} has shape {self.shape}, but x has {size} entries")

    def check_shape(self, shape: tuple[int, ...]) -> None:
        _check_same_images(type(self).__name__, self.shape, shape)


def _check_same_images(name: str, own: tuple[int, ...], given: tuple[int, ...]) -> None:
    """A flat shape says nothing about the images, so it suits any."""
    own_sides, sides = ([size for size in shape if size > 1] for shape in (own, given))
    if len(own_sides) > 1 and len(sides) > 1 and own_sides[-2:] != sides[-2:]:
        raise ValueError(f"penalty: {name} is for images of shape {own}, but A takes {given}")


class TotalVariation(ImagePenalty, AnalysisPenalty):
    """A penalty on the differences between neighbouring pixels, which favours flat regions with sharp edges.

        weight·Σ‖∇x‖₂, or with `alpha`, weight·Σ(‖∇x‖₁ − α‖∇x‖₂)

    The sum is over the pixels of each channel, and ∇x holds a pixel's forward differences along each axis.

    Args:
        weight: non-negative; a scalar or one per sample.
        shape: of one sample, `(height, width)`, with channels, slices or frames in front if there are any.
        alpha: α, from 0 to 1. 0 is anisotropic variation, and more is not convex. None is isotropic variation.
        dims: 3 takes differences between the slices of a volume, or the frames of a `Film`, too.
        scales: a factor on the differences along each of those axes. With `dims=3`, (1, 0, 0) is in time alone.

    Returns:
        Called on flattened images `(..., n)`, it gives each one's penalty, `(...)`.

    References:
        Lou et al. (2015), for the form with α.

    Example:
        >>> edge = torch.tensor([[0.0, 0, 1], [0, 0, 1]])
        >>> float(imaging.TotalVariation(0.5, (2, 3))(edge.flatten()))
        1.0
    """

    scales: tuple[float, ...] | None = None

    def __init__(
        self,
        weight: ArrayLike,
        shape: Sequence[int],
        *,
        alpha: float | None = None,
        dims: int = 2,
        scales: Sequence[float] | None = None,
    ) -> None:
        super().__init__(weight, shape)
        if dims not in (2, min(3, len(self.shape))):
            raise ValueError(f"dims must be 2, or 3 with shape=(depth, height, width); got {dims} and {self.shape}")
        if alpha is not None and not 0 <= alpha <= 1:
            raise ValueError(f"alpha must lie in 0 to 1, got {alpha}")
        if scales is not None and (
            len(scales) != dims or not any(scales) or not all(0 <= s < math.inf for s in scales)
        ):
            raise ValueError(f"scales must be {dims} non-negative numbers that are not all 0, got {scales}")
        self.alpha, self.dims, self.convex = alpha, dims, not alpha
        self.scales = None if scales is None else tuple(map(float, scales))

    def _scaled(self, parts: Sequence[Tensor]) -> Sequence[Tensor]:
        return parts if self.scales is None else [scale * part for scale, part in zip(self.scales, parts, strict=True)]

    def convex_part(self) -> Penalty:
        return self if self.convex else self.replace(alpha=0.0, convex=True)

    def analyse(self, x: Tensor) -> Tensor:
        image = x.unflatten(-1, self.shape)
        parts = [pad(image.diff(dim=axis), _at_end(axis, 0)) for axis in range(-self.dims, 0)]
        return torch.cat([part.flatten(-len(self.shape)) for part in self._scaled(parts)], -1)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        parts = coefficients.unflatten(-1, (self.dims, *self.shape)).unbind(-1 - len(self.shape))
        first, *rest = (
            pad(part.narrow(axis, 0, part.shape[axis] - 1), _at_end(axis, 1)).diff(dim=axis)
            for axis, part in enumerate(self._scaled(parts), -self.dims)
        )
        return -sum(rest, first).flatten(-len(self.shape))

    def _field(self, coefficients: Tensor) -> Tensor:
        return coefficients.unflatten(-1, (self.dims, -1))

    def cost(self, coefficients: Tensor) -> Tensor:
        total = _magnitude(self._field(coefficients)).sum((-2, -1))
        total = total if self.alpha is None else coefficients.abs().sum(-1) - self.alpha * total
        return like(self.weight, coefficients) * total

    def dual_prox(self, v: Tensor, step: Tensor) -> Tensor:
        radius = column(self.weight, v).unsqueeze(-1)
        field = self._field(v) if self.alpha is None else v.unsqueeze(-2)
        return (field * (radius / _magnitude(field).maximum(nonzero(radius)))).flatten(-2)

    def concave_slope(self, coefficients: Tensor, previous: Tensor | None) -> Tensor | None:
        if not self.alpha:
            return None
        field = self._field(coefficients)
        size = _magnitude(field)
        slope = field * (self.alpha * column(self.weight, field).unsqueeze(-1) / nonzero(size))
        return (slope if previous is None else torch.where(size > 0, slope, self._field(previous))).flatten(-2)

    def gain(self, x: Tensor) -> Tensor:
        return column(4.0 * sum(scale**2 for scale in self.scales or [1] * self.dims), x)

    def spectrum(self, x: Tensor) -> Spectrum:
        sides = self.shape[-self.dims :]
        parts = [laplacian((side,), x).reshape(-1, *[1] * (self.dims - axis)) for axis, side in enumerate(sides, 1)]
        first, *rest = self._scaled(self._scaled(parts))
        return Spectrum(sum(rest, first), self.shape, self.dims)


def _at_end(axis: int, before: int) -> tuple[int, ...]:
    """For `pad`: one zero after the end of an axis, and `before` of them before its start."""
    return (0, 0) * (-1 - axis) + (before, 1)


def _magnitude(field: Tensor) -> Tensor:
    squares = power(field).sum(-2, keepdim=True)
    return nonzero(squares).sqrt() * (squares > 0) if squares.requires_grad else squares.sqrt()


class Transformed(AnalysisPenalty):
    """Applies a penalty to an image's coefficients in a basis such as `Wavelet` or `DCT`, or after any operator W.

        penalty(Wx)

    If W is square and orthonormal, the prox is Wᴴ·prox(Wx), and any penalty will do. Otherwise the penalty must be
    convex.

    Args:
        penalty: on the coefficients, such as `L1(0.01)`.
        transform: W, as an operator or a matrix `(coefficients, n)`.

    Returns:
        Called on flattened images `(..., n)`, it gives each one's penalty, `(...)`.

    Example:
        >>> penalty = imaging.Transformed(sfp.L1(1.0), imaging.DCT((4, 4)))
        >>> round(float(penalty(torch.ones(16))), 3)  # a flat image has one coefficient
        4.0
    """

    def __init__(self, penalty: Penalty, transform: OperatorLike) -> None:
        Resolvent.__init__(self)
        W: Operator = as_operator(transform)
        self.orthonormal = W.shape[0] == W.shape[1] and W.is_tight()
        self.orthonormal = self.orthonormal and bool((W.frame_constant(W.template()) - 1).abs().max() <= 1e-4)
        if not (self.orthonormal or penalty.convex):
            raise ValueError(f"a penalty that is not convex needs a square, orthonormal transform, got shape {W.shape}")
        self.penalty, self.transform, self.convex = penalty, W, penalty.convex

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        return self.penalty.weight

    def with_weight(self, weight: Tensor) -> Self:
        return self.replace(penalty=self.penalty.with_weight(weight))

    def convex_part(self) -> Penalty:
        return self.replace(penalty=self.penalty.convex_part(), convex=True)

    def check_size(self, size: int, role: str) -> None:
        W = self.transform
        if W.shape[1] != size:
            raise ValueError(f"{role}: the transform takes shape {W.input_shape}, but x has {size} entries")
        self.penalty.check_size(W.shape[0], role)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        _check_same_images("the transform", self.transform.input_shape, shape)

    def prepare(self) -> None:
        if not self.orthonormal:
            self.transform = self.transform.with_norm()

    def splits(self, C: Set | None) -> bool:
        return self.convex and (C is not None or not self.orthonormal)

    def analyse(self, x: Tensor) -> Tensor:
        return self.transform.matvec(x)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return self.transform.rmatvec(coefficients)

    def cost(self, coefficients: Tensor) -> Tensor:
        return self.penalty(coefficients)

    def dual_prox(self, v: Tensor, step: Tensor) -> Tensor:
        return v - step * self.penalty.prox(v / step, 1 / (step.squeeze(-1) if step.ndim else step))

    def gain(self, x: Tensor) -> Tensor:
        return column(1.0, x) if self.orthonormal else nonzero(like(self.transform.norm_bound(x), x).square())

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        return self.synthesise(self.penalty.prox(self.analyse(x), step)) if self.orthonormal else super().prox(x, step)

    def new_memory(self, x: Tensor, C: Set | None) -> Tensor | None:
        return (AnalysisPenalty if self.splits(C) else Penalty).new_memory(self, x, C)

    def constrained_prox(
        self, x: Tensor, step: Number, C: Set | None, memory: Tensor | None, **overrides: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        return (AnalysisPenalty if self.splits(C) else Penalty).constrained_prox(self, x, step, C, memory, **overrides)

    def strength(self, x: Tensor, step: Tensor) -> Tensor:
        return self.penalty.strength(self.analyse(x), step)

    def scaled(self, factor: Tensor) -> Self:
        return self.replace(penalty=self.penalty.scaled(factor))

    def dual_norm(self, gradient: Tensor, nonnegative: bool) -> Tensor | None:
        return None if nonnegative or not self.orthonormal else self.penalty.dual_norm(self.analyse(gradient), False)

    def gap(self, x: Tensor, gradient: Tensor, misfit: Tensor, nonnegative: bool) -> Tensor | None:
        if nonnegative or not self.orthonormal:
            return None
        return self.penalty.gap(self.analyse(x), self.analyse(gradient), misfit, False)


class Denoiser(ImagePenalty):
    """Lets any denoiser stand in for a penalty, which is known as plug-and-play.

        prox(x, step) = denoiser(x, √(step·weight))

    It has no value, so a solution's objective is the data term alone.

    Args:
        denoiser: called with images `(batch, channels, height, width)` and the noise level `(batch,)`. `Prior()` and
            `SlidingDCT()` are two.
        shape: of one sample, `(height, width)` or `(channels, height, width)`.
        weight: non-negative; a scalar or one per sample. A larger one denoises more strongly.

    Returns:
        Called on flattened images `(..., n)`, it gives zeros `(...)`. Its `prox` does the work.

    Example:
        >>> halve = imaging.Denoiser(lambda images, level: images / 2, (2, 2))
        >>> halve.prox(torch.ones(4)).tolist()
        [0.5, 0.5, 0.5, 0.5]
    """

    convex = has_value = False

    def __init__(
        self, denoiser: Callable[[Tensor, Tensor], Tensor], shape: Sequence[int], weight: ArrayLike = 1.0
    ) -> None:
        super().__init__(weight, shape)
        self.denoiser = denoiser

    def forward(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x[..., 0].real)

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        return self.denoise(x, self.threshold(x, step).sqrt())

    def denoise(self, x: Tensor, level: Tensor, view: int = 0) -> Tensor:
        """At a level for each row or for each entry. Each `view` flips and shifts the images in its own way."""
        grid, uniform = (-1, math.prod(self.shape[:-2]), *self.shape[-2:]), level.shape[-1:] != x.shape[-1:]
        flips, shift = [axis for axis in (-1, -2) if view & -axis], (0, 1, 3)[view % 3]

        def viewed(rows: Tensor) -> Tensor:
            images = rows.reshape(grid)
            return _extended(images.flip(flips), shift) if view else images

        level = level.expand(*x.shape[:-1], 1).flatten() if uniform or x.shape[-1] == 1 else viewed(level)
        return self.denoiser(viewed(x), level)[..., shift:, shift:].flip(flips).reshape(x.shape).to(x.dtype)


def _extended(images: Tensor, count: int) -> Tensor:
    """With the top row and the left column repeated `count` more times."""
    for axis in (-2, -1) if count else ():
        images = torch.cat([*[images.narrow(axis, 0, 1)] * count, images], axis)
    return images
