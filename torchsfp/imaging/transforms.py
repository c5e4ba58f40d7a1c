"""Orthonormal transforms in which images are sparse. Each maps an image to coefficients of the same shape."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..devices import built_on_host
from ..errors import require
from ..linalg import multiply
from ..tensors import as_count
from .base import ImageOperator, image_shape


class SeparableTransform(ImageOperator):
    """Stages that each multiply the top left corner by one orthogonal matrix on the left and one on the right."""

    frame_bound = 1.0

    def __init__(self, shape: Sequence[int], stages: Sequence[tuple[Tensor, Tensor]]) -> None:
        super().__init__(shape, shape[-2:])
        self.stages = len(stages)
        for stage, (down, across) in enumerate(stages):
            self.register_buffer(f"down{stage}", down)
            self.register_buffer(f"across{stage}", across)

    def _apply_stage(self, x: Tensor, stage: int, inverse: bool) -> Tensor:
        down, across = (getattr(self, f"{name}{stage}").to(x.dtype) for name in ("down", "across"))
        down, across = (down, across) if inverse else (down.T, across.T)
        corner = multiply(multiply(x[..., : len(down), : len(across)], across).mT, down).mT
        if corner.shape == x.shape:
            return corner
        x = x.clone()
        x[..., : len(down), : len(across)] = corner
        return x

    def measure(self, images: Tensor) -> Tensor:
        for stage in range(self.stages):
            images = self._apply_stage(images, stage, False)
        return images

    def back_project(self, measurements: Tensor) -> Tensor:
        for stage in reversed(range(self.stages)):
            measurements = self._apply_stage(measurements, stage, True)
        return measurements


class DCT(SeparableTransform):
    """The orthonormal 2-D discrete cosine transform (type II), in which smooth images are sparse.

    Args:
        shape: of one sample, `(height, width)` or `(channels, height, width)`.
        block: transform each `block` × `block` tile on its own, as JPEG does. By default the whole image is one.

    Returns:
        Called on images `(..., *shape)`, it gives coefficients of the same shape. Its adjoint is its inverse.

    Example:
        >>> imaging.DCT((2, 2))(torch.ones(2, 2)).round().abs().tolist()
        [[2.0, 0.0], [0.0, 0.0]]
    """

    @built_on_host
    def __init__(self, shape: Sequence[int], *, block: int | None = None) -> None:
        def along(size: int) -> Tensor:
            side = size if block is None else as_count(block, "block", 1)
            return torch.block_diag(*(cosines(min(side, size - first)) for first in range(0, size, side)))

        height, width = image_shape(shape)[-2:]
        super().__init__(shape, [(along(height), along(width))])
        self.block = block


class Wavelet(SeparableTransform):
    """An orthogonal 2-D wavelet transform with periodic edges, in which piecewise smooth images are sparse.

    It is orthogonal for any size: an odd row or column passes on to the next level as it is. Boundary filters, the
    other way to stay orthogonal, would leave a flat image far from sparse. The filters are those of PyWavelets, so it
    needs the extra `imaging`.

    Args:
        shape: of one sample, `(height, width)` or `(channels, height, width)`.
        wavelet: the name of an orthogonal wavelet, such as "haar", "db4" or "sym8".
        levels: how many times the smooth part is split again.

    Returns:
        Called on images `(..., *shape)`, it gives coefficients of the same shape, the coarsest at the top left. Its
        adjoint is its inverse.

    Example:
        >>> imaging.Wavelet((2, 2), "haar", levels=1)(torch.ones(2, 2)).round().abs().tolist()
        [[2.0, 0.0], [0.0, 0.0]]
    """

    @built_on_host
    def __init__(self, shape: Sequence[int], wavelet: str = "db4", *, levels: int = 4) -> None:
        pywt = require("pywt", "Wavelet")
        if not pywt.Wavelet(wavelet).orthogonal:
            raise ValueError(f"wavelet must be orthogonal, such as 'haar', 'db4' or 'sym8', got {wavelet!r}")

        def along(size: int) -> Tensor:
            half, identity = size // 2, np.eye(size)
            if not half:
                return torch.from_numpy(identity)
            smooth, detail = pywt.dwt(identity[: 2 * half], wavelet, "periodization", axis=0)
            matrix = np.concatenate([smooth, identity[2 * half :], detail])
            if np.abs(matrix @ matrix.T - identity).max() > 1e-9:  # the filters of "dmey" are only nearly orthogonal
                left, _, right = np.linalg.svd(matrix)
                matrix = left @ right
            return torch.from_numpy(matrix)

        sizes, stages = list(image_shape(shape)[-2:]), []
        for _ in range(as_count(levels, "levels", 1)):
            stages.append((along(sizes[0]), along(sizes[1])))
            sizes = [(size + 1) // 2 for size in sizes]
        super().__init__(shape, stages)
        self.wavelet, self.levels = wavelet, levels


def cosines(size: int) -> Tensor:
    """The orthonormal matrix of the cosine transform."""
    index = torch.arange(size, dtype=torch.float64)
    matrix = torch.cos(math.pi / size * index.outer(index + 0.5))
    return matrix / matrix.norm(dim=1, keepdim=True)
