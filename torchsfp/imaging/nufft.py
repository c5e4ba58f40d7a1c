"""MRI along any trajectory, through FINUFFT."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import FunctionCtx

from ..errors import require
from ..operators.base import flatten
from ..operators.lanczos import MARGIN, random_direction, top_eigenvalue
from ..tensors import (
    ArrayLike,
    as_count,
    as_tensor,
    broadcast_shape,
    complex_dtype,
    like,
    non_negative,
    nonzero,
    precision,
)
from .coils import Coils


class NUFFT(Coils):
    """MRI along any trajectory, such as spokes or a spiral, by the non-uniform Fourier transform.

        bⱼ = √(wⱼ/N)·Σₚ xₚ·exp(−2πi·kⱼ·p)

    Here kⱼ is a point of k-space, wⱼ its density weight, and p runs over the N pixels, counted from the middle one. On
    the points of a full grid it equals `Fourier`. `pack` weights raw samples alike, and the adjoint of the result is
    the gridding reconstruction. The transform runs on the CPU through FINUFFT, so it needs the extra `scans`.

    Args:
        points: `(..., 2)`, or `(..., 3)` for a volume: cycles for each pixel along each axis, from −0.5 to 0.5. They
            get a gradient. To train them in an operator that is kept, pass an `nn.Parameter`.
        shape: of one sample, `(height, width)` or `(depth, height, width)`, with channels in front if there are any.
        weights: each point's share of k-space at any scale, `points.shape[:-1]`. By default they are estimated.
        coils: sensitivities `(coils, height, width)`, shared or with batch dimensions in front.
        sets: more than 1 takes coils `(sets, coils, height, width)` from `coil_maps`. x then has an image for each set.
        batch_dims: how many of the points' first axes are the batch: 1 gives each sample or frame a trajectory.

    Returns:
        Called on images `(..., *shape)`, it gives complex samples `(..., coils, *trajectory)`. Here `trajectory` is the
        shape of one sample's points without their last axis. Without `coils`, that axis is left out.

    References:
        Pipe and Menon (1999), for the estimated weights.

    Example:
        >>> spokes = torch.linspace(-0.5, 0.5, 9)[:, None] * torch.eye(2)[:, None]  # two spokes of nine points
        >>> imaging.NUFFT(spokes, (8, 8))(torch.rand(3, 8, 8)).shape
        torch.Size([3, 2, 9])
    """

    is_complex = True
    points: Tensor
    weights: Tensor

    def __init__(
        self,
        points: ArrayLike,
        shape: Sequence[int],
        *,
        weights: ArrayLike | None = None,
        coils: ArrayLike | None = None,
        sets: int = 1,
        batch_dims: int = 0,
    ) -> None:
        require("finufft", "NUFFT")
        points, self.batch_dims = as_tensor(points, "points"), as_count(batch_dims, "batch_dims")
        if points.is_complex() or points.ndim < 2 + batch_dims or points.shape[-1] not in (2, 3) or not points.numel():
            raise ValueError(f"points must be real, of shape (..., 2) or (..., 3); got {tuple(points.shape)}")
        if not points.abs().max() <= 0.501:
            raise ValueError(f"points must lie in −0.5 to 0.5, in cycles for each pixel; got {points.abs().max():g}")
        dims, self.samples = points.shape[-1], tuple(points.shape[batch_dims:-1])
        self.grid = tuple(shape[-dims:])
        coils, shape = self.checked(coils, sets, self.grid, shape)
        super().__init__(shape, self.samples if coils is None else (coils.shape[-1 - dims], *self.samples), dims)
        self.output_shape = self.output_shape[sets > 1 :]
        self.shape = (math.prod(self.output_shape), self.shape[1])
        self.keep_coils(coils, sets)
        self.register_data("points", points, dims=len(self.samples) + 1)
        # A parameter moves after this, so the weights are those of where it started.
        paths = (points.detach() if isinstance(points, nn.Parameter) else points).reshape(
            -1, math.prod(self.samples), dims
        )
        if weights is None:
            weights = torch.stack([like(_density_weights(path, self.grid), points) for path in paths])
        elif (weights := non_negative(weights, "weights")).shape not in (self.samples, points.shape[:-1]):
            raise ValueError(f"weights must have the shape {self.samples} of the points, got {tuple(weights.shape)}")
        weights = like(weights, points).reshape(-1, paths.shape[1])
        weights = weights * (_covered_cells(paths, self.grid) / weights.sum(-1)).unsqueeze(-1)
        self.register_data("weights", weights.reshape(points.shape[:-1]), dims=len(self.samples))

    def pack(self, samples: ArrayLike) -> Tensor:
        """Turns raw samples into the measurements b, by multiplying them by the roots of the density weights.

        Args:
            samples: `(..., coils, *points.shape[batch_dims:-1])`.

        Returns:
            b, in the same shape.
        """
        samples = as_tensor(samples, "samples")
        flatten(samples, self.samples, "samples")
        if self.points.ndim > len(self.samples) + 1:
            self.check_batch(tuple(samples.shape[: -len(self.output_shape)]), "samples")
        return self._weighted(samples)

    def _weighted(self, samples: Tensor) -> Tensor:
        weights = like(self.weights, samples)
        between = [1] * (len(self.output_shape) - len(self.samples) if weights.ndim > len(self.samples) else 0)
        roots = nonzero(weights).sqrt() * (weights > 0)
        return samples * roots.reshape(*weights.shape[: -len(self.samples)], *between, *self.samples)

    def measure(self, images: Tensor) -> Tensor:
        return self._weighted(self._by_sample(self.to_coils(images), False).unflatten(-1, self.samples))

    def back_project(self, measurements: Tensor) -> Tensor:
        return self.from_coils(self._by_sample(self._weighted(measurements).flatten(-len(self.samples)), True))

    def _by_sample(self, data: Tensor, adjoint: bool) -> Tensor:
        """The transform of each sample along its own trajectory."""
        paths = self.points.flatten(-1 - len(self.samples), -2)
        if paths.ndim == 2:
            return _Transform.apply(data, paths, self.grid, adjoint)
        own = len(self.output_shape) - len(self.samples) + (1 if adjoint else self.dims)
        batch = broadcast_shape(data.shape[:-own], paths.shape[:-2])
        data = data.expand(*batch, *data.shape[-own:]).flatten(0, len(batch) - 1)
        paths = paths.expand(*batch, -1, -1).flatten(0, len(batch) - 1)
        parts = [_Transform.apply(one, path, self.grid, adjoint) for one, path in zip(data, paths, strict=True)]
        return torch.stack(parts).unflatten(0, batch)

    @torch.no_grad()
    def estimate_norm(self, like: Tensor) -> Tensor:
        shapes = {"input_shape": self.grid, "output_shape": self.samples}
        bare = self.replace(coils=None, sets=1, **shapes)  # one coil's worth of work
        start = random_direction(math.prod(self.grid), like.to(complex_dtype(like.dtype)))
        top = top_eigenvalue(bare.normal(start), start.expand(*self.points.shape[: -1 - len(self.samples)], -1), 30)
        return (MARGIN * top).sqrt() * self.coil_norm(like)


def _covered_cells(paths: Tensor, grid: Sequence[int]) -> Tensor:
    """For each of `(batch, points, dims)`, the cells of a full grid that it covers.

    Weights with that sum bring AᴴA near the identity.
    """
    reach = paths.abs().amax(1)
    is_round = (paths / reach.clamp(min=1e-9).unsqueeze(1)).norm(dim=-1).amax(-1) < 1.1
    box = math.prod(grid) * (2 * reach).prod(-1)
    return torch.where(is_round, box * (math.pi / (2 * len(grid))), box).clamp(min=1)


def _density_weights(points: Tensor, grid: Sequence[int]) -> Tensor:
    """Those that a short, positive kernel smooths to 1 at every point (Pipe and Menon, 1999)."""
    window, points = torch.ones((), dtype=torch.float64, device="cpu"), points.cpu()
    for size in grid:
        place = torch.arange(2 * size, dtype=torch.float64, device="cpu") / size - 1
        window = window.unsqueeze(-1) * (-7 * place.square()).exp()
    weights = torch.ones(len(points), dtype=torch.float64, device="cpu")
    for _ in range(12):
        spread = _Transform.apply(weights.to(torch.complex128), points, window.shape, True)
        weights = weights / _Transform.apply(spread * window, points, window.shape, False).abs()
    return weights


class _Context(FunctionCtx):
    grid: Sequence[int]
    adjoint: bool
    is_complex: bool
    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]


class _Transform(torch.autograd.Function):
    """A sample's derivative along an axis of k-space is the transform of the image times −2πi·position."""

    @staticmethod
    def forward(ctx: _Context, data: Tensor, points: Tensor, grid: Sequence[int], adjoint: bool) -> Tensor:
        ctx.grid, ctx.adjoint, ctx.is_complex = grid, adjoint, data.is_complex()
        ctx.save_for_backward(points, data if ctx.needs_input_grad[1] else data.new_empty(0))
        return _transform(data, points, grid, adjoint=adjoint)

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        (points, data), grid, to_data, to_points = ctx.saved_tensors, ctx.grid, None, None
        if ctx.needs_input_grad[0]:
            to_data = _Transform.apply(gradient, points, grid, not ctx.adjoint)
            to_data = to_data if ctx.is_complex else to_data.real
        if ctx.needs_input_grad[1]:
            (images, samples), slopes = (gradient, data) if ctx.adjoint else (data, gradient), []
            for axis, size in enumerate(grid, 1):
                position = (torch.arange(size, device=images.device) - size // 2).reshape(-1, *[1] * (len(grid) - axis))
                change = samples.conj() * _Transform.apply(images * position, points, grid, False)
                slopes.append(2 * math.pi * change.imag.reshape(-1, len(points)).sum(0))
            to_points = torch.stack(slopes, -1).to(points.device)
        return to_data, to_points, None, None


def _transform(data: Tensor, points: Tensor, grid: Sequence[int], *, adjoint: bool) -> Tensor:
    """From `(..., *grid)` to `(..., points)`, or back."""
    batch, dims = data.shape[: -1 if adjoint else -len(grid)], len(grid)
    array = np.ascontiguousarray(
        data.to(complex_dtype(data.dtype)).reshape(-1, *data.shape[len(batch) :]).numpy(force=True)
    )
    places = 2 * math.pi * points.reshape(-1, dims).T.numpy(force=True).astype(float)
    accuracy = max(precision(data) ** 0.7, 4 * max(grid) * precision(data))  # FINUFFT refuses what rounding would spoil
    options = {"eps": accuracy, "isign": 1 if adjoint else -1, "nthreads": torch.get_num_threads()}
    plan = require("finufft", "NUFFT").Plan(1 if adjoint else 2, tuple(grid), len(array), dtype=array.dtype, **options)
    plan.setpts(*np.ascontiguousarray(places, array.real.dtype))
    result = torch.from_numpy(plan.execute(array)).to(data.device) / math.prod(grid) ** 0.5
    return result.reshape(*batch, *(grid if adjoint else (-1,)))
