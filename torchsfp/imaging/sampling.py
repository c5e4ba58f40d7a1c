"""Operators that keep some pixels, or some Fourier coefficients."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..devices import built_on_host
from ..operators import Select
from ..tensors import as_tensor, like
from .base import ImageOperator, image_shape


class Inpainting(ImageOperator):
    """Keeps the pixels where `mask`, `(height, width)`, is true. The measurements are those pixels, in row order."""

    frame_bound: float | None = 1.0
    mask: Tensor

    def __init__(self, mask: Any, shape: Sequence[int] | None = None, *, copies: tuple[int, ...] = ()) -> None:
        mask = as_tensor(mask, "mask")
        if mask.ndim != 2 or not ((mask == 0) | (mask == 1)).all() or not mask.any():
            raise ValueError(f"mask must be (height, width), of 0 and 1, and not all 0; got shape {tuple(mask.shape)}")
        shape = image_shape(tuple(mask.shape) if shape is None else shape)
        if shape[-2:] != tuple(mask.shape):
            raise ValueError(f"mask has shape {tuple(mask.shape)}, but the images have {shape[-2:]}")
        super().__init__(shape, (*copies, int(mask.count_nonzero())))
        self.register_buffer("mask", mask != 0)
        self.select = Select(self.mask.flatten(), mask.numel())

    def pack(self, full: Tensor) -> Tensor:
        """The measurements, out of a full `(..., height, width)` array such as zero-filled k-space."""
        return self.select.matvec(full.flatten(-2))

    def unpack(self, measurements: Tensor) -> Tensor:
        """The full array, with zeros where nothing was measured."""
        return self.select.rmatvec(measurements).unflatten(-1, self.input_shape[-2:])

    def measure(self, images: Tensor) -> Tensor:
        return self.pack(images)

    def back_project(self, measurements: Tensor) -> Tensor:
        return self.unpack(measurements)

    def arguments(self) -> dict[str, Any]:
        return {"mask": self.mask, "shape": self.input_shape}


class Fourier(Inpainting):
    """MRI: the centred, orthonormal Fourier transform, kept where `mask` is true. With one coil it is a tight frame.

    Args:
        coils: sensitivities `(coils, height, width)`, shared or with batch dimensions in front.
    """

    is_complex = True
    coils: Tensor | None

    def __init__(self, mask: Any, shape: Sequence[int] | None = None, *, coils: Any = None) -> None:
        coils = None if coils is None else as_tensor(coils, "coils")
        super().__init__(mask, shape, copies=() if coils is None else tuple(coils.shape[-3:-2]))
        if coils is not None and (coils.ndim < 3 or coils.shape[-2:] != self.mask.shape):
            raise ValueError(f"coils must be (coils, *{tuple(self.mask.shape)}), got shape {tuple(coils.shape)}")
        self.register_data("coils", coils, dims=3)
        self.frame_bound = 1.0 if coils is None else None

    def _sensitivities(self, x: Tensor) -> Tensor:
        assert self.coils is not None
        return like(self.coils if len(self.input_shape) == 2 else self.coils.unsqueeze(-4), x)

    def measure(self, images: Tensor) -> Tensor:
        if self.coils is not None:
            images = self._sensitivities(images) * images.unsqueeze(-3)
        return self.pack(_centred(torch.fft.fft2, images))

    def back_project(self, measurements: Tensor) -> Tensor:
        images = _centred(torch.fft.ifft2, self.unpack(measurements))
        return images if self.coils is None else (self._sensitivities(images).conj() * images).sum(-3)

    def estimate_norm(self, like: Tensor) -> Tensor:
        assert self.coils is not None
        return self.coils.abs().square().sum(-3).amax((-2, -1)).sqrt()

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"coils": self.coils}


@built_on_host
def line_mask(shape: Sequence[int], acceleration: float = 4.0, *, centre: float = 0.08, seed: int = 0) -> Tensor:
    """A Cartesian MRI mask with one column in `acceleration`: the `centre` share, and others more often near it."""
    if not acceleration >= 1 or not 0 <= centre <= 1 / acceleration:
        raise ValueError(f"need acceleration ≥ 1 and centre ≤ 1/acceleration, got {acceleration} and {centre}")
    height, width = image_shape(shape)[-2:]
    distance = (torch.arange(width) - width // 2).abs() / width
    draw = torch.rand(width, generator=torch.Generator().manual_seed(seed))
    score = torch.where(distance <= centre / 2, -1, draw * (distance + 0.05))
    chosen = score.argsort(stable=True)[: max(1, round(width / acceleration))]
    return torch.zeros(height, width, dtype=torch.bool).index_fill(1, chosen, True)


def _centred(transform: Any, x: Tensor) -> Tensor:
    return torch.fft.fftshift(transform(torch.fft.ifftshift(x, (-2, -1)), norm="ortho"), (-2, -1))
