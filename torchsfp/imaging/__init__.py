"""Operators, penalties and networks for images.

An operator's `shape` is `(height, width)`, in which case channels count as part of the batch, or
`(channels, height, width)`, in which case they are solved together. Either takes `(batch, channel, height, width)`.
"""

from .blocks import BlockSensing
from .blur import Blur
from .channels import Channels
from .coils import coil_maps
from .convolution import Convolution
from .counts import line_integrals
from .ct_geometry import find_centre
from .data import ImageCrops, psnr, read_images
from .denoisers import Prior, SlidingDCT
from .film import Film
from .mri_net import MriNet
from .network import ConvProx, ImagingNet
from .nufft import NUFFT
from .penalties import Denoiser, TotalVariation, Transformed
from .prior_net import PriorNet
from .radon import Radon
from .reconstruction import reconstruct
from .residuals import misfit
from .sampling import Fourier, Inpainting, line_mask
from .transforms import DCT, Wavelet

__all__ = [
    "DCT",
    "NUFFT",
    "BlockSensing",
    "Blur",
    "Channels",
    "ConvProx",
    "Convolution",
    "Denoiser",
    "Film",
    "Fourier",
    "ImageCrops",
    "ImagingNet",
    "Inpainting",
    "MriNet",
    "Prior",
    "PriorNet",
    "Radon",
    "SlidingDCT",
    "TotalVariation",
    "Transformed",
    "Wavelet",
    "coil_maps",
    "find_centre",
    "line_integrals",
    "line_mask",
    "misfit",
    "psnr",
    "read_images",
    "reconstruct",
]
