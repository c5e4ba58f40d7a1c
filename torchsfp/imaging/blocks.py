"""Block compressed sensing."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..operators.ridge import multiply
from ..tensors import as_count, column
from .base import ImageOperator, image_shape


class BlockSensing(ImageOperator):
    """Measures every block with one random matrix of orthonormal rows, giving `(..., rows, columns, measurements)`.

    An image is padded with zeros to whole blocks. Without padding, the operator is a tight frame.

    Args:
        ratio: measurements for each pixel.
        block: the side of a block.
    """

    matrix: Tensor

    def __init__(self, shape: Sequence[int], ratio: float = 0.25, *, block: int = 32, seed: int = 0) -> None:
        if not 0 < ratio <= 1:
            raise ValueError(f"ratio must lie in (0, 1], got {ratio}")
        pixels = as_count(block, "block", 1) ** 2
        count = max(1, round(ratio * pixels))
        grid = [-(-size // block) for size in image_shape(shape)[-2:]]
        super().__init__(shape, (*grid, count))
        self.ratio, self.block, self.seed = ratio, block, seed
        self.padding = (0, -shape[-1] % block, 0, -shape[-2] % block)
        self.frame_bound = None if any(self.padding) else 1.0
        gaussian = torch.randn(pixels, count, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
        basis, triangle = torch.linalg.qr(gaussian)
        self.register_buffer("matrix", (basis * triangle.diagonal().sign()).T.contiguous())

    def resized(self, shape: Sequence[int]) -> Self:
        """The same measurements of each block, for images of another shape."""
        return type(self)(shape, self.ratio, block=self.block, seed=self.seed).replace(matrix=self.matrix)

    def measure(self, images: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(images, self.padding)
        blocks = padded.unflatten(-1, (-1, self.block)).unflatten(-3, (-1, self.block)).transpose(-3, -2)
        return multiply(blocks.flatten(-2), self.matrix.to(images.dtype).T)

    def back_project(self, measurements: Tensor) -> Tensor:
        blocks = multiply(measurements, self.matrix.to(measurements.dtype)).unflatten(-1, (self.block, self.block))
        padded = blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)
        return padded[..., : self.input_shape[-2], : self.input_shape[-1]]

    def estimate_norm(self, like: Any) -> Tensor:
        return column(1.0, like)
