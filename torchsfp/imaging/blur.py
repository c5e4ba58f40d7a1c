"""Blur whose edges do not wrap around."""

from collections.abc import Sequence

import scipy.fft
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..storable import Arguments
from ..tensors import ArrayLike, like, nonzero, power
from .base import ImageOperator, image_shape
from .convolution import Convolution


class Unbounded(ImageOperator):
    """A blurred view of `shape`, from the larger scene whose light reaches it. The view starts at pixel `corner`."""

    def __init__(self, kernel: ArrayLike, shape: Sequence[int]) -> None:
        sides = Convolution(kernel, shape).kernel.shape[-2:]
        self.corner = tuple((side - 1) // 2 for side in sides)
        grid = [scipy.fft.next_fast_len(size + side - 1, True) for size, side in zip(shape[-2:], sides, strict=True)]
        super().__init__((*shape[:-2], *grid), shape[-2:])
        self.circular = Convolution(kernel, self.input_shape)

    def visible(self, scenes: Tensor) -> Tensor:
        (top, left), (height, width) = self.corner, self.output_shape[-2:]
        return scenes[..., top : top + height, left : left + width]

    def measure(self, images: Tensor) -> Tensor:
        return self.visible(self.circular.measure(images))

    def back_project(self, measurements: Tensor) -> Tensor:
        (top, left), (height, width) = self.corner, self.output_shape[-2:]
        margins = (left, self.input_shape[-1] - left - width, top, self.input_shape[-2] - top - height)
        return self.circular.back_project(pad(measurements, margins))

    def estimate_norm(self, like: Tensor) -> Tensor:
        return self.circular.estimate_norm(like)

    def envelope(self, like: Tensor) -> Tensor | None:
        return self.circular.envelope(like)


class Blur(ImageOperator):
    """Blurs a picture with a kernel, and mirrors the picture at its edges as `scipy.ndimage.convolve` does.

        b = kernel ∗ x

    `reconstruct` assumes nothing beyond the edges: it solves for the scene there too, and returns the part that is in
    view. So this operator suits a real photograph, where `Convolution` does not.

    Args:
        kernel: `(rows, columns)`, or `(..., rows, columns)` with one for each sample. Its centre is at (rows // 2,
            columns // 2). It gets a gradient.
        shape: of one sample, `(height, width)` or `(channels, height, width)`.

    Returns:
        Called on pictures `(..., *shape)`, it gives blurred ones of the same shape.

    Example:
        >>> A = imaging.Blur(torch.ones(1, 3) / 3, (1, 4))
        >>> A(torch.tensor([[3.0, 0, 0, 0]])).round().abs().tolist()
        [[2.0, 1.0, 0.0, 0.0]]
    """

    def __init__(self, kernel: ArrayLike, shape: Sequence[int]) -> None:
        super().__init__(shape, image_shape(shape)[-2:])
        self.unbounded = Unbounded(kernel, shape)

    def _sources(self, axis: int, device: torch.device) -> Tensor:
        """For each row or column of the scene, the picture's own that it mirrors."""
        size = self.input_shape[axis]
        places = torch.arange(self.unbounded.input_shape[axis], device=device) - self.unbounded.corner[axis]
        return torch.minimum(places % (2 * size), (-1 - places) % (2 * size))

    def measure(self, images: Tensor) -> Tensor:
        for axis in (-2, -1):
            images = images.index_select(axis, self._sources(axis, images.device))
        return self.unbounded.measure(images)

    def back_project(self, measurements: Tensor) -> Tensor:
        scenes = self.unbounded.back_project(measurements)
        for axis in (-2, -1):
            folded = torch.zeros_like(scenes.narrow(axis, 0, self.input_shape[axis]))
            scenes = folded.index_add(axis, self._sources(axis, scenes.device), scenes)
        return scenes

    def arguments(self) -> Arguments:
        return {"kernel": self.unbounded.circular.kernel, "shape": self.input_shape}


def has_seam(A: Convolution, b: Tensor) -> Tensor:
    """For each sample, whether opposite edges differ by more than a circular blur would let them.

    A circular blur spreads the step from the last row to the first over its neighbours, in the kernel's proportions.
    """
    found, own = torch.zeros(b.shape[: -len(A.output_shape)], dtype=torch.bool, device=b.device), len(A.output_shape)
    b = b / nonzero(b.abs().flatten(-own).amax(-1)).reshape(*found.shape, *[1] * own)
    for axis in (-2, -1):
        if b.shape[axis] >= 8:
            taps, middle = like(pad(power(A.kernel.sum(-3 - axis)), (1, 1)), b), A.kernel.shape[axis] // 2 + 1
            share = (taps[..., middle - 1] + taps[..., middle + 1]) / nonzero(taps[..., middle])
            steps = power(b - b.roll(1, axis)).movedim(axis, -own).flatten(1 - own).mean(-1)
            excess = steps[..., 0] - steps[..., 1:].mean(-1)
            found = found | (excess * share.clamp(max=2) > 2 * (steps[..., 1] + steps[..., -1]))
    return found
