"""Operators, penalties and networks for images.

An operator's `shape` is `(height, width)`, in which case channels count as part of the batch, or
`(channels, height, width)`, in which case they are solved together. Either takes `(batch, channel, height, width)`.
"""

from .blocks import BlockSensing
from .convolution import Convolution
from .data import ImageCrops, psnr, read_images
from .network import ConvProx, ImagingNet
from .penalties import Denoiser, TotalVariation, Transformed
from .radon import Radon
from .sampling import Fourier, Inpainting, line_mask
from .transforms import DCT, Wavelet

__all__ = [
    "DCT",
    "BlockSensing",
    "ConvProx",
    "Convolution",
    "Denoiser",
    "Fourier",
    "ImageCrops",
    "ImagingNet",
    "Inpainting",
    "Radon",
    "TotalVariation",
    "Transformed",
    "Wavelet",
    "line_mask",
    "psnr",
    "read_images",
]
