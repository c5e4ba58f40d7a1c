"""Centred Fourier transforms, and the middle of a grid."""

from collections.abc import Sequence

import torch
from torch import Tensor


def centred_fft(x: Tensor, axes: Sequence[int] = (-2, -1)) -> Tensor:
    axes = tuple(axes)
    return torch.fft.fftshift(torch.fft.fftn(torch.fft.ifftshift(x, axes), dim=axes, norm="ortho"), axes)


def centred_ifft(x: Tensor, axes: Sequence[int] = (-2, -1)) -> Tensor:
    axes = tuple(axes)
    return torch.fft.fftshift(torch.fft.ifftn(torch.fft.ifftshift(x, axes), dim=axes, norm="ortho"), axes)


def cropped(images: Tensor, sides: Sequence[int]) -> Tensor:
    """The middle of the last axes."""
    for axis, side in enumerate(sides, -len(sides)):
        if 0 < side < images.shape[axis]:
            images = images.narrow(axis, (images.shape[axis] - side) // 2, side)
    return images
