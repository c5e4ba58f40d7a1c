"""Parallel-beam tomography."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..devices import built_on_host
from ..operators import Operator, SparseMatrix
from ..tensors import as_count, as_tensor, like, widest
from .base import ImageOperator, image_shape, on_parts

_TABLE_UP_TO = 2**22  # pixels times views; the table then takes at most 130 MB


class Radon(ImageOperator):
    """Line integrals by Joseph's method, giving a sinogram `(..., views, detectors)` that covers the image's diagonal.

    Weights are computed view by view, so memory does not grow with the views. A small geometry keeps them in a table,
    which is much faster.

    Args:
        angles: in degrees, or a number of views to spread evenly over 180°.
    """

    angles: Tensor

    @built_on_host
    def __init__(self, shape: Sequence[int], angles: Any = 30) -> None:
        if isinstance(angles, int):
            angles = torch.arange(as_count(angles, "angles", 1), dtype=torch.float64) * 180 / angles
        angles = as_tensor(angles, "angles")
        if angles.ndim != 1 or not len(angles) or not angles.isfinite().all():
            raise ValueError(f"angles must be a number of views or a list of finite degrees, got {angles}")
        height, width = image_shape(shape)[-2:]
        self.detectors = 2 * math.ceil(math.hypot(height, width) / 2) + 3
        super().__init__(shape, (len(angles), self.detectors))
        self.register_buffer("angles", angles)
        self.degrees = angles.tolist()
        self.table = self._tabulate() if height * width * len(angles) <= _TABLE_UP_TO else None

    def _views(self, device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
        """For each view, the two detectors nearest each pixel and their weights, `(pixels, 2)` flattened."""
        y, x = (
            torch.arange(size, dtype=torch.float32, device=device) - (size - 1) / 2 for size in self.input_shape[-2:]
        )
        for angle in map(math.radians, self.degrees):
            position = (x * math.cos(angle) - y[:, None] * math.sin(angle)).reshape(-1, 1) + self.detectors // 2
            nearest = position.floor() + torch.arange(2, device=device)
            reach = max(abs(math.cos(angle)), abs(math.sin(angle)))
            yield nearest.long().flatten(), ((1 - (nearest - position).abs() / reach).relu() / reach).flatten()

    def _tabulate(self) -> SparseMatrix:
        import scipy.sparse

        detectors, weights = (torch.stack(parts) for parts in zip(*self._views(torch.device("cpu")), strict=True))
        rows = (detectors + self.detectors * torch.arange(len(detectors))[:, None]).int()
        pixels = (torch.arange(rows.shape[1]) // 2).int().expand_as(rows)
        used, shape = weights > 0, (len(rows) * self.detectors, rows.shape[1] // 2)
        table = SparseMatrix(
            scipy.sparse.csr_array((weights[used].numpy(), (rows[used].numpy(), pixels[used].numpy())), shape)
        )
        table.prepare()
        table._non_persistent_buffers_set.update(table._buffers)  # rebuilt from the geometry, so not worth saving
        return table

    def measure(self, images: Tensor) -> Tensor:
        pixels = images.flatten(-2)
        if self.table is not None:
            return self.table.matvec(pixels).unflatten(-1, (-1, self.detectors))
        empty, twice = pixels.new_zeros(*pixels.shape[:-1], self.detectors), pixels.repeat_interleave(2, -1)
        return torch.stack([empty.index_add(-1, hit, twice * weight) for hit, weight in self._views(images.device)], -2)

    def back_project(self, measurements: Tensor) -> Tensor:
        if self.table is not None:
            return self.table.rmatvec(measurements.flatten(-2)).unflatten(-1, self.input_shape[-2:])
        total: Any = 0
        for view, (hit, weight) in zip(measurements.unbind(-2), self._views(measurements.device), strict=True):
            total = total + view.index_select(-1, hit) * weight
        return total.unflatten(-1, (*self.input_shape[-2:], 2)).sum(-1)

    def filtered_back_projection(self, sinogram: Any) -> Tensor:
        """The classical inverse, for views spread evenly over 180°."""
        return self.adjoint(RampFilter(self.output_shape)(sinogram))


class RampFilter(Operator):
    """The Ram-Lak filter along the detectors, scaled so that back-projecting the result inverts `Radon`."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape, shape)

    def matvec(self, x: Tensor) -> Tensor:
        views, detectors = self.input_shape[-2:]
        size = 2 ** math.ceil(math.log2(2 * detectors))
        lag = torch.fft.fftfreq(size, 1 / size, dtype=widest(x.real), device=x.device).round()
        taps = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag).square())
        response = like(torch.fft.rfft(taps).real * math.pi / views, x)
        rows = x.unflatten(-1, (-1, detectors))
        return on_parts(
            lambda part: torch.fft.irfft(response * torch.fft.rfft(part, size))[..., :detectors], rows
        ).flatten(-2)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.matvec(y)
