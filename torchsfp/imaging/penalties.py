"""Penalties on images. Like every penalty they act on flat rows, so each knows its images' shape."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..operators import Operator, as_operator
from ..penalties import Penalty
from ..sets import Resolvent, Set
from ..tensors import Number, column, length, like, nonzero, precision
from .base import image_shape

_WARM_STEPS = 5
_COLD_STEPS = 20_000


class ImagePenalty(Penalty):
    def __init__(self, weight: Any, shape: Sequence[int]) -> None:
        super().__init__(weight)
        self.shape = image_shape(shape)

    def check_size(self, size: int, role: str) -> None:
        if math.prod(self.shape) != size:
            raise ValueError(f"{role}: {type(self).__name__} has shape {self.shape}, but x has {size} entries")


class TotalVariation(ImagePenalty):
    """weight·Σ‖∇x‖ over the pixels of each channel: isotropic, with forward differences.

    The prox iterates on the dual. Inside a solver it takes a few steps each time, from where it last stopped.
    """

    def __init__(self, weight: Any, shape: Sequence[int]) -> None:
        super().__init__(weight, shape)

    def _differences(self, x: Tensor) -> Tensor:
        """`(..., n)` to `(..., 2, n)`."""
        image = x.unflatten(-1, (-1, *self.shape[-2:]))
        return torch.stack([pad(image.diff(dim=-2), (0, 0, 0, 1)), pad(image.diff(dim=-1), (0, 1))], -4).flatten(-3)

    def _transposed(self, field: Tensor) -> Tensor:
        down, across = field.unflatten(-1, (-1, *self.shape[-2:])).unbind(-4)
        return -(
            pad(down[..., :-1, :], (0, 0, 1, 1)).diff(dim=-2) + pad(across[..., :-1], (1, 1)).diff(dim=-1)
        ).flatten(-3)

    def forward(self, x: Tensor) -> Tensor:
        return like(self.weight, x) * _magnitude(self._differences(x)).sum((-2, -1))

    def _ascend(self, x: Tensor, dual: Tensor, step: Tensor, radius: Tensor, C: Set | None, rate: float) -> Tensor:
        dual = dual + self._differences(self._primal(x, dual, step, C) * (rate / step))
        return dual * (radius / nonzero(_magnitude(dual).maximum(radius)))

    def _primal(self, x: Tensor, dual: Tensor, step: Tensor, C: Set | None) -> Tensor:
        x = x - step * self._transposed(dual)
        return x if C is None else C.project(x)

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        one, radius = column(1.0, x), self.threshold(x, step).unsqueeze(-1)
        dual = ahead = torch.zeros_like(self._differences(x))
        for k in range(_COLD_STEPS):
            previous, dual = dual, self._ascend(x, ahead, one, radius, None, 1 / 8)
            ahead = dual + k / (k + 4) * (dual - previous)
            if k % 20 == 0 and not (length(self._transposed(dual - previous)) > precision(x) ** 0.7 * length(x)).any():
                break
        return self._primal(x, dual, one, None)

    def new_memory(self, x: Tensor, C: Set | None) -> Tensor:
        return x.new_zeros(*x.shape[:-1], 2 * x.shape[-1])

    def constrained_prox(
        self, x: Tensor, step: Number, C: Set | None, memory: Tensor | None, **overrides: Any
    ) -> tuple[Tensor, Tensor]:
        assert memory is not None
        dual, size, radius = memory.unflatten(-1, (2, -1)), column(step, x), column(self.weight, x).unsqueeze(-1)
        for _ in range(_WARM_STEPS):
            dual = self._ascend(x, dual, size, radius, C, 0.2)
        return self._primal(x, dual, size, C), dual.flatten(-2)

    def strength(self, x: Tensor, step: Tensor) -> Tensor:
        return step * self.weight


def _magnitude(field: Tensor) -> Tensor:
    squares = (field.real.square() + field.imag.square() if field.is_complex() else field.square()).sum(
        -2, keepdim=True
    )
    return nonzero(squares).sqrt() * (squares > 0) if squares.requires_grad else squares.sqrt()


class Transformed(Penalty):
    """penalty(Wx) for an orthonormal transform W, such as `Wavelet` or `DCT`: sparsity in that basis."""

    def __init__(self, penalty: Penalty, transform: Any) -> None:
        Resolvent.__init__(self)
        self.penalty, self.transform, self.convex = penalty, as_operator(transform), penalty.convex
        W: Operator = self.transform
        W.require_tight("Transformed")
        if W.shape[0] != W.shape[1] or (W.frame_constant(W.template()) - 1).abs().max() > 1e-4:
            raise ValueError(f"transform must be square and orthonormal, got shape {W.shape}")

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        return self.penalty.weight

    def with_weight(self, weight: Tensor) -> Self:
        return self.replace(penalty=self.penalty.with_weight(weight))

    def convex_part(self) -> Penalty:
        return self.replace(penalty=self.penalty.convex_part(), convex=True)

    def check_size(self, size: int, role: str) -> None:
        if self.transform.shape[1] != size:
            raise ValueError(
                f"{role}: the transform takes shape {self.transform.input_shape}, but x has {size} entries"
            )
        self.penalty.check_size(size, role)

    def forward(self, x: Tensor) -> Tensor:
        return self.penalty(self.transform.matvec(x))

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        return self.transform.rmatvec(self.penalty.prox(self.transform.matvec(x), step))

    def strength(self, x: Tensor, step: Tensor) -> Tensor:
        return self.penalty.strength(self.transform.matvec(x), step)

    def gap(self, x: Tensor, gradient: Tensor, misfit: Tensor, nonnegative: bool) -> Tensor | None:
        if nonnegative:
            return None
        return self.penalty.gap(self.transform.matvec(x), self.transform.matvec(gradient), misfit, False)


class Denoiser(ImagePenalty):
    """Any denoiser as a plug-and-play prox. It has no value, so a solution's objective is the data term alone.

    Args:
        denoiser: called with images `(batch, channels, height, width)` and the noise level √(step·weight), `(batch,)`.
    """

    convex = has_value = False

    def __init__(self, denoiser: Callable[[Tensor, Tensor], Tensor], shape: Sequence[int], weight: Any = 1.0) -> None:
        super().__init__(weight, shape)
        self.denoiser = denoiser

    def forward(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x[..., 0].real)

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        level = self.threshold(x, step).sqrt().expand(*x.shape[:-1], 1).flatten()
        images = x.reshape(len(level), math.prod(self.shape[:-2]), *self.shape[-2:])
        return self.denoiser(images, level).reshape(x.shape).to(x.dtype)
