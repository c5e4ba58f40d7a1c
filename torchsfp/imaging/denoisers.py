"""Denoisers, as `Denoiser` and `PriorNet` call them: with images `(batch, channels, height, width)` and a level."""

import functools
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, pad, pixel_shuffle, pixel_unshuffle

from ..batched import Module
from ..io.container import read_container
from ..tensors import like, nonzero
from .transforms import cosines
from .unet import UNet

WEIGHTS = Path(__file__).with_name("prior.safetensors")
KIND, VERSION = "torchsfp prior", 1

_PHASE_WINDOW = 7


class PlaneDenoiser(Module):
    """A subclass writes `denoise` for real planes. Complex images are first turned to a phase near zero."""

    def denoise(self, planes: Tensor, level: Tensor) -> Tensor:
        raise NotImplementedError

    def denoise_imaginary(self, planes: Tensor, level: Tensor) -> Tensor:
        return self.denoise(planes, level)

    def forward(self, images: Tensor, level: Tensor) -> Tensor:
        """`level` is the noise's standard deviation: `(batch,)`, or a map that broadcasts against the images."""
        level = like(level.reshape(-1, 1, 1, 1) if level.ndim < 2 else level, images)
        if not images.is_complex():
            return self.denoise(images, level)
        smooth = blurred(blurred(images.detach(), _PHASE_WINDOW), _PHASE_WINDOW)
        phase = torch.where(smooth == 0, 1, smooth / nonzero(smooth.abs()))
        turned, level = images * phase.conj(), level * 0.5**0.5
        return torch.complex(self.denoise(turned.real, level), self.denoise_imaginary(turned.imag, level)) * phase


class SlidingDCT(PlaneDenoiser):
    """A denoiser that needs no training, and shrinks the cosine transform of overlapping 8×8 patches.

        c ↦ c·c⁴/(c⁴ + (2.4·level)⁴), for each coefficient c but the patch's mean

    The patches are then averaged, and one that keeps fewer coefficients counts for more.

    Returns:
        Called as `denoiser(images, level)`, it gives denoised images of the same shape. `images` is
        `(batch, channels, height, width)`, real or complex. `level` is a tensor with the noise's standard deviation,
        `(batch,)` or a map that broadcasts against the images.

    Example:
        >>> noisy = 0.1 * torch.randn(1, 1, 16, 16)
        >>> bool(imaging.SlidingDCT()(noisy, torch.tensor([0.1])).std() < 0.05)
        True
    """

    def denoise(self, planes: Tensor, level: Tensor) -> Tensor:
        return _shrink_patches(planes, level, stride=2)


class Prior(PlaneDenoiser):
    """The trained denoiser that ships with the library, a small U-Net that is told the noise level.

    It was trained on photographs that are offered for non-commercial research and education. `SlidingDCT` has had no
    training.

    Args:
        weights: "general", or "blocks" for those that were tuned to random block sensing. None starts untrained.

    Returns:
        Called as `denoiser(images, level)`, it gives denoised images of the same shape. `images` is
        `(batch, channels, height, width)`, real or complex. `level` is a tensor with the noise's standard deviation,
        `(batch,)` or a map that broadcasts against the images.

    References:
        Martin et al. (2001), for the Berkeley pictures that it was trained on.

    Example:
        >>> noisy = 0.5 + 0.1 * torch.randn(1, 1, 16, 16)
        >>> bool(imaging.Prior()(noisy, torch.tensor([0.1])).std() < 0.05)
        True
    """

    def __init__(self, weights: str | None = "general") -> None:
        super().__init__()
        if weights not in ("general", "blocks", None):
            raise ValueError(f"weights must be 'general', 'blocks' or None, got {weights!r}")
        self.weights, self.net = weights, UNet()
        if weights is not None:
            self.net.load_state_dict(shipped(f"{weights}.denoiser."))

    def denoise(self, planes: Tensor, level: Tensor) -> Tensor:
        return self.net(planes, level)

    def denoise_imaginary(self, planes: Tensor, level: Tensor) -> Tensor:
        # What the turn leaves there is faint and unlike a photograph, so the network would not repay its time.
        return _shrink_patches(planes, level, stride=4)


@functools.cache
def _shipped() -> dict[str, Tensor]:
    return read_container(WEIGHTS, KIND, VERSION)[1]


def shipped(prefix: str) -> dict[str, Tensor]:
    """The shipped tensors whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): value for name, value in _shipped().items() if name.startswith(prefix)}


def blurred(images: Tensor, side: int) -> Tensor:
    """The mean over a square of odd `side` around each pixel."""
    if images.is_complex():
        return torch.complex(blurred(images.real, side), blurred(images.imag, side))
    planes = pad(images.reshape(-1, 1, *images.shape[-2:]), (side // 2,) * 4, mode="replicate")
    return avg_pool2d(avg_pool2d(planes, (side, 1), 1), (1, side), 1).reshape(images.shape)


@functools.cache
def _patch_kernels(stride: int) -> tuple[Tensor, Tensor]:
    """The 8×8 cosine transform and its inverse, as convolutions on tiles of `stride` pixels, which are much faster."""
    with torch.device("cpu"), torch.inference_mode(False):
        analysis = pixel_unshuffle(torch.kron(cosines(8), cosines(8)).reshape(64, 1, 8, 8), stride)
        return analysis, analysis.transpose(0, 1).flip(-2, -1).contiguous()


def _shrink_patches(images: Tensor, level: Tensor, stride: int) -> Tensor:
    """Each coefficient c keeps the share c⁴/(c⁴ + (2.4·level)⁴), and a patch that keeps fewer counts for more."""
    (height, width), border, reach = images.shape[-2:], 8 - stride, 8 // stride
    analysis, synthesis = (like(kernel, images) for kernel in _patch_kernels(stride))
    margins = (border, border + -width % stride, border, border + -height % stride)
    planes, levels = (
        pad(part.expand_as(images).reshape(-1, 1, height, width), margins, mode="replicate") for part in (images, level)
    )
    coefficients = conv2d(pixel_unshuffle(planes, stride).contiguous(memory_format=torch.channels_last), analysis)
    cutoff = 2.4 * levels[..., 4:-3:stride, 4:-3:stride].clamp(min=torch.finfo(images.dtype).tiny ** 0.8)
    lost = (coefficients / cutoff).clamp(-1e4, 1e4).square().square().add_(1).reciprocal()
    lost = lost * (torch.arange(64, device=images.device) > 0)[:, None, None]  # the mean is kept whole
    trust = 1 / (64 - lost.sum(1, keepdim=True))
    removed = conv2d(coefficients * lost * trust, synthesis) / (reach**2 * avg_pool2d(trust, reach, 1))
    return images - pixel_shuffle(removed, stride)[..., :height, :width].reshape(images.shape)
