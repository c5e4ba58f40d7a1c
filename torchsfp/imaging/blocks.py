"""Block compressed sensing."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from ..devices import built_on_host
from ..linalg import multiply
from ..storable import Arguments
from ..tensors import ArrayLike, as_count, as_tensor, column, has_values, like, precision
from .base import ImageOperator, image_shape

_CORRELATION = 0.98  # of neighbouring pixels


class BlockSensing(ImageOperator):
    """Block compressed sensing, which cuts an image into square blocks and measures each with the same matrix.

        bᵢⱼ = Φ·vec(block i, j of x)

    An image is padded with zeros to whole blocks. With orthonormal rows and no padding, the operator is a tight frame,
    which means that AAᴴ = I.

    Args:
        shape: of one sample, `(height, width)` or `(channels, height, width)`.
        ratio: measurements for each pixel, 0.25 by default. Φ is then a random matrix with orthonormal rows. Leave it
            out if you give `matrix`.
        block: the side of a block in pixels. By default 32, or what `matrix` implies.
        seed: decides the random matrix.
        matrix: your own real Φ, `(measurements, block²)`, for pixels in row order. An `nn.Parameter` is trainable.

    Returns:
        Called on images `(..., height, width)`, it gives `(..., rows, columns, measurements)`, with a vector for each
        block.

    Example:
        >>> A = imaging.BlockSensing((16, 24), ratio=0.25, block=8)
        >>> A(torch.rand(5, 16, 24)).shape
        torch.Size([5, 2, 3, 16])
    """

    matrix: Tensor

    @built_on_host
    def __init__(
        self,
        shape: Sequence[int],
        ratio: float | None = None,
        *,
        block: int | None = None,
        seed: int = 0,
        matrix: ArrayLike | None = None,
    ) -> None:
        given = matrix is not None
        if matrix is not None:
            matrix = _checked(matrix, ratio, block)
            ratio = len(matrix) / matrix.shape[1]
        else:
            ratio = 0.25 if ratio is None else ratio
            matrix = _random_rows(ratio, as_count(32 if block is None else block, "block", 1) ** 2, seed)
        self._arrange(shape, matrix)
        self.ratio, self.seed, self.given = ratio, seed, given
        self.refresh()

    def _arrange(self, shape: Sequence[int], matrix: Tensor) -> None:
        block = math.isqrt(matrix.shape[1])
        super().__init__(shape, (*(-(-size // block) for size in image_shape(shape)[-2:]), len(matrix)))
        self.block, self.padding = block, (0, -shape[-1] % block, 0, -shape[-2] % block)
        if isinstance(matrix, nn.Parameter):
            self.matrix = matrix
        else:
            self.register_buffer("matrix", matrix)

    @property
    def trainable(self) -> bool:
        return self.matrix.requires_grad

    @torch.no_grad()
    def refresh(self) -> None:
        matrix = self.matrix
        self.orthonormal = not self.trainable and has_values(matrix)
        if self.orthonormal:
            identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
            self.orthonormal = bool((matrix @ matrix.T - identity).abs().max() < 30 * precision(matrix))
        self.frame_bound = 1.0 if self.orthonormal and not any(self.padding) else None

    def resized(self, shape: Sequence[int]) -> Self:
        """Makes the operator that measures each block in the same way, for images of another shape.

        Args:
            shape: of one sample, `(height, width)` or `(channels, height, width)`.

        Returns:
            A `BlockSensing` that shares this one's matrix.
        """
        return self._with(shape, self.matrix, self.orthonormal)

    def whitened(self, b: Tensor) -> tuple[Self, Tensor]:
        """The operator with orthonormal rows that measures the same, and what it gives where this one gives b."""
        if self.orthonormal:
            return self, b
        matrix = like(self.matrix, b)
        basis, triangle = torch.linalg.qr(matrix.T)
        twin = self._with(self.input_shape, basis.T, True)
        return twin, torch.linalg.solve_triangular(triangle.to(b.dtype), b, upper=True, left=False)

    def _with(self, shape: Sequence[int], matrix: Tensor, orthonormal: bool) -> Self:
        twin = object.__new__(type(self))
        twin._arrange(shape, matrix)
        twin.ratio, twin.seed, twin.given, twin.orthonormal = self.ratio, self.seed, self.given, orthonormal
        twin.frame_bound = 1.0 if orthonormal and not any(twin.padding) else None
        return twin

    def measure(self, images: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(images, self.padding)
        blocks = padded.unflatten(-1, (-1, self.block)).unflatten(-3, (-1, self.block)).transpose(-3, -2)
        return multiply(blocks.flatten(-2), like(self.matrix, images).to(images.dtype).T)

    def back_project(self, measurements: Tensor) -> Tensor:
        return self.assemble(measurements, self.matrix)

    def prior_covariance(self, correlation: float) -> Tensor:
        """Of a block's pixels, if neighbours have this correlation."""
        side = torch.arange(self.block, dtype=self.matrix.dtype, device=self.matrix.device)
        pixels = torch.cartesian_prod(side, side)
        return (math.log(correlation) * torch.cdist(pixels, pixels)).exp()

    def smooth_inverse(self) -> Tensor:
        """The matrix from a block's measurements to its best linear estimate, if near pixels are much alike."""
        cross = self.matrix @ self.prior_covariance(_CORRELATION)
        return torch.linalg.solve(cross @ self.matrix.T, cross)

    def assemble(self, measurements: Tensor, inverse: Tensor) -> Tensor:
        """The image whose blocks are their measurements times `inverse`."""
        blocks = multiply(measurements, like(inverse, measurements).to(measurements.dtype))
        padded = blocks.unflatten(-1, (self.block, self.block)).transpose(-3, -2).flatten(-2).flatten(-3, -2)
        return padded[..., : self.input_shape[-2], : self.input_shape[-1]]

    def estimate_norm(self, like: Tensor) -> Tensor:
        return column(1.0 if self.orthonormal else torch.linalg.matrix_norm(self.matrix, 2) * (1 + 1e-6), like)

    def arguments(self) -> Arguments:
        source = {"matrix": self.matrix} if self.given else {"ratio": self.ratio, "seed": self.seed}
        return {"shape": self.input_shape, "block": self.block, **source}


def _random_rows(ratio: float, pixels: int, seed: int) -> Tensor:
    if not 0 < ratio <= 1:
        raise ValueError(f"ratio must lie in (0, 1], got {ratio}")
    count = max(1, round(ratio * pixels))
    gaussian = torch.randn(pixels, count, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    basis, triangle = torch.linalg.qr(gaussian)
    return (basis * triangle.diagonal().sign()).T.contiguous()


def _checked(matrix: ArrayLike, ratio: float | None, block: int | None) -> Tensor:
    matrix = as_tensor(matrix, "matrix")
    if ratio is not None:
        raise ValueError("ratio sizes a random matrix, so leave it out when matrix is given")
    side = math.isqrt(matrix.shape[-1]) if matrix.ndim and block is None else block
    if matrix.ndim != 2 or not side or matrix.shape[1] != side**2 or not 0 < len(matrix) <= side**2:
        raise ValueError(
            f"matrix must be (measurements, block²) with no more rows than columns, got shape {tuple(matrix.shape)}"
            + ("" if block is None else f" for block={block}")
        )
    if matrix.is_complex() or not matrix.isfinite().all():
        raise ValueError("matrix must be real and finite")
    return matrix
