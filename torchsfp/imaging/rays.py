"""Line integrals through images along any rays, by Joseph's method: compiled on the CPU, and in torch elsewhere."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx
from torch.nn.functional import pad

from ..batched import Module
from ..portable import jit_is_off
from ..tensors import is_readable, like

_SAMPLES = 1 << 22  # that the torch path holds at once
_BAND = 64  # rows, which stay in cache while all rays cross them
_INSIDE = 1e-5  # of a pixel: keeps a position that is summed step by step within the plane


class Rays(Module):
    """Rays that are nearer the vertical than the horizontal, through planes of `shape`. None of it is saved.

    Args:
        starts: the column at which each meets row 0, in float64.
        slopes: the columns that it moves for each row, from −1 to 1.
    """

    starts: Tensor
    slopes: Tensor

    def __init__(self, shape: tuple[int, int], starts: Tensor, slopes: Tensor) -> None:
        super().__init__()
        self.shape, starts = shape, starts + 1
        edges = torch.tensor([_INSIDE, shape[1] + 1 - _INSIDE], dtype=torch.float64, device="cpu")
        crossings = ((edges - starts[:, None]) / torch.where(slopes == 0, 1e-30, slopes)[:, None]).sort().values
        spans = torch.stack([crossings[:, 0].ceil(), crossings[:, 1].floor() + 1], -1).clamp(0, shape[0])
        # Arrays, unlike buffers, keep their precision whatever the module is converted to.
        self.geometry = (starts.numpy(), slopes.numpy(), spans.int().numpy())
        self.register_buffer("starts", starts, persistent=False)
        self.register_buffer("slopes", slopes, persistent=False)

    def integrate(self, planes: Tensor) -> Tensor:
        """`(batch, height, width)` to the sum over the rows for each ray, `(batch, rays)`."""
        if _compiled(planes):
            return _Product.apply(planes, self, False)
        flat = pad(planes, (1, 1)).flatten(1)
        sums = [
            flat[:, pixels].lerp(flat[:, pixels + 1], shares).sum(-1) for _, pixels, shares in self._crossings(planes)
        ]
        return torch.cat(sums, -1) if sums else flat[:, :0]

    def smear(self, sums: Tensor) -> Tensor:
        """The adjoint of `integrate`."""
        if _compiled(sums):
            return _Product.apply(sums, self, True)
        flat = sums.new_zeros(len(sums), self.shape[0] * (self.shape[1] + 2))
        for rays, pixels, shares in self._crossings(sums):
            right = sums[:, rays, None] * shares
            flat = flat.index_add(1, pixels.flatten(), (sums[:, rays, None] - right).flatten(1))
            flat = flat.index_add(1, pixels.flatten() + 1, right.flatten(1))
        return flat.unflatten(1, (self.shape[0], -1))[..., 1:-1]

    def _crossings(self, data: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For some rays at a time: the padded plane's pixel left of each crossing, and the share of the next."""
        (height, width), starts, slopes = self.shape, like(self.starts, data), like(self.slopes, data)
        rows, count = torch.arange(height, device=data.device), max(1, _SAMPLES // (height * len(data)))
        for first in range(0, len(starts), count):
            rays = slice(first, first + count)
            columns = (starts[rays, None] + slopes[rays, None] * rows).clamp(0, width + 1)
            left = columns.floor().clamp(max=width)
            yield rays, left.long() + rows * (width + 2), columns - left

    def on_host(self, data: Tensor, adjoint: bool) -> Tensor:
        from ..kernels import rays
        from ..kernels.jit import in_parallel

        (height, width), count = self.shape, len(self.geometry[0])
        bands = -(-height // _BAND)
        if adjoint:
            planes, sums = data.new_zeros(len(data), height, width + 2), data.unsqueeze(1)
        else:  # each band has sums of its own, so that threads never share any
            planes, sums = pad(data, (1, 1)), data.new_zeros(len(data), bands, count)
        plane_array, sum_array = (np.ascontiguousarray(part.detach().numpy()) for part in (planes, sums))

        def work(task: int, _: int) -> None:
            sample, band = divmod(task, bands)
            kernel, own = (rays.smear, 0) if adjoint else (rays.integrate, band)
            kernel(plane_array[sample], *self.geometry, sum_array[sample, own], band * _BAND, (band + 1) * _BAND)

        in_parallel(lambda: work, len(data) * bands, 1)
        return planes[..., 1:-1] if adjoint else sums.sum(1)


def _compiled(data: Tensor) -> bool:
    return data.is_cpu and is_readable(data) and not jit_is_off()


class _Context(FunctionCtx):
    rays: Rays
    adjoint: bool


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, data: Tensor, rays: Rays, adjoint: bool) -> Tensor:
        ctx.rays, ctx.adjoint = rays, adjoint
        return rays.on_host(data, adjoint).contiguous()

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, ctx.rays, not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: _Context, tangent: Tensor, *_: None) -> Tensor:
        return _Product.apply(tangent, ctx.rays, ctx.adjoint)
