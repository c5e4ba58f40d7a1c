"""Operators that keep some pixels, or some Fourier coefficients."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..devices import built_on_host
from ..operators import Select
from ..operators.base import flatten
from ..operators.functions import Function
from ..storable import Arguments
from ..tensors import ArrayLike, as_tensor, column, like, widest
from .base import ImageOperator, image_shape
from .cartesian_normal import cartesian_normal
from .coils import Coils

_ROUNDING = 1e-4  # by which a straight-through mask may miss 0 and 1


class Inpainting(ImageOperator):
    """Measures some of an image's pixels, and loses the rest.

        b = x[mask]

    That holds for one mask of zeros and ones. Masks for each sample keep different numbers of pixels, so their
    measurements are whole images, b = mask·x, with zeros where nothing was measured. So they are for a mask that
    requires a gradient, or that has weights between 0 and 1.

    Args:
        mask: true or 1 where a pixel is measured. It is `(height, width)`, or `(..., height, width)` with one for each
            sample.
        shape: `(channels, height, width)` if a sample has channels, which share the mask. By default the mask's.
        dims: 3 for the mask of a volume, `(depth, height, width)`.
        copies: for subclasses, the sizes of axes that they add to the measurements, as `Fourier` does for its coils.

    Returns:
        Called on images `(..., height, width)`, it gives the kept pixels in row order, `(..., kept)`, or else whole
        images.

    Example:
        >>> A = imaging.Inpainting(torch.eye(2))
        >>> b = A(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
        >>> b.tolist(), A.unpack(b).tolist()
        ([1.0, 4.0], [[1.0, 0.0], [0.0, 4.0]])
    """

    mask: Tensor

    def __init__(
        self, mask: ArrayLike, shape: Sequence[int] | None = None, *, dims: int = 2, copies: tuple[int, ...] = ()
    ) -> None:
        mask = as_tensor(mask, "mask")
        if dims not in (2, 3):
            raise ValueError(f"dims must be 2 or 3, got {dims}")
        valid = mask.ndim >= dims and not mask.is_complex() and ((mask.float() - 0.5).abs() <= 0.5 + _ROUNDING).all()
        if not valid or not mask.flatten(-dims).any(-1).all():
            sides = "depth, height, width" if dims == 3 else "height, width"
            raise ValueError(f"mask must be ({sides}), from 0 to 1, and not all 0; got shape {tuple(mask.shape)}")
        self.grid = tuple(mask.shape[-dims:])
        shape = self.grid if shape is None else tuple(shape)
        if shape[-dims:] != self.grid:
            raise ValueError(f"mask has shape {tuple(mask.shape)}, but the images have {shape[-dims:]}")
        weighs = mask.requires_grad or not ((mask == 0) | (mask == 1)).all()
        packs = mask.ndim == dims and not weighs
        super().__init__(shape, (*copies, *((int(mask.count_nonzero()),) if packs else self.grid)), dims)
        self.register_data("mask", mask if weighs else None, dims=dims)
        if not weighs:
            self.mask = mask != 0
        self.select = Select(self.mask.flatten(), mask.numel()) if packs else None
        self.frame_bound = None if self.select is None else 1.0

    def pack(self, full: ArrayLike) -> Tensor:
        """Takes the measurements out of a full array, such as zero-filled k-space.

        Args:
            full: `(..., height, width)`.

        Returns:
            b, `(..., *output_shape)`.
        """
        full = as_tensor(full, "full")
        flatten(full, self.grid, "the full array")
        if self.select is None and full.ndim >= len(self.output_shape):
            self.check_batch(tuple(full.shape[: -len(self.output_shape)]), "the full array")
        return self._kept(full)

    def _kept(self, full: Tensor) -> Tensor:
        return self.unpack(full) if self.select is None else self.select.matvec(full.flatten(-self.dims))

    def _aligned_mask(self, x: Tensor) -> Tensor:
        """With an axis for the channels and the coils, which share it."""
        between = [1] * (len(self.output_shape) - (self.dims if self.select is None else 1))
        mask = self.mask.reshape(*self.mask.shape[: -self.dims], *between, *self.grid)
        return like(mask, x) if mask.is_floating_point() else mask.to(x.device)

    def unpack(self, measurements: Tensor) -> Tensor:
        """Puts the measurements back in their places.

        Args:
            measurements: b, `(..., *output_shape)`.

        Returns:
            The full array `(..., height, width)`, with zeros where nothing was measured.
        """
        if self.select is None:
            return measurements * self._aligned_mask(measurements)
        return self.select.rmatvec(flatten(measurements, self.output_shape[-1:], "b")).unflatten(-1, self.grid)

    def measure(self, images: Tensor) -> Tensor:
        return self._kept(images)

    def back_project(self, measurements: Tensor) -> Tensor:
        return self.unpack(measurements)

    def estimate_norm(self, like: Tensor) -> Tensor:
        return column(1.0, like)

    def arguments(self) -> Arguments:
        return {"mask": self.mask, "shape": self.input_shape, "dims": self.dims}


class Fourier(Coils, Inpainting):
    """Cartesian MRI, which measures some of the Fourier coefficients of what each coil sees.

        bₖ = F(coilₖ·x)[mask], for each coil k

    F is the centred, orthonormal Fourier transform. Without `coils` the operator is a tight frame, which means that AAᴴ
    = I. As for `Inpainting`, `pack` takes b out of zero-filled k-space, and `unpack` puts it back.

    Args:
        mask: true where k-space is measured, `(height, width)` or one for each sample, as for `Inpainting`. Beside
            coils for each sample, it may keep their axis: `(batch, 1, height, width)`.
        shape: `(channels, height, width)` if a sample has channels. By default the mask's.
        coils: sensitivities `(coils, height, width)`, shared or with batch dimensions in front.
        sets: more than 1 takes coils `(sets, coils, height, width)` from `coil_maps`. x then has an image for each set.
        dims: 3 for a volume.

    Returns:
        Called on images `(..., height, width)`, it gives complex `(..., coils, kept)`, or `(..., kept)` without
        `coils`. A mask for each sample, or one with weights or a gradient, gives `(height, width)` in place of `kept`.

    Example:
        >>> A = imaging.Fourier(imaging.line_mask((8, 8), 2), coils=torch.ones(3, 8, 8))
        >>> A(torch.rand(8, 8)).shape  # half of k-space from each of three coils
        torch.Size([3, 32])
    """

    is_complex = True
    index: Tensor
    twist: Tensor

    def __init__(
        self,
        mask: ArrayLike,
        shape: Sequence[int] | None = None,
        *,
        coils: ArrayLike | None = None,
        sets: int = 1,
        dims: int = 2,
    ) -> None:
        mask = as_tensor(mask, "mask")
        coils, shape = self.checked(coils, sets, tuple(mask.shape[-dims:]), shape)
        batch = () if coils is None else tuple(coils.shape[: -1 - dims - (sets > 1)])
        if batch and mask.shape[:-dims] == (*batch, 1):
            if isinstance(mask, torch.nn.Parameter):  # a view of it would not be trained with the module
                raise ValueError(f"a trainable mask must have shape {(*batch, *mask.shape[-dims:])}, with no coil axis")
            mask = mask.squeeze(-1 - dims)
        copies = () if coils is None else (coils.shape[-1 - dims],)
        super().__init__(mask, shape, dims=dims, copies=copies)
        self.keep_coils(coils, sets)
        if coils is not None:
            self.output_shape = self.output_shape[sets > 1 :]
            self.frame_bound, self.shape = None, (math.prod(self.output_shape), self.shape[1])
        self.refresh()

    @torch.no_grad()
    def refresh(self) -> None:
        """Centring moves the samples and turns their phases. That is much cheaper than to move the images."""
        with torch.device("cpu"):
            places = torch.arange(math.prod(self.grid)) if self.select is None else self.select.index.cpu()
        index, turns = torch.zeros_like(places), torch.zeros_like(places, dtype=torch.float64)
        for place, size in zip(torch.unravel_index(places, self.grid), self.grid, strict=True):
            frequency = (place - size // 2) % size
            index, turns = index * size + frequency, turns + (frequency * (size // 2) % size).double() / size
        twist = torch.view_as_real(torch.polar(torch.ones_like(turns), 2 * math.pi * turns))
        self.register_buffer("index", index.to(self.mask.device), persistent=False)
        self.register_buffer("twist", like(twist, self.mask.to(widest(self.mask.float()))), persistent=False)

    def _twist(self, x: Tensor) -> Tensor:
        return torch.view_as_complex(like(self.twist, x))

    def measure(self, images: Tensor) -> Tensor:
        seen = self.to_coils(images).contiguous()  # MKL in older torch refuses an expanded tensor
        spectra = torch.fft.fftn(seen, dim=tuple(range(-self.dims, 0)), norm="ortho")
        spectra = spectra.flatten(-self.dims)
        kept = spectra.gather(-1, self.index.to(spectra.device).expand(*spectra.shape[:-1], -1)) * self._twist(spectra)
        return self.unpack(kept.unflatten(-1, self.grid)) if self.select is None else kept

    def back_project(self, measurements: Tensor) -> Tensor:
        kept = self.unpack(measurements).flatten(-self.dims) if self.select is None else measurements
        kept = kept * self._twist(kept).conj()
        spectra = kept.new_zeros(*kept.shape[:-1], math.prod(self.grid))
        spectra = spectra.index_copy_(-1, self.index.to(kept.device), kept).unflatten(-1, self.grid)
        return self.from_coils(torch.fft.ifftn(spectra, dim=tuple(range(-self.dims, 0)), norm="ortho"))

    def normal(self, like: Tensor) -> Function:
        if self.sets > 1:
            return super().normal(like)
        mask, shape = self._aligned_mask(like), self.input_shape
        if self.coils is None:
            mask, maps = mask.unsqueeze(-1 - self.dims), like.new_ones(1, *self.grid)
        else:
            maps = self._sensitivities(like).to(like.dtype)
        apply = cartesian_normal(mask.square() if mask.is_floating_point() else mask, maps, self.dims)
        return lambda x: apply(x.unflatten(-1, shape)).flatten(-len(shape)) if x.numel() else x

    def estimate_norm(self, like: Tensor) -> Tensor:
        return self.coil_norm(like)

    def arguments(self) -> Arguments:
        return super().arguments() | {"coils": self.coils, "sets": self.sets}


@built_on_host
def line_mask(shape: Sequence[int], acceleration: float = 4.0, *, centre: float = 0.08, seed: int = 0) -> Tensor:
    """Makes a Cartesian MRI mask of whole columns, with all those in the middle and others at random.

    Columns near the middle are more likely to be chosen than those far from it.

    Args:
        shape: of the images, `(height, width)`.
        acceleration: one column in so many is kept.
        centre: the share of the columns, in the middle, that is always kept. At most 1/acceleration.
        seed: decides the other columns.

    Returns:
        A boolean mask `(height, width)`, for `Fourier` or `MriNet`.

    Example:
        >>> int(imaging.line_mask((64, 64), acceleration=4)[0].sum())
        16
    """
    if not acceleration >= 1 or not 0 <= centre <= 1 / acceleration:
        raise ValueError(f"need acceleration ≥ 1 and centre ≤ 1/acceleration, got {acceleration} and {centre}")
    height, width = image_shape(shape)[-2:]
    distance = (torch.arange(width) - width // 2).abs() / width
    draw = torch.rand(width, generator=torch.Generator().manual_seed(seed))
    score = torch.where(distance <= centre / 2, -1, draw * (distance + 0.05))
    chosen = score.argsort(stable=True)[: max(1, round(width / acceleration))]
    return torch.zeros(height, width, dtype=torch.bool).index_fill(1, chosen, True)
