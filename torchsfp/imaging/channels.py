"""Any network on real channels, as a prox or a denoiser."""

import inspect
from typing import Self

import torch
from torch import Tensor, nn

from ..batched import Module


class Channels(Module):
    """Lets a network on real `(batch, channels, h, w)` serve as a `prox` or a denoiser, for complex pictures too.

    The network sees one channel for each real one, and two for each complex one: the real part, then the imaginary.

    Args:
        module: the network, which must keep its input's shape. If it requires a second argument, that is the noise
            level or the threshold: `(batch,)`, or a map `(batch, channels, h, w)` with the pictures' own channels.

    Returns:
        Called on images `(batch, h, w)` or `(batch, channels, h, w)`, and on the level if the network requires one, it
        gives images of the same shape and dtype.

    Example:
        >>> prox = imaging.Channels(torch.nn.Conv2d(2, 2, 3, padding=1))
        >>> prox(torch.ones(4, 8, 8, dtype=torch.complex64)).shape
        torch.Size([4, 8, 8])
    """

    def __new__(cls, module: nn.Module | None = None) -> Self:
        # A layer reads from the signature of `forward` whether to pass its threshold.
        takes_level = cls is Channels and isinstance(module, nn.Module) and _required_arguments(module) > 1
        return super().__new__(_ChannelsWithLevel if takes_level else cls)  # type: ignore[return-value]

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise TypeError(f"module must be an nn.Module, got {type(module).__name__}")
        self.module = module

    def forward(self, images: Tensor, level: Tensor | None = None) -> Tensor:
        return self._run(images)

    def _run(self, images: Tensor, *level: Tensor) -> Tensor:
        if not 2 <= images.ndim <= 4:
            raise ValueError(f"images must be (batch, h, w) or (batch, channels, h, w), got {tuple(images.shape)}")
        planes = _with_channels(images)
        if images.is_complex():
            planes = torch.stack([planes.real, planes.imag], 2).flatten(1, 2)
        dtype = next((p.dtype for p in self.module.parameters() if p.is_floating_point()), planes.dtype)
        result = self.module(planes.to(dtype), *(part.to(dtype) for part in level))
        if result.shape != planes.shape:
            raise ValueError(f"the network must keep the shape {tuple(planes.shape)}, but gave {tuple(result.shape)}")
        result = result.to(planes.dtype)
        return (torch.complex(result[:, 0::2], result[:, 1::2]) if images.is_complex() else result).reshape(
            images.shape
        )


class _ChannelsWithLevel(Channels):
    def forward(self, images: Tensor, level: Tensor) -> Tensor:  # type: ignore[override]
        return self._run(images, level if level.ndim < 2 else _with_channels(level.expand(images.shape)))


def _with_channels(images: Tensor) -> Tensor:
    return images[None, None] if images.ndim == 2 else images[:, None] if images.ndim == 3 else images


def _required_arguments(module: nn.Module) -> int:
    parameters = inspect.signature(module.forward).parameters.values()
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
