"""Block compressed sensing."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..devices import built_on_host
from ..operators.ridge import multiply
from ..tensors import as_count, column, like
from .base import ImageOperator, image_shape

_CORRELATION = 0.98  # of neighbouring pixels


class BlockSensing(ImageOperator):
    """Measures every block with one random matrix of orthonormal rows, giving `(..., rows, columns, measurements)`.

    An image is padded with zeros to whole blocks. Without padding, the operator is a tight frame.

    Args:
        ratio: measurements for each pixel.
        block: the side of a block.
    """

    matrix: Tensor

    @built_on_host
    def __init__(self, shape: Sequence[int], ratio: float = 0.25, *, block: int = 32, seed: int = 0) -> None:
        if not 0 < ratio <= 1:
            raise ValueError(f"ratio must lie in (0, 1], got {ratio}")
        pixels = as_count(block, "block", 1) ** 2
        count = max(1, round(ratio * pixels))
        gaussian = torch.randn(pixels, count, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
        basis, triangle = torch.linalg.qr(gaussian)
        self._arrange(shape, (basis * triangle.diagonal().sign()).T.contiguous(), ratio, block, seed)

    def _arrange(self, shape: Sequence[int], matrix: Tensor, ratio: float, block: int, seed: int) -> None:
        super().__init__(shape, (*(-(-size // block) for size in image_shape(shape)[-2:]), len(matrix)))
        self.ratio, self.block, self.seed = ratio, block, seed
        self.padding = (0, -shape[-1] % block, 0, -shape[-2] % block)
        self.frame_bound = None if any(self.padding) else 1.0
        self.register_buffer("matrix", matrix)

    def resized(self, shape: Sequence[int]) -> Self:
        """The same measurements of each block, for images of another shape."""
        twin = object.__new__(type(self))
        twin._arrange(shape, self.matrix, self.ratio, self.block, self.seed)
        return twin

    def measure(self, images: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(images, self.padding)
        blocks = padded.unflatten(-1, (-1, self.block)).unflatten(-3, (-1, self.block)).transpose(-3, -2)
        return multiply(blocks.flatten(-2), like(self.matrix, images).to(images.dtype).T)

    def back_project(self, measurements: Tensor) -> Tensor:
        return self.assemble(measurements, self.matrix)

    def smooth_inverse(self) -> Tensor:
        """The matrix from a block's measurements to its best linear estimate, if near pixels are much alike."""
        side = torch.arange(self.block, dtype=self.matrix.dtype, device=self.matrix.device)
        pixels = torch.cartesian_prod(side, side)
        cross = self.matrix @ _CORRELATION ** torch.cdist(pixels, pixels)
        return torch.linalg.solve(cross @ self.matrix.T, cross)

    def assemble(self, measurements: Tensor, inverse: Tensor) -> Tensor:
        """The image whose blocks are their measurements times `inverse`."""
        blocks = multiply(measurements, like(inverse, measurements).to(measurements.dtype)).unflatten(
            -1, (self.block, self.block)
        )
        padded = blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)
        return padded[..., : self.input_shape[-2], : self.input_shape[-1]]

    def estimate_norm(self, like: Any) -> Tensor:
        return column(1.0, like)
