"""Receiver coils: how their sensitivities act, and how they are found."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import warn
from ..tensors import ArrayLike, as_count, as_tensor, column, complex_dtype, like, nonzero, power
from .base import ImageOperator

_ENTRIES = 1 << 24  # of the pixels' matrices, held at once
_LEAST = 6  # side of the centre that calibrates


class Coils(ImageOperator):
    """What MRI operators share: the step from images to what each coil sees."""

    coils: Tensor | None

    @staticmethod
    def checked(
        coils: ArrayLike | None, sets: int, grid: tuple[int, ...], shape: Sequence[int] | None
    ) -> tuple[Tensor | None, tuple[int, ...]]:
        """The sensitivities, and the shape of x."""
        own = (sets, *grid) if as_count(sets, "sets", 1) > 1 else grid
        if sets > 1 and (coils is None or (shape is not None and tuple(shape) not in (own, grid))):
            raise ValueError(f"sets={sets} needs coils, and makes the shape {own}; got shape={shape}")
        if coils is not None:
            coils, dims = as_tensor(coils, "coils"), len(grid)
            if coils.ndim <= len(own) or coils.shape[-dims:] != grid or (sets > 1 and coils.shape[-2 - dims] != sets):
                wanted = ", ".join(map(str, (*own[:-dims], "coils", *grid)))
                raise ValueError(f"coils must be ({wanted}), got shape {tuple(coils.shape)}")
        return coils, own if shape is None or sets > 1 else tuple(shape)

    def keep_coils(self, coils: Tensor | None, sets: int) -> None:
        self.sets = sets
        self.register_data("coils", coils, dims=self.dims + 1 + (sets > 1))

    def _sensitivities(self, x: Tensor) -> Tensor:
        assert self.coils is not None
        has_channels = len(self.input_shape) > self.dims and self.sets == 1
        return like(self.coils.unsqueeze(-2 - self.dims) if has_channels else self.coils, x)

    def to_coils(self, images: Tensor) -> Tensor:
        if self.coils is None:
            return images
        seen = self._sensitivities(images) * images.unsqueeze(-1 - self.dims)
        return sum(seen.unbind(-2 - self.dims)[1:], seen.select(-2 - self.dims, 0)) if self.sets > 1 else seen

    def from_coils(self, seen: Tensor) -> Tensor:
        if self.coils is None:
            return seen
        seen = seen.unsqueeze(-2 - self.dims) if self.sets > 1 else seen
        return torch.view_as_complex(torch.view_as_real(self._sensitivities(seen).conj() * seen).sum(-2 - self.dims))

    def coil_norm(self, like: Tensor) -> Tensor:
        """A bound on the norm of `to_coils`, which is exact for sets that are orthogonal at each pixel."""
        if self.coils is None:
            return column(1.0, like)
        maps = self.coils.flatten(-self.dims)
        if self.sets == 1:
            return power(maps).sum(-2).amax(-1).sqrt()
        overlaps = (maps.unsqueeze(-3) * maps.unsqueeze(-4).conj()).sum(-2)
        return overlaps.abs().sum(-2).amax((-2, -1)).sqrt()

    def check_batch(self, batch: tuple[int, ...], name: str) -> None:
        super().check_batch(batch, name)
        extra: tuple[int, ...] = () if self.coils is None else self.coils.shape[: -1 - self.dims]
        if name == "b" and self.sets == 1 and len(extra) > len(batch) and extra[-1] > 1:
            warn(f"coils has shape {(*extra, ...)}, which is read as a batch; for sets of maps, pass sets={extra[-1]}")


def coil_maps(
    kspace: ArrayLike,
    sets: int = 1,
    *,
    dims: int = 2,
    calibration: int = 24,
    threshold: float = 0.02,
    crop: float = 0.8,
) -> Tensor:
    """Estimates how sensitive each MRI receiver coil is at each pixel, by ESPIRiT.

    It uses the fully sampled centre of k-space, which it finds for each sample from the zeros around it. That centre
    must be at least 6 samples wide. The work is done on the CPU, and has no gradient.

    Args:
        kspace: centred, `(..., coils, height, width)`, with zeros where nothing was measured.
        sets: how many sets of maps. Take 2 where the object is wider than the field of view, so that it folds over, and
            then pass `sets` to `Fourier` too.
        dims: 2, or 3 for a volume `(..., coils, depth, height, width)`.
        calibration: the longest side of the centre that is used, in samples.
        threshold: the least singular value of the calibration matrix that counts as signal, as a share of the largest.
        crop: a map is zero where its eigenvalue, which is near 1 inside the object, is below this.

    Returns:
        Complex maps of `kspace`'s shape or, for several sets, `(..., sets, coils, height, width)`.

    References:
        Uecker et al. (2014).

    Example:
        >>> kspace = torch.fft.fftshift(torch.fft.fft2(torch.rand(4, 1, 1) * torch.rand(16, 16)), (1, 2))
        >>> maps = imaging.coil_maps(kspace)
        >>> maps.shape, round(float(maps[:, 8, 8].norm()), 3)  # the squares sum to 1 over the coils
        (torch.Size([4, 16, 16]), 1.0)
    """
    kspace = as_tensor(kspace, "kspace")
    if kspace.requires_grad and torch.is_grad_enabled():
        raise ValueError("coil_maps has no gradient, but kspace requires one: pass kspace.detach()")
    if dims not in (2, 3) or kspace.ndim <= dims or not kspace.isfinite().all():
        sides = "depth, height, width" if dims == 3 else "height, width"
        raise ValueError(f"kspace must be finite, of shape (..., coils, {sides}); got shape {tuple(kspace.shape)}")
    one = kspace.shape[-1 - dims :]
    if as_count(sets, "sets", 1) > one[0]:
        raise ValueError(f"sets must be at most the {one[0]} coils, got {sets}")
    # A small eigenproblem for each pixel suits the host: CUDA cannot hold the batch, and MPS has no eigh.
    samples = kspace.detach().cpu().to(complex_dtype(kspace.dtype)).reshape(-1, *one)
    maps = samples.new_empty(len(samples), sets, *one)
    for sample, found in zip(samples, maps, strict=True):
        centre = _centre(sample, as_count(calibration, "calibration", 1))
        found.copy_(_eigenmaps(_correlations(centre, threshold), one[1:], sets, crop, centre))
    return maps.reshape(*kspace.shape[: -1 - dims], *([sets] if sets > 1 else []), *one).to(kspace.device)


def _full_box(kspace: Tensor, longest: int) -> Tensor:
    """The fully sampled box around the middle, grown one face at a time."""
    sampled, grid = (kspace != 0).any(0), kspace.shape[1:]
    box = [slice(size // 2, size // 2 + 1) for size in grid]
    for growth in range(2 * longest):
        for axis, side in enumerate(box):
            wider = slice(side.start - 1 + growth % 2, side.stop + growth % 2)
            fits = wider.start >= 0 and wider.stop <= grid[axis] and wider.stop - wider.start <= longest
            if fits and sampled[(*box[:axis], wider, *box[axis + 1 :])].all():
                box[axis] = wider
    return kspace[(slice(None), *box)]


def has_centre(kspace: Tensor) -> bool:
    """Whether k-space `(coils, *grid)` has enough of a fully sampled centre for `coil_maps`."""
    return _full_box(kspace, _LEAST).shape[1:] == tuple(min(_LEAST, size) for size in kspace.shape[1:])


def _centre(kspace: Tensor, longest: int) -> Tensor:
    """The fully sampled box, scaled to a peak of 1."""
    centre = _full_box(kspace, longest)
    if any(side < min(_LEAST, size) for side, size in zip(centre.shape[1:], kspace.shape[1:], strict=True)):
        raise ValueError(
            f"coil maps need a fully sampled centre at least {_LEAST} wide, but kspace's is "
            f"{tuple(centre.shape[1:])}: the scan needs calibration lines, and must be centred, with the coils before "
            "the last axes"
        )
    return centre / centre.abs().max()


def _correlations(centre: Tensor, threshold: float) -> Tensor:
    """The projector onto the signal's patches of k-space, summed for each lag: `(coils, coils, *lags)`."""
    coils, sides = len(centre), [max(1, min(6, (side + 1) // 2)) for side in centre.shape[1:]]
    patches = centre
    for axis, side in enumerate(sides, 1):
        patches = patches.unfold(axis, side, 1)
    patches = patches.movedim(0, len(sides)).reshape(-1, coils * math.prod(sides))
    _, values, basis = torch.linalg.svd(patches, full_matrices=False)
    basis = basis[values > threshold * values[0]].reshape(-1, coils, *sides)
    axes, lags = tuple(range(2, 2 + len(sides))), [2 * side - 1 for side in sides]
    spectra = torch.fft.fftn(basis, lags, axes)
    products = torch.einsum("ka...,kb...->ab...", spectra, spectra.conj())
    return torch.fft.fftshift(torch.fft.ifftn(products, dim=axes), axes) / math.prod(sides)


def _eigenmaps(correlations: Tensor, grid: Sequence[int], sets: int, crop: float, centre: Tensor) -> Tensor:
    """At each pixel, the leading eigenvectors of the correlations' Fourier series."""
    waves = []
    for size, lags in zip(grid, correlations.shape[2:], strict=True):
        places, steps = (torch.arange(count, device=centre.device) - count // 2 for count in (size, lags))
        waves.append((2j * math.pi / size * like(steps.outer(places), centre)).exp())
    # Phases are set against the strongest mix of the coils, which is smooth and seldom vanishes.
    reference = torch.linalg.svd(centre.flatten(1), full_matrices=False).U[:, 0]
    parts = []
    for first in waves[0].split(max(1, _ENTRIES // (len(centre) ** 2 * math.prod(grid[1:]))), 1):
        matrices = correlations
        for wave in (first, *waves[1:]):
            matrices = matrices.movedim(2, -1) @ wave
        values, vectors = torch.linalg.eigh(matrices.movedim((0, 1), (-2, -1)))
        values, vectors = values[..., None, -sets:], vectors[..., -sets:]
        overlap = (vectors.conj() * reference[:, None]).sum(-2, keepdim=True)
        phase = torch.where(overlap == 0, 1, overlap / nonzero(overlap.abs()))
        parts.append((vectors * phase * (values > crop)).flip(-1).movedim((-1, -2), (0, 1)))
    return torch.cat(parts, 2)
