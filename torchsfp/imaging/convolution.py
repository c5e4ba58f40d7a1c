"""Blur, which is diagonal in the Fourier basis."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.products import Products
from ..tensors import ArrayLike, like, precision
from .base import ImageOperator, image_shape


class Convolution(ImageOperator):
    """Blurs a picture with a kernel that wraps around the edges, which is circular convolution.

        b = F⁻¹(F(kernel)·F(x)), where F is the 2-D Fourier transform

    It is diagonal in the Fourier basis, so ADMM's linear step has a closed form. The edges of a photograph do not wrap
    around: use `Blur` for one.

    Args:
        kernel: `(rows, columns)`, or `(..., rows, columns)` with one for each sample, and no larger than the picture.
            Its centre is at (rows // 2, columns // 2).
        shape: of one sample, `(height, width)` or `(channels, height, width)`.

    Returns:
        Called on pictures `(..., *shape)`, it gives blurred ones of the same shape.

    Example:
        >>> A = imaging.Convolution(torch.ones(1, 3) / 3, (1, 4))
        >>> A(torch.tensor([[3.0, 0, 0, 0]])).round().abs().tolist()  # some light wraps to the last pixel
        [[1.0, 1.0, 0.0, 1.0]]
    """

    kernel: Tensor
    spectrum: Tensor | None

    def __init__(self, kernel: ArrayLike, shape: Sequence[int]) -> None:
        super().__init__(shape, image_shape(shape)[-2:])
        self.register_data("kernel", kernel, dims=2)
        self.register_data("spectrum", None, dims=3)
        if self.kernel.ndim < 2 or any(k > size for k, size in zip(self.kernel.shape[-2:], shape[-2:], strict=True)):
            raise ValueError(f"kernel must be 2-D and fit in {tuple(shape[-2:])}, got shape {tuple(self.kernel.shape)}")

    def prepare(self) -> None:
        self.spectrum = torch.view_as_real(self._spectrum())  # complex data would make the problem complex

    def _spectrum(self) -> Tensor:
        if self.spectrum is not None:
            return torch.view_as_complex(self.spectrum)
        (rows, columns), (height, width) = self.kernel.shape[-2:], self.input_shape[-2:]
        padded = torch.nn.functional.pad(self.kernel, (0, width - columns, 0, height - rows))
        return torch.fft.fft2(padded.roll((-(rows // 2), -(columns // 2)), (-2, -1)))

    def response(self, x: Tensor) -> Tensor:
        spectrum = like(self._spectrum(), x)
        return spectrum if len(self.input_shape) == 2 else spectrum.unsqueeze(-3)

    def measure(self, images: Tensor) -> Tensor:
        return _filter(images, self.response(images))

    def back_project(self, measurements: Tensor) -> Tensor:
        return _filter(measurements, self.response(measurements).conj())

    def estimate_norm(self, like: Tensor) -> Tensor:
        return self._spectrum().abs().amax((-2, -1)) * (1 + 16 * precision(like))

    def envelope(self, like: Tensor) -> Tensor | None:
        if self.kernel.is_complex():  # its response is not even
            return None
        gains = self.response(like).detach().abs().square()
        return gains if self.batch_shape else gains.unsqueeze(0)

    def ridge(self, like: Tensor) -> "FourierRidge":
        return FourierRidge()


class FourierRidge(NamedTuple):
    def encode(self, b: Tensor) -> Tensor:
        return b

    def solve(self, A: Products, encoded: Tensor, v: Tensor, rho: Tensor, guess: Tensor) -> Tensor:
        assert isinstance(A, Convolution)
        response, shape = A.response(v), A.input_shape
        rho = rho.reshape(*rho.shape[:-1], *[1] * len(shape))
        miss = (encoded - A.matvec(v)).unflatten(-1, shape)
        return v + _filter(miss, response.conj() / (response.abs().square() + rho)).flatten(-len(shape))


def _filter(images: Tensor, response: Tensor) -> Tensor:
    images = images.contiguous()  # MKL in older torch refuses an expanded tensor
    if images.is_complex():
        return torch.fft.ifft2(response * torch.fft.fft2(images))
    half = response[..., : images.shape[-1] // 2 + 1]
    return torch.fft.irfft2(half * torch.fft.rfft2(images), s=images.shape[-2:])
